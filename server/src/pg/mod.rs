//! The PostgreSQL protocol, version 3.0.
//!
//! pgwire reads and writes the messages. The exchange is es2's own, because that crate's handlers send each message by
//! itself, and cannot look at the next one, which tells whether a write is a transaction of its own.

mod copy;
mod copy_rows;
mod extended;
mod link;
mod results;
mod running;
mod startup;
mod values;

use std::sync::Arc;

use es2_sql::{Piece, QUICK_BYTES, Script};
use es2_types::{Error, ErrorKind, err};
use extended::{Portal, Statement};
use foldhash::HashMap;
use link::Link;
use pgwire::messages::PgWireFrontendMessage as Message;
use pgwire::messages::response::{EmptyQueryResponse, ReadyForQuery, TransactionStatus};
pub(crate) use startup::Backends;

use crate::net::Accepted;
use crate::node::{blocking, discard, stopping};
use crate::statements::Sql;

/// Why the work on a message has stopped.
enum Halt {
    /// The connection goes on. With the text that any position is in.
    Error(Error, Option<String>),
    /// The client is told, and the connection ends.
    Fatal(Error),
    Gone,
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Error(error, None)
    }
}

impl Halt {
    fn within(self, text: &str) -> Self {
        match self {
            Self::Error(error, None) if error.position().is_some() => Self::Error(error, Some(text.into())),
            other => other,
        }
    }
}

type Flow<T = ()> = Result<T, Halt>;

/// Does work on text of some size: here, unless that is long.
async fn sized<T: Send + 'static>(
    size_bytes: usize,
    work: impl FnOnce() -> es2_types::Result<T> + Send + 'static,
) -> es2_types::Result<T> {
    if size_bytes <= QUICK_BYTES { work() } else { blocking(work).await }
}

/// The statements in a text.
async fn pieces(text: &str) -> es2_types::Result<Vec<Piece>> {
    let mut script = Script::default();
    script.push(text)?;
    sized(text.len(), move || Ok(std::iter::from_fn(|| script.next_piece(true)).collect())).await
}

struct Connection {
    link: Link,
    sql: Arc<Sql>,
    statements: HashMap<String, Arc<Statement>>,
    portals: HashMap<String, Portal>,
    /// The open transaction is that of the statements sent together, and ends with them.
    is_implicit: bool,
    /// After an error, messages are passed over up to the next Sync.
    is_skipping: bool,
}

pub(crate) async fn serve(accepted: Accepted) {
    let Some((link, sql, _backend)) = Box::pin(startup::greet(accepted)).await else { return };
    let (statements, portals) = Default::default();
    let mut connection =
        Connection { link, sql: sql.into(), statements, portals, is_implicit: false, is_skipping: false };
    let Err(halt) = connection.converse().await;
    let Connection { mut link, sql, portals, .. } = connection;
    tracing::debug!(user = ?sql.caller.name, "a connection has ended");
    discard((sql, portals));
    if let Halt::Fatal(error) = halt {
        link.farewell(&error).await;
    }
}

impl Connection {
    async fn converse(&mut self) -> Flow<std::convert::Infallible> {
        let node = self.sql.caller.node.clone();
        let mut draining = std::pin::pin!(node.draining());
        let mut is_at_rest = true;
        loop {
            let is_pinning = !is_at_rest || !self.portals.is_empty() || self.sql.session().await.in_transaction();
            let message = match is_pinning {
                true => self.link.receive(true).await?,
                false => tokio::select! {
                    biased;
                    message = self.link.receive(false), if !*node.is_draining.borrow() => message?,
                    () = &mut draining => return Err(Halt::Fatal(stopping())),
                },
            };
            is_at_rest = matches!(message, Ok(Message::Query(_) | Message::Sync(_)));
            let (is_query, is_sync) =
                (matches!(message, Ok(Message::Query(_))), matches!(message, Ok(Message::Sync(_))));
            if !matches!(message, Ok(Message::Bind(_) | Message::Describe(_) | Message::Execute(_) | Message::Sync(_)))
            {
                self.link.flush_if_due().await?;
            }
            let outcome = match message {
                Ok(Message::Terminate(_)) => Err(Halt::Gone),
                _ if self.is_skipping && !is_sync => continue,
                Ok(message) => self.handle(message).await,
                Err((error, was_query)) => {
                    is_at_rest = was_query;
                    Err(error.into())
                }
            };
            self.report(outcome).await?;
            if is_at_rest || is_query {
                self.finish().await?;
            }
        }
    }

    async fn handle(&mut self, message: Message) -> Flow {
        match message {
            Message::Query(query) => Box::pin(self.query(&query.query)).await.map_err(|halt| halt.within(&query.query)),
            Message::Parse(parse) => Box::pin(self.parse(parse)).await,
            Message::Bind(bind) => self.bind(bind).await,
            Message::Describe(describe) => self.describe(describe).await,
            Message::Execute(execute) => self.execute(execute, false).await,
            Message::Close(close) => self.close(&close),
            Message::Flush(_) => self.link.flush().await,
            // What a COPY that has failed was still being sent.
            Message::Sync(_) | Message::CopyData(_) | Message::CopyDone(_) | Message::CopyFail(_) => Ok(()),
            _ => Err(Halt::Fatal(err!(InvalidInput as Protocol, "that message is not expected now"))),
        }
    }

    async fn report(&mut self, outcome: Flow) -> Flow {
        let Err(Halt::Error(error, text)) = outcome else { return outcome };
        self.sql.caller.node.metrics.fail(&error);
        self.sql.fail().await;
        if error.kind() == ErrorKind::Denied && self.sql.caller.rights().is_err() {
            return Err(Halt::Fatal(error));
        }
        self.link.send_error("ERROR", &error, text.as_deref());
        self.is_skipping = true;
        Ok(())
    }

    /// Ends a round of messages.
    async fn finish(&mut self) -> Flow {
        let ended = self.end_implicit().await;
        self.report(ended).await?;
        let status = match &*self.sql.session().await {
            session if session.has_failed() => TransactionStatus::Error,
            session if session.in_transaction() => TransactionStatus::Transaction,
            _ => TransactionStatus::Idle,
        };
        if !self.sql.session().await.holds_transaction() {
            self.portals.clear();
        }
        self.is_skipping = false;
        self.link.is_due = true;
        self.link.send(&ReadyForQuery::new(status))
    }

    async fn query(&mut self, text: &str) -> Flow {
        // A mistake in any statement is told before the first is run.
        let mut statements = Vec::new();
        for piece in pieces(text).await? {
            statements.push((self.sql.prepare(&piece.text).await.map_err(|error| piece.locate(error))?, piece));
        }
        let Some(last) = statements.len().checked_sub(1) else { return self.link.send(&EmptyQueryResponse::new()) };
        for (number, (prepared, piece)) in statements.iter().enumerate() {
            self.simple(prepared, number < last).await.map_err(|halt| match halt {
                Halt::Error(error, _) if error.position().is_some() => piece.locate(error).into(),
                other => other,
            })?;
        }
        Ok(())
    }
}
