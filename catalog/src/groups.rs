//! Column groups. The key is in all of them, and each other column in one.

use std::ops::BitOr;

use es2_types::{Result, err, excerpt, limits, names};

/// Some of a table's column groups.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GroupSet(u64);

impl GroupSet {
    /// Enough to tell whether a row exists, and its key.
    pub const NONE: Self = Self(0);
    /// The whole row.
    pub const ALL: Self = Self(u64::MAX);

    /// Whether it has every group of `other`.
    #[inline]
    pub fn covers(self, other: Self) -> bool {
        other.0 & !self.0 == 0
    }
}

impl BitOr for GroupSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// A table's column groups. There is at least one.
#[derive(Clone, Debug)]
pub struct Groups {
    /// The stored columns of each, ascending, with the key's among them.
    pub columns: Vec<Vec<usize>>,
    /// For each stored column, its group; `None` for the key.
    pub of_column: Vec<Option<usize>>,
}

impl Groups {
    /// Resolves the groups that a user named. The columns that are left over make one more.
    pub(crate) fn new<'a>(
        named: &[Vec<String>],
        known: impl Iterator<Item = &'a str> + Clone,
        stored_columns: usize,
        key: &[usize],
    ) -> Result<(Self, Vec<Vec<usize>>)> {
        let (mut of_column, mut resolved) = (vec![None; stored_columns], Vec::new());
        for group in named {
            let mut own = Vec::new();
            for name in group {
                let column = names::find("column", name, known.clone())?;
                if !key.contains(&column) {
                    if of_column[column].replace(resolved.len()).is_some() {
                        return Err(err!(InvalidInput, "the column groups name {} twice", excerpt(name)));
                    }
                    own.push(column);
                }
            }
            resolved.extend((!own.is_empty()).then_some(own));
        }
        for column in (0..stored_columns).filter(|column| !key.contains(column)) {
            of_column[column].get_or_insert(resolved.len());
        }
        let count = of_column.iter().flatten().max().map_or(1, |last| last + 1);
        if count > limits::COLUMN_GROUPS {
            return Err(err!(InvalidInput, "a table has {} column groups at most, not {count}", limits::COLUMN_GROUPS));
        }
        let members = |group| (0..stored_columns).filter(|&it| of_column[it].is_none_or(|own| own == group)).collect();
        Ok((Self { columns: (0..count).map(members).collect(), of_column }, resolved))
    }

    /// The groups that a read of `columns` needs.
    #[inline]
    pub fn needed_for(&self, columns: impl IntoIterator<Item = usize>) -> GroupSet {
        if self.columns.len() == 1 {
            return GroupSet::ALL;
        }
        let set = columns.into_iter().filter_map(|column| self.of_column[column]).fold(0, |set, it| set | 1 << it);
        if set == u64::MAX >> (64 - self.columns.len()) { GroupSet::ALL } else { GroupSet(set) }
    }

    /// Whether `set` has a column.
    #[inline]
    pub fn holds(&self, set: GroupSet, column: usize) -> bool {
        self.of_column[column].is_none_or(|group| set.0 >> group & 1 == 1)
    }
}
