//! A user's query to the definitions of a view and of its parts.

use std::sync::Arc;
use std::time::Duration;

use es2_catalog::{JoinPath, Privilege, Rights, TableDef, Tree, ViewDef};
use es2_storage::{Snapshot, Store};
use es2_types::coerce::is_float;
use es2_types::{Result, Schema, Type, err, limits};

use crate::plan::Query;
use crate::syntax::{AGGREGATES, DEPENDENT, EXACT_SUM, Select, VALUES, WHOLE, as_call, call, every_row, refused};

/// A view as a user describes it.
pub struct Request<'a> {
    /// Its name.
    pub name: &'a str,
    /// Its query.
    pub query: &'a sqlparser::ast::Query,
    /// Names for its first columns, in place of those that the query gives.
    pub columns: &'a [String],
    /// How often it is refreshed; `None` at every commit.
    pub refresh: Option<Duration>,
    /// Those of its maker. A view can slow and fail the writers of its tables, so reading those is not enough.
    pub rights: &'a Rights,
}

pub(crate) struct Definition {
    pub view: Arc<TableDef>,
    pub workings: Arc<TableDef>,
    pub backlog: Arc<TableDef>,
    /// Its tables, as they were read.
    pub tables: Vec<Arc<TableDef>>,
}

/// Marks the columns outside groups and aggregates whose table's whole key is among the groups.
fn with_dependents(tree: &Tree, select: &Select) -> Tree {
    let is_pinned = |table: usize| {
        let def = &select.tables[table];
        def.key.iter().all(|&column| select.groups.contains(&Tree::Column { table, field: def.field_ids[column] }))
    };
    match tree {
        _ if select.groups.contains(tree) => tree.clone(),
        Tree::Column { table, .. } if is_pinned(*table) => call(DEPENDENT, [tree.clone()]),
        Tree::Call { call: name, of } if !AGGREGATES.contains(&&**name) => {
            call(name, of.iter().map(|operand| with_dependents(operand, select)).collect::<Vec<_>>())
        }
        _ => tree.clone(),
    }
}

/// The place of a tree among the stored columns, which get it if they lack it.
fn stored(columns: &mut Vec<Tree>, tree: Tree) -> usize {
    columns.iter().position(|column| *column == tree).unwrap_or_else(|| (columns.len(), columns.push(tree)).0)
}

/// The totals that the aggregates in some trees are calculated from.
fn totals<'a>(trees: impl Iterator<Item = &'a Tree>) -> Vec<Tree> {
    let mut totals = Vec::new();
    let mut note = |node: &Tree| match as_call(node) {
        Some(("count", _)) => totals.push(node.clone()),
        Some(("sum" | "avg", of)) => totals.extend([call("sum", of), call("count", of)]),
        Some(("min" | "max" | DEPENDENT, of)) => totals.extend([node.clone(), call(VALUES, of)]),
        _ => {}
    };
    trees.for_each(|tree| tree.visit(&mut note));
    totals
}

/// The columns by which the joins look rows up, unless those are a key, the longest first.
fn paths(query: &Query, snapshot: &Snapshot) -> Vec<JoinPath> {
    let mut paths = Vec::new();
    for step in query.routes.iter().flat_map(|route| &route.steps).filter(|step| !step.is_by_key) {
        let source = query.source_of(step.mention);
        let columns = || step.links.iter().map(|link| source.columns[link.own]).take(limits::INDEX_COLUMNS);
        let (def, fields) = (&source.def, columns().map(|column| source.def.field_ids[column]).collect::<Vec<_>>());
        let is_for_views = |name: &&str| {
            let mut others = snapshot.views().flat_map(|(_, view)| &view.paths);
            others.any(|path| path.table == def.id && path.index.as_deref() == Some(name))
        };
        let index = match def.path_by(&fields) {
            Some((_, index)) => index.filter(is_for_views).map(Into::into),
            None => Some(index_name(def, &fields)),
        };
        paths.extend(Some(JoinPath { table: def.id, fields, index }).filter(|path| !paths.contains(path)));
    }
    paths.sort_by_key(|path| std::cmp::Reverse(path.fields.len()));
    paths
}

