//! UPDATE and DELETE: first the keys of the rows, and then an operation on each.
//!
//! The keys come straight from the engine if it has the condition, and else from a query. An UPDATE whose values the
//! engine cannot calculate, or that has too many rows for the log, has the query give whole new rows instead.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use es2_access::AccessPath;
use es2_storage::cluster::READ_AHEAD;
use es2_storage::{KeyBytes, Snapshot};
use es2_txn::Action;
use es2_types::key::Keys;
use es2_types::{Result, limits};
use sqlparser::ast::{self, FromTable, Spanned, UpdateTableFromKind};

use super::sink::{Former, Manner, write_all};
use super::target::{Assignments, Clauses, Target};
use super::{Bound, Effect, Freedom, Kind};
use crate::answer::{Batches, Shape};
use crate::direct::{Condition, Scope};
use crate::errors::{Placed, refuse, unsupported};
use crate::query::{Query, TARGET, numbered};
use crate::run::{Kept, Run};

pub(super) struct Change {
    /// `None` for a DELETE.
    assignments: Option<Assignments>,
    /// Is there if a WHERE clause alone chooses the rows.
    condition: Option<Condition>,
    clauses: Clauses,
    /// The query for the keys, and that for whole new rows.
    keys: Kept<Query>,
    rows: Kept<Query>,
}

fn scope(table: &ast::TableWithJoins, snapshot: &Snapshot) -> Result<Scope> {
    let plain = Scope::plain_table(&table.relation).filter(|_| table.joins.is_empty());
    let (name, alias) = plain.ok_or_else(|| unsupported(table).placed(table.span()))?;
    Scope::new(snapshot, name, alias)
}

impl Change {
    pub fn bind_update(update: &ast::Update, with: Option<&ast::With>, snapshot: &Snapshot) -> Result<Bound> {
        refuse([(update.or.is_some(), "UPDATE OR"), (update.output.is_some(), "OUTPUT")])?;
        let target = Target::new(scope(&update.table, snapshot)?, with, update.returning.as_deref())?;
        let from = update
            .from
            .iter()
            .flat_map(|(UpdateTableFromKind::BeforeSet(it) | UpdateTableFromKind::AfterSet(it))| it.clone());
        let (condition, order, limit) = (update.selection.clone(), update.order_by.clone(), update.limit.clone());
        let assignments = Assignments::new(&target.scope, &update.assignments)?;
        Ok(Self::bound(target, Some(assignments), Clauses { from: from.collect(), condition, order, limit }))
    }

    pub fn bind_delete(delete: &ast::Delete, with: Option<&ast::With>, snapshot: &Snapshot) -> Result<Bound> {
        let (FromTable::WithFromKeyword(tables) | FromTable::WithoutKeyword(tables)) = &delete.from;
        refuse([
            (tables.len() != 1 || !delete.tables.is_empty(), "DELETE from several tables"),
            (delete.output.is_some(), "OUTPUT"),
        ])?;
        let target = Target::new(scope(&tables[0], snapshot)?, with, delete.returning.as_deref())?;
        let (condition, order, limit) = (delete.selection.clone(), delete.order_by.clone(), delete.limit.clone());
        Ok(Self::bound(
            target,
            None,
            Clauses { from: delete.using.clone().unwrap_or_default(), condition, order, limit },
        ))
    }

    fn bound(target: Target, assignments: Option<Assignments>, clauses: Clauses) -> Bound {
        let is_plain = clauses.from.is_empty() && clauses.order.is_empty() && clauses.limit.is_none();
        let condition = is_plain.then(|| Condition::new(&target.scope, clauses.condition.as_ref()));
        let change = Self { assignments, condition, clauses, keys: Kept::default(), rows: Kept::default() };
        Bound { kind: Kind::Change(change.into()), target }
    }

