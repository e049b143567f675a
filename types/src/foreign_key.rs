use serde::{Deserialize, Serialize};

use crate::partitioning::owned;

/// A record that some columns refer to another table. Nothing enforces it, and it does not follow that table's renames.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ForeignKey {
    name: String,
    columns: Vec<String>,
    table: String,
    referenced: Vec<String>,
}

impl ForeignKey {
    /// `columns` refer to the `referenced` columns of `table`, or to its key if none is named.
    pub fn new(
        name: impl Into<String>,
        columns: impl IntoIterator<Item: AsRef<str>>,
        table: impl Into<String>,
        referenced: impl IntoIterator<Item: AsRef<str>>,
    ) -> Self {
        Self { name: name.into(), columns: owned(columns), table: table.into(), referenced: owned(referenced) }
    }

    /// Its name among its table's foreign keys.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The columns that refer.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    /// The table that they refer to.
    pub fn table(&self) -> &str {
        &self.table
    }

    /// The columns of that table; none for its key.
    pub fn referenced(&self) -> &[String] {
        &self.referenced
    }
}
