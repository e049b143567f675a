//! A set of a table's columns by their positions, which for most tables takes no allocation.

use smallvec::SmallVec;

/// Some columns, in ascending order.
#[derive(Clone, Debug, Default)]
pub struct ColumnSet(SmallVec<[u64; 2]>);

impl ColumnSet {
    /// Whether it has a column.
    #[inline]
    pub fn contains(&self, column: usize) -> bool {
        self.0.get(column / 64).is_some_and(|word| word >> (column % 64) & 1 == 1)
    }

    /// Takes a column out, and tells whether it was there.
    pub fn remove(&mut self, column: usize) -> bool {
        self.contains(column).then(|| self.0[column / 64] ^= 1 << (column % 64)).is_some()
    }

    /// Whether it has none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    /// Its columns.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = usize> + Clone {
        self.0.iter().enumerate().flat_map(|(at, &word)| {
            let words = std::iter::successors(Some(word), |&left| Some(left & left.wrapping_sub(1)));
            words.take_while(|&left| left != 0).map(move |left| 64 * at + left.trailing_zeros() as usize)
        })
    }
}

impl Extend<usize> for ColumnSet {
    #[inline]
    fn extend<I: IntoIterator<Item = usize>>(&mut self, columns: I) {
        for column in columns {
            if self.0.len() <= column / 64 {
                self.0.resize(column / 64 + 1, 0);
            }
            self.0[column / 64] |= 1 << (column % 64);
        }
    }
}

impl FromIterator<usize> for ColumnSet {
    #[inline]
    fn from_iter<I: IntoIterator<Item = usize>>(columns: I) -> Self {
        let mut set = Self::default();
        set.extend(columns);
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_columns_on_both_sides_of_a_word() {
        let mut set = ColumnSet::from_iter([1999, 64, 0, 63, 64]);
        assert_eq!(set.iter().collect::<Vec<_>>(), [0, 63, 64, 1999]);
        assert_eq!([0, 1, 63, 64, 64, 5000].map(|column| set.remove(column)), [true, false, true, true, false, false]);
        assert!(!set.is_empty() && set.remove(1999) && set.is_empty());
    }
}
