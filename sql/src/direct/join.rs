//! Inner joins in which a row of the first table leads to at most one of each other, by that one's whole key.

use std::ops::ControlFlow;

use es2_storage::{KeyBytes, Lookup, Tuple};
use es2_types::cell::Cell;
use es2_types::coerce::{is_float, is_integer};
use es2_types::expr::Predicate;
use es2_types::tuple::Decoder;
use es2_types::{Result, Type, key};
use sqlparser::ast::{self, BinaryOperator, JoinConstraint, JoinOperator};

use super::{Condition, Operand, Scope, conjuncts};
use crate::run::{Manner, Run};

const MOST_TABLES: usize = 8;
const MOST_TERMS: usize = 64;

/// A column of one of a query's tables.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Place {
    pub table: usize,
    pub column: usize,
}

impl Place {
    /// `None` unless just one table has a name that is even like it.
    pub fn of(scopes: &[Scope], tree: &ast::Expr) -> Option<Self> {
        let may_have = |scope: &Scope| match tree {
            ast::Expr::Identifier(name) => {
                scope.def.names.iter().any(|own| own.to_lowercase() == name.value.to_lowercase())
            }
            _ => scope.column(tree).is_some(),
        };
        let mut tables = scopes.iter().enumerate().filter(|(_, scope)| may_have(scope));
        let (table, scope) = tables.next().filter(|_| tables.next().is_none())?;
        Some(Self { table, column: scope.column(tree)? })
    }

    pub fn ty(self, scopes: &[Scope]) -> Type {
        scopes[self.table].def.types[self.column]
    }

    /// `row` has a tuple of each table.
    pub fn cell(self, row: &[Tuple]) -> Result<Cell<'_>> {
        let mut cells = Decoder(&row[self.table]);
        cells.skip(self.column).and_then(|()| cells.cell())
    }
}

enum Source {
    Given(Operand),
    Earlier(Place),
}

/// How a table is reached from those before it.
pub(super) struct Link {
    key: Vec<Source>,
    /// What else its row must meet.
    condition: Condition,
}

/// A query's tables in the order in which they are read, the condition on the first, and a link for each other.
pub(super) struct Chain {
    pub scopes: Vec<Scope>,
    pub condition: Condition,
    pub links: Vec<Link>,
}

/// The tables that a term names.
fn tables_of(scopes: &[Scope], term: &ast::Expr) -> Option<Vec<usize>> {
    let mut tables = Vec::new();
    let visit = ast::visit_expressions(term, |node| {
        if matches!(node, ast::Expr::Identifier(_) | ast::Expr::CompoundIdentifier(_)) {
            let Some(place) = Place::of(scopes, node) else { return ControlFlow::Break(()) };
            tables.push(place.table);
        }
        ControlFlow::Continue(())
    });
    tables.sort_unstable();
    tables.dedup();
    visit.is_continue().then_some(tables)
}

/// Takes out the terms that name no other table than this.
fn take_own(scopes: &[Scope], table: usize, terms: &mut Vec<&ast::Expr>) -> Condition {
    let is_own = |term: &mut &ast::Expr| tables_of(scopes, term).is_some_and(|it| it.iter().all(|&it| it == table));
    let and = |a, b| ast::Expr::BinaryOp { left: Box::new(a), op: BinaryOperator::And, right: Box::new(b) };
    let nested = |term: &ast::Expr| ast::Expr::Nested(term.clone().into());
    Condition::new(&scopes[table], terms.extract_if(.., is_own).map(nested).reduce(and).as_ref())
}

impl Link {
    /// For the last of `scopes`. It takes out the terms that it sees to.
    fn take(scopes: &[Scope], terms: &mut Vec<&ast::Expr>) -> Option<Self> {
        let (table, mut key) = (scopes.len() - 1, Vec::new());
        for &column in &scopes[table].def.key {
            let own = Place { table, column };
            let ty = own.ty(scopes);
            // Just then equal values make the same key.
            let is_alike = |other: Type| other == ty && !is_float(ty) || is_integer(other) && is_integer(ty);
            let source = |(at, term): (usize, &&ast::Expr)| {
                let ast::Expr::BinaryOp { left, op: BinaryOperator::Eq, right } = term else { return None };
                let is_own = |tree| Place::of(scopes, tree) == Some(own);
                let other = if is_own(left) { right } else { is_own(right).then_some(left)? };
                let earlier = Place::of(scopes, other).filter(|it| it.table < table && is_alike(it.ty(scopes)));
                Some((at, earlier.map(Source::Earlier).or_else(|| Operand::of(other).map(Source::Given))?))
            };
            let (at, source) = terms.iter().enumerate().find_map(source)?;
            terms.remove(at);
            key.push(source);
        }
        Some(Self { key, condition: take_own(scopes, table, terms) })
    }

    /// The columns of earlier tables that it goes by.
    pub fn sources(&self) -> impl Iterator<Item = Place> {
        self.key.iter().filter_map(|source| if let Source::Earlier(place) = source { Some(*place) } else { None })
    }

