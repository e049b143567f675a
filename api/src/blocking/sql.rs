use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use es2_access::block_on;

use super::Db;
use crate::{Canceller, Result, Row, Statement, Value};

impl Db {
    /// See [`Db::session`](crate::Db::session).
    pub fn session(&self) -> Session {
        Session(self.0.session())
    }

    twins! { Db:
        fn sql((&Self) self, statement: &str, parameters: &[Value]) -> Answer => Answer;
    }
}

/// See [`Session`](crate::Session).
#[derive(Debug)]
pub struct Session(crate::Session);

impl Session {
    /// See [`Session::in_transaction`](crate::Session::in_transaction).
    pub fn in_transaction(&self) -> bool {
        self.0.in_transaction()
    }

    /// See [`Session::canceller`](crate::Session::canceller).
    pub fn canceller(&self) -> Canceller {
        self.0.canceller()
    }

    twins! { Session:
        fn sql((&mut Self) self, statement: &str, parameters: &[Value]) -> Answer => Answer;
        fn execute((&mut Self) self, statement: &Statement, parameters: &[Value]) -> Answer => Answer;
        fn script((&mut Self) self, statements: &str) -> Vec<String>;
    }
}

/// See [`Answer`](crate::Answer).
#[derive(Debug)]
pub struct Answer(crate::Answer);

// `next` can fail, so it is not an iterator's.
#[allow(clippy::should_implement_trait)]
impl Answer {
    /// See [`Answer::schema`](crate::Answer::schema).
    pub fn schema(&self) -> Option<SchemaRef> {
        self.0.schema()
    }

    /// See [`Answer::changed`](crate::Answer::changed).
    pub fn changed(&self) -> Option<u64> {
        self.0.changed()
    }

    /// See [`Answer::notices`](crate::Answer::notices).
    pub fn notices(&self) -> &[String] {
        self.0.notices()
    }

    twins! { Answer:
        fn next((&mut Self) self) -> Option<RecordBatch>;
        fn next_rows((&mut Self) self) -> Option<Vec<Row>>;
        fn rows((Self) self) -> Vec<Row>;
    }
}
