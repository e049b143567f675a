use serde::{Deserialize, Serialize};

use crate::Key;

/// How a table's rows are divided, by some of its key's columns. Naming no column stands for the whole key.
///
/// It never changes an answer. A condition on those columns skips the other partitions, and a scan can be read one
/// partition to a thread.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Partitioning {
    /// The table is one partition.
    #[default]
    None,
    /// See [`Self::hash`].
    #[non_exhaustive]
    Hash {
        /// The columns that are hashed.
        columns: Vec<String>,
        /// How many partitions there are.
        partitions: u32,
    },
    /// See [`Self::range`].
    #[non_exhaustive]
    Range {
        /// The columns that are compared.
        columns: Vec<String>,
        /// Where each partition but the first begins, ascending.
        bounds: Vec<Key>,
    },
    /// See [`Self::collocated`]. A table that exists shows the hash or the ranges that it has taken on.
    #[non_exhaustive]
    Collocated {
        /// The columns that stand for the other table's.
        columns: Vec<String>,
        /// The other table.
        table: String,
    },
}

pub(crate) fn owned(names: impl IntoIterator<Item: AsRef<str>>) -> Vec<String> {
    names.into_iter().map(|name| name.as_ref().to_owned()).collect()
}

impl Partitioning {
    /// A fixed number of partitions, from 1 to 1,024, by a hash of `columns`.
    pub fn hash(columns: impl IntoIterator<Item: AsRef<str>>, partitions: u32) -> Self {
        Self::Hash { columns: owned(columns), partitions }
    }

    /// Ranges of `columns`. Each bound begins a partition, and may leave out the last columns. A partition that grows
    /// large splits by itself, so there need be no bound at first.
    pub fn range(columns: impl IntoIterator<Item: AsRef<str>>, bounds: impl IntoIterator<Item: Into<Key>>) -> Self {
        Self::Range { columns: owned(columns), bounds: bounds.into_iter().map(Into::into).collect() }
    }

    /// As `table` is divided, now and after any split: a row whose `columns` equal that table's partition columns is in
    /// the partition of the same number. Naming no column stands for those with the same names.
    pub fn collocated(columns: impl IntoIterator<Item: AsRef<str>>, table: impl Into<String>) -> Self {
        Self::Collocated { columns: owned(columns), table: table.into() }
    }
}
