//! Calls by key that a node of a cluster answers without holding up a thread. Each gives `None` if it cannot, and has
//! then changed nothing; the call that blocks does the work, or tells what is wrong.

use es2_access::{Batch, BatchOutcome, BoundBatch, Projection, encode};
use es2_catalog::Privilege;
use es2_cluster::{CommitId, Quick};
use es2_remote::{Which, Write, Written};
use es2_txn::{Action, OneShot, Op, Outcome};
use es2_types::{ErrorKind, Key, Result, Row};

use super::rows::{Chosen, bind};
use crate::auth::Caller;
use crate::monitor::Work;

const MOST_STEPS: usize = 256;

fn one_shot(op: Op) -> Option<OneShot> {
    let mut commit = OneShot::default();
    commit.push(op).ok().map(|()| commit)
}

impl Caller {
    async fn try_commit(&self, kind: Work, commit: OneShot, id: Option<CommitId>) -> Option<Result<Outcome>> {
        let (cluster, started) = (self.node.database.cluster.as_ref()?, std::time::Instant::now());
        let Quick::Done(outcome) = cluster.try_commit(commit, id).await else { return None };
        let outcome = Some(outcome).filter(|it| it.as_ref().err().is_none_or(|it| it.kind() != ErrorKind::Conflict))?;
        self.node.metrics.observe(kind, started.elapsed());
        Some(outcome.inspect_err(|error| self.node.metrics.fail(error)))
    }

    pub(super) async fn try_get(&self, table: &Which, key: &Key, columns: &[String]) -> Option<Result<Vec<Row>>> {
        self.node.database.cluster.as_ref()?;
        let table = self.table(&self.catalog().ok()?, table, Privilege::Read).ok()?;
        let (columns, key) = (Projection::new(&table.def, columns).ok()?, encode::key(&table.def, key.clone()).ok()?);
        let commit =
            one_shot(Op { table: table.def.clone(), key, action: Action::Read(columns.chosen().map(Into::into)) })?;
        table.reads.note_get();
        let outcome = self.try_commit(Work::Get, commit, None).await?;
        Some(outcome.and_then(|found| found.rows.iter().flatten().map(|row| columns.row(row)).collect()))
    }

    pub(super) async fn try_write(
        &self,
        table: &Which,
        write: &Write,
        id: Option<CommitId>,
    ) -> Option<Result<Written>> {
        self.node.database.cluster.as_ref()?;
        let table = self.table(&self.catalog().ok()?, table, Privilege::Write).ok()?;
        let may_wait = table.def.generates_keys() && matches!(write, Write::Put(_) | Write::Insert(_));
        let (Chosen::Key(encoded), action, key) = (!may_wait).then(|| bind(&table, write))?.ok()? else { return None };
        let commit = one_shot(Op { table: table.def.clone(), key: encoded, action })?;
        Some(self.try_commit(Work::Write, commit, id).await?.map(|outcome| Written { changed: outcome.changed, key }))
    }

    pub(super) async fn try_apply(&self, batch: &Batch, id: Option<CommitId>) -> Option<Result<BatchOutcome>> {
        self.node.database.cluster.as_ref()?;
        let catalog = self.catalog().ok()?;
        let is_quick = batch.len() <= MOST_STEPS && !es2_access::may_generate_keys(batch, &catalog);
        let (bound, commit) = is_quick.then(|| BoundBatch::bind(batch, &catalog, &self.rights()?))?.ok()?;
        Some(self.try_commit(Work::Commit, commit, id).await?.and_then(|outcome| bound.finish(outcome)))
    }
}
