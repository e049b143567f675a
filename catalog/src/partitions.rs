//! From a key to its partition, in two steps. A key's *place* is its hash bucket or its encoded range columns, and a
//! partition is a stretch of places. A segment records its least and greatest place, so a split moves no boundary that
//! a file depends on.

use std::ops::RangeInclusive;

use es2_types::cell::Cell;
use es2_types::coerce::coerce;
use es2_types::expr::Predicate;
use es2_types::{Key, Partitioning, Result, Type, err, excerpt, key, limits, names};
use twox_hash::XxHash64;

use crate::{TableDef, keeps_cells};

/// Where a key lies among the partitions. Places sort as bytes.
pub type Place = Vec<u8>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Rule {
    Hash(u32),
    /// The places at which the partitions but the first begin, ascending.
    Range(Vec<Place>),
}

/// A table's partitioning, resolved.
#[derive(Clone, Debug)]
pub struct Partitioner {
    /// The stored columns that it goes by.
    pub columns: Vec<usize>,
    /// Collocated tables have the same.
    pub family: u64,
    pub(crate) rule: Rule,
    /// The positions of `columns` within the key.
    slots: Vec<usize>,
    key_types: Vec<Type>,
}

impl Partitioner {
    /// The stored columns with these names, which must be the key's; the whole key if there is no name.
    pub(crate) fn find_columns(def: &TableDef, given: &[String]) -> Result<Vec<usize>> {
        let mut columns = Vec::new();
        for name in given {
            let column = names::find("column", name, def.names.iter().map(|name| &**name))?;
            if !def.key.contains(&column) {
                return Err(err!(
                    InvalidInput,
                    "only the key's columns can partition a table, and not {}",
                    excerpt(name)
                ));
            }
            if columns.contains(&column) {
                return Err(err!(InvalidInput, "the partitioning names {} twice", excerpt(name)));
            }
            columns.push(column);
        }
        Ok(if given.is_empty() { def.key.clone() } else { columns })
    }

    pub(crate) fn new(def: &TableDef, columns: Vec<usize>, mut rule: Rule, family: u64) -> Result<Self> {
        if let Rule::Range(bounds) = &mut rule {
            if def.has_hidden_key() {
                return Err(err!(InvalidInput, "a table without a key cannot be partitioned by range"));
            }
            bounds.sort();
            bounds.dedup();
        }
        let slots = columns.iter().filter_map(|column| def.key.iter().position(|key| key == column)).collect();
        let key_types = def.key.iter().map(|&column| def.types[column]).collect();
        let partitioner = Self { columns, family, rule, slots, key_types };
        match partitioner.count() {
            1..=limits::PARTITIONS => Ok(partitioner),
            count => Err(err!(InvalidInput, "a table has 1 to {} partitions, not {count}", limits::PARTITIONS)),
        }
    }

    /// The partitioner of a table that is collocated with `other`.
    pub(crate) fn beside(def: &TableDef, given: &[String], other: &TableDef) -> Result<Self> {
        let theirs = other.partitioner.as_ref().filter(|_| !other.has_hidden_key());
        let theirs = theirs.ok_or_else(|| other.locate(err!(InvalidInput, "no columns partition it")))?;
        let same_names: Vec<_> = theirs.columns.iter().map(|&column| other.names[column].to_string()).collect();
        let columns = Self::find_columns(def, if given.is_empty() { &same_names } else { given })?;
        let is_alike = |(&own, &their): (&usize, &usize)| keeps_cells(def.types[own], other.types[their]);
        if columns.len() != theirs.columns.len() || !columns.iter().zip(&theirs.columns).all(is_alike) {
            let wanted = theirs.columns.iter().map(|&column| other.types[column].to_string()).collect::<Vec<_>>();
            let (table, wanted) = (excerpt(&other.name), wanted.join(", "));
            return Err(err!(InvalidInput, "to be collocated with {table}, partition by columns like its ({wanted})"));
        }
        Self::new(def, columns, theirs.rule.clone(), theirs.family)
    }

    /// Encodes a bound that a user gave for ranges of `columns`.
    pub(crate) fn encode_bound(def: &TableDef, columns: &[usize], bound: &Key) -> Result<Place> {
        let (values, mut place) = (bound.values(), Place::new());
        if !(1..=columns.len()).contains(&values.len()) || values.iter().any(|value| value.is_null()) {
            return Err(err!(
                InvalidInput,
                "a partition's bound has a value for each partition column, or for the first ones, and no NULL"
            ));
        }
        for (value, &column) in values.iter().zip(columns) {
            let value =
                coerce(value.clone(), def.types[column]).map_err(|error| error.context("a partition's bound"))?;
            key::encode(Cell::of(&value), &mut place);
        }
        key::check_size(&place).map(|()| place)
    }

    /// As users see it.
    pub(crate) fn describe(&self, def: &TableDef) -> Result<Partitioning> {
        let names = self.columns.iter().filter_map(|&column| def.names.get(column));
        Ok(match &self.rule {
            Rule::Hash(count) => Partitioning::hash(names, *count),
            Rule::Range(bounds) => {
                let types: Vec<_> = self.columns.iter().map(|&column| def.types[column]).collect();
                let bounds = bounds.iter().map(|bound| key::decode(bound, &types));
                Partitioning::range(names, bounds.collect::<Result<Vec<_>>>()?)
            }
        })
    }

