use std::fmt;

use serde::{Deserialize, Serialize};

use crate::partitioning::owned;

/// How an index is organized, and so which conditions it serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum IndexKind {
    /// `=`, `IN` and `IS NULL` on all its columns.
    Hash,
    /// Those on its first columns, and then ranges or `LIKE 'prefix%'` on the next. It also gives rows in its order.
    BTree,
    /// Ranges on any of 2 to 8 columns of numbers, dates or timestamps, and the rows nearest to a point.
    Kd,
    /// Any comparisons of one column that has few values, and counts. Many values are put into bins.
    Bitmap,
}

impl fmt::Display for IndexKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Hash => "hash",
            Self::BTree => "btree",
            Self::Kd => "kd",
            Self::Bitmap => "bitmap",
        })
    }
}

impl std::str::FromStr for IndexKind {
    type Err = crate::Error;

    /// Reads a kind as it is displayed, in any letter case.
    fn from_str(name: &str) -> crate::Result<Self> {
        let kinds = [Self::Hash, Self::BTree, Self::Kd, Self::Bitmap];
        let kind = kinds.into_iter().find(|kind| kind.to_string().eq_ignore_ascii_case(name));
        kind.ok_or_else(|| crate::err!(InvalidInput, "{} is not hash, btree, kd or bitmap", crate::excerpt(name)))
    }
}

/// A secondary index. It never changes an answer, and a read uses it only where that is estimated to be quicker.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Index {
    name: Option<String>,
    kind: IndexKind,
    columns: Vec<String>,
    included: Vec<String>,
    is_unique: bool,
}

impl Index {
    /// An index on these columns, in this order.
    pub fn new(kind: IndexKind, columns: impl IntoIterator<Item: AsRef<str>>) -> Self {
        Self { name: None, kind, columns: owned(columns), included: Vec::new(), is_unique: false }
    }

    /// Its name among its table's indexes. By default that is made of its table, its columns and its kind.
    #[must_use]
    pub fn named(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Has no two rows agree in all its columns, unless one of those is NULL. For a hash or a B+-tree.
    #[must_use]
    pub fn unique(self) -> Self {
        Self { is_unique: true, ..self }
    }

    /// Keeps a copy of these columns, of its own and of the key, so that a read of no others needs only the index.
    /// Not for a bitmap.
    #[must_use]
    pub fn include(self, columns: impl IntoIterator<Item: AsRef<str>>) -> Self {
        Self { included: owned(columns), ..self }
    }

    /// Its name. An index of a table that exists has one.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// How it is organized.
    pub fn kind(&self) -> IndexKind {
        self.kind
    }

    /// The columns that it is searched by.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    /// The columns that [`Self::include`] named.
    pub fn included(&self) -> &[String] {
        &self.included
    }

    /// Whether it is unique.
    pub fn is_unique(&self) -> bool {
        self.is_unique
    }
}
