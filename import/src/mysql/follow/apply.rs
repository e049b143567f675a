//! Applying the source's changes of rows in a transaction.

use std::sync::Arc;

use es2_access::Projection;
use es2_access::encode::{self, NewRow};
use es2_catalog::TableDef;
use es2_storage::{KeyBytes, Snapshot};
use es2_txn::{Action as Write, Interactive};
use es2_types::coerce::shown;
use es2_types::column::ColumnView;
use es2_types::expr::exact_column;
use es2_types::{Error, Expr, Result, Value, err, excerpt, limits, lit};

use crate::collect::Collector;
use crate::mysql::script::Catalog;
use crate::mysql::table::{Action, Kind, Reference, Table};
use crate::mysql::values;

/// As in InnoDB.
const MOST_CASCADES: usize = 15;

/// The rows of one event, before and after, with a value for each of the source's columns.
pub(super) struct Change {
    /// The table's position in the catalog.
    pub table: usize,
    pub before: Vec<Vec<mysql::Value>>,
    pub after: Vec<Vec<mysql::Value>>,
    /// Whether the source applied its foreign keys' actions, which it does not log.
    pub cascades: bool,
}

/// A source's table and es2's.
struct Pair<'a> {
    table: &'a Table,
    def: Arc<TableDef>,
    /// For each of the source's columns, its position in es2's table.
    columns: Vec<usize>,
}

impl<'a> Pair<'a> {
    fn new(snapshot: &Snapshot, table: &'a Table) -> Result<Self> {
        let def = snapshot.table_named(&table.name)?.def.clone();
        let columns = table.columns.iter().map(|column| def.column(&column.name)).collect::<Result<_>>()?;
        Ok(Self { table, def, columns })
    }

    /// Images as rows of es2's table, with NULL in any column that the source lacks.
    fn convert(&self, images: &[Vec<mysql::Value>]) -> Result<Vec<Vec<Value>>> {
        let mut rows = vec![vec![Value::Null; self.def.types.len()]; images.len()];
        for (index, (column, &own)) in
            self.table.columns.iter().zip(&self.columns).enumerate().filter(|_| !images.is_empty())
        {
            let (ty, mut collector) = (column.own_type(), Collector::new(self.def.types[own], images.len()));
            images.iter().for_each(|image| values::collect(&image[index], column, ty, &mut collector));
            if let Some((_, error)) = collector.faults.pop() {
                return Err(self.def.locate(error.context(format_args!("column {}", excerpt(&column.name)))));
            }
            let array = collector.finish()?;
            let view = ColumnView::new(&array)?;
            rows.iter_mut().enumerate().for_each(|(nth, row)| row[own] = view.cell(nth).to_value(collector.ty));
        }
        Ok(rows)
    }

    fn equal(&self, columns: impl Iterator<Item = usize>, values: impl Iterator<Item = Value>) -> Expr {
        let equal = |(column, value): (usize, Value)| {
            let column = exact_column(&*self.def.names[column]);
            if value.is_null() { column.is_null() } else { column.eq(lit(value)) }
        };
        columns.zip(values).map(equal).reduce(Expr::and).unwrap_or(lit(true))
    }

    fn positions(&self, names: &[String]) -> Result<Vec<usize>> {
        names
            .iter()
            .map(|name| self.def.column(self.table.position(name).map_or(name, |it| &self.table.columns[it].name)))
            .collect()
    }

    fn diverged(&self, row: &[Value], what: &str) -> Error {
        let columns =
            if self.def.has_hidden_key() { &self.columns[..self.columns.len().min(3)] } else { &self.def.key };
        let key: Vec<_> =
            columns.iter().map(|&it| format!("{} = {}", self.def.names[it].escape_debug(), shown(&row[it]))).collect();
        self.def.locate(err!(
            Constraint,
            "the row with {} {what}, so the table no longer matches its source",
            key.join(", ")
        ))
    }
}

/// The columns that es2 keeps NULL out of and that these changes give it, each with its table's name.
pub(super) fn new_nulls(snapshot: &Snapshot, catalog: &Catalog, changes: &[Change]) -> Result<Vec<(String, String)>> {
    let mut found = Vec::new();
    for change in changes {
        let pair = Pair::new(snapshot, &catalog.tables[change.table])?;
        for (index, &own) in
            pair.columns.iter().enumerate().filter(|(_, own)| !pair.def.stored.field(**own).is_nullable())
        {
            let is_null = |image: &Vec<mysql::Value>| match image[index] {
                mysql::Value::Date(0, 0, 0, 0, 0, 0, 0) => pair.def.types[own] != es2_types::Type::Text,
                ref value => *value == mysql::Value::NULL,
            };
            if change.after.iter().any(is_null) && !pair.def.key.contains(&own) {
                found.push((pair.def.name.clone(), pair.def.names[own].to_string()));
            }
        }
    }
    found.sort();
    found.dedup();
    Ok(found)
}

pub(super) struct Applier<'a> {
    pub transaction: &'a mut Interactive,
    pub catalog: &'a Catalog,
}

/// A row of es2's table, with its key.
type Stored = (KeyBytes, Vec<Value>);

