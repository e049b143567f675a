//! SQL: sessions, prepared statements and their answers.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use es2_sql::Script;
use es2_types::err;
use parking_lot::Mutex;

use crate::db::Place;
use crate::remote::RemoteSession;
use crate::runner::Runner;
use crate::{Canceller, Db, Result, Row, Value};

impl Db {
    /// A session, which has its own settings and at most one open transaction.
    pub fn session(&self) -> Session {
        let (canceller, inner) = match &self.place {
            Place::Here(shared) => {
                let session = es2_sql::Session::new(shared.engine.clone());
                (session.canceller(), Inner::Here(Arc::new(Mutex::new(session))))
            }
            Place::Server(client, _) => (Canceller::default(), Inner::Server(RemoteSession::new(client.clone()))),
        };
        Session { db: self.clone(), canceller, inner }
    }

    /// Runs one SQL statement as a transaction of its own. `$1` in it is the first of `parameters`.
    ///
    /// ```
    /// # async fn example(db: es2::Db) -> es2::Result<()> {
    /// db.sql("UPDATE orders SET total = total + $1 WHERE id = $2", &[5.into(), 7.into()]).await?;
    /// for row in db.sql("SELECT status, sum(total) FROM orders GROUP BY status", &[]).await?.rows().await? {
    ///     println!("{}: {}", row.get::<String>("status")?, row.get::<i64>("sum")?);
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn sql(&self, statement: &str, parameters: &[Value]) -> Result<Answer> {
        let mut session = self.session();
        let answer = session.sql(statement, parameters).await?;
        if session.in_transaction() {
            return Err(err!(InvalidInput, "a transaction of several statements needs a session"));
        }
        Ok(answer)
    }
}

/// A SQL statement that is parsed once, and keeps its plan from one run to the next. Any session can run it, and clones
/// share it. It follows changes of its tables.
#[derive(Clone)]
pub struct Statement(Arc<es2_sql::Prepared>);

impl Statement {
    /// Parses one statement. Its names are resolved when it is run.
    pub fn new(statement: &str) -> Result<Self> {
        es2_sql::Prepared::new(statement).map(|prepared| Self(prepared.into()))
    }

    /// How many parameters it takes.
    pub fn parameters(&self) -> usize {
        self.0.parameters()
    }
}

/// Runs SQL statements in order. Each is a transaction of its own, unless it is between BEGIN and COMMIT. Dropping the
/// session rolls an open transaction back.
///
/// A statement whose future is dropped runs to its end, unless it is [cancelled](Self::canceller).
pub struct Session {
    db: Db,
    inner: Inner,
    canceller: Canceller,
}

enum Inner {
    Here(Arc<Mutex<es2_sql::Session>>),
    Server(RemoteSession),
}

impl Session {
    /// Runs one statement. A write has been done when it returns, and a query has its first rows.
    pub async fn sql(&mut self, statement: &str, parameters: &[Value]) -> Result<Answer> {
        let session = match &self.inner {
            Inner::Here(session) => session.clone(),
            Inner::Server(session) => return self.answer(session.run(statement, parameters, &self.canceller).await),
        };
        let (statement, parameters) = (statement.to_owned(), parameters.to_vec());
        self.answer(self.db.runner.run(move || session.lock().sql(&statement, &parameters)).await)
    }

    /// The same for a statement that is prepared.
    pub async fn execute(&mut self, statement: &Statement, parameters: &[Value]) -> Result<Answer> {
        let Inner::Here(session) = &self.inner else { return Box::pin(self.sql(statement.0.text(), parameters)).await };
        let may_read = self.db.runner == Runner::Inline;
        if let Some(answer) = session.try_lock().and_then(|it| it.get(&statement.0, parameters, may_read)) {
            return answer.map(|inner| Answer { inner, _db: None });
        }
        let (session, statement, parameters) = (session.clone(), statement.clone(), parameters.to_vec());
        self.answer(self.db.runner.run(move || session.lock().execute(&statement.0, &parameters)).await)
    }

    /// Runs statements that semicolons separate, up to the first that fails. Their rows are discarded, and their notices
    /// returned.
    pub async fn script(&mut self, statements: &str) -> Result<Vec<String>> {
        let (mut script, mut notices) = (Script::default(), Vec::new());
        script.push(statements)?;
        while let Some(piece) = script.next_piece(true) {
            let mut answer = self.sql(&piece.text, &[]).await.map_err(|error| piece.locate(error))?;
            while answer.next().await.map_err(|error| piece.locate(error))?.is_some() {}
            notices.append(&mut answer.inner.notices);
        }
        Ok(notices)
    }

    /// Whether it is between BEGIN and COMMIT or ROLLBACK.
    pub fn in_transaction(&self) -> bool {
        match &self.inner {
            Inner::Here(session) => session.lock().in_transaction(),
            Inner::Server(session) => session.in_transaction(),
        }
    }

    /// What cancels its statements.
    pub fn canceller(&self) -> Canceller {
        self.canceller.clone()
    }

    fn answer(&self, outcome: Result<es2_sql::Answer>) -> Result<Answer> {
        outcome.map(|inner| Answer { inner, _db: Some(self.db.clone()) })
    }
}

/// A statement's rows, and what else it has to tell. The rows are of one snapshot, and are made as they are read, so a
/// later call may still fail. Dropping it ends the query.
///
/// A call for the next rows may be cancelled: the call after it gets those rows.
pub struct Answer {
    inner: es2_sql::Answer,
    /// It stays open for the rows that are yet to be made.
    _db: Option<Db>,
}

impl Answer {
    /// The columns of its rows; `None` unless the statement is a query or has RETURNING.
    pub fn schema(&self) -> Option<SchemaRef> {
        self.inner.schema()
    }

    /// How many rows were inserted, updated or deleted; `None` unless the statement is of a kind that does so.
    pub fn changed(&self) -> Option<u64> {
        self.inner.changed
    }

    /// What was done otherwise than it was asked, or not at all.
    pub fn notices(&self) -> &[String] {
        &self.inner.notices
    }

    /// The next rows as an Arrow batch, which is not empty; `None` at the end.
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        self.inner.next_batch().await
    }

    /// The next rows one by one.
    pub async fn next_rows(&mut self) -> Result<Option<Vec<Row>>> {
        self.inner.next_rows().await
    }

    /// All the remaining rows.
    pub async fn rows(mut self) -> Result<Vec<Row>> {
        let mut all = self.next_rows().await?.unwrap_or_default();
        while let Some(mut rows) = self.next_rows().await? {
            all.append(&mut rows);
        }
        Ok(all)
    }
}

macro_rules! opaque {
    ($($name:ident),*) => {$(
        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )*};
}

opaque!(Statement, Session, Answer);
