//! INSERT.

use es2_access::encode::NewRow;
use es2_storage::{KeyBytes, Snapshot, Tuple};
use es2_types::coerce::assign;
use es2_types::{Result, Value, err};
use sqlparser::ast::{self, SetExpr, Spanned};
use sqlparser::tokenizer::Span;

use super::conflict::OnConflict;
use super::sink::{Former, Manner, in_column, reading_ahead, write_all, write_row};
use super::target::{Target, is_default, named_column};
use super::{Bound, Effect, Freedom, Kind};
use crate::Shape;
use crate::direct::Scope;
use crate::errors::{Placed, refuse, unsupported};
use crate::query::{Constants, Query};
use crate::run::{self, Run};

pub(super) struct Insert {
    /// Those that it names, or all.
    columns: Vec<usize>,
    names_columns: bool,
    source: Source,
    on_conflict: Option<OnConflict>,
}

enum Source {
    /// For each row, the place of each value, or `None` for DEFAULT; and all the values, row after row.
    Values(Vec<Vec<Option<Span>>>, Constants),
    Query(Box<Query>),
}

fn check(insert: &ast::Insert) -> Result<()> {
    refuse([
        (insert.or.is_some(), "INSERT OR"),
        (insert.ignore, "INSERT IGNORE"),
        (insert.replace_into, "REPLACE INTO"),
        (insert.overwrite, "INSERT OVERWRITE"),
        (insert.priority.is_some(), "a priority"),
        (!insert.assignments.is_empty(), "INSERT ... SET"),
        (insert.partitioned.is_some() || !insert.after_columns.is_empty(), "PARTITION"),
        (insert.output.is_some(), "OUTPUT"),
        (insert.insert_alias.is_some(), "an alias for VALUES"),
        (insert.settings.is_some() || insert.format_clause.is_some(), "SETTINGS or FORMAT"),
        (insert.multi_table_insert_type.is_some(), "INSERT into several tables"),
    ])
}

fn plain_values(query: &ast::Query) -> Option<&ast::Values> {
    let has_more =
        query.with.is_some() || query.order_by.is_some() || query.limit_clause.is_some() || query.fetch.is_some();
    match &*query.body {
        SetExpr::Values(values)
            if !has_more && query.pipe_operators.is_empty() && crate::query::check_query(query).is_ok() =>
        {
            Some(values)
        }
        _ => None,
    }
}

impl Insert {
    pub fn bind(insert: &ast::Insert, with: Option<&ast::With>, snapshot: &Snapshot) -> Result<Bound> {
        check(insert)?;
        let ast::TableObject::TableName(name) = &insert.table else { return Err(unsupported(&insert.table)) };
        let scope = Scope::new(snapshot, name, insert.table_alias.as_ref().map(|it| &it.alias))?;
        let (target, mut columns) = (Target::new(scope, with, insert.returning.as_deref())?, Vec::new());
        for name in &insert.columns {
            columns.push(named_column(target.def(), name, columns.iter().copied())?);
        }
        let names_columns = !columns.is_empty();
        columns.extend((0..target.def().names.len()).filter(|_| !names_columns));
        let source = match insert.source.as_deref().map(|query| plain_values(query).ok_or(query)) {
            None => Source::Values(vec![Vec::new()], Constants::new(Vec::new(), None)?),
            Some(Ok(values)) => {
                let expected = if names_columns {
                    columns.len()
                } else {
                    values.rows.first().map_or(0, |row| row.len()).min(columns.len())
                };
                if let Some(row) = values.rows.iter().find(|row| row.len() != expected) {
                    return Err(miscounted(row.len(), expected).placed(row.opening_token.0.span));
                }
                let places =
                    |row: &[ast::Expr]| row.iter().map(|tree| (!is_default(tree)).then(|| tree.span())).collect();
                let trees = values.rows.iter().flat_map(|row| row.iter()).filter(|tree| !is_default(tree));
                Source::Values(
                    values.rows.iter().map(|row| places(row)).collect(),
                    Constants::new(trees.collect(), with)?,
                )
            }
            Some(Err(query)) => {
                refuse([(with.is_some() && query.with.is_some(), "WITH both before and after INSERT")])?;
                let with = with.or(query.with.as_ref()).cloned();
                Source::Query(Query::new(ast::Query { with, ..query.clone() }, None).into())
            }
        };
        let on_conflict = insert.on.as_ref().map(|clause| OnConflict::bind(clause, &target)).transpose()?;
        Ok(Bound { kind: Kind::Insert(Self { columns, names_columns, source, on_conflict }.into()), target })
    }