/// A name that none of a table's indexes has.
pub(crate) fn index_name(def: &TableDef, fields: &[u32]) -> String {
    let columns = fields.iter().filter_map(|&field| def.names.get(def.position_of(field)?));
    let mut stem = columns.fold(def.name.clone(), |stem, column| format!("{stem}_{column}"));
    stem.truncate(stem.floor_char_boundary(limits::NAME_BYTES / 2));
    let mut names =
        (1..).map(|number| format!("{stem}_for_views{}", if number > 1 { number.to_string() } else { String::new() }));
    names.find(|name| def.index(name).is_err()).unwrap_or_default()
}

/// The index that a join was given when the one that it had used was dropped.
pub(crate) fn replacement<'a>(def: &'a TableDef, fields: &[u32]) -> Option<&'a str> {
    def.path_by(fields)?.1.filter(|name| name.trim_end_matches(char::is_numeric).ends_with("_for_views"))
}

impl Request<'_> {
    pub(crate) fn define(&self, store: &Store, snapshot: &Snapshot) -> Result<Definition> {
        let refresh_ms = self.refresh.map(|interval| u64::try_from(interval.as_millis()).unwrap_or(u64::MAX));
        if refresh_ms == Some(0) {
            return Err(err!(
                InvalidInput,
                "refreshes come a millisecond apart or more; without one, a view is always current"
            ));
        }
        let select = Select::read(self.query, snapshot)?;
        select.tables.iter().try_for_each(|def| self.rights.check(def, Privilege::Admin))?;
        if self.columns.len() > select.items.len() {
            return Err(err!(
                InvalidInput,
                "{} columns are named, and the query has {}",
                self.columns.len(),
                select.items.len()
            ));
        }
        let mut columns: Vec<_> = select.items.iter().map(|(_, tree)| with_dependents(tree, &select)).collect();
        let having = select.having.as_ref().map(|tree| with_dependents(tree, &select));
        let totals = totals(columns.iter().chain(&having));
        if totals.is_empty() && select.groups.is_empty() {
            return Err(refused("a query with neither an aggregate nor GROUP BY"));
        }
        let groups = if select.groups.is_empty() { vec![call(WHOLE, [])] } else { select.groups.clone() };
        let key: Vec<_> = groups.into_iter().map(|group| stored(&mut columns, group)).collect();
        totals.into_iter().chain([call("count", every_row())]).for_each(|total| _ = stored(&mut columns, total));

        let part = |key| TableDef::of_part(self.name, key, store.surroundings()).map(Arc::new);
        let (workings, backlog) = (part(Type::Binary)?, part(Type::BigInt)?);
        let mut view = ViewDef {
            tables: select.tables.iter().map(|def| def.id).collect(),
            conditions: select.conditions,
            columns,
            key,
            hidden: Vec::new(),
            having,
            refresh_ms,
            workings: workings.id,
            backlog: backlog.id,
            paths: Vec::new(),
            is_built: false,
        };
        for measure in Query::bind(&view, &select.tables)?.aggregation.measures.iter().filter(|it| is_float(it.ty)) {
            let operands = measure.sum.and_then(|column| as_call(&view.columns[column])).map(|(_, of)| of.to_vec());
            view.columns.extend(operands.map(|operands| call(EXACT_SUM, operands)));
        }
        let query = Query::bind(&view, &select.tables)?;
        let (shown, hidden) = query.aggregation.types.split_at(select.items.len());
        (view.hidden, view.paths) = (hidden.iter().map(Type::to_string).collect(), paths(&query, snapshot));

        let given = select.items.iter().map(|(name, _)| name).skip(self.columns.len());
        let (names, mut schema) = (self.columns.iter().chain(given).collect::<Vec<_>>(), Schema::new());
        for ((name, &ty), tree) in names.iter().zip(shown).zip(&view.columns) {
            schema = if let Some(("count", _)) = as_call(tree) {
                schema.not_null(*name, ty)
            } else {
                schema.column(*name, ty)
            };
        }
        // Unless the select list has all its groups, it has no key that users could give.
        schema = schema.key(view.key.iter().map(|&at| names.get(at)).collect::<Option<Vec<_>>>().unwrap_or_default());
        let mut view = TableDef::of_view(self.name, &schema, view, store.surroundings())?;
        view.owner = self.rights.user();
        Ok(Definition { view: Arc::new(view), workings, backlog, tables: select.tables })
    }
}