    pub fn verb(&self) -> &'static str {
        if self.assignments.is_some() { "Update" } else { "Delete" }
    }

    fn action(&self, target: &Target, run: &Run<'_>) -> Option<Action> {
        self.assignments
            .as_ref()
            .map_or(Some(Action::Delete), |it| it.operation(&target.scope, run.parameters, &|_| None))
    }

    fn direct(&self, run: &Run<'_>) -> Option<&Condition> {
        self.condition.as_ref().filter(|_| run.path == AccessPath::Auto)
    }

    fn query_of_keys(&self, target: &Target) -> Result<Arc<Query>> {
        let items = || numbered(target.def().key.iter().map(|&column| target.column(column)));
        self.keys.get(|_| true, || target.query(TARGET, items(), self.clauses.clone()))
    }

    fn query_of_rows(&self, target: &Target, assignments: &Assignments) -> Result<Arc<Query>> {
        self.rows.get(|_| true, || target.query(TARGET, assignments.items(target), self.clauses.clone()))
    }

    pub fn explain(&self, target: &Target, run: &Run<'_>) -> Result<String> {
        let (def, action) = (target.def(), self.action(target, run));
        if let Some(predicate) =
            self.direct(run).filter(|_| action.is_some()).and_then(|it| it.filter(&target.scope, run.parameters))
        {
            let request = es2_access::ScanRequest { filter: Some(predicate), explains: true, ..Default::default() };
            if let Ok(scan) =
                es2_access::BoundScan::as_requested(&request, es2_access::Projection::of(def, def.key.clone()))
            {
                let path = crate::explain::access_path(scan.open(run.database(), &run.snapshot)?.plan());
                return Ok(format!("Direct: table={}, path={path}", def.name));
            }
        }
        match self.assignments.as_ref().filter(|_| action.is_none()) {
            Some(assignments) => self.query_of_rows(target, assignments)?.explain(run, false),
            None => self.query_of_keys(target)?.explain(run, false),
        }
    }

    /// `None` if they take more than `most_bytes`.
    fn find_keys(&self, target: &Target, run: &Run<'_>, most_bytes: usize) -> Result<Option<Vec<KeyBytes>>> {
        if let Some(key) = self.direct(run).and_then(|it| it.key(target.def(), run.parameters)) {
            return run.check_warm(target.def(), &key).map(|()| Some(vec![key]));
        }
        if let Some(predicate) = self.direct(run).and_then(|it| it.predicate(&target.scope, run.parameters)) {
            if matches!(run.manner, crate::run::Manner::Quick) {
                let keys = run.with(|open| open.warm_keys_where(target.def(), predicate))?;
                return run.check_quick(|| Ok(keys.is_some())).map(|()| keys);
            }
            return run.with(|open| open.keys_where(target.def(), predicate, most_bytes));
        }
        let (mut keys, mut size_bytes) = (Vec::new(), 0);
        for batch in self.query_of_keys(target)?.run(run, None)?.1 {
            let found = Keys::from_columns(batch?.columns())?;
            keys.extend(found.iter().inspect(|key| size_bytes += key.len()).map(KeyBytes::from_slice));
            if size_bytes > most_bytes {
                return Ok(None);
            }
        }
        // A join gives a row once for each partner.
        keys.sort_unstable();
        keys.dedup();
        Ok(Some(keys))
    }

    pub fn run(&self, target: &Target, run: &Run<'_>, freedom: Freedom) -> Result<Effect> {
        let (def, returned, has_join) = (target.def(), target.returned(), !self.clauses.from.is_empty());
        let predicate = || self.direct(run).and_then(|it| it.predicate(&target.scope, run.parameters));
        let may_bypass = freedom != Freedom::None && returned.is_none();
        let has_other_way = || match self.assignments {
            Some(_) => !has_join,
            None => freedom == Freedom::Alone && predicate().is_some(),
        };
        // In a write cache, a key takes some thirty times its own size.
        let few_bytes = run.database().store.config().write_cache_bytes / 256;
        // A name without a table might be ambiguous in a join, which only a query can tell.
        if let Some(action) = self.action(target, run)
            && self
                .assignments
                .as_ref()
                .filter(|_| has_join)
                .map(|it| self.query_of_rows(target, it)?.shape(run))
                .transpose()
                .map(|_| true)?
            && let Some(keys) = self.find_keys(
                target,
                run,
                if may_bypass && has_other_way() { few_bytes } else { limits::TRANSACTION_BYTES },
            )?
        {
            let (mut effect, is_delete) = (Effect::default(), self.assignments.is_none());
            for keys in keys.chunks(READ_AHEAD) {
                run.token.check()?;
                run.snapshot.read_ahead(def.id, keys.iter().map(|key| &key[..]))?;
                run.with(|open| {
                    let mut read = |open: &mut es2_txn::Interactive| {
                        let mut wanted = returned.iter().flat_map(|columns| keys.iter().map(move |key| (key, columns)));
                        wanted.try_for_each(|(key, columns)| {
                            open.get(def, key, columns).map(|row| effect.rows.extend(row))
                        })
                    };
                    is_delete.then(|| read(open)).transpose()?;
                    effect.changed += open.write(def, keys.to_vec(), &action)?;
                    (!is_delete).then(|| read(open)).transpose()
                })?;
            }
            return Ok(effect);
        }
        match (&self.assignments, predicate().filter(|_| may_bypass && freedom == Freedom::Alone)) {
            (Some(it), _) => {
                rewrite(target, run, it, self.query_of_rows(target, it)?.run(run, None)?, has_join, may_bypass)
            }
            (None, Some(predicate)) => {
                Ok(Effect { changed: run.database().delete_described(def, predicate)?, ..Effect::default() })
            }
            (None, None) => Err(es2_txn::too_large()),
        }
    }
}

/// Writes the rows of a query of [`Assignments::items`]. If it `repeats` a row, the first counts.
pub(super) fn rewrite(
    target: &Target,
    run: &Run<'_>,
    assignments: &Assignments,
    (shape, batches): (Arc<Shape>, Batches),
    repeats: bool,
    may_bypass: bool,
) -> Result<Effect> {
    let (def, returns, mut seen) = (target.def(), target.returned().is_some(), HashSet::new());
    let old_keys = |batch: &RecordBatch| Keys::from_columns(def.key.iter().map(|&column| batch.column(column)));
    let batches = batches.map(|batch| match batch {
        Ok(batch) if repeats => {
            let is_first: BooleanArray =
                old_keys(&batch)?.iter().map(|key| Some(seen.insert(KeyBytes::from_slice(key)))).collect();
            Ok(filter_record_batch(&batch, &is_first)?)
        }
        batch => batch,
    });
    let mut former = Former::new(run, def, assignments.sources(def, shape.types.len()));
    if !assignments.sets_key(def) {
        return write_all(
            run,
            def,
            batches.map(|batch| former.conform(&batch?)),
            Manner { replaces: true, may_bypass, returns },
        );
    }
    // All the old rows go before any new one comes, so that rows may take each other's keys.
    let (mut moved, mut size_bytes) = (Vec::new(), 0);
    for batch in batches {
        let batch = batch?;
        size_bytes += es2_types::column::size_bytes(batch.columns());
        if size_bytes > limits::TRANSACTION_BYTES {
            return Err(es2_txn::too_large());
        }
        let keys = old_keys(&batch)?.iter().map(KeyBytes::from_slice).collect();
        run.with(|open| open.write(def, keys, &Action::Delete))?;
        moved.push(former.conform(&batch));
    }
    write_all(run, def, moved.into_iter(), Manner { replaces: false, may_bypass: false, returns })
}
