//! A table's distribution, from its segments' summaries and its write caches; and the counts of its reads.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use es2_catalog::{Distribution, IndexId, Summary, Survey, widen_cell};
use es2_types::Result;
use es2_types::cell::Cell;
use es2_types::tuple::{self, Decoder};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::cache::PageKey;
use crate::envelope::damaged;
use crate::{Member, Source, TableView, Timestamp};

/// A distribution is made anew once one row in this many has changed.
const TOLERANCE: u64 = 20;

/// How often a table was read by writers, whose counts are stored with each manifest, and by this process.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reads {
    /// By key.
    pub gets: AtomicU64,
    /// By a condition or whole, on any path.
    pub scans: AtomicU64,
    #[serde(with = "locked")]
    by_index: Mutex<BTreeMap<IndexId, u64>>,
}

mod locked {
    use super::*;

    type Counts = BTreeMap<IndexId, u64>;

    pub fn serialize<S: serde::Serializer>(counts: &Mutex<Counts>, out: S) -> Result<S::Ok, S::Error> {
        counts.lock().serialize(out)
    }

    pub fn deserialize<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Mutex<Counts>, D::Error> {
        Counts::deserialize(input).map(Mutex::new)
    }
}

impl Reads {
    /// Counts a read by key.
    #[inline]
    pub fn note_get(&self) {
        self.gets.fetch_add(1, Ordering::Relaxed);
    }

    /// Counts a scan, and the indexes that it uses.
    #[inline]
    pub fn note_scan(&self, indexes: impl IntoIterator<Item = IndexId>) {
        self.scans.fetch_add(1, Ordering::Relaxed);
        indexes.into_iter().for_each(|index| *self.by_index.lock().entry(index).or_default() += 1);
    }

    /// How many scans have used an index.
    pub fn of_index(&self, index: IndexId) -> u64 {
        self.by_index.lock().get(&index).copied().unwrap_or(0)
    }

    pub(crate) fn retain_indexes(&self, exists: impl Fn(IndexId) -> bool) {
        self.by_index.lock().retain(|&index, _| exists(index));
    }
}

struct Surveyed {
    distribution: Arc<Distribution>,
    version: u32,
    rows: u64,
    time: Timestamp,
}

impl TableView {
    /// How many rows it has, with those that write caches replace or delete.
    pub fn estimated_rows(&self) -> u64 {
        let cached = self.layers.iter().map(|layer| layer.prefix as u64);
        let elsewhere = self.owners.as_ref().map(|owners| owners.cached_rows(self.def().id));
        self.table.members.iter().map(Member::live_rows).chain(cached).chain(elsewhere).sum()
    }

    /// How the table's present values are distributed, or were a few changes ago. With `is_fresh`, not even that.
    pub fn distribution(&self, is_fresh: bool) -> Result<Arc<Distribution>> {
        // A cluster's is of the segments, and the same for every part.
        if self.is_distributed() || self.is_part() {
            let mut whole = self.clone();
            whole.table = self.table.restriction.as_ref().map_or(&self.table, |it| &it.whole).clone();
            (whole.owners, whole.layers) = Default::default();
            return whole.distribution(is_fresh);
        }
        let (def, caches, rows) = (self.def(), &self.context.caches, self.estimated_rows());
        let changed_rows = |known: &Surveyed| {
            let flushed =
                self.members().filter(|(_, member)| member.oldest > known.time).map(|(_, member)| member.live_rows());
            let cached = self.layers.iter().map(|it| it.prefix.saturating_sub(it.cache.prefix_at(known.time)) as u64);
            flushed.chain(cached).sum::<u64>().max(rows.abs_diff(known.rows))
        };
        let known = caches
            .get::<Surveyed>(PageKey::Distribution(def.id))
            .filter(|known| known.version == def.version && !is_fresh);
        if let Some(known) = known.filter(|known| changed_rows(known) * TOLERANCE <= rows) {
            return Ok(known.distribution.clone());
        }
        let (mut survey, mut visible_rows) = (Survey::new(def.types.len()), 0);
        for (_, member) in self.members() {
            let mut summary = member.summary()?;
            summary.sample.retain(|(position, _)| member.is_live(*position));
            let sampled = summary.sample.len() as u64;
            summary.sample.retain(|(_, row)| !self.is_replaced(row).unwrap_or(false));
            visible_rows +=
                (member.live_rows() * summary.sample.len() as u64).checked_div(sampled).unwrap_or(member.live_rows());
            survey.add(summary);
        }
        for layer in 0..self.layers.len() {
            let (mut summary, mut count) = (Summary::new(def.types.len()), 0);
            self.read_source(Source::Layer(layer), (0..def.types.len()).collect(), None, |versions, columns| {
                count += versions.len() as u32;
                summary.update(count - versions.len() as u32, columns)
            })?;
            visible_rows += u64::from(count);
            survey.add(summary);
        }
        let distribution = Arc::new(survey.finish(visible_rows));
        // The segments are the present ones, also for a read of the past.
        let time = self.members().map(|(_, member)| member.newest).fold(self.timestamp, Ord::max);
        let surveyed = Surveyed { distribution: distribution.clone(), version: def.version, rows, time };
        caches.keep(PageKey::Distribution(def.id), surveyed, distribution.size_bytes());
        Ok(distribution)
    }
}

impl Member {
    /// In the table's present columns. A small segment stores none, because reading it is as quick.
    fn summary(&self) -> Result<Summary> {
        let (segment, def, file) = (&self.segment, &self.segment.def, &self.segment.files[0]);
        let Some(piece) = segment.meta.summary else {
            let mut summary = Summary::new(def.types.len());
            self.read_all((0..def.types.len()).collect(), |first, columns| summary.update(first, columns))?;
            return Ok(summary);
        };
        let bytes = file.context.caches.source(file).read_pieces(file, &[piece])?.pop().unwrap_or_default();
        let mut summary = Summary::decode(&bytes).map_err(|error| damaged(&file.locate(), error))?;
        if def.version == segment.written.version {
            return Ok(summary);
        }
        for (_, row) in &mut summary.sample {
            let (mut input, mut mapped) = (Decoder(row), Vec::new());
            let cells = segment.written.types.iter().map(|_| input.cell()).collect::<Result<Vec<_>>>()?;
            for (column, &ty) in def.types.iter().enumerate() {
                let cell = segment.source(column).map(|own| widen_cell(cells[own], segment.written.types[own], ty));
                tuple::encode(cell.unwrap_or(Cell::of(&def.initial[column])), &mut mapped);
            }
            *row = mapped;
        }
        let sketch = |column: usize| {
            let mut sketch =
                segment.source(column).and_then(|own| summary.sketches.get(own).cloned()).unwrap_or_default();
            segment.source(column).is_none().then(|| sketch.add(Cell::of(&def.initial[column])));
            sketch
        };
        summary.sketches = (0..def.types.len()).map(sketch).collect();
        Ok(summary)
    }
}
