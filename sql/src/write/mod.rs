//! INSERT, UPDATE, DELETE and TRUNCATE.

mod alone;
mod change;
mod conflict;
mod insert;
mod sink;
mod target;

use change::Change;
use es2_access::encode;
use es2_catalog::Privilege;
use es2_storage::{Removal, TableChange, Tuple};
use es2_txn::Action;
use es2_types::{Result, lit};
use insert::Insert;
pub(crate) use sink::create_from;
use sqlparser::ast::{self, Statement};
use target::Target;

use crate::errors::{refuse, unsupported};
use crate::run::{Kept, Run, is_current};
use crate::{Answer, Shape, names};

pub(crate) struct Write {
    pub statement: Statement,
    pub with: Option<ast::With>,
    kept: Kept<Bound>,
}

struct Bound {
    target: Target,
    kind: Kind,
}

enum Kind {
    Insert(Box<Insert>),
    Change(Box<Change>),
}

/// What a write may do besides writing into its transaction.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Freedom {
    /// Nothing: the transaction has other statements.
    None,
    /// It is its transaction's only statement, so rows that are too many for the log may bypass that.
    Alone,
    /// The same, while it holds its tables.
    Holding,
}

/// What a write has done, before the commit.
#[derive(Default)]
struct Effect {
    changed: u64,
    /// The rows for RETURNING.
    rows: Vec<Tuple>,
    /// Its rows, if they are in segments and not in the transaction.
    bulk: Option<sink::Bulk>,
}

impl Write {
    pub fn new(statement: Statement, with: Option<ast::With>) -> Self {
        Self { statement, with, kept: Kept::default() }
    }

    fn bind(&self, run: &Run<'_>) -> Result<std::sync::Arc<Bound>> {
        let bind = || match &self.statement {
            Statement::Insert(insert) => Insert::bind(insert, self.with.as_ref(), &run.snapshot),
            Statement::Update(update) => Change::bind_update(update, self.with.as_ref(), &run.snapshot),
            Statement::Delete(delete) => Change::bind_delete(delete, self.with.as_ref(), &run.snapshot),
            other => Err(unsupported(other)),
        };
        let bound = self.kept.get(|bound| is_current(&run.snapshot, bound.target.def()), bind)?;
        run.rights.check(bound.target.def(), Privilege::Write).map(|()| bound)
    }

    /// The columns that it returns, or for a COPY those that it takes.
    pub fn shape(&self, run: &Run<'_>, is_copy: bool) -> Result<Option<std::sync::Arc<Shape>>> {
        match &*self.bind(run)? {
            Bound { target, kind: Kind::Insert(insert) } if is_copy => Ok(Some(insert.shape(target))),
            Bound { target, .. } => target.shape(run),
        }
    }

    /// After an error, the transaction may have some of the writes.
    fn stage(&self, run: &Run<'_>, freedom: Freedom) -> Result<(Answer, Option<sink::Bulk>)> {
        let Bound { target, kind } = &*self.bind(run)?;
        // A mistake in RETURNING is told before any work is done.
        target.shape(run)?;
        let Effect { changed, rows, bulk } = match kind {
            Kind::Insert(insert) => insert.run(target, run, freedom),
            Kind::Change(change) => change.run(target, run, freedom),
        }?;
        let mut answer = target.answer(run, &rows)?;
        answer.changed = Some(changed);
        Ok((answer, bulk))
    }

    pub fn run_in_transaction(&self, run: &Run<'_>) -> Result<Answer> {
        self.stage(run, Freedom::None).map(|(answer, _)| answer)
    }

    pub fn explain(&self, run: &Run<'_>) -> Result<String> {
        let Bound { target, kind } = &*self.bind(run)?;
        let (verb, source) = match kind {
            Kind::Insert(insert) => ("Insert", insert.explain(run)?),
            Kind::Change(change) => (change.verb(), change.explain(target, run)?),
        };
        Ok(source
            .lines()
            .fold(format!("{verb}: table={}", target.def().name), |text, line| format!("{text}\n  {line}")))
    }
}

pub(crate) fn truncate(truncate: &ast::Truncate, run: &Run<'_>) -> Result<Answer> {
    refuse([
        (truncate.identity == Some(ast::TruncateIdentityOption::Restart), "RESTART IDENTITY"),
        (truncate.cascade == Some(ast::CascadeOption::Cascade), "CASCADE"),
        (truncate.partitions.is_some() || truncate.on_cluster.is_some(), "TRUNCATE of a partition or on a cluster"),
        (truncate.if_exists, "IF EXISTS"),
    ])?;
    let mut defs =
        truncate.table_names.iter().map(|it| names::table(&run.snapshot, &it.name)).collect::<Result<Vec<_>>>()?;
    defs.iter().try_for_each(|def| run.rights.check(def, Privilege::Write).and_then(|()| def.check_writable()))?;
    defs.sort_by_key(|def| def.id);
    defs.dedup_by_key(|def| def.id);
    let counts = match run.transaction {
        Some(_) => {
            let delete =
                |def| run.with(|open| open.write_where(def, encode::predicate(def, &lit(true))?, &Action::Delete));
            defs.iter().map(delete).collect::<Result<Vec<_>>>()?
        }
        None => {
            let changes =
                defs.iter().map(|def| TableChange::new(def.clone(), false, Vec::new(), Removal::All)).collect();
            run.database()
                .store
                .apply(changes, &*run.database().ltm)
                .map_err(|refusal| refusal.into_corruption(&defs[0]))?
        }
    };
    let mut answer = Answer::default();
    answer.changed = Some(counts.iter().sum());
    Ok(answer)
}