    /// How many partitions there are.
    pub fn count(&self) -> usize {
        match &self.rule {
            Rule::Hash(count) => *count as usize,
            Rule::Range(bounds) => bounds.len() + 1,
        }
    }

    /// A number for a partition that no split of another changes. Those of hash partitions follow one another, and so
    /// do those of ranges whose bounds do.
    pub fn name_of(&self, partition: usize) -> u64 {
        match (&self.rule, partition.checked_sub(1)) {
            (Rule::Range(bounds), Some(before)) => {
                let (&last, rest) = bounds[before].split_last().unwrap_or((&0, &[]));
                XxHash64::oneshot(0, rest).wrapping_add(last.into())
            }
            _ => partition as u64,
        }
    }

    /// Whether its partitions are ranges, which can be split.
    pub fn is_by_range(&self) -> bool {
        matches!(self.rule, Rule::Range(_))
    }

    /// Whether it gives each key the place that `other` does, in another definition of the same table.
    pub fn has_places_of(&self, other: &Self) -> bool {
        self.slots == other.slots && (self.rule == other.rule || self.is_by_range() && other.is_by_range())
    }

    /// Sets `place` to that of an encoded key.
    #[inline]
    pub fn place_key(&self, key: &[u8], place: &mut Place) {
        place.clear();
        self.slots.iter().for_each(|&slot| place.extend_from_slice(key::column(key, &self.key_types, slot)));
        self.place_columns(place);
    }

    /// Sets `place` to that of a row whose partition columns it holds, encoded.
    #[inline]
    fn place_columns(&self, place: &mut Place) {
        if let Rule::Hash(count) = self.rule {
            let bucket = (XxHash64::oneshot(0, place) % u64::from(count)) as u32;
            place.clear();
            place.extend_from_slice(&bucket.to_be_bytes());
        }
    }

    /// The partition that has a place.
    #[inline]
    pub fn partition(&self, place: &[u8]) -> usize {
        match &self.rule {
            Rule::Hash(_) => place.try_into().map_or(0, u32::from_be_bytes) as usize,
            Rule::Range(bounds) => bounds.partition_point(|bound| &bound[..] <= place),
        }
    }

    /// The partition of an encoded key. `scratch` spares a loop its allocations.
    #[inline]
    pub fn partition_of_key(&self, key: &[u8], scratch: &mut Place) -> usize {
        self.place_key(key, scratch);
        self.partition(scratch)
    }

    /// The partition of each row, given its partition columns, encoded.
    pub fn partitions_of<'a>(&'a self, columns: &'a key::Keys) -> impl Iterator<Item = usize> + 'a {
        let mut place = Place::new();
        columns.iter().map(move |encoded| {
            encoded.clone_into(&mut place);
            self.place_columns(&mut place);
            self.partition(&place)
        })
    }

    /// For each partition, whether a row of it can meet the condition.
    pub fn matching(&self, predicate: &Predicate) -> Vec<bool> {
        let mut matching = vec![false; self.count()];
        match predicate.keys(&self.columns) {
            Some(named) => named.into_iter().for_each(|mut place| {
                self.place_columns(&mut place);
                matching[self.partition(&place)] = true;
            }),
            None => self.within_bounds(predicate).for_each(|partition| matching[partition] = true),
        }
        matching
    }

    fn within_bounds(&self, predicate: &Predicate) -> RangeInclusive<usize> {
        if !self.is_by_range() {
            return 0..=self.count() - 1;
        }
        let range = predicate.key_range(&self.columns);
        self.partition(&range.start)..=range.end.map_or(self.count() - 1, |end| self.partition(&end))
    }
}

#[cfg(test)]
mod tests {
    use es2_types::Schema;

    use super::*;
    use crate::table::tests::define;

    #[test]
    fn the_hash_is_part_of_the_format() {
        let schema = Schema::new().column("s", Type::Text).column("n", Type::Integer).key(["s", "n"]);
        let def = define(&schema.partition_by(Partitioning::hash(["n"], 1000))).unwrap();
        let partition = |text: &[u8], number| {
            let mut key = Vec::new();
            [Cell::Bytes(text), Cell::Int(number)].into_iter().for_each(|cell| key::encode(cell, &mut key));
            def.partitioner.as_ref().unwrap().partition_of_key(&key, &mut Place::new())
        };
        assert_eq!([partition(b"", 7), partition(b"\0a\0\0", 7), partition(b"", -1)], [47, 47, 58]);
    }

    #[test]
    fn so_are_the_names_of_ranges() {
        let schema = Schema::new().column("n", Type::Integer).key(["n"]);
        let def = define(&schema.partition_by(Partitioning::range(["n"], [2, 3, 4]))).unwrap();
        assert_eq!([0, 1, 2, 3].map(|it| def.partitioner.as_ref().unwrap().name_of(it) % 256), [0, 54, 55, 56]);
    }
}
