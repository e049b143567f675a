//! A view's trees as SQL, under the names that its tables and columns have now.

use std::sync::Arc;

use es2_catalog::{TableDef, Tree, ViewDef};
use es2_storage::Snapshot;
use es2_types::Result;
use sqlparser::keywords::ALL_KEYWORDS;

use super::{AGGREGATES, DEPENDENT, INTERVAL, WHOLE, as_call, every_row};
use crate::formula::FUNCTIONS;
use crate::plan::{tables_of, view_of};

struct Printer<'a> {
    tables: &'a [Arc<TableDef>],
    aliases: Vec<String>,
}

fn name(name: &str) -> String {
    let is_plain = name.starts_with(|c: char| c.is_ascii_lowercase())
        && name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_')
        && !ALL_KEYWORDS.contains(&&*name.to_uppercase());
    if is_plain { name.into() } else { format!("\"{}\"", name.replace('"', "\"\"")) }
}

/// Whether it needs no brackets as an operand.
fn is_closed(tree: &Tree) -> bool {
    as_call(tree).is_none_or(|(call, operands)| {
        let is_named = FUNCTIONS.contains(&call) || AGGREGATES.contains(&call);
        is_named
            || operands.is_empty()
            || matches!(call, "cast" | "extract" | "case" | "case of" | DEPENDENT | INTERVAL)
    })
}

impl<'a> Printer<'a> {
    fn new(tables: &'a [Arc<TableDef>]) -> Self {
        let mut aliases = Vec::<String>::new();
        for def in tables {
            let others = (2..).map(|number| format!("{}_{number}", def.name));
            let is_free = |alias: &String| aliases.iter().all(|taken| taken.to_lowercase() != alias.to_lowercase());
            aliases.extend([def.name.clone()].into_iter().chain(others).find(is_free));
        }
        Self { tables, aliases }
    }

    fn list(&self, trees: &[Tree]) -> String {
        trees.iter().map(|tree| self.tree(tree)).collect::<Vec<_>>().join(", ")
    }

    fn operand(&self, tree: &Tree) -> String {
        if is_closed(tree) { self.tree(tree) } else { format!("({})", self.tree(tree)) }
    }

    fn tree(&self, tree: &Tree) -> String {
        match tree {
            Tree::Column { table, field } => {
                let def = self.tables.get(*table);
                let own = def.and_then(|def| def.names.get(def.position_of(*field)?)).map_or("?".into(), |it| name(it));
                self.aliases
                    .get(*table)
                    .filter(|_| self.tables.len() > 1)
                    .map_or(own.clone(), |it| format!("{}.{own}", name(it)))
            }
            Tree::Number { number } => number.clone(),
            Tree::Text { text } => format!("'{}'", text.replace('\'', "''")),
            Tree::Call { call, of } => self.call(call, of),
        }
    }

    fn call(&self, call: &str, operands: &[Tree]) -> String {
        let word = call.to_uppercase();
        match (call, operands) {
            (_, [argument, filter @ ..]) if AGGREGATES.contains(&call) => {
                let argument =
                    if call == "count" && *argument == every_row()[0] { "*".into() } else { self.tree(argument) };
                let filter = filter.first().map(|filter| format!(" FILTER (WHERE {})", self.tree(filter)));
                format!("{call}({argument}){}", filter.unwrap_or_default())
            }
            _ if FUNCTIONS.contains(&call) => format!("{call}({})", self.list(operands)),
            (_, []) => word,
            (DEPENDENT, [column]) => self.tree(column),
            (INTERVAL, _) => {
                let parts = operands.iter().map(|part| self.tree(part)).zip(["months", "days", "microseconds"]);
                let parts: Vec<_> =
                    parts.filter(|(count, _)| count != "0").map(|(count, unit)| format!("{count} {unit}")).collect();
                format!("INTERVAL '{}'", if parts.is_empty() { "0 days".into() } else { parts.join(" ") })
            }
            ("cast", [operand, Tree::Text { text }]) => format!("CAST({} AS {text})", self.tree(operand)),
            ("extract", [Tree::Text { text }, time]) => format!("extract({text} FROM {})", self.tree(time)),
            ("case" | "case of", _) => {
                let (subject, arms) = operands.split_at(usize::from(call == "case of"));
                let arms = arms.chunks(2).map(|arm| match arm {
                    [when, then] => format!("WHEN {} THEN {}", self.tree(when), self.tree(then)),
                    last => format!("ELSE {}", self.list(last)),
                });
                format!("CASE {} END", subject.iter().map(|it| self.tree(it)).chain(arms).collect::<Vec<_>>().join(" "))
            }
            ("negate", [operand]) => format!("-({})", self.tree(operand)),
            ("not", [operand]) => format!("NOT {}", self.operand(operand)),
            ("in" | "not in", [needle, list @ ..]) => format!("{} {word} ({})", self.operand(needle), self.list(list)),
            ("between" | "not between", [needle, low, high]) => {
                format!("{} {word} {} AND {}", self.operand(needle), self.operand(low), self.operand(high))
            }
            (_, [operand]) => format!("{} {word}", self.operand(operand)),
            _ => operands.iter().map(|it| self.operand(it)).collect::<Vec<_>>().join(&format!(" {word} ")),
        }
    }