impl Applier<'_> {
    pub fn apply(&mut self, change: &Change) -> Result<()> {
        let pair = Pair::new(self.transaction.snapshot(), &self.catalog.tables[change.table])?;
        let (mut before, mut after) =
            (pair.convert(&change.before)?.into_iter(), pair.convert(&change.after)?.into_iter());
        loop {
            let (before, after) = (before.next(), after.next());
            let stored = before.as_ref().map(|row| self.find(&pair, row)).transpose()?.flatten();
            match &before {
                None if after.is_none() => return Ok(()),
                // A table with no snapshot may have been copied with the change in it already.
                Some(row) if stored.is_none() && pair.table.is_transactional() => {
                    return Err(pair.diverged(row, "is missing"));
                }
                _ => {}
            }
            // Columns that were added in es2 keep their values.
            let after = after.map(|mut row| {
                for own in (0..row.len()).filter(|own| !pair.columns.contains(own)) {
                    row[own] = stored.as_ref().map_or_else(|| pair.def.default_of(own), |(_, old)| old[own].clone());
                }
                row
            });
            self.replace(&pair, stored, after, if change.cascades { 0 } else { usize::MAX })?;
        }
    }

    fn get(&mut self, def: &Arc<TableDef>, key: KeyBytes) -> Result<Option<Stored>> {
        let all: Vec<_> = (0..def.types.len()).collect();
        let row = self.transaction.get(def, &key, &all)?.map(|row| Projection::of(def, all).row(&row)).transpose()?;
        Ok(row.map(|row| (key, row.into_values())))
    }

    fn keys_where(&mut self, def: &Arc<TableDef>, condition: &Expr) -> Result<Vec<KeyBytes>> {
        let keys = self.transaction.keys_where(def, encode::predicate(def, condition)?, limits::TRANSACTION_BYTES)?;
        keys.ok_or_else(es2_txn::too_large)
    }

    /// The row that an image is of. Without a key, any that equals it will do.
    fn find(&mut self, pair: &Pair<'_>, row: &[Value]) -> Result<Option<Stored>> {
        let key = if pair.def.has_hidden_key() {
            let condition = pair.equal(pair.columns.iter().copied(), pair.columns.iter().map(|&own| row[own].clone()));
            self.keys_where(&pair.def, &condition)?.pop()
        } else {
            Some(encode::key(&pair.def, pair.def.key.iter().map(|&own| row[own].clone()).collect::<Vec<_>>().into())?)
        };
        key.map_or(Ok(None), |key| self.get(&pair.def, key))
    }

    fn replace(
        &mut self,
        pair: &Pair<'_>,
        before: Option<Stored>,
        after: Option<Vec<Value>>,
        depth: usize,
    ) -> Result<()> {
        let def = &pair.def;
        let table = self.transaction.snapshot().table(def.id)?.clone();
        let new = after.clone().map(|values| NewRow::of_values(&table, values)).transpose()?;
        let (old_key, new_key) = (before.as_ref().map(|(key, _)| key), new.as_ref().map(|row| &row.key));
        if old_key != new_key {
            if let Some((key, row)) =
                new_key.zip(after.as_ref()).filter(|_| pair.table.is_transactional() && !def.has_hidden_key())
                && self.transaction.get(def, key, &[])?.is_some()
            {
                return Err(pair.diverged(row, "is there already"));
            }
            self.transaction.write(def, old_key.cloned().into_iter().collect(), &Write::Delete)?;
        }
        if let Some(row) = new {
            self.transaction.write(def, vec![row.key], &Write::Put(row.row))?;
        }
        let Some((_, before)) = before.filter(|_| depth < MOST_CASCADES) else { return Ok(()) };
        for child in &self.catalog.tables {
            for reference in child
                .references
                .iter()
                .filter(|it| refers_to(child, it, pair.table.database.as_deref(), &pair.table.name))
            {
                self.cascade(pair, (child, reference), &before, after.as_deref(), depth)?;
            }
        }
        Ok(())
    }

    fn cascade(
        &mut self,
        parent: &Pair<'_>,
        (child, reference): (&Table, &Reference),
        before: &[Value],
        after: Option<&[Value]>,
        depth: usize,
    ) -> Result<()> {
        let action = if after.is_some() { reference.on_update } else { reference.on_delete };
        if action == Action::Nothing {
            return Ok(());
        }
        let referenced = parent.positions(if reference.referenced.is_empty() {
            &parent.table.key
        } else {
            &reference.referenced
        })?;
        let pick = |row: &[Value]| referenced.iter().map(|&own| row[own].clone()).collect::<Vec<_>>();
        let (old, new) = (pick(before), after.map(pick));
        if new.as_ref() == Some(&old) || old.iter().any(Value::is_null) {
            return Ok(());
        }
        let is_text =
            |name: &String| child.position(name).is_some_and(|it| matches!(child.columns[it].kind, Kind::Text(_)));
        if reference.columns.iter().any(is_text) {
            let name = excerpt(&reference.name);
            return Err(err!(
                InvalidInput,
                "the foreign key {name} changes rows without logging them, and finds them by a collation that es2 lacks"
            ));
        }
        let pair = Pair::new(self.transaction.snapshot(), child)?;
        let columns = pair.positions(&reference.columns)?;
        for key in self.keys_where(&pair.def, &pair.equal(columns.iter().copied(), old.into_iter()))? {
            let Some((key, row)) = self.get(&pair.def, key)? else { continue };
            let mut changed = (action == Action::SetNull || new.is_some()).then(|| row.clone());
            for (nth, &own) in columns.iter().enumerate() {
                let value = new
                    .as_ref()
                    .filter(|_| action == Action::Cascade)
                    .and_then(|new| new.get(nth).cloned())
                    .unwrap_or(Value::Null);
                let value = es2_types::coerce::coerce(value, pair.def.types[own])?;
                changed.iter_mut().for_each(|row| row[own] = value.clone());
            }
            self.replace(&pair, Some((key, row)), changed, depth + 1)?;
        }
        Ok(())
    }
}

pub(super) fn refers_to(child: &Table, reference: &Reference, database: Option<&str>, table: &str) -> bool {
    reference.table == table && reference.database.as_ref().or(child.database.as_ref()).map(|it| &**it) == database
}
