//! A view's definition, bound to its tables as they are now.

use std::ops::Range;
use std::sync::Arc;

use es2_catalog::{TableDef, Tree, ViewDef};
use es2_storage::Snapshot;
use es2_types::cell::Cell;
use es2_types::coerce::{is_float, is_number};
use es2_types::number::rescale;
use es2_types::{Result, Type, err, excerpt};

use crate::aggregation::Aggregation;
use crate::formula::{Binder, Formula};
use crate::syntax::{AGGREGATES, as_call, refused, show};

pub(crate) struct Plan {
    pub def: Arc<TableDef>,
    pub workings: Arc<TableDef>,
    pub backlog: Arc<TableDef>,
    pub is_synchronous: bool,
    pub query: Query,
}

/// How a view's rows follow from those of its tables.
pub(crate) struct Query {
    /// Each table once, in the order of the FROM clause.
    pub sources: Vec<Source>,
    /// The FROM clause.
    pub mentions: Vec<Mention>,
    /// For each mention, how its rows are joined with the others.
    pub routes: Vec<Route>,
    pub aggregation: Aggregation,
}

/// A table, with the stored columns that the view reads, ascending.
pub(crate) struct Source {
    pub def: Arc<TableDef>,
    pub columns: Vec<usize>,
}

pub(crate) struct Mention {
    pub source: usize,
    /// Where its columns are in a joined row.
    pub slots: Range<usize>,
}

pub(crate) struct Route {
    pub steps: Vec<Step>,
    /// For each number of steps that a row has come, the conditions that it must then meet.
    pub tests: Vec<Vec<Formula>>,
}

/// Finds the rows of one mention.
pub(crate) struct Step {
    pub mention: usize,
    pub links: Vec<Link>,
    /// Its links are the table's key, in order.
    pub is_by_key: bool,
}

/// A column of a step's table that must equal a cell of the row so far.
#[derive(Clone, Copy)]
pub(crate) struct Link {
    /// The column's place among its source's.
    pub own: usize,
    pub ty: Type,
    pub slot: usize,
    other: Type,
    condition: usize,
}

fn scale_of(ty: Type) -> u8 {
    if let Type::Decimal { scale, .. } = ty { scale } else { 0 }
}

impl Link {
    /// What the column must hold; `None` if nothing that it can hold is equal.
    #[inline]
    pub fn wanted<'a>(&self, cells: &[Cell<'a>]) -> Option<Cell<'a>> {
        let units = match (cells[self.slot], self.ty) {
            (Cell::Null, _) => return None,
            (Cell::Wide(units), _) => units,
            (Cell::Int(value), Type::Decimal { .. }) => value.into(),
            (cell, _) => return Some(cell),
        };
        let units = rescale(units, scale_of(self.other).into(), scale_of(self.ty))?;
        if let Type::Decimal { .. } = self.ty { Some(Cell::Wide(units)) } else { units.try_into().ok().map(Cell::Int) }
    }
}

/// Whether equal values of two types have equal keys, once they have one scale.
fn can_link(a: Type, b: Type) -> bool {
    let is_instant = |ty| matches!(ty, Type::Timestamp | Type::TimestampTz);
    a == b || is_number(a) && is_number(b) && is_float(a) == is_float(b) || is_instant(a) && is_instant(b)
}

pub(crate) fn view_of(def: &TableDef) -> Result<&ViewDef> {
    def.view.as_deref().ok_or_else(|| err!(InvalidInput, "{} is a table, and not a view", excerpt(&def.name)))
}

pub(crate) fn tables_of(view: &ViewDef, snapshot: &Snapshot) -> Result<Vec<Arc<TableDef>>> {
    view.tables.iter().map(|&id| Ok(snapshot.table(id)?.def.clone())).collect()
}

impl Plan {
    pub fn bind(def: &Arc<TableDef>, snapshot: &Snapshot) -> Result<Self> {
        let (view, part) = (view_of(def)?, |id| snapshot.table(id).map(|table| table.def.clone()));
        let query = Query::bind(view, &tables_of(view, snapshot)?).map_err(|error| def.locate(error))?;
        if query.aggregation.types != def.types {
            return Err(def.locate(err!(Corrupt, "its columns do not have the types that its query gives")));
        }
        let (workings, backlog, is_synchronous) = (part(view.workings)?, part(view.backlog)?, view.is_synchronous());
        Ok(Self { def: def.clone(), workings, backlog, is_synchronous, query })
    }

    /// Whether a snapshot has the definitions that it was bound to.
    pub fn is_current(&self, snapshot: &Snapshot) -> bool {
        let mut defs = self.query.sources.iter().map(|source| &source.def).chain([&self.def]);
        defs.all(|def| snapshot.table(def.id).is_ok_and(|table| Arc::ptr_eq(&table.def, def)))
    }
}

/// A condition, with the mentions that it reads as bits.
struct Condition {
    formula: Formula,
    mentions: u32,
}