    /// The query from its FROM clause on.
    fn clauses(&self, view: &ViewDef, groups: Vec<String>) -> String {
        let table = |(def, alias): (&Arc<TableDef>, &String)| match *alias == def.name {
            true => name(alias),
            false => format!("{} AS {}", name(&def.name), name(alias)),
        };
        let condition = |tree: &Tree| match as_call(tree) {
            Some(("or" | "is distinct from" | "is not distinct from", _)) => self.operand(tree),
            _ => self.tree(tree),
        };
        let clauses = [
            (" FROM ", self.tables.iter().zip(&self.aliases).map(table).collect::<Vec<_>>().join(", ")),
            (" WHERE ", view.conditions.iter().map(condition).collect::<Vec<_>>().join(" AND ")),
            (" GROUP BY ", groups.join(", ")),
            (" HAVING ", view.having.iter().map(|having| self.tree(having)).collect()),
        ];
        clauses.into_iter().filter(|(_, text)| !text.is_empty()).map(|(word, text)| format!("{word}{text}")).collect()
    }
}

/// A tree, for a message.
pub(crate) fn show(tree: &Tree, tables: &[Arc<TableDef>]) -> String {
    es2_types::excerpt(&Printer::new(tables).tree(tree))
}

fn groups(view: &ViewDef) -> impl Iterator<Item = usize> {
    view.key.iter().copied().filter(|&column| !matches!(as_call(&view.columns[column]), Some((WHOLE, _))))
}

/// The query whose rows a view has.
pub(crate) fn query(def: &TableDef, snapshot: &Snapshot) -> Result<String> {
    let view = view_of(def)?;
    let tables = tables_of(view, snapshot)?;
    let printer = Printer::new(&tables);
    let items = view.columns.iter().zip(def.names.iter()).map(|(tree, own)| match (printer.tree(tree), name(own)) {
        (text, own) if text == own || text.ends_with(&format!(".{own}")) && as_call(tree).is_none() => text,
        (text, own) => format!("{text} AS {own}"),
    });
    let group = |column: usize| match &view.columns[column] {
        Tree::Number { .. } => (column + 1).to_string(),
        tree => printer.tree(tree),
    };
    let clauses = printer.clauses(view, groups(view).map(group).collect());
    Ok(format!("SELECT {}{clauses}", items.collect::<Vec<_>>().join(", ")))
}

/// A query of each group and aggregate that a view stores, visible or not, and the stored column of each of its items.
pub fn totals_query(def: &TableDef, snapshot: &Snapshot) -> Result<(String, Vec<usize>)> {
    let view = view_of(def)?;
    let tables = tables_of(view, snapshot)?;
    let (printer, mut columns) = (Printer::new(&tables), groups(view).collect::<Vec<_>>());
    let clauses = printer.clauses(view, (1..=columns.len()).map(|at| at.to_string()).collect());
    columns.extend((0..view.columns.len()).filter(|&at| {
        matches!(as_call(&view.columns[at]), Some(("count" | "sum" | "min" | "max" | DEPENDENT, _)))
            && !view.columns[..at].contains(&view.columns[at])
    }));
    let item = |&at: &usize| format!("{} AS \"item {at}\"", printer.tree(&view.columns[at]));
    Ok((format!("SELECT {}{clauses}", columns.iter().map(item).collect::<Vec<_>>().join(", ")), columns))
}
