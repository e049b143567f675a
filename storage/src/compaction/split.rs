//! Splitting a range partition that has grown. That only adds a bound; the segments across it are then mixed, and
//! compaction divides them.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use es2_catalog::{Alter, Place};
use es2_types::{Result, key, limits};

use crate::store::Inner;
use crate::{Config, Gate, Store, TableState};

impl Inner {
    /// Splits one partition, if any is too large.
    pub(super) fn split_step(&self) -> Result<bool> {
        // A partition whose keys all have one place stays large, and need not be looked at again and again.
        let Some(_shared) = self.compacting.try_read().filter(|_| self.may_split.swap(false, Ordering::AcqRel)) else {
            return Ok(false);
        };
        self.split_first().inspect_err(|_| self.may_split.store(true, Ordering::Release))
    }

    fn split_first(&self) -> Result<bool> {
        let tables: Vec<_> = self.state().tables.values().cloned().collect();
        for table in tables {
            let Some(bound) = next_bound(&table, &self.context.config)? else { continue };
            let mut publisher = self.publisher()?;
            let mut next = (*self.state()).clone();
            if next.tables.get(&table.def.id).is_some_and(|now| now.def.revision == table.def.revision) {
                next.redefine(Arc::new(table.def.with_bound(bound)?), false)?;
                publisher.publish(next)?;
            }
            return Ok(true);
        }
        Ok(false)
    }
}

impl Store {
    /// Splits one of the partitions that this node looks after, if any is too large. In a cluster that moves keys to
    /// another owner, and so is a change of the table.
    pub fn split_own(&self, gate: &impl Gate) -> Result<()> {
        let peers = self.inner.context.peers()?.filter(|_| self.inner.may_split.swap(false, Ordering::AcqRel));
        for table in self.inner.state().tables.values().filter(|it| peers.iter().any(|peers| peers.owns(&it.def, 0))) {
            if let Some((bound, partitioner)) = next_bound(table, self.config())?.zip(table.def.partitioner.as_ref()) {
                let types: Vec<_> = partitioner.columns.iter().map(|&column| table.def.types[column]).collect();
                return self.alter(&table.def, &Alter::new().split_partition(key::decode(&bound, &types)?), gate);
            }
        }
        Ok(())
    }
}

/// About the middle of a partition that is too large, judged by the first key of each page.
fn next_bound(table: &TableState, config: &Config) -> Result<Option<Place>> {
    let partitioner = table.def.partitioner.as_ref().filter(|it| it.is_by_range() && it.count() < limits::PARTITIONS);
    let Some(partitioner) = partitioner else { return Ok(None) };
    for partition in 0..partitioner.count() {
        let members = || table.members.runs(Some(partition)).flatten();
        if members().map(|member| member.live_bytes()).sum::<u64>() < config.partition_bytes {
            continue;
        }
        let mut places = Vec::new();
        for member in members().filter(|member| member.live_rows() > 0) {
            let file = member.segment.file(0)?;
            for key in file.directory().first_keys.iter() {
                let mut place = Place::new();
                partitioner.place_key(key, &mut place);
                places.push(place);
            }
        }
        places.sort_unstable();
        // The change of place that is nearest the middle, unless that would only pare off a sliver.
        let changes = (1..places.len()).filter(|&at| places[at - 1] < places[at]);
        let best = changes.min_by_key(|at| at.abs_diff(places.len() / 2));
        if let Some(at) = best.filter(|&at| at.min(places.len() - at) * 10 >= places.len()) {
            return Ok(Some(places.swap_remove(at)));
        }
    }
    Ok(None)
}
