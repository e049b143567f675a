//! Which column a name means where it stands. A wrong guess would have a parameter read as another type, so what is
//! unsure has none.

use es2_storage::Snapshot;
use es2_types::Type;
use sqlparser::ast::{Ident, ObjectName, TableAlias};

use crate::names;

/// A table, or a query that stands for one.
#[derive(Clone, Default)]
pub(super) struct Relation {
    pub name: String,
    /// `None` if not even their names are known.
    pub columns: Option<Vec<(String, Option<Type>)>>,
}

/// What a statement or a SELECT reads, or the queries of a WITH.
#[derive(Default)]
pub(super) struct Scope {
    pub relations: Vec<Relation>,
    pub queries: Vec<Relation>,
}

impl Relation {
    pub fn of_table(snapshot: &Snapshot, name: &ObjectName) -> Self {
        let columns = names::table(snapshot, name)
            .ok()
            .map(|def| def.names.iter().zip(&def.types).map(|(name, &ty)| (name.to_string(), Some(ty))).collect());
        Self { name: name.0.last().and_then(|it| it.as_ident()).map(names::spelled).unwrap_or_default(), columns }
    }

    pub fn under(mut self, alias: Option<&TableAlias>) -> Self {
        if let Some(alias) = alias {
            let renamed = self.columns.iter_mut().flatten().zip(&alias.columns);
            renamed.for_each(|(column, new)| column.0 = names::spelled(&new.name));
            self.name = names::spelled(&alias.name);
        }
        self
    }

    pub fn is_named(&self, name: &Ident) -> bool {
        self.name.eq_ignore_ascii_case(&name.value)
    }

    /// The column's type, if it has that column.
    pub fn column(&self, name: &Ident) -> Option<Option<Type>> {
        let columns = self.columns.as_ref()?;
        let at = es2_types::names::position(&names::spelled(name), columns.iter().map(|it| &*it.0))?;
        Some(columns[at].1)
    }
}

/// The type of a column in the innermost scope that has it.
pub(super) fn column(scopes: &[Scope], table: Option<&Ident>, name: &Ident) -> Option<Type> {
    for scope in scopes.iter().rev() {
        let mut relations = scope.relations.iter().filter(|it| table.is_none_or(|table| it.is_named(table)));
        if let Some(found) = relations.clone().find_map(|it| it.column(name)) {
            return found;
        }
        if relations.any(|it| it.columns.is_none()) {
            break;
        }
    }
    None
}
