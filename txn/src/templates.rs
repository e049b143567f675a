//! Calls by key and scans, put into SQL for the workload record.

use std::hash::{BuildHasher, Hasher};

use es2_catalog::TableDef;
use es2_storage::Recorder;
use es2_types::expr::{Predicate, Span};
use es2_types::names::in_sql;
use es2_types::{ColumnSet, key};
use smallvec::SmallVec;

use crate::{Action, Condition, OneShot, Op, Update};

/// A transaction's further kinds of steps are left out.
const MOST_STEPS: usize = 256;

/// Some columns of a table.
#[derive(Clone, Copy)]
pub enum Columns<'a> {
    /// `None` for all.
    Listed(Option<&'a [usize]>),
    /// In their order.
    Set(&'a ColumnSet),
}

/// What a request does with a table.
#[derive(Clone, Copy)]
pub enum Step<'a> {
    /// Reads a row by its key.
    Get(Columns<'a>),
    /// Reads the rows that meet a condition.
    Scan(Columns<'a>, Option<&'a Predicate>),
    /// Inserts or replaces a row.
    Put,
    /// Changes one.
    Update(&'a Update),
    /// Deletes one.
    Delete,
    /// Deletes those that meet a condition, or all.
    DeleteWhere(Option<&'a Predicate>),
}

impl Columns<'_> {
    #[inline]
    fn hash(self, hasher: &mut impl Hasher) {
        match self {
            Self::Listed(None) => hasher.write_usize(usize::MAX),
            Self::Listed(Some(columns)) => columns.iter().for_each(|&column| hasher.write_usize(column)),
            Self::Set(columns) => columns.iter().for_each(|column| hasher.write_usize(column)),
        }
    }

    fn in_sql(self, def: &TableDef) -> String {
        let listed = match self {
            Self::Listed(None) => return "*".into(),
            Self::Listed(Some(columns)) => names(def, columns.iter().copied()),
            Self::Set(columns) => names(def, columns.iter()),
        };
        if listed.is_empty() { "count(*)".into() } else { listed.join(", ") }
    }
}

/// Hidden columns have none.
fn names(def: &TableDef, columns: impl IntoIterator<Item = usize>) -> Vec<String> {
    columns.into_iter().filter_map(|column| def.names.get(column)).map(|name| in_sql(name)).collect()
}

fn clause(tests: Vec<String>) -> String {
    if tests.is_empty() { String::new() } else { format!(" WHERE {}", tests.join(" AND ")) }
}

/// What an index could not serve becomes a call of `matches`.
fn tests(def: &TableDef, predicate: &Predicate) -> Vec<String> {
    let (term, mut tests) = (predicate.term(), Vec::new());
    for within in &term.columns {
        let is_closed = |span: &Span| span.start[..] > [key::PRESENT][..] && span.end[..] < [key::NULL][..];
        let test = match &within.spans[..] {
            [span] if span.is_point() => "= ?",
            spans if spans.iter().all(Span::is_point) => "IN (?)",
            spans if spans.iter().all(is_closed) => "BETWEEN ? AND ?",
            [_] => "> ?",
            _ => "<> ?",
        };
        tests.extend(names(def, [within.column]).iter().map(|name| format!("{name} {test}")));
    }
    let others = names(def, predicate.columns().iter().copied().filter(|&column| term.of(column).is_none()));
    tests.extend((!others.is_empty()).then(|| format!("matches({})", others.join(", "))));
    tests
}

impl Step<'_> {
    #[inline]
    fn shape(self, def: &TableDef) -> u64 {
        let mut hasher = foldhash::quality::FixedState::default().build_hasher();
        hasher.write_u64(def.id.0 ^ u64::from(def.version) << 40);
        match self {
            Self::Get(columns) => columns.hash(&mut hasher),
            Self::Scan(columns, predicate) => {
                columns.hash(&mut hasher);
                hasher.write_i32(-1);
                Columns::Listed(predicate.map(Predicate::columns)).hash(&mut hasher);
            }
            Self::Put => hasher.write_i32(-2),
            Self::Update(update) => update.assignments().for_each(|(column, _)| hasher.write_usize(!column)),
            Self::Delete => hasher.write_i32(-3),
            Self::DeleteWhere(predicate) => {
                hasher.write_i32(-4);
                Columns::Listed(predicate.map(Predicate::columns)).hash(&mut hasher);
            }
        }
        hasher.finish()
    }

    fn in_sql(self, def: &TableDef) -> String {
        let table = in_sql(&def.name);
        let by_key = || clause(names(def, def.key.iter().copied()).iter().map(|name| format!("{name} = ?")).collect());
        match self {
            Self::Get(columns) => format!("SELECT {} FROM {table}{}", columns.in_sql(def), by_key()),
            Self::Scan(columns, predicate) => {
                let tests = predicate.map(|predicate| tests(def, predicate)).unwrap_or_default();
                format!("SELECT {} FROM {table}{}", columns.in_sql(def), clause(tests))
            }
            Self::Put => format!("INSERT INTO {table} VALUES (?)"),
            Self::Update(update) => {
                let set = |(column, from): (usize, &[usize])| {
                    let terms = [names(def, from.iter().copied()), vec!["?".into()]].concat();
                    format!("{} = {}", in_sql(&def.names[column]), terms.join(" + "))
                };
                format!(
                    "UPDATE {table} SET {}{}",
                    update.assignments().map(set).collect::<Vec<_>>().join(", "),
                    by_key()
                )
            }
            Self::Delete => format!("DELETE FROM {table}{}", by_key()),
            Self::DeleteWhere(predicate) => {
                format!("DELETE FROM {table}{}", clause(predicate.map(|it| tests(def, it)).unwrap_or_default()))
            }
        }
    }

    /// Records it as a request of its own.
    #[inline]
    pub fn record(self, recorder: Recorder<'_>, def: &TableDef) {
        recorder.request(self.shape(def), || (false, vec![self.in_sql(def)]));
    }
}

/// Records a get that is a transaction of its own.
#[inline]
pub fn record_get(recorder: Option<Recorder<'_>>, def: &TableDef, key: &[u8], columns: Option<&[usize]>) {
    if let Some(recorder) = recorder {
        Step::Get(Columns::Listed(columns)).record(recorder, def);
        recorder.get(def, key);
    }
}

/// Records steps as one request, whatever their order and however often each comes.
pub(crate) fn record_steps<'a>(recorder: Recorder<'_>, steps: impl Iterator<Item = (&'a TableDef, Step<'a>)>) {
    let (mut kinds, mut count) = (SmallVec::<[_; 8]>::new(), 0);
    for (def, step) in steps {
        let shape = step.shape(def);
        count += 1;
        if kinds.len() < MOST_STEPS && !kinds.iter().rev().any(|&(known, _, _)| known == shape) {
            kinds.push((shape, def, step));
        }
    }
    if count > 0 {
        recorder.request(kinds.iter().fold(u64::from(count > 1) << 63, |all, kind| all ^ kind.0), || {
            let mut statements: Vec<_> = kinds.iter().map(|(_, def, step)| step.in_sql(def)).collect();
            statements.sort_by(|a, b| (!a.starts_with("SELECT"), a).cmp(&(!b.starts_with("SELECT"), b)));
            (count > 1, statements)
        });
    }
}

