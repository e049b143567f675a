use serde::{Deserialize, Serialize};

use crate::partitioning::owned;
use crate::{ForeignKey, Index, Partitioning, Type, Value};

/// One column of a table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    name: String,
    ty: Type,
    nullable: bool,
}

impl Column {
    /// The column's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The column's type.
    pub fn data_type(&self) -> Type {
        self.ty
    }

    /// Whether it may hold NULL. The key columns of a table never do, but those of a view may.
    pub fn is_nullable(&self) -> bool {
        self.nullable
    }
}

/// A table's columns, key, constraints and layout. It is checked when the table is created.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Schema {
    columns: Vec<Column>,
    key: Vec<String>,
    auto_increment: bool,
    defaults: Vec<(String, Value)>,
    checks: Vec<String>,
    partitioning: Partitioning,
    groups: Vec<Vec<String>>,
    indexes: Vec<Index>,
    stamped: Vec<String>,
    foreign_keys: Vec<ForeignKey>,
    replicated: bool,
}

impl Schema {
    /// A schema with no column yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a column that may hold NULL.
    #[must_use]
    pub fn column(mut self, name: impl Into<String>, ty: Type) -> Self {
        self.columns.push(Column { name: name.into(), ty, nullable: true });
        self
    }

    /// Adds a column that may not hold NULL.
    #[must_use]
    pub fn not_null(mut self, name: impl Into<String>, ty: Type) -> Self {
        self.columns.push(Column { name: name.into(), ty, nullable: false });
        self
    }

    /// Names the key's columns, in order. A table without a key gets a hidden one.
    #[must_use]
    pub fn key(mut self, columns: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.key = owned(columns);
        self
    }

    /// Has the key, which must be one integer column, generated for a row that leaves it out or gives NULL.
    /// Generated keys start at 1 and rise above every key that the table has had. They may have gaps.
    #[must_use]
    pub fn auto_increment(mut self) -> Self {
        self.auto_increment = true;
        self
    }

    /// Gives a column the value that it takes in a row that leaves it out.
    #[must_use]
    pub fn default_value(mut self, column: impl Into<String>, value: impl Into<Value>) -> Self {
        self.defaults.push((column.into(), value.into()));
        self
    }

    /// Gives a date or a timestamp column the present time, in UTC, in a row that leaves it out.
    #[must_use]
    pub fn default_now(mut self, column: impl Into<String>) -> Self {
        self.stamped.push(column.into());
        self
    }

    /// Records a foreign key. It is not enforced.
    #[must_use]
    pub fn foreign_key(mut self, foreign_key: ForeignKey) -> Self {
        self.foreign_keys.push(foreign_key);
        self
    }

    /// Records whether a cluster is to keep a copy of the table on every node. One node has the only copy anyway.
    #[must_use]
    pub fn replicated(mut self, replicated: bool) -> Self {
        self.replicated = replicated;
        self
    }

    /// Adds a SQL condition that no row may make false, such as `"balance >= 0"`. As in SQL, NULL passes.
    #[must_use]
    pub fn check(mut self, condition: impl Into<String>) -> Self {
        self.checks.push(condition.into());
        self
    }

    /// Divides the rows into partitions.
    #[must_use]
    pub fn partition_by(mut self, partitioning: Partitioning) -> Self {
        self.partitioning = partitioning;
        self
    }

    /// Stores each group of columns in files of its own, so that a read of some columns touches only their groups.
    /// The key is in every group, and the columns that are not named make one more. There may be 64.
    #[must_use]
    pub fn column_groups(mut self, groups: impl IntoIterator<Item: IntoIterator<Item: AsRef<str>>>) -> Self {
        self.groups = groups.into_iter().map(owned).collect();
        self
    }

    /// Adds an index. There may be 64.
    #[must_use]
    pub fn index(mut self, index: Index) -> Self {
        self.indexes.push(index);
        self
    }

    /// The indexes.
    pub fn indexes(&self) -> &[Index] {
        &self.indexes
    }

    /// How the rows are divided.
    pub fn partitioning(&self) -> &Partitioning {
        &self.partitioning
    }

    /// The column groups that were named.
    pub fn groups(&self) -> &[Vec<String>] {
        &self.groups
    }

    /// Whether the key is generated for rows that lack it.
    pub fn is_auto_increment(&self) -> bool {
        self.auto_increment
    }

    /// The columns that have a default, each with its value.
    pub fn defaults(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.defaults.iter().map(|(column, value)| (column.as_str(), value))
    }

    /// The columns whose default is the present time.
    pub fn defaults_now(&self) -> &[String] {
        &self.stamped
    }

    /// The foreign keys.
    pub fn foreign_keys(&self) -> &[ForeignKey] {
        &self.foreign_keys
    }

    /// Whether every node is to have a copy.
    pub fn is_replicated(&self) -> bool {
        self.replicated
    }

    /// The CHECK conditions.
    pub fn checks(&self) -> &[String] {
        &self.checks
    }

    /// The columns, in order.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// The names of the key's columns; none if the key is hidden.
    pub fn key_columns(&self) -> &[String] {
        &self.key
    }
}