impl Query {
    pub fn bind(view: &ViewDef, tables: &[Arc<TableDef>]) -> Result<Self> {
        let (mut sources, mut mentions) = (Vec::<Source>::new(), Vec::<Mention>::new());
        for def in tables {
            let source = sources.iter().position(|known| known.def.id == def.id).unwrap_or_else(|| {
                let columns = view.fields_of(def.id).into_iter().filter_map(|field| def.position_of(field)).collect();
                sources.push(Source { def: def.clone(), columns });
                sources.len() - 1
            });
            let start = mentions.last().map_or(0, |last| last.slots.end);
            mentions.push(Mention { source, slots: start..start + sources[source].columns.len() });
        }
        // A column's mention, its place among its source's, and its type.
        let column = |tree: &Tree| {
            let &Tree::Column { table, field } = tree else { return None };
            let Source { def, columns } = &sources[mentions.get(table)?.source];
            let own = columns.iter().position(|&column| def.field_ids[column] == field)?;
            Some((table, own, def.types[columns[own]]))
        };
        let leaves = |tree: &Tree| match as_call(tree) {
            Some((name, _)) if AGGREGATES.contains(&name) => {
                Err(err!(InvalidInput, "{} cannot be in WHERE, ON, GROUP BY or another aggregate", show(tree, tables)))
            }
            _ => Ok(column(tree).map(|(mention, own, ty)| (mentions[mention].slots.start + own, ty))),
        };
        let (binder, mut conditions, mut links) = (Binder::new(&leaves), Vec::new(), Vec::new());
        for (condition, tree) in view.conditions.iter().enumerate() {
            let mut read = 0;
            tree.visit(&mut |node| read |= column(node).map_or(0, |(mention, ..)| 1 << mention));
            conditions.push(Condition {
                formula: binder
                    .condition(tree)
                    .map_err(|it| it.context(show(tree, tables)))?
                    .named(|| show(tree, tables)),
                mentions: read,
            });
            if let Some(("=", [left, right])) = as_call(tree)
                && let Some((a, b)) = column(left).zip(column(right)).filter(|(a, b)| a.0 != b.0 && can_link(a.2, b.2))
            {
                links.extend([(a, b), (b, a)].map(|((to, own, ty), (from, at, other))| {
                    (from, to, Link { own, ty, slot: mentions[from].slots.start + at, other, condition })
                }));
            }
        }
        let aggregation = Aggregation::bind(view, &binder, tables)?;
        let mut query = Self { sources, mentions, routes: Vec::new(), aggregation };
        query.routes = (0..tables.len()).map(|first| query.route(first, &conditions, &links)).collect::<Result<_>>()?;
        Ok(query)
    }

    pub fn source_of(&self, mention: usize) -> &Source {
        &self.sources[self.mentions[mention].source]
    }

    /// The step to a mention from those that are `joined`, if a condition links them.
    fn step(&self, mention: usize, joined: u32, links: &[(usize, usize, Link)]) -> Option<Step> {
        let usable = links.iter().filter(|(from, to, _)| *to == mention && joined >> from & 1 == 1);
        let (Source { def, columns }, mut links) = (self.source_of(mention), usable.map(|it| it.2).collect::<Vec<_>>());
        links.sort_by_key(|link| link.own);
        links.dedup_by_key(|link| link.own);
        let link_of = |column: &usize| links.iter().find(|link| columns[link.own] == *column).copied();
        let key: Option<Vec<_>> = def.key.iter().map(link_of).collect();
        (!links.is_empty()).then(|| Step { mention, is_by_key: key.is_some(), links: key.unwrap_or(links) })
    }

    /// Whether a step's links name one row of a table that is joined already, as a foreign key does. Then it gives each
    /// row of its own table once at most, where another step could pair all rows of two tables.
    fn is_from_parent(&self, step: &Step) -> bool {
        self.mentions.iter().any(|Mention { source, slots }| {
            let Source { def, columns } = &self.sources[*source];
            let linked =
                || step.links.iter().filter(|it| slots.contains(&it.slot)).map(|it| columns[it.slot - slots.start]);
            def.key.iter().all(|column| linked().any(|own| own == *column))
        })
    }

    /// Steps that find one row go first, and then those from a parent. A condition is tested as soon as it can be, unless it can fail: whether a
    /// joined row fails must not depend on the route that it came by.
    fn route(&self, first: usize, conditions: &[Condition], links: &[(usize, usize, Link)]) -> Result<Route> {
        let (mut joined, mut route) = (1_u32 << first, Route { steps: Vec::new(), tests: Vec::new() });
        let mut untested: Vec<_> = conditions.iter().enumerate().collect();
        loop {
            let ready = untested.extract_if(.., |(_, it)| it.mentions & !joined == 0 && !it.formula.can_fail());
            let tests = route.tests.push_mut(ready.map(|(_, condition)| condition.formula.clone()).collect());
            let mut rest = (0..self.mentions.len()).filter(|mention| joined >> mention & 1 == 0).peekable();
            let Some(&stray) = rest.peek() else {
                tests.extend(untested.into_iter().map(|(_, condition)| condition.formula.clone()));
                return Ok(route);
            };
            let steps = rest.filter_map(|mention| self.step(mention, joined, links));
            let step = steps.min_by_key(|step| (!step.is_by_key, !self.is_from_parent(step)));
            let step = step.ok_or_else(|| {
                let name = excerpt(&self.source_of(stray).def.name);
                let like = "plain columns that are both exact numbers, floats, timestamps or of one type";
                refused(format_args!("a cross join, or a join of {name} other than by = on {like},"))
            })?;
            untested.retain(|(number, _)| step.links.iter().all(|link| link.condition != *number));
            joined |= 1 << route.steps.push_mut(step).mention;
        }
    }
}
