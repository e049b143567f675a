//! A client's SQL session, with each statement on the threads that it belongs on.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use es2_sql::{Answer, Canceller, Prepared, QUICK_BYTES, Session, Shape, Step, Token};
use es2_txn::{Leader, OneShot, Vote};
use es2_types::{ErrorKind, Result, Value, err};
use tokio::sync::{Mutex, MutexGuard};

use crate::auth::Caller;
use crate::handles::Resource;
use crate::monitor::Work;
use crate::node::{Node, OnDrop, blocking};

/// A client that sends the same texts again and again has them parsed once.
const KEPT_STATEMENTS: usize = 16;
const LOGGED_CHARS: usize = 1000;

pub(crate) struct Sql {
    pub caller: Caller,
    pub canceller: Canceller,
    session: Arc<Mutex<Session>>,
    recent: parking_lot::Mutex<HashMap<Box<str>, Arc<Prepared>>>,
}

impl Resource for Sql {
    fn is_pinning(&self) -> bool {
        self.session.try_lock().map_or(true, |session| session.holds_transaction())
    }

    fn stand_down(&self) -> Option<Box<dyn Send>> {
        let mut session = self.session.clone().try_lock_owned();
        Some(Box::new(OnDrop(move || session.iter_mut().for_each(|session| session.abandon()))))
    }
}

/// A statement that is under way. It is cancelled at the session's timeout, and counted and logged when this is dropped.
pub(crate) struct Running<'a> {
    sql: &'a Sql,
    prepared: &'a Prepared,
    started: Instant,
    deadline: Option<tokio::task::AbortHandle>,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.deadline.iter().for_each(tokio::task::AbortHandle::abort);
        let (Caller { node, name, .. }, took) = (&self.sql.caller, self.started.elapsed());
        let work = match self.prepared.tag() {
            "SELECT" => Work::Select,
            "INSERT" | "UPDATE" | "DELETE" => Work::Write,
            "COMMIT" => Work::Commit,
            _ => Work::Other,
        };
        node.metrics.observe(work, took);
        if took >= node.config.log.slow_statement {
            let statement: String = self.prepared.shown().chars().take(LOGGED_CHARS).collect();
            tracing::warn!(ms = took.as_millis() as u64, user = ?name, ?statement, "slow statement");
        }
    }
}

/// Commits without holding up a thread, if that takes no read of the disk.
async fn commit(node: &Node, mut commit: OneShot) -> Result<()> {
    let database = &node.database;
    if commit.is_read_only() {
        return Ok(());
    }
    if commit.is_warm(&database.store.snapshot()?) {
        match database.ltm.submit(commit, Leader::Thread)?.vote().await? {
            Vote::Committed(_) => return Ok(()),
            Vote::Restart(again) => commit = again,
        }
    }
    let database = database.clone();
    blocking(move || database.commit(commit).map(drop)).await
}

impl Sql {
    pub fn new(caller: Caller, is_read_only: bool) -> Self {
        let session = Session::served(caller.node.engine.clone(), caller.user, &caller.name, is_read_only);
        Self { caller, canceller: session.canceller(), session: Arc::new(session.into()), recent: Default::default() }
    }

    pub async fn session(&self) -> MutexGuard<'_, Session> {
        self.session.lock().await
    }

    /// Fails any transaction, which may have to free much, or to drop a table.
    pub async fn fail(&self) {
        let mut session = self.session.clone().lock_owned().await;
        if session.holds_transaction() {
            let _ = tokio::task::spawn_blocking(move || session.fail()).await;
        }
    }

    pub async fn prepare(&self, text: &str) -> Result<Arc<Prepared>> {
        if text.len() > QUICK_BYTES {
            let text = text.to_owned();
            return blocking(move || Prepared::new(&text).map(Arc::new)).await;
        }
        let mut recent = self.recent.lock();
        if let Some(prepared) = recent.get(text) {
            return Ok(prepared.clone());
        }
        let prepared = Arc::new(Prepared::new(text)?);
        if recent.len() >= KEPT_STATEMENTS {
            recent.clear();
        }
        recent.extend((!prepared.commits_itself()).then(|| (text.into(), prepared.clone())));
        Ok(prepared)
    }

    pub async fn start<'a>(&'a self, prepared: &'a Prepared) -> Running<'a> {
        let deadline = self.session().await.statement_timeout().map(|timeout| {
            let canceller = self.canceller.clone();
            let cancel = async move {
                tokio::time::sleep(timeout).await;
                canceller.cancel();
            };
            tokio::spawn(cancel).abort_handle()
        });
        Running { sql: self, prepared, started: Instant::now(), deadline }
    }

    /// Runs a statement. If the future is dropped, it is cancelled.
    pub async fn execute(&self, prepared: &Arc<Prepared>, parameters: Vec<Value>) -> Result<Answer> {
        let step = self.session().await.try_execute(prepared, &parameters);
        let is_query = match step {
            Step::Done(answer) => return answer,
            Step::Blocks { is_query } => is_query,
            Step::Commit(one_shot, answer) => match commit(&self.caller.node, one_shot).await {
                // A statement by itself is run again until it has its way.
                Err(error) if error.kind() == ErrorKind::Conflict && prepared.tag() != "COMMIT" => false,
                outcome => return outcome.map(|()| answer),
            },
        };
        let prepared = prepared.clone();
        self.aside(is_query, move |session| session.execute(&prepared, &parameters)).await
    }

    pub async fn shape(&self, prepared: &Arc<Prepared>, parameters: Vec<Value>) -> Result<Option<Arc<Shape>>> {
        let prepared = prepared.clone();
        self.aside(false, move |session| session.shape(&prepared, &parameters)).await
    }

    /// Uses the session on a thread that may block. A query first waits for its turn.
    pub async fn aside<T: Send + 'static>(
        &self,
        is_query: bool,
        work: impl FnOnce(&mut Session) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (node, token, mut session) =
            (&self.caller.node, Token::of(&self.canceller), self.session.clone().lock_owned().await);
        let limits = &node.config.limits;
        let turn = tokio::select! {
            biased;
            () = std::future::ready(()), if !is_query => Ok(None),
            turn = tokio::time::timeout(limits.queue_timeout, node.queries.clone().acquire_owned()) => turn.map(Some).map_err(|_| {
                node.metrics.refuse();
                err!(Unavailable, "the server is busy with its limit of {} queries; try again", limits.queries)
            }),
            error = token.cancelled() => Err(error),
        };
        let cancel = OnDrop(|| self.canceller.cancel());
        let outcome = node.briefly(move || {
            let _turn = turn.and_then(|turn| token.check().map(|()| turn)).inspect_err(|_| session.fail())?;
            work(&mut session)
        });
        let outcome = outcome.await;
        std::mem::forget(cancel);
        outcome
    }
}