    /// The columns that it is given.
    pub fn shape(&self, target: &Target) -> std::sync::Arc<Shape> {
        Shape::new(self.columns.iter().map(|&column| (&target.def().names[column], target.def().types[column])))
    }

    pub fn explain(&self, run: &Run<'_>) -> Result<String> {
        match &self.source {
            Source::Values(rows, _) => Ok(format!("Direct: rows={}", rows.len())),
            Source::Query(query) => query.explain(run, false),
        }
    }

    pub fn run(&self, target: &Target, run: &Run<'_>, freedom: Freedom) -> Result<Effect> {
        let (def, returns) = (target.def(), target.returned().is_some());
        let write = |rows: &mut dyn Iterator<Item = Result<(KeyBytes, Tuple)>>| {
            let rows = &mut reading_ahead(run, def, rows);
            if let Some(on_conflict) = &self.on_conflict {
                return on_conflict.run(target, run, rows);
            }
            let mut effect = Effect::default();
            for row in rows {
                let (key, row) = row?;
                (!def.has_hidden_key()).then(|| run.check_warm(def, &key)).transpose()?;
                write_row(run, def, key, &row, false)?;
                effect.changed += 1;
                effect.rows.extend(returns.then_some(row));
            }
            Ok(effect)
        };
        let manner = Manner { replaces: false, may_bypass: freedom != Freedom::None, returns };
        let former = |width: usize| {
            let sources =
                (0..def.types.len()).map(|column| self.columns[..width].iter().position(|&own| own == column));
            Former::new(run, def, sources.collect())
        };
        if let run::Manner::Copy(rows) = run.manner {
            let mut former = former(self.columns.len());
            return write_all(run, def, rows(&self.shape(target)).map(|batch| former.conform(&batch?)), manner);
        }
        let query = match &self.source {
            Source::Query(query) => query,
            Source::Values(rows, constants) => {
                run.check_quick(|| Ok(rows.len() == 1 && self.on_conflict.is_none()))?;
                let (table, mut given) = (run.snapshot.table(def.id)?, constants.values(run)?.into_iter());
                let row = |places: &Vec<Option<Span>>| {
                    let mut values = vec![None::<Value>; def.types.len()];
                    for (&column, place) in self.columns.iter().zip(places) {
                        let Some((place, value)) = place.and_then(|place| Some((place, given.next()?))) else {
                            continue;
                        };
                        values[column] = Some(
                            assign(value, def.types[column]).map_err(|it| in_column(def, column, it).placed(place))?,
                        );
                    }
                    let values =
                        values.into_iter().enumerate().map(|(column, it)| it.unwrap_or_else(|| def.default_of(column)));
                    let place = places.iter().flatten().next().copied().unwrap_or(Span::empty());
                    NewRow::of_values(table, values.collect()).map(|new| (new.key, new.row)).placed(place)
                };
                return write(&mut rows.iter().map(row));
            }
        };
        let width = query.shape(run)?.types.len();
        if width > self.columns.len() || self.names_columns && width < self.columns.len() {
            return Err(miscounted(width, self.columns.len()).placed(query.tree.body.span()));
        }
        let mut former = former(width);
        let batches = query.run(run, None)?.1.map(|batch| former.conform(&batch?));
        if self.on_conflict.is_none() {
            return write_all(run, def, batches, manner);
        }
        write(&mut batches.flat_map(|batch| match batch.and_then(|batch| batch.rows()) {
            Ok(rows) => rows.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        }))
    }
}

fn miscounted(given: usize, expected: usize) -> es2_types::Error {
    err!(InvalidInput, "each row needs {expected} values, and this has {given}")
}