    /// `wanted` are the columns of its table that the query uses. `None` if it cannot take these parameters.
    pub fn start<'a>(&'a self, scope: &'a Scope, mut wanted: Vec<usize>, run: &Run<'_>) -> Option<Step<'a>> {
        let mut given = vec![Vec::new(); self.key.len()];
        for ((source, &column), encoded) in self.key.iter().zip(&scope.def.key).zip(&mut given) {
            if let Source::Given(operand) = source {
                operand.encode(scope.def.types[column], run.parameters, encoded)?;
            }
        }
        let predicate = self.condition.predicate(scope, run.parameters)?;
        wanted.extend(predicate.columns());
        Some(Step { link: self, scope, given, predicate, wanted })
    }
}

/// A link with the parameters of one run.
pub(super) struct Step<'a> {
    link: &'a Link,
    scope: &'a Scope,
    /// For each column of the key, its encoded value, if that is the same for all rows.
    given: Vec<Vec<u8>>,
    predicate: Predicate,
    wanted: Vec<usize>,
}

impl Step<'_> {
    fn get(&self, key: &KeyBytes, run: &Run<'_>) -> Result<Option<Tuple>> {
        let def = &self.scope.def;
        if run.transaction.is_some() {
            return run.check_warm(def, key).and_then(|()| run.with(|open| open.get(def, key, &self.wanted)));
        }
        let found = run.snapshot.lookup(def.id, key, Some(&self.wanted), !matches!(run.manner, Manner::Quick))?;
        run.check_quick(|| Ok(!matches!(found, Lookup::NotCached))).map(|()| found.found())
    }

    /// Adds to each row, which is `width` tuples, that of its own table. `None` if only DataFusion can test those.
    pub fn join(&self, rows: &[Tuple], width: usize, run: &Run<'_>) -> Result<Option<Vec<Tuple>>> {
        let (mut joined, mut encoded) = (Vec::new(), Vec::new());
        run.snapshot.table(self.scope.def.id)?.reads.note_get();
        'rows: for row in rows.chunks(width) {
            encoded.clear();
            for (source, given) in self.link.key.iter().zip(&self.given) {
                match source {
                    Source::Given(_) => encoded.extend_from_slice(given),
                    Source::Earlier(place) => match place.cell(row)? {
                        Cell::Null => continue 'rows,
                        cell => key::encode(cell, &mut encoded),
                    },
                }
            }
            let Some(partner) = self.get(&KeyBytes::from_slice(&encoded), run)? else { continue };
            match self.predicate.test_tuple(&partner) {
                Some(true) => joined.extend(row.iter().cloned().chain([partner])),
                Some(false) => {}
                None => return Ok(None),
            }
        }
        Ok(Some(joined))
    }
}

impl Chain {
    pub fn bind(select: &ast::Select, snapshot: &es2_storage::Snapshot) -> Option<Self> {
        let joins = || select.from.iter().flat_map(|item| &item.joins);
        let scope = |table| Scope::plain_table(table).and_then(|(name, alias)| Scope::new(snapshot, name, alias).ok());
        let tables = select.from.iter().map(|item| &item.relation).chain(joins().map(|join| &join.relation));
        let scopes = tables.take(MOST_TABLES + 1).map(scope).collect::<Option<Vec<_>>>()?;
        if let [only] = &scopes[..] {
            return Some(Self {
                condition: Condition::new(only, select.selection.as_ref()),
                scopes,
                links: Vec::new(),
            });
        }
        let mut aliases: Vec<_> = scopes.iter().map(|scope| scope.alias.value.to_lowercase()).collect();
        aliases.sort_unstable();
        let is_plain = (select.from.len() == 1 || joins().next().is_none()) && aliases.is_sorted_by(|a, b| a < b);
        let mut terms = (is_plain && scopes.len() <= MOST_TABLES).then(Vec::new)?;
        for (join, last) in joins().zip(1..) {
            let (JoinOperator::Join(JoinConstraint::On(tree)) | JoinOperator::Inner(JoinConstraint::On(tree))) =
                &join.join_operator
            else {
                return None;
            };
            (!join.global && tables_of(&scopes, tree)?.iter().all(|&table| table <= last)).then_some(())?;
            conjuncts(tree, &mut terms);
        }
        select.selection.iter().for_each(|tree| conjuncts(tree, &mut terms));
        // From here on names are resolved among some of the tables, so none may be ambiguous among all.
        (terms.len() <= MOST_TERMS && terms.iter().all(|term| tables_of(&scopes, term).is_some())).then_some(())?;
        (0..scopes.len()).find_map(|first| Self::from(first, scopes.clone(), terms.clone()))
    }

    fn from(first: usize, mut left: Vec<Scope>, mut terms: Vec<&ast::Expr>) -> Option<Self> {
        let (mut scopes, mut links) = (vec![left.remove(first)], Vec::new());
        let condition = Some(take_own(&scopes, 0, &mut terms)).filter(|it| it.may_be_few(&scopes[0].def))?;
        while !left.is_empty() {
            let linked = |(at, next): (usize, &Scope)| {
                let mut rest = terms.clone();
                Link::take(&[&scopes[..], std::slice::from_ref(next)].concat(), &mut rest).map(|link| (at, link, rest))
            };
            let (at, link, rest) = left.iter().enumerate().find_map(linked)?;
            terms = rest;
            scopes.push(left.remove(at));
            links.push(link);
        }
        terms.is_empty().then_some(Self { scopes, condition, links })
    }
}
