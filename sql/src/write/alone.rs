//! A write that is a transaction of its own. Its caller never sees a conflict: it is run again, and if it keeps being
//! overtaken, then with the writers of its tables held up.

use std::time::Duration;

use es2_catalog::TableId;
use es2_storage::{Gate, Preview, TableChange, Timestamp};
use es2_txn::{Interactive, Isolation, OneShot};
use es2_types::{ErrorKind, Result};

use super::{Freedom, Write};
use crate::Answer;
use crate::errors::fault;
use crate::run::{Run, Transaction};

/// It holds up others once it has had this many conflicts, or has lost this much time to them.
const OPTIMISTIC_ATTEMPTS: u32 = 8;
const OPTIMISTIC_TIME: Duration = Duration::from_millis(100);
/// With its tables held, only changes of their definitions and its own dependence on the data can overtake it.
const MOST_ATTEMPTS: u32 = 100;

/// Commits segments as a transaction's writes.
struct Validation<'a> {
    run: &'a Run<'a>,
    /// `None` if its reads need not hold at the commit.
    reads: Option<&'a Interactive>,
    /// What it has read or writes; none if those are held already.
    tables: &'a [TableId],
}

impl Gate for Validation<'_> {
    fn holding<T, E: From<es2_types::Error>>(
        &self,
        _: &[TableId],
        work: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        self.run.database().ltm.holding(self.tables, work)
    }

    fn stamp(&self, floor: Timestamp) -> Result<Timestamp> {
        self.run.database().ltm.stamp(floor)
    }

    fn follow(&self, preview: &Preview) -> Result<Vec<TableChange>> {
        self.run.database().ltm.follow(preview)
    }

    fn validate(&self) -> Result<()> {
        self.reads.map_or(Ok(()), |reads| reads.validate(&self.run.database().store.snapshot()?))
    }
}

fn begin(run: &Run<'_>, isolation: Isolation) -> Transaction {
    run.database().store.lease(None, Some(run.database().begin(run.snapshot.clone(), isolation).described())).into()
}

fn take(run: &Run<'_>) -> Result<Interactive> {
    run.transaction.as_ref().ok_or_else(fault)?.with(|open| open.take().ok_or_else(fault))
}

impl Write {
    pub fn run_alone(&self, mut run: Run<'_>, isolation: Isolation) -> Result<Answer> {
        let (database, mut tables, mut attempts) = (&*run.engine.database, Vec::new(), 0);
        loop {
            let has_lost = attempts >= OPTIMISTIC_ATTEMPTS
                || attempts > 0 && run.started.elapsed().is_ok_and(|it| it > OPTIMISTIC_TIME);
            let held = if has_lost { tables.clone() } else { Vec::new() };
            let mut attempt = || {
                if attempts > 0 {
                    run.snapshot = database.store.snapshot()?;
                }
                run.transaction = Some(begin(&run, isolation));
                self.attempt(&run, isolation, &held, &mut tables)
            };
            match if held.is_empty() { attempt() } else { database.ltm.holding(&held, attempt) } {
                Err(error) if error.kind() == ErrorKind::Conflict && attempts < MOST_ATTEMPTS => attempts += 1,
                outcome => return outcome,
            }
        }
    }

    /// Makes one attempt, up to its commit.
    pub fn stage_alone(&self, mut run: Run<'_>, isolation: Isolation) -> Result<(OneShot, Answer)> {
        run.check_quick(|| Ok(isolation == Isolation::Serializable))?;
        run.transaction = Some(begin(&run, isolation));
        let answer = self.run_in_transaction(&run)?;
        Ok((take(&run)?.into_one_shot()?, answer))
    }

    /// Adds the tables that it reads or writes to `tables`.
    fn attempt(
        &self,
        run: &Run<'_>,
        isolation: Isolation,
        held: &[TableId],
        tables: &mut Vec<TableId>,
    ) -> Result<Answer> {
        let (answer, bulk) = self.stage(run, if held.is_empty() { Freedom::Alone } else { Freedom::Holding })?;
        let open = take(run)?;
        let target = self.bind(run)?.target.def().clone();
        tables.extend(open.tables().into_iter().chain([target.id]));
        tables.sort_unstable();
        tables.dedup();
        // To wait for another table while some are held could be to wait for ever.
        if !held.is_empty() && held != &tables[..] {
            return Err(target.was_altered());
        }
        match bulk {
            Some(bulk) => {
                run.token.check()?;
                let reads = (isolation == Isolation::Serializable || bulk.replaces).then_some(&open);
                bulk.commit(run, &Validation { run, reads, tables: if held.is_empty() { tables } else { &[] } })?;
            }
            None => {
                let mut commit = open.into_one_shot()?;
                commit.is_holder = !held.is_empty();
                run.database().commit(commit)?;
            }
        }
        Ok(answer)
    }
}
