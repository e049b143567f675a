//! Scanning by partition. Rows of a write cache or of a mixed segment are told apart as they are read.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::ArrayRef;
use es2_catalog::TableDef;
use es2_types::Result;
use es2_types::key::Keys;

use super::{Cursor, Morsel, Rows, ScanSpec, keep};

/// Limits a cursor to one partition.
#[derive(Clone)]
pub(super) struct Only {
    pub partition: usize,
    /// The cursor's own, with the partition columns after the others.
    pub spec: Arc<ScanSpec>,
}

impl Morsel {
    /// The partition that has all its rows, if one is known to.
    pub(super) fn home(&self, def: &TableDef) -> Option<usize> {
        match self {
            _ if def.partitions() == 1 => Some(0),
            Self::Segment(rows) => rows.segment.home(),
            Self::Feed(_, Some(segment)) => segment.home(),
            Self::Part(_, home) => *home,
            _ => None,
        }
    }
}

/// Takes the partition columns off the end of `columns`, and gives each row's partition.
fn take_partitions(def: &TableDef, columns: &mut Vec<ArrayRef>) -> Result<Vec<usize>> {
    let Some(partitioner) = &def.partitioner else { return Ok(Vec::new()) };
    let encoded = Keys::from_columns(&columns.split_off(columns.len() - partitioner.columns.len()))?;
    Ok(partitioner.partitions_of(&encoded).collect())
}

impl Only {
    /// Those of the rows, which were read by `self.spec`, that are in the partition.
    pub fn select(&self, def: &TableDef, (_, mut columns): Rows) -> Result<Rows> {
        let partitions = take_partitions(def, &mut columns)?;
        let mask: arrow::buffer::BooleanBuffer =
            partitions.iter().map(|&partition| partition == self.partition).collect();
        Ok((mask.count_set_bits(), keep(columns, &mask)?))
    }
}

impl Cursor {
    fn with_partition_columns(&self) -> Arc<ScanSpec> {
        let mut spec = (*self.spec).clone();
        spec.columns.extend(self.view.table.def.partitioner.iter().flat_map(|partitioner| &partitioner.columns));
        Arc::new(spec)
    }

    /// Has the rows from other nodes come apart for each partition.
    fn divide_parts(&mut self) {
        let divide = |morsel: Morsel| match &morsel {
            Morsel::Part(part, None) if self.view.def().partitions() > 1 => match part.lock().by_partition() {
                Ok(parts) => {
                    parts.into_iter().map(|(home, it)| Morsel::Part(Arc::new(it.into()), Some(home))).collect()
                }
                Err(error) => vec![Morsel::Failure(error)],
            },
            _ => vec![morsel],
        };
        self.morsels = std::mem::take(&mut self.morsels).into_iter().flat_map(divide).collect();
    }

    /// Divides what is left into one part for each partition, in their order.
    pub fn split_by_partition(mut self) -> Vec<Self> {
        self.divide_parts();
        let (def, spec) = (&self.view.table.def, self.with_partition_columns());
        let mut wanted = self.view.matching_partitions(self.spec.predicate.as_ref());
        if let Some(only) = &self.only {
            wanted.iter_mut().enumerate().for_each(|(partition, wanted)| *wanted &= partition == only.partition);
        }
        let mut parts = vec![VecDeque::new(); def.partitions()];
        for morsel in &self.morsels {
            let partitions = match morsel {
                Morsel::Segment(rows) => rows.segment.partitions.clone(),
                Morsel::Feed(_, Some(segment)) => segment.partitions.clone(),
                Morsel::Part(_, Some(home)) => *home..=*home,
                _ => 0..=def.partitions() - 1,
            };
            partitions.filter(|&it| wanted[it]).for_each(|partition| parts[partition].push_back(morsel.clone()));
        }
        let part =
            |(partition, morsels)| Self { only: Some(Only { partition, spec: spec.clone() }), ..self.with(morsels) };
        parts.into_iter().enumerate().map(part).collect()
    }

    /// How many of the remaining rows each partition has.
    pub fn count_by_partition(mut self) -> Result<Vec<u64>> {
        self.divide_parts();
        let (def, spec) = (self.view.table.def.clone(), self.with_partition_columns());
        let (mut counts, own_spec) = (vec![0; def.partitions()], self.spec.clone());
        while let Some(home) = self.morsels.front().map(|morsel| morsel.home(&def)) {
            match (self.step(if home.is_some() { &own_spec } else { &spec })?, home) {
                ((0, _), _) => {}
                ((count, _), Some(home)) => counts[home] += count as u64,
                ((_, mut columns), None) => {
                    take_partitions(&def, &mut columns)?.into_iter().for_each(|it| counts[it] += 1)
                }
            }
        }
        Ok(counts)
    }
}
