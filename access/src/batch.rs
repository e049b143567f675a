//! One-shot transactions as users write them.

use std::sync::Arc;

use es2_catalog::{Privilege, Rights, TableDef};
use es2_storage::{KeyBytes, Snapshot, TableState};
use es2_txn::{Action, Condition, OneShot, Op, Outcome, Update};
use es2_types::{Expr, Key, Result, Row};
use serde::{Deserialize, Serialize};

use crate::encode::{self, NewRow, Projection};

/// A transaction that names its keys beforehand, in any tables. It takes effect as a whole or not at all, and never
/// fails with a conflict. Its steps run in order, and each sees those before it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Batch {
    steps: Vec<(String, Step)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Step {
    Write { row: Row, may_replace: bool },
    Keyed(Key, Keyed),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Keyed {
    Get(Vec<String>),
    Delete,
    Update(Vec<(String, Expr)>),
    Require(Expr),
    RequireAbsent,
}

impl Step {
    fn writes(&self) -> bool {
        !matches!(self, Self::Keyed(_, Keyed::Get(_) | Keyed::Require(_) | Keyed::RequireAbsent))
    }
}

/// Whether a step of a batch writes.
pub fn writes(batch: &Batch) -> bool {
    batch.steps.iter().any(|(_, step)| step.writes())
}

/// The step whose key's owner had best coordinate a batch.
fn leading(batch: &Batch) -> Option<&(String, Step)> {
    batch.steps.iter().find(|(_, step)| step.writes()).or(batch.steps.first())
}

/// That step's table.
pub fn first_table(batch: &Batch) -> Option<&str> {
    leading(batch).map(|(table, _)| &**table)
}

/// Its encoded key, given that table.
pub fn first_key(batch: &Batch, def: &TableDef) -> Option<KeyBytes> {
    match &leading(batch)?.1 {
        Step::Write { row, .. } => encode::key_in(def, row),
        Step::Keyed(key, _) => encode::key(def, key.clone()).ok(),
    }
}

/// Whether binding a batch may have to generate a key, which a node of a cluster waits for.
pub fn may_generate_keys(batch: &Batch, snapshot: &Snapshot) -> bool {
    let mut tables = batch.steps.iter().filter(|(_, step)| matches!(step, Step::Write { .. }));
    tables.any(|(table, _)| snapshot.table_named(table).is_ok_and(|table| table.def.generates_keys()))
}

/// What a [`Batch`] found and did.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BatchOutcome {
    /// The result of each `get`, in order.
    pub rows: Vec<Option<Row>>,
    /// How many rows were put, inserted, updated or deleted.
    pub changed: u64,
    /// The auto-increment keys that were generated, in order.
    pub generated_keys: Vec<i64>,
}

impl Batch {
    /// A batch with no step yet.
    pub fn new() -> Self {
        Self::default()
    }

    fn step(mut self, table: &str, step: Step) -> Self {
        self.steps.push((table.into(), step));
        self
    }

    /// Reads `columns` of a row, or all if none is named.
    #[must_use]
    pub fn get(self, table: &str, key: impl Into<Key>, columns: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.step(
            table,
            Step::Keyed(key.into(), Keyed::Get(columns.into_iter().map(|name| name.as_ref().into()).collect())),
        )
    }

    /// Inserts a row, or replaces the one with its key.
    #[must_use]
    pub fn put(self, table: &str, row: Row) -> Self {
        self.step(table, Step::Write { row, may_replace: true })
    }

    /// Inserts a row. If its key is taken, the batch fails with a constraint error.
    #[must_use]
    pub fn insert(self, table: &str, row: Row) -> Self {
        self.step(table, Step::Write { row, may_replace: false })
    }

    /// Deletes a row, if it exists.
    #[must_use]
    pub fn delete(self, table: &str, key: impl Into<Key>) -> Self {
        self.step(table, Step::Keyed(key.into(), Keyed::Delete))
    }

