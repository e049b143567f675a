//! A SQL session on a server. It is opened by its first statement, and lost for good with its connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use es2_remote::{Answered, Call, Client, Held, Packed, Said};
use es2_sql::{Answer, Canceller, Prepared, Shape, Token};
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::{Result, Value};

/// A cancel can overtake its statement, so it is sent again until that ends.
const CANCEL_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub(crate) struct RemoteSession {
    client: Arc<Client>,
    held: Arc<Mutex<Option<Arc<Held>>>>,
    in_transaction: Arc<AtomicBool>,
}

impl RemoteSession {
    pub fn new(client: Arc<Client>) -> Self {
        Self { client, held: Arc::default(), in_transaction: Arc::default() }
    }

    pub fn in_transaction(&self) -> bool {
        self.in_transaction.load(Ordering::Relaxed)
    }

    pub async fn run(&self, text: &str, parameters: &[Value], canceller: &Canceller) -> Result<Answer> {
        let (token, turn) = (Token::of(canceller), self.held.clone().lock_owned().await);
        self.client.spawn(self.clone().converse(turn, text.into(), parameters.into(), token)).detached().await
    }

    async fn converse(
        self,
        mut turn: OwnedMutexGuard<Option<Arc<Held>>>,
        text: String,
        parameters: Vec<Value>,
        token: Token,
    ) -> Result<Answer> {
        let client = &self.client;
        let session = match &*turn {
            Some(session) => session.clone(),
            None => {
                let handle = client.call(Call::Session { is_read_only: client.is_read_only }).await?;
                turn.insert(Arc::new(client.hold(handle))).clone()
            }
        };
        let mut said = client.call::<Said>(Call::Sql { session: session.handle(), text: text.clone(), parameters });
        let said = loop {
            tokio::select! {
                biased;
                said = &mut said => break said,
                _ = token.cancelled() => drop(client.call::<()>(Call::Cancel(session.handle())).await),
            }
            if let Ok(said) = tokio::time::timeout(CANCEL_PAUSE, &mut said).await {
                break said;
            }
        };
        let Said { outcome, in_transaction } = said.map_err(|error| self.settle(error, &text))?;
        self.in_transaction.store(in_transaction, Ordering::Relaxed);
        let Answered { changed, notices, columns, first, rest } = outcome?;
        let rest = rest.map(|rest| {
            futures::stream::try_unfold((client.hold(rest), session), |held| async move {
                let packed: Option<Packed> = held.0.client.call(Call::Next(held.0.handle())).await?;
                packed.map(|packed| Ok((packed.batch()?, held))).transpose()
            })
        });
        let first = first.as_ref().map(Packed::batch).transpose()?;
        let answer = columns.map(|columns| Answer::of_stream(Shape::new(columns), first, rest, token));
        let mut answer = answer.transpose()?.unwrap_or_default();
        (answer.changed, answer.notices) = (changed, notices);
        Ok(answer)
    }

    /// The error for a statement that got no answer. The outcome is known for one that cannot have committed.
    fn settle(&self, error: crate::Error, text: &str) -> crate::Error {
        let may_commit =
            |it: Prepared| matches!(it.tag(), "COMMIT" | "EXECUTE") || it.may_write() && !self.in_transaction();
        if error.kind() == crate::ErrorKind::OutcomeUnknown && !Prepared::new(text).is_ok_and(may_commit) {
            return es2_types::err!(
                Unavailable,
                "{}: the connection was lost, and with it the session",
                self.client.name
            );
        }
        error
    }
}
