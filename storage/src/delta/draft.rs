//! The next version of one Delta table: what an epoch shows of a column group, less what its log has already.

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use es2_catalog::TableDef;
use es2_types::{Result, Type};

use super::actions::{
    Action, Add, DELETION_VECTORS, Format, HIDDEN_TAG, Metadata, Protocol, TIMESTAMP_NTZ, VECTORS_TAG,
};
use super::columns::Shape;
use super::log::Log;
use super::vectors::{self, Hidden};
use super::{DeltaTable, Pins, overtaken};
use crate::context::Context;
use crate::envelope::Attempt;
use crate::files::{FileKind, StoredFile};
use crate::fs::write_all;
use crate::{Segment, Settings, TableView};

pub(super) struct Draft {
    pub def: Arc<TableDef>,
    pub log: Log,
    shape: Shape,
    /// All but the epoch.
    changes: Vec<Action>,
    /// The segments' files that it shows, and that of its new vectors.
    pub files: Vec<Arc<StoredFile>>,
}

impl Draft {
    /// One for each column group, with its vectors written.
    pub fn all(view: &TableView, shapes: Vec<Shape>, pins: Option<&Pins>, epoch: u64) -> Result<Vec<Self>> {
        let (def, store, mut segments) = (view.def(), &*view.context.env.store, Vec::new());
        for number in view.candidates(None) {
            let (segment, unseen) = (&*view.member(number).segment, view.unseen(number)?);
            if unseen.len() < segment.rows().into() {
                segments.push((segment, Hidden::of(unseen)));
            }
        }
        let draft = |shape: Shape| {
            let log = Log::read(store, def.id, shape.group)?;
            log.sync(store)?;
            let mut draft = Self { def: def.clone(), log, shape, changes: Vec::new(), files: Vec::new() };
            // A closed epoch has the same rows, in whichever files.
            if draft.logged_epoch() < Some(epoch) {
                draft.compare(&view.context, &segments, pins)?;
            }
            Ok(draft)
        };
        shapes.into_iter().map(draft).collect()
    }

    fn compare(
        &mut self,
        context: &Arc<Context>,
        segments: &[(&Segment, Option<Hidden>)],
        pins: Option<&Pins>,
    ) -> Result<()> {
        let (now_ms, root, logged) = (context.env.clock.now().0 / 1000, self.log.root(), &self.log.contents.files);
        let (mut kept, mut added, mut vectors) = (HashSet::new(), Vec::new(), None);
        let is_pinned = |add: &Add| add.vectors_file().is_none_or(|id| pins.is_some_and(|pins| pins.has(id)));
        for (segment, hidden) in segments {
            let which = self.shape.file_of(segment).ok_or_else(overtaken)?;
            let (file, digest) = (&segment.files[which], hidden.as_ref().map(Hidden::digest));
            let path = file.path[root.len() + 1..].to_owned();
            self.files.push(file.clone());
            if logged.get(&path).is_some_and(|add| add.tags.get(HIDDEN_TAG) == digest.as_ref() && is_pinned(add)) {
                kept.insert(path);
                continue;
            }
            let mut add = Add {
                path,
                partition_values: BTreeMap::new(),
                size: segment.meta.files[which].bytes,
                modification_time: now_ms,
                data_change: true,
                stats: self.shape.statistics(segment, hidden.is_some()),
                tags: BTreeMap::new(),
                deletion_vector: None,
            };
            if let Some((hidden, digest)) = hidden.as_ref().zip(digest) {
                let stage = || StoredFile::stage(context, (self.def.id, self.shape.group), FileKind::Vectors);
                let (file, contents) = match &mut vectors {
                    Some(staged) => staged,
                    none => none.insert((stage()?, Vec::new())),
                };
                add.deletion_vector = Some(hidden.append(file.id, contents));
                add.tags = [(VECTORS_TAG.into(), file.id.0.to_string()), (HIDDEN_TAG.into(), digest)].into();
            }
            added.push(Action::Add(add));
        }
        if let Some((file, contents)) = vectors {
            let store = &*context.env.store;
            write_all(store, &file.path, &contents).attempt("write", store, &file.path)?;
            self.files.push(Arc::new(file));
        }
        let removed = logged.values().filter(|add| !kept.contains(&add.path)).map(|add| add.removal(now_ms));
        let head = self.head(segments.iter().any(|(_, hidden)| hidden.is_some()), now_ms);
        self.changes = head.into_iter().flatten().chain(removed).chain(added).collect();
        Ok(())
    }

    /// The protocol and the metadata, where they are not the log's.
    fn head(&self, has_vectors: bool, now_ms: u64) -> [Option<Action>; 2] {
        let has_ntz = self.shape.columns.iter().any(|&column| self.def.types[column] == Type::Timestamp);
        let features = [has_vectors.then_some(DELETION_VECTORS), has_ntz.then_some(TIMESTAMP_NTZ)];
        let protocol = Protocol::needing(features.into_iter().flatten().map(Into::into).collect());
        let (logged, random) = (&self.log.contents, || u128::from(RandomState::new().hash_one(now_ms)));
        let new_id = || vectors::uuid((random() << 64 | random()) & !(0xf << 76 | 3 << 62) | 4 << 76 | 2 << 62);
        let enabled = has_vectors.then(|| ("delta.enableDeletionVectors".into(), "true".into()));
        let metadata = Metadata {
            id: logged.metadata.as_ref().map_or_else(new_id, |it| it.id.clone()),
            name: self.def.name.clone(),
            format: Format { provider: "parquet".into(), options: BTreeMap::new() },
            schema_string: self.shape.schema(&self.def),
            partition_columns: Vec::new(),
            configuration: enabled.into_iter().collect(),
            created_time: logged.metadata.as_ref().map_or(now_ms, |it| it.created_time),
        };
        [
            Some(protocol).filter(|it| logged.protocol.as_ref() != Some(it)).map(Action::Protocol),
            Some(metadata).filter(|it| logged.metadata.as_ref() != Some(it)).map(Action::MetaData),
        ]
    }

    pub fn logged_epoch(&self) -> Option<u64> {
        self.log.contents.epoch
    }

    pub fn differs(&self) -> bool {
        !self.changes.is_empty()
    }

    pub fn commit(&mut self, context: &Context, settings: &Settings, epoch: u64) -> Result<()> {
        if self.logged_epoch() == Some(epoch) {
            return Ok(());
        }
        context.check_open()?;
        let actions = std::mem::take(&mut self.changes).into_iter().chain([Action::epoch(epoch)]).collect();
        // A reader may be between its listing and its reading.
        let retention = settings.publication_retention().max(context.config.grace);
        self.log.commit(&*context.env.store, actions, context.env.clock.now(), retention)
    }

    pub fn report(&self, context: &Context) -> DeltaTable {
        DeltaTable {
            table: self.def.name.clone(),
            location: context.env.store.locate(&self.log.root()),
            version: self.log.next.saturating_sub(1),
            columns: self.shape.names(&self.def),
        }
    }
}
