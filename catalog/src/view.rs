//! The definition of an aggregate view. It names tables and columns by their identities, so it outlasts their names.

use std::sync::Arc;

use es2_types::{IndexKind, Result, Schema, Type, err, excerpt};
use serde::{Deserialize, Serialize};

use crate::{Surroundings, TableDef, TableId};

/// An expression as it was written. Only the `es2-views` crate knows what it means.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged, deny_unknown_fields)]
#[allow(missing_docs)]
pub enum Tree {
    /// A column, by its field id, of the table with this place in the FROM clause.
    Column {
        table: usize,
        field: u32,
    },
    Number {
        number: String,
    },
    Text {
        text: String,
    },
    /// An operator, a function, an aggregate or a keyword such as `null`.
    Call {
        call: String,
        of: Vec<Tree>,
    },
}

impl Tree {
    /// Calls `each` with itself and with every tree within it.
    pub fn visit<'a>(&'a self, each: &mut impl FnMut(&'a Self)) {
        each(self);
        if let Self::Call { of, .. } = self {
            of.iter().for_each(|operand| operand.visit(each));
        }
    }
}

/// Columns by which a view's join finds the rows of a table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct JoinPath {
    /// The table.
    pub table: TableId,
    /// The field ids of the columns.
    pub fields: Vec<u32>,
    /// The name of the index on them, if that was made for a view.
    pub index: Option<String>,
}

/// What makes a table a view.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ViewDef {
    /// The FROM clause.
    pub tables: Vec<TableId>,
    /// What a joined row must meet, from ON and WHERE.
    pub conditions: Vec<Tree>,
    /// What each stored column holds.
    pub columns: Vec<Tree>,
    /// The stored columns that are its GROUP BY clause, and its key.
    pub key: Vec<usize>,
    /// The types of the stored columns that come after the visible ones.
    pub hidden: Vec<String>,
    /// The HAVING clause.
    pub having: Option<Tree>,
    /// `None` if it is current at every commit.
    pub refresh_ms: Option<u64>,
    /// The table of groups that HAVING holds back, and of the values behind MIN and MAX.
    pub workings: TableId,
    /// The table of changes that are yet to be applied.
    pub backlog: TableId,
    /// How its joins find rows.
    pub paths: Vec<JoinPath>,
    /// Until then no one sees it, and changes go to its backlog.
    pub is_built: bool,
}

impl ViewDef {
    /// Whether a commit changes it at once.
    pub fn is_synchronous(&self) -> bool {
        self.is_built && self.refresh_ms.is_none()
    }

    /// The field ids of the columns that it reads of a table, ascending.
    pub fn fields_of(&self, id: TableId) -> Vec<u32> {
        let mut fields = Vec::new();
        for tree in self.conditions.iter().chain(&self.columns).chain(&self.having) {
            tree.visit(&mut |node| match node {
                Tree::Column { table, field } if self.tables.get(*table) == Some(&id) => fields.push(*field),
                _ => {}
            });
        }
        fields.sort_unstable();
        fields.dedup();
        fields
    }
}

impl TableDef {
    /// Defines a view. `schema` has its visible columns, and as its key the groups, if they are all among those.
    pub fn of_view(name: &str, schema: &Schema, view: ViewDef, surroundings: &dyn Surroundings) -> Result<Self> {
        let field_ids = (1..).take(schema.columns().len()).collect();
        Self::build(TableId(surroundings.new_id()), name, schema, field_ids, Some(Arc::new(view)))
    }

    /// Defines a table that belongs to a view, and that users do not see.
    pub fn of_part(name: &str, key: Type, surroundings: &dyn Surroundings) -> Result<Self> {
        let schema = Schema::new().column("key", key).column("contents", Type::Binary).key(["key"]);
        Self::new(name, &schema, surroundings).map(|def| Self { is_part: true, ..def })
    }

    /// The next revision of a view, which users see.
    pub fn as_built(&self) -> Self {
        let view = self.view.as_deref().map(|view| Arc::new(ViewDef { is_built: true, ..view.clone() }));
        Self { view, revision: self.revision + 1, ..self.clone() }
    }

    /// Whether users see it.
    #[inline]
    pub fn is_visible(&self) -> bool {
        !self.is_part && self.view.as_ref().is_none_or(|view| view.is_built)
    }

    /// Fails if only the engine writes its rows.
    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        if self.is_part || self.view.is_some() {
            let name = excerpt(&self.name);
            return Err(err!(InvalidInput, "{name} is a view, and cannot be written to; write to its tables"));
        }
        Ok(())
    }

    /// The position of the stored column with a field id.
    pub fn position_of(&self, field: u32) -> Option<usize> {
        self.field_ids.iter().position(|&id| id == field)
    }

    /// The columns of the key or of an index that lead straight to the rows with given values in `fields`.
    pub fn path_by(&self, fields: &[u32]) -> Option<(&[usize], Option<&str>)> {
        let are_given = |columns: &[usize]| columns.iter().all(|&column| fields.contains(&self.field_ids[column]));
        let sorted = |columns: &'_ [usize]| columns.get(..fields.len()).is_some_and(are_given);
        if are_given(&self.key) || sorted(&self.key) {
            return Some((&self.key[..fields.len().min(self.key.len())], None));
        }
        self.indexes.iter().find_map(|index| {
            let is_whole = are_given(&index.columns) && (index.is_unique || index.columns.len() == fields.len());
            let serves = match index.kind {
                IndexKind::BTree => is_whole || sorted(&index.columns),
                IndexKind::Hash => is_whole,
                _ => false,
            };
            serves.then(|| (&index.columns[..fields.len().min(index.columns.len())], Some(&*index.name)))
        })
    }

    /// Fails if this view cannot follow one of its tables from one definition to the next.
    pub fn check_follows(&self, before: &Self, next: &Self) -> Result<()> {
        let Some(view) = &self.view else { return Ok(()) };
        let refuse = |what: String| {
            Err(before.locate(err!(
                Constraint as InUse,
                "the view {} {what}; drop the view first",
                excerpt(&self.name)
            )))
        };
        for (field, column) in
            view.fields_of(before.id).into_iter().filter_map(|it| Some((it, before.position_of(it)?)))
        {
            if next.position_of(field).is_none_or(|now| next.types[now] != before.types[column]) {
                let name = excerpt(&before.names[column]);
                return refuse(format!("uses column {name}, which therefore cannot be dropped or change its type"));
            }
        }
        for path in view.paths.iter().filter(|path| path.table == before.id && next.path_by(&path.fields).is_none()) {
            if let Some((_, Some(index))) = before.path_by(&path.fields) {
                return refuse(format!("needs the index {} for its join", excerpt(index)));
            }
        }
        Ok(())
    }
}
