//! The workload record: which requests are made, and which partitions they touch together.
//!
//! A request is known by its *shape*, a hash that is cheap to compute, and is put into words only when it is sampled.
//! The first of each shape always is, so a rare request is not lost among frequent ones. A process keeps only what it
//! has not yet saved. Nothing depends on the record, so a failure to save it is no one's error.

mod files;
mod record;
mod sampler;

use std::time::Duration;

use es2_catalog::{Place, TableDef};
use es2_types::Result;
use parking_lot::Mutex;
pub use record::{Record, RecordedRequest, SampledTransaction, Workload};

use crate::context::Context;
use crate::{Snapshot, Store, Timestamp};
use record::{Request, Visit};
use sampler::Sampler;

const SAVING_INTERVAL: Duration = Duration::from_secs(60);
/// At least one in this many is sampled: of requests of a shape, of commits, and of gets.
const RAREST_REQUEST: u32 = 1024;
const RAREST_COMMIT: u32 = 8;
const RAREST_GET: u32 = 1024;
/// A transaction that touches more partitions is spread over all nodes anyway.
const MOST_PLACES: usize = 64;
/// A longer place is cut, and then may be taken for the partition before its own.
const PLACE_BYTES: usize = 128;

pub(crate) struct Recording {
    sampler: Sampler,
    unsaved: Mutex<Record>,
    /// When it was last saved. It is held from taking the unsaved part until that is in a file.
    saved: Mutex<Option<Timestamp>>,
}

impl Recording {
    pub fn new() -> Self {
        Self { sampler: Sampler::new(), unsaved: Mutex::default(), saved: Mutex::default() }
    }
}

/// Takes notes for the record.
#[derive(Clone, Copy)]
pub struct Recorder<'a>(&'a Context, &'a Recording);

impl Recorder<'_> {
    /// Counts a request. `describe` tells whether it is a transaction, and gives its statements.
    #[inline]
    pub fn request(self, shape: u64, describe: impl FnOnce() -> (bool, Vec<String>)) {
        if let Some(weight) = self.1.sampler.sample(shape, RAREST_REQUEST) {
            let (is_transaction, statements) = describe();
            let limit_bytes = self.0.config.workload_bytes;
            self.1.unsaved.lock().count(Request { is_transaction, statements }, weight.into(), limit_bytes);
        }
    }

    /// Notes the partition of a get that is a transaction of its own.
    #[inline]
    pub fn get(self, def: &TableDef, key: &[u8]) {
        if def.partitioner.is_some() || self.0.is_node() {
            self.sample_visit(RAREST_GET, std::iter::once((def, key, false)));
        }
    }

    /// Notes the partitions of a transaction: of each key, with whether it is written.
    #[inline]
    pub fn transaction<'k>(self, keys: impl Iterator<Item = (&'k TableDef, &'k [u8], bool)>) {
        self.sample_visit(RAREST_COMMIT, keys);
    }

    #[inline]
    fn sample_visit<'k>(self, rarest: u32, keys: impl Iterator<Item = (&'k TableDef, &'k [u8], bool)>) {
        let Some(weight) = self.1.sampler.sample(u64::from(rarest) << 56, rarest) else { return };
        let (mut met, mut places, mut place) = (Vec::new(), Vec::new(), Place::new());
        for (def, key, is_written) in keys.take(16 * MOST_PLACES) {
            let partition = match &def.partitioner {
                _ if def.schema.is_replicated() && !is_written => continue,
                Some(it) if !def.schema.is_replicated() => (it.family, it.partition_of_key(key, &mut place)),
                _ if self.0.is_node() => (def.id.0, (place.clear(), 0).1),
                _ => continue,
            };
            if met.len() < MOST_PLACES && !met.contains(&partition) {
                met.push(partition);
                places.push(record::Spot(partition.0, place[..place.len().min(PLACE_BYTES)].to_vec()));
            }
        }
        if !places.is_empty() {
            let visit = Visit(self.0.env.clock.now(), weight, places);
            self.1.unsaved.lock().add(visit, self.0.config.workload_bytes);
        }
    }
}

impl Context {
    #[inline]
    fn recorder(&self) -> Option<Recorder<'_>> {
        self.recording.as_ref().map(|recording| Recorder(self, recording))
    }

    /// Saves what has been recorded, if that is due or the database is closing.
    pub(crate) fn save_workload(&self, is_closing: bool) {
        let Some((recording, disk)) = self.recording.as_ref().zip(self.env.local.as_deref()) else { return };
        let (mut saved, now) = (recording.saved.lock(), self.env.clock.now());
        let last = *saved.get_or_insert(now);
        if !is_closing && now >= last && now.since(last) < SAVING_INTERVAL || self.check_open().is_err() {
            return;
        }
        *saved = Some(now);
        // A reader may be of another user, whose folder the writer could not use; or it may be reading a backup.
        let _ = (!self.read_only).then(|| disk.create_folder(files::FOLDER));
        let unsaved = std::mem::take(&mut *recording.unsaved.lock());
        if !unsaved.is_empty() && files::append(disk, &unsaved, self.config.workload_bytes).is_err() {
            recording.unsaved.lock().merge(unsaved, self.config.workload_bytes);
        }
    }
}

impl Snapshot {
    /// `None` if the workload is not recorded.
    #[inline]
    pub fn recorder(&self) -> Option<Recorder<'_>> {
        self.context.recorder()
    }
}

impl Store {
    /// `None` if the workload is not recorded.
    #[inline]
    pub fn recorder(&self) -> Option<Recorder<'_>> {
        self.inner.context.recorder()
    }

    /// What its folder has, and what this process has recorded since.
    pub fn workload(&self) -> Result<Record> {
        let context = &self.inner.context;
        context.check_open()?;
        let (limit_bytes, _saving) =
            (context.config.workload_bytes, context.recording.as_ref().map(|it| it.saved.lock()));
        let mut record =
            context.env.local.as_deref().map(|it| files::read(it, limit_bytes)).transpose()?.unwrap_or_default();
        let unsaved = context.recording.as_ref().map(|it| it.unsaved.lock().clone());
        unsaved.into_iter().for_each(|unsaved| record.merge(unsaved, limit_bytes));
        Ok(record)
    }

    /// Begins the record anew.
    pub fn forget_workload(&self) -> Result<()> {
        let context = &self.inner.context;
        context.check_open()?;
        let _saving = context.recording.as_ref().map(|recording| {
            let saving = recording.saved.lock();
            recording.sampler.clear();
            *recording.unsaved.lock() = Record::default();
            saving
        });
        files::clear(&**context.env.folder()?)
    }
}
