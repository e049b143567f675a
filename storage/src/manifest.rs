//! The manifest: a [`State`] as JSON. The one with the highest number is the database.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use es2_catalog::TableDef;
use es2_types::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::deletions::{DeathsFile, read_dead};
use crate::envelope::{Attempt, damaged, seal, unseal};
use crate::files::{FileId, FileKind, FileRef, SmallFile, Stage, StoredFile};
use crate::fs::{FileSystem, file_name, numbered, read_all, write_all};
use crate::log::{LogMark, PARTITION, TERM};
use crate::segment::SegmentMeta;
use crate::state::{Member, Members, State};
use crate::{Segment, Settings, TableState, Timestamp};

pub(crate) const FOLDER: &str = "manifest";
const EXTENSION: &str = "manifest";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Manifest {
    /// No commit that it holds is later.
    pub last_commit: Timestamp,
    horizon: Timestamp,
    next_id: u64,
    log: LogMark,
    /// Every record before this one was durable when it was written.
    pub logged_until: u64,
    obsolete: Vec<(FileId, Timestamp)>,
    settings: Settings,
    tables: Vec<TableEntry>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct TableEntry {
    definition: Arc<TableDef>,
    created: Timestamp,
    last_key: i64,
    partitions: [PartitionEntry; 1],
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct PartitionEntry {
    id: u32,
    term: u64,
    segments: Vec<SegmentEntry>,
    dead: Option<FileRef>,
    history: Vec<SegmentEntry>,
    deaths: Vec<DeathsEntry>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SegmentEntry {
    run: u64,
    oldest: Timestamp,
    newest: Timestamp,
    last_death: Timestamp,
    contents: SegmentMeta,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct DeathsEntry {
    file: FileRef,
    latest: Timestamp,
}

impl Manifest {
    pub fn of(state: &State, context: &Context, last_commit: Timestamp, logged_until: u64) -> Self {
        let entries = |members: &[Member]| {
            let entry = |&Member { run, oldest, newest, last_death, ref segment, .. }| SegmentEntry {
                run,
                oldest,
                newest,
                last_death,
                contents: segment.meta.clone(),
            };
            members.iter().map(entry).collect()
        };
        let tables = state.tables.values().map(|table| TableEntry {
            definition: table.def.clone(),
            created: table.created,
            last_key: table.last_key.load(Ordering::Relaxed),
            partitions: [PartitionEntry {
                id: PARTITION,
                term: TERM,
                segments: entries(&table.members),
                dead: table.dead_file.as_ref().map(|file| file.reference),
                history: entries(&table.history),
                deaths: table
                    .deaths
                    .iter()
                    .map(|it| DeathsEntry { file: it.file.reference, latest: it.latest })
                    .collect(),
            }],
        });
        Self {
            logged_until,
            obsolete: state.obsolete.clone(),
            last_commit,
            horizon: state.horizon,
            next_id: context.next_id.load(Ordering::Relaxed),
            log: state.log,
            settings: state.settings.clone(),
            tables: tables.collect(),
        }
    }

    /// The state that it describes, with empty write caches.
    pub fn load(self, context: &Arc<Context>) -> Result<State> {
        context.next_id.fetch_max(self.next_id, Ordering::Relaxed);
        let tables = self.tables.into_iter().map(|entry| Ok((entry.definition.id, Arc::new(entry.load(context)?))));
        let tables = tables.collect::<Result<_>>()?;
        Ok(State {
            tables,
            settings: self.settings,
            log: self.log,
            frozen_until: None,
            horizon: self.horizon,
            obsolete: self.obsolete,
        })
    }

    pub fn names(&self, id: FileId) -> bool {
        self.tables.iter().flat_map(|table| &table.partitions).any(|partition| {
            partition.segments.iter().chain(&partition.history).any(|entry| entry.contents.files[0].id == id)
                || partition
                    .dead
                    .iter()
                    .chain(partition.deaths.iter().map(|entry| &entry.file))
                    .any(|file| file.id == id)
        })
    }

    /// Publishes it as `number`. The error says whether it may have been published all the same.
    pub fn publish(&self, fs: &dyn FileSystem, number: u64) -> Result<(), (Error, bool)> {
        let (path, draft) = (file_name(FOLDER, number, EXTENSION), format!("{FOLDER}/next.tmp"));
        let body = serde_json::to_vec(self).map_err(std::io::Error::other);
        let drafted = body.and_then(|body| write_all(fs, &draft, &seal(EXTENSION, &body)));
        drafted.attempt("write", fs, &path).map_err(|error| (error, false))?;
        let named = fs.rename_if_absent(&draft, &path).and_then(|()| fs.sync_folder(FOLDER));
        named.attempt("publish", fs, &path).map_err(|error| (error, true))
    }
}

impl TableEntry {
    fn load(self, context: &Arc<Context>) -> Result<TableState> {
        let (def, [partition]) = (self.definition, self.partitions);
        let dead_file = partition.dead.map(|file| SmallFile::published(context, def.id, FileKind::Dead, file));
        let mut dead = dead_file.as_deref().map(read_dead).transpose()?.unwrap_or_default();
        let mut member = |SegmentEntry { run, oldest, newest, last_death, contents }| {
            let id = contents.files[0].id;
            let file = StoredFile::new(context, def.id, id, FileKind::Segment, Stage::Published);
            let segment = Arc::new(Segment { meta: contents, def: def.clone(), file });
            Member { segment, run, oldest, newest, last_death, dead: Arc::new(dead.remove(&id).unwrap_or_default()) }
        };
        let deaths = partition.deaths.into_iter().map(|DeathsEntry { file, latest }| DeathsFile {
            file: SmallFile::published(context, def.id, FileKind::Deaths, file),
            latest,
        });
        Ok(TableState {
            members: Members::new(partition.segments.into_iter().map(&mut member).collect()),
            history: partition.history.into_iter().map(&mut member).collect(),
            dead_file,
            deaths: deaths.collect(),
            last_key: Arc::new(self.last_key.into()),
            ..TableState::new(def.clone(), self.created)
        })
    }
}

pub(crate) fn latest_number(fs: &dyn FileSystem) -> Result<Option<u64>> {
    Ok(numbered(fs, FOLDER, EXTENSION).attempt("list", fs, FOLDER)?.pop())
}

pub(crate) fn read(fs: &dyn FileSystem, number: u64) -> Result<Manifest> {
    let path = file_name(FOLDER, number, EXTENSION);
    let (bytes, name) = (read_all(fs, &path).attempt("read", fs, &path)?, fs.locate(&path));
    serde_json::from_slice(unseal(EXTENSION, &bytes, &name)?).map_err(|error| damaged(&name, error))
}

pub(crate) fn read_latest(fs: &dyn FileSystem) -> Result<Option<(u64, Manifest)>> {
    latest_number(fs)?.map(|number| Ok((number, read(fs, number)?))).transpose()
}

/// Deletes the manifests before `number`. What cannot be removed now is tried again after the next.
pub(crate) fn remove_before(fs: &dyn FileSystem, number: u64) {
    for old in numbered(fs, FOLDER, EXTENSION).unwrap_or_default().into_iter().filter(|&old| old < number) {
        let _ = fs.remove(&file_name(FOLDER, old, EXTENSION));
    }
}