impl Op {
    fn step(&self) -> Option<Step<'_>> {
        Some(match &self.action {
            Action::Read(columns) => Step::Get(Columns::Listed(columns.as_deref())),
            Action::Put(_) | Action::Insert(_) => Step::Put,
            Action::Delete => Step::Delete,
            Action::Update(update) => Step::Update(update),
            // It comes with an update of the row.
            Action::Require(Condition::Exists) => return None,
            Action::Require(Condition::Absent) => Step::Get(Columns::Listed(Some(&[]))),
            Action::Require(Condition::Holds(predicate)) => Step::Get(Columns::Listed(Some(predicate.columns()))),
            Action::Require(Condition::Unchanged(_, columns)) => Step::Get(Columns::Set(columns)),
        })
    }
}

impl OneShot {
    /// Enters it in the workload record, unless it is there.
    #[inline]
    pub fn record(&mut self, recorder: Option<Recorder<'_>>) {
        let Some(recorder) = recorder.filter(|_| !std::mem::replace(&mut self.is_recorded, true)) else { return };
        if let [Op { table, key, action: Action::Read(columns) }] = &self.ops[..] {
            return record_get(Some(recorder), table, key, columns.as_deref());
        }
        record_steps(recorder, self.ops.iter().filter_map(|op| Some((&*op.table, op.step()?))));
        recorder.transaction(self.ops.iter().map(|op| (&*op.table, &op.key[..], op.writes())));
    }
}
