//! A manifest's fields. `docs/formats.md` explains each.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use es2_catalog::TableDef;
use es2_types::{Result, err};
use serde::{Deserialize, Serialize};

use super::EXTENSION;
use crate::cluster::{Marks, Retired};
use crate::context::Context;
use crate::deletions::{DeathsFile, read_dead};
use crate::delta::PinsEntry;
use crate::envelope::seal_as;
use crate::files::{FileId, FileKind, FileRef, SmallFile, Stage, StoredFile};
use crate::index_file::IndexMeta;
use crate::log::LogMark;
use crate::members::{Member, Members};
use crate::segment::{SegmentFileMeta, SegmentMeta};
use crate::state::State;
use crate::{IndexFile, Reads, Segment, Settings, TableState, Timestamp};

/// Whose a store is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Lineage {
    /// The database's, which its backups, and databases restored from them, keep.
    pub identity: u64,
    /// It changes at a restore and at a take-over, after which the same times stand for other commits.
    pub branch: u64,
    pub role: Role,
    /// In a store that is apart from its folder: the last process to open it for writing, and how many have.
    pub writer: Option<u64>,
    pub term: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Role {
    #[default]
    Database,
    Backup,
    /// It reserves the store for a first backup or a restore, and holds nothing.
    Unfinished,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Manifest {
    #[serde(default)]
    pub lineage: Lineage,
    /// No commit that it holds is later.
    pub last_commit: Timestamp,
    /// It holds every commit up to this.
    #[serde(default)]
    pub checkpointed: Timestamp,
    horizon: Timestamp,
    pub next_id: u64,
    pub log: LogMark,
    /// Every record before this one was durable when it was written.
    pub logged_until: u64,
    pub obsolete: Vec<(FileId, Timestamp)>,
    settings: Settings,
    tables: Vec<TableEntry>,
    #[serde(default, rename = "cluster", skip_serializing_if = "Option::is_none")]
    pub marks: Option<Arc<Marks>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    retired: Vec<(Timestamp, TableEntry)>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    published: Vec<PinsEntry>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct TableEntry {
    definition: Arc<TableDef>,
    /// The earlier revisions that segments were written under.
    #[serde(default)]
    former: Vec<Arc<TableDef>>,
    created: Timestamp,
    last_key: i64,
    #[serde(default)]
    reads: Arc<Reads>,
    #[serde(default)]
    files: TableFiles,
    /// Where version 1 has the files.
    #[serde(default, skip_serializing)]
    partitions: Option<[TableFiles; 1]>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct TableFiles {
    segments: Vec<SegmentEntry>,
    dead: Option<FileRef>,
    history: Vec<SegmentEntry>,
    deaths: Vec<DeathsEntry>,
    /// Constants in version 1.
    #[serde(default, skip_serializing, rename = "id")]
    _id: u32,
    #[serde(default, skip_serializing, rename = "term")]
    _term: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SegmentEntry {
    run: u64,
    oldest: Timestamp,
    newest: Timestamp,
    last_death: Timestamp,
    contents: Arc<SegmentMeta>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    indexes: Vec<IndexMeta>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct DeathsEntry {
    file: FileRef,
    latest: Timestamp,
}

/// Nothing in a manifest is without a form in JSON.
fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_default()
}

impl Manifest {
    pub fn of(state: &State, context: &Context, last_commit: Timestamp, logged_until: u64) -> Self {
        Self {
            lineage: state.lineage,
            logged_until,
            obsolete: state.obsolete.clone(),
            last_commit,
            checkpointed: state.checkpointed,
            horizon: state.horizon,
            next_id: context.next_id.load(Ordering::Relaxed).max(state.next_id),
            log: state.log,
            settings: state.settings.clone(),
            tables: state.tables.values().map(|table| TableEntry::of(table)).collect(),
            marks: state.marks.clone(),
            retired: state.retired.iter().map(|it| (it.until, TableEntry::of(&it.table))).collect(),
            published: state.published.iter().map(|(&table, pins)| PinsEntry::of(table, pins)).collect(),
        }
    }

    /// Moves what version 1 has elsewhere.
    pub(super) fn upgraded(mut self) -> Self {
        if self.lineage == Lineage::default() {
            self.lineage.identity = self.log.database;
        }
        for table in &mut self.tables {
            if let Some([files]) = table.partitions.take() {
                table.files = files;
            }
        }
        self
    }

    pub fn sealed(&self) -> Vec<u8> {
        // The earliest version that has all of it, so that earlier releases go on reading what they can.
        let has_folders = self.segment_files().any(|file| file.folder > 0);
        let version = match () {
            _ if has_folders || !self.published.is_empty() || self.settings.publication_retention_ms.is_some() => 5,
            _ if self.marks.is_some() => 4,
            _ => 3,
        };
        seal_as(EXTENSION, version, &json(self))
    }

    /// The state that it describes, with empty write caches.
    pub fn load(self, context: &Arc<Context>) -> Result<State> {
        self.load_over(context, None)
    }

    /// The same with whatever has not changed since `previous`, so that plans stay valid and little is read.
    pub fn load_over(self, context: &Arc<Context>, previous: Option<&State>) -> Result<State> {
        if self.lineage.role == Role::Unfinished {
            let store = context.env.store.locate("");
            return Err(err!(NotFound, "{store} holds a backup or a restore that has not finished; run that again"));
        }
        if !context.is_node() {
            context.next_id.fetch_max(self.next_id, Ordering::Relaxed);
        }
        let table = |entry: TableEntry| {
            let (id, known) = (entry.definition.id, previous.and_then(|it| it.tables.get(&entry.definition.id)));
            Ok((id, entry.load_over(context, known)?))
        };
        let retired = |(until, entry): (Timestamp, TableEntry)| {
            let mut known = previous.iter().flat_map(|it| &it.retired);
            let known = known.find(|it| (it.until, it.table.def.id) == (until, entry.definition.id));
            Ok(Retired { until, table: entry.load_over(context, known.map(|it| &it.table))? })
        };
        let tables: BTreeMap<_, _> = self.tables.into_iter().map(table).collect::<Result<_>>()?;
        let pins = |entry: PinsEntry| {
            let table = tables.get(&entry.table).map(|table| &**table);
            (entry.table, Arc::new(entry.load(context, table)))
        };
        Ok(State {
            published: self.published.into_iter().map(pins).collect(),
            tables,
            retired: self.retired.into_iter().map(retired).collect::<Result<_>>()?,
            marks: self.marks,
            next_id: self.next_id,
            settings: self.settings,
            checkpointed: self.checkpointed,
            horizon: self.horizon,
            obsolete: self.obsolete,
            ..State::new(self.lineage, self.log)
        })
    }

    fn table_files(&self) -> impl Iterator<Item = &TableFiles> {
        self.tables.iter().chain(self.retired.iter().map(|it| &it.1)).map(|table| &table.files)
    }

    fn segment_files(&self) -> impl Iterator<Item = &SegmentFileMeta> {
        self.table_files().flat_map(|it| it.segments.iter().chain(&it.history)).flat_map(|it| &it.contents.files)
    }

    /// The files of its tables, each with the checksum that it has for it.
    pub fn files(&self) -> HashMap<FileId, u32> {
        let (tables, segments) = (|| self.table_files(), self.segment_files());
        let small = tables().flat_map(|table| table.dead.iter().chain(table.deaths.iter().map(|entry| &entry.file)));
        let indexes =
            tables().flat_map(|table| &table.segments).flat_map(|it| &it.indexes).map(|it| (it.id, it.tail.checksum));
        segments
            .map(|file| (file.id, file.tail_checksum))
            .chain(indexes)
            .chain(small.map(|file| (file.id, file.checksum)))
            .collect()
    }
}

impl TableEntry {
    fn of(table: &TableState) -> Self {
        let entry = |&Member { run, oldest, newest, last_death, ref segment, ref indexes, .. }| SegmentEntry {
            run,
            oldest,
            newest,
            last_death,
            contents: segment.meta.clone(),
            indexes: indexes.iter().map(|index| index.meta).collect(),
        };
        table.reads.retain_indexes(|id| table.def.indexes.iter().any(|index| index.id == id));
        let written = table.members.iter().chain(&table.history).map(|member| &member.segment.written);
        let former = written.filter(|def| def.revision != table.def.revision).map(|def| (def.revision, def.clone()));
        let deaths =
            table.deaths.iter().map(|deaths| DeathsEntry { file: deaths.file.reference, latest: deaths.latest });
        Self {
            definition: table.def.clone(),
            former: former.collect::<BTreeMap<_, _>>().into_values().collect(),
            created: table.created,
            last_key: table.last_key.load(Ordering::Relaxed),
            reads: table.reads.clone(),
            files: TableFiles {
                segments: table.members.iter().map(entry).collect(),
                dead: table.dead_file.as_ref().map(|file| file.reference),
                history: table.history.iter().map(entry).collect(),
                deaths: deaths.collect(),
                ..TableFiles::default()
            },
            partitions: None,
        }
    }

    fn load_over(mut self, context: &Arc<Context>, known: Option<&Arc<TableState>>) -> Result<Arc<TableState>> {
        let Some(known) = known else { return self.load(context).map(Arc::new) };
        known.last_key.fetch_max(self.last_key, Ordering::Relaxed);
        if json(&self.definition) == json(&known.def) {
            if self.created == known.created && json(&self.files) == json(&Self::of(known).files) {
                return Ok(known.clone());
            }
            self.definition = known.def.clone();
        }
        Ok(Arc::new(TableState { last_key: known.last_key.clone(), reads: known.reads.clone(), ..self.load(context)? }))
    }

    fn load(self, context: &Arc<Context>) -> Result<TableState> {
        let (def, files) = (self.definition, self.files);
        let dead_file = files.dead.map(|file| SmallFile::published(context, def.id, FileKind::Dead, file));
        let mut dead = dead_file.as_deref().map(read_dead).transpose()?.unwrap_or_default();
        let mut member = |SegmentEntry { run, oldest, newest, last_death, contents, indexes }| {
            let written = self.former.iter().chain([&def]).find(|def| def.revision == contents.revision);
            let written = written.filter(|written| written.groups.columns.len() == contents.files.len());
            let written =
                written.ok_or_else(|| def.locate(err!(Corrupt, "the manifest lacks a segment's definition")))?;
            let stored = |id, group| StoredFile::new(context, (def.id, group), id, FileKind::Segment, Stage::Published);
            let files = contents.files.iter().map(|file| Arc::new(stored(file.id, file.folder))).collect();
            let segment = Segment::new(contents, files, written.clone()).under(&def);
            let dead = Arc::new(dead.remove(&segment.id()).unwrap_or_default());
            let index = |meta: IndexMeta| IndexFile {
                meta,
                file: StoredFile::new(context, (def.id, 0), meta.id, FileKind::Index, Stage::Published),
            };
            Ok(Member {
                segment,
                run,
                oldest,
                newest,
                last_death,
                dead,
                indexes: indexes.into_iter().map(index).map(Arc::new).collect(),
            })
        };
        let deaths = files.deaths.into_iter().map(|DeathsEntry { file, latest }| DeathsFile {
            file: SmallFile::published(context, def.id, FileKind::Deaths, file),
            latest,
        });
        Ok(TableState {
            members: Members::new(&def, files.segments.into_iter().map(&mut member).collect::<Result<_>>()?),
            history: files.history.into_iter().map(&mut member).collect::<Result<_>>()?,
            dead_file,
            deaths: deaths.collect(),
            last_key: Arc::new(self.last_key.into()),
            reads: self.reads,
            peers: context.peers.get().cloned(),
            ..TableState::new(def.clone(), self.created)
        })
    }
}
