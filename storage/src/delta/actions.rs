//! The actions of the Delta protocol that es2 writes, and the table that they add up to.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::files::FileId;
use crate::fs::split_name;

pub(super) const DELETION_VECTORS: &str = "deletionVectors";
pub(super) const TIMESTAMP_NTZ: &str = "timestampNtz";
/// No other writer knows this feature, so the protocol forbids them all to write. Readers ignore it.
const ONLY_ES2: &str = "es2Publication";
const APPLICATION: &str = "es2";
/// The tags of an [`Add`] with a vector: the id of the vector's file, and a hash of the vector.
pub(super) const VECTORS_TAG: &str = "es2.vectors";
pub(super) const HIDDEN_TAG: &str = "es2.hidden";

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) enum Action {
    Protocol(Protocol),
    MetaData(Metadata),
    Txn(Txn),
    Remove(Remove),
    Add(Add),
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Protocol {
    min_reader_version: u32,
    min_writer_version: u32,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub reader_features: Vec<String>,
    writer_features: Vec<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Metadata {
    pub id: String,
    pub name: String,
    pub format: Format,
    pub schema_string: String,
    pub partition_columns: Vec<String>,
    pub configuration: BTreeMap<String, String>,
    pub created_time: u64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Format {
    pub provider: String,
    pub options: BTreeMap<String, String>,
}

/// Its version is the epoch. Unlike a commit's `commitInfo`, it outlasts a checkpoint.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Txn {
    app_id: String,
    version: u64,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Add {
    pub path: String,
    pub partition_values: BTreeMap<String, String>,
    pub size: u64,
    pub modification_time: u64,
    pub data_change: bool,
    pub stats: String,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub tags: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deletion_vector: Option<Vector>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Remove {
    path: String,
    deletion_timestamp: u64,
    data_change: bool,
    extended_file_metadata: bool,
    partition_values: BTreeMap<String, String>,
    size: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    deletion_vector: Option<Vector>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Vector {
    pub storage_type: String,
    pub path_or_inline_dv: String,
    pub offset: u32,
    pub size_in_bytes: u32,
    pub cardinality: u64,
}

impl Protocol {
    pub fn needing(reader_features: Vec<String>) -> Self {
        Self {
            min_reader_version: if reader_features.is_empty() { 1 } else { 3 },
            min_writer_version: 7,
            writer_features: reader_features.iter().cloned().chain([ONLY_ES2.into()]).collect(),
            reader_features,
        }
    }
}

impl Action {
    pub fn epoch(epoch: u64) -> Self {
        Self::Txn(Txn { app_id: APPLICATION.into(), version: epoch })
    }
}

impl Add {
    pub fn removal(&self, now_ms: u64) -> Action {
        Action::Remove(Remove {
            path: self.path.clone(),
            deletion_timestamp: now_ms,
            data_change: true,
            extended_file_metadata: true,
            partition_values: BTreeMap::new(),
            size: self.size,
            deletion_vector: self.deletion_vector.clone(),
        })
    }

    pub fn vectors_file(&self) -> Option<FileId> {
        self.tags.get(VECTORS_TAG)?.parse().ok().map(FileId)
    }

    /// The segment's file, and that of its vector.
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        let own = self.path.rsplit('/').next().and_then(split_name).map(|(id, _)| FileId(id));
        own.into_iter().chain(self.vectors_file())
    }
}

/// A Delta table at one version.
#[derive(Clone, Default)]
pub(super) struct Contents {
    pub protocol: Option<Protocol>,
    pub metadata: Option<Metadata>,
    pub epoch: Option<u64>,
    pub files: BTreeMap<String, Add>,
}

impl Contents {
    /// In es2's commits, a file's removal comes before its return with another vector.
    pub fn apply(&mut self, action: Action) {
        match action {
            Action::Protocol(protocol) => self.protocol = Some(protocol),
            Action::MetaData(metadata) => self.metadata = Some(metadata),
            Action::Txn(txn) => self.epoch = Some(txn.version),
            Action::Remove(remove) => drop(self.files.remove(&remove.path)),
            Action::Add(add) => drop(self.files.insert(add.path.clone(), add)),
        }
    }

    /// The fewest that add up to it. Removals are kept for a VACUUM's sake, and es2 deletes its files itself.
    pub fn actions(&self) -> Vec<Action> {
        let (protocol, metadata) = (self.protocol.clone(), self.metadata.clone());
        let head = [protocol.map(Action::Protocol), metadata.map(Action::MetaData), self.epoch.map(Action::epoch)];
        let files = self.files.values().map(|add| Action::Add(Add { data_change: false, ..add.clone() }));
        head.into_iter().flatten().chain(files).collect()
    }

    pub fn reader_features(&self) -> &[String] {
        self.protocol.as_ref().map_or(&[], |protocol| &protocol.reader_features)
    }
}
