//! What a statement reads and writes, and the parts of it that advice can take apart.

use std::collections::BTreeSet;

use crate::tables::ColumnId;

/// A column of one mention of its table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Use {
    pub mention: usize,
    pub column: ColumnId,
}

/// An expression.
#[derive(Clone, Default)]
pub(crate) struct Term {
    pub text: String,
    pub uses: BTreeSet<Use>,
    /// Its calls of aggregate and window functions, outside subqueries.
    pub aggregates: Vec<String>,
    pub has_subquery: bool,
    pub has_parameter: bool,
}

/// What a condition does with one column, by values that are the same for all rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Test {
    Equal,
    /// IN.
    List,
    /// One bound.
    Half,
    /// Two bounds, or a prefix.
    Between,
}

/// One of those that a WHERE or an ON joins by AND.
#[derive(Clone)]
pub(crate) struct Condition {
    pub term: Term,
    pub test: Option<(Use, Test)>,
    /// Two columns that it requires to be equal.
    pub join: Option<[Use; 2]>,
    /// If it compares a column with a subquery that can run by itself: that, and the condition with `?` for it.
    pub subquery: Option<[Term; 2]>,
    /// The mention in whose LEFT JOIN's ON it is. Then it drops no row.
    pub optional_for: Option<usize>,
}

/// A table in FROM.
pub(crate) struct Source {
    pub mention: usize,
    pub table: usize,
    /// As it is written, with any alias; and what its columns are qualified by.
    pub text: String,
    pub name: String,
    /// It is behind LEFT JOIN.
    pub is_optional: bool,
}

/// One SELECT of tables, or the same of an UPDATE or a DELETE.
#[derive(Default)]
pub(crate) struct Block {
    pub sources: Vec<Source>,
    pub conditions: Vec<Condition>,
    pub items: Vec<Term>,
    pub groups: Vec<Term>,
    pub having: Option<Term>,
    /// With their directions.
    pub order: Vec<Term>,
    /// Its LIMIT and OFFSET, after a blank.
    pub limit: String,
    pub is_distinct: bool,
}

#[derive(Default)]
pub(crate) struct Statement {
    pub text: String,
    /// Its verb and its first table, as a name.
    pub title: String,
    pub reads: BTreeSet<ColumnId>,
    pub writes: BTreeSet<ColumnId>,
    /// The tables whose rows it inserts or deletes.
    pub replaces: BTreeSet<usize>,
    /// The columns that it only raises or lowers.
    pub counters: BTreeSet<ColumnId>,
    /// `None` if it has another form.
    pub block: Option<Block>,
}

impl Block {
    /// Its select list, groups, HAVING and order.
    pub fn outputs(&self) -> impl Iterator<Item = &Term> {
        self.items.iter().chain(&self.groups).chain(&self.having).chain(&self.order)
    }

    pub fn is_grouped(&self) -> bool {
        !self.groups.is_empty() || self.outputs().any(|term| !term.aggregates.is_empty())
    }

    /// The columns of one of its tables that it tests.
    pub fn tests(&self, source: &Source) -> impl Iterator<Item = (ColumnId, Test)> {
        let tests =
            self.conditions.iter().filter(|it| it.optional_for.is_none()).filter_map(|condition| condition.test);
        tests.filter(|(used, _)| used.mention == source.mention).map(|(used, test)| (used.column, test))
    }

    /// Whether it names the values that a column is to have.
    pub fn names(&self, source: &Source, column: ColumnId) -> bool {
        self.tests(source).any(|test| matches!(test, (own, Test::Equal | Test::List) if own == column))
    }
}