    /// Sets columns of a row to expressions over that row. If there is no such row, the batch fails as not found.
    #[must_use]
    pub fn update<N: Into<String>, E: Into<Expr>>(
        self,
        table: &str,
        key: impl Into<Key>,
        assignments: impl IntoIterator<Item = (N, E)>,
    ) -> Self {
        self.step(table, Step::Keyed(key.into(), Keyed::Update(encode::assignments(assignments))))
    }

    /// Fails the batch as not found if there is no such row, and with a constraint error unless `condition` is true
    /// of it.
    #[must_use]
    pub fn require(self, table: &str, key: impl Into<Key>, condition: Expr) -> Self {
        self.step(table, Step::Keyed(key.into(), Keyed::Require(condition)))
    }

    /// Fails the batch with a constraint error if there is such a row.
    #[must_use]
    pub fn require_absent(self, table: &str, key: impl Into<Key>) -> Self {
        self.step(table, Step::Keyed(key.into(), Keyed::RequireAbsent))
    }

    /// How many steps it has.
    pub fn len(&self) -> usize {
        self.steps.len()
    }

    /// Whether it has no step.
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }
}

/// What is needed to turn the outcome of a batch's one-shot into the batch's.
#[derive(Default)]
pub struct BoundBatch {
    projections: Vec<Projection>,
    generated_keys: Vec<i64>,
}

impl BoundBatch {
    /// Resolves a batch's names and checks its values.
    pub fn bind(batch: &Batch, snapshot: &Snapshot, rights: &Rights) -> Result<(Self, OneShot)> {
        let (mut bound, mut commit, count) = (Self::default(), OneShot::default(), batch.len());
        for (index, (table, step)) in batch.steps.iter().enumerate() {
            let added = snapshot.table_named(table).and_then(|table| {
                rights.check(&table.def, if step.writes() { Privilege::Write } else { Privilege::Read })?;
                bound.add(&mut commit, table, step.clone())
            });
            added.map_err(|error| if count > 1 { error.context(format_args!("step {}", index + 1)) } else { error })?;
        }
        Ok((bound, commit))
    }

    fn add(&mut self, commit: &mut OneShot, table: &TableState, step: Step) -> Result<()> {
        let def = &table.def;
        let (key, action) = match step {
            Step::Write { row, may_replace } => {
                let row = NewRow::new(table, row)?;
                self.generated_keys.extend(row.generated.filter(|_| !def.has_hidden_key()));
                row.into_action(def, may_replace)
            }
            Step::Keyed(key, step) => {
                let key = encode::key(def, key)?;
                let action = match step {
                    Keyed::Get(columns) => {
                        table.reads.note_get();
                        let projection = self.projections.push_mut(Projection::new(def, columns)?);
                        Action::Read(projection.chosen().map(Into::into))
                    }
                    Keyed::Delete => Action::Delete,
                    Keyed::Update(assignments) => {
                        commit.push(Op {
                            table: def.clone(),
                            key: key.clone(),
                            action: Action::Require(Condition::Exists),
                        })?;
                        Action::Update(Arc::new(Update::bind(def, &assignments)?))
                    }
                    Keyed::Require(condition) => {
                        Action::Require(Condition::Holds(encode::predicate(def, &condition)?.into()))
                    }
                    Keyed::RequireAbsent => Action::Require(Condition::Absent),
                };
                (key, action)
            }
        };
        commit.push(Op { table: def.clone(), key, action })
    }

    /// The batch's outcome.
    pub fn finish(self, outcome: Outcome) -> Result<BatchOutcome> {
        let rows = outcome
            .rows
            .iter()
            .zip(&self.projections)
            .map(|(row, columns)| row.as_ref().map(|it| columns.row(it)).transpose());
        Ok(BatchOutcome {
            rows: rows.collect::<Result<_>>()?,
            changed: outcome.changed,
            generated_keys: self.generated_keys,
        })
    }
}
