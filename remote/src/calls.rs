//! What is asked, and what is answered.
#![allow(missing_docs)]

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use es2_access::{Batch, ScanRequest};
use es2_catalog::{Alter, TableDef, TableId};
use es2_cluster::{CommitId, Routes};
use es2_import::{FileLabel, Login, Request};
use es2_storage::{Adjustment, Place};
use es2_txn::{AsOf, Isolation};
use es2_types::selector::Target;
use es2_types::{Expr, Key, Result, Row, Schema, Type, Value, err};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
pub use serde_bytes::ByteBuf;

/// The gRPC method that carries them.
pub const METHOD: &str = "/es2.v1.RustClient/Call";
/// The method for an array of encoded calls. Each answer has its call's place after it, in 2 bytes, little-endian.
pub const METHOD_OF_SEVERAL: &str = "/es2.v1.RustClient/CallSeveral";
/// The trailer that a status has if it is the server's own word, and not that of a broken connection.
pub const SQLSTATE: &str = "sqlstate";

/// A secret name for something that a server holds. In a cluster, it ends in `@` and the address of its node.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Handle(pub String);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Which {
    Named(String),
    Known(TableId),
}

#[derive(Serialize, Deserialize)]
pub enum Write {
    Put(Row),
    Insert(Row),
    Update(Target, Vec<(String, Expr)>),
    Delete(Target),
}

#[derive(Serialize, Deserialize)]
pub struct Reading {
    pub request: ScanRequest,
    pub as_of: Option<AsOf>,
    pub transaction: Option<Handle>,
}

/// An import whose files have been uploaded.
#[derive(Serialize, Deserialize)]
pub struct Loading {
    pub upload: Handle,
    /// By their numbers in the upload.
    pub files: Vec<FileLabel>,
    pub logins: Vec<Login>,
    pub request: Request,
    /// If bad rows are set aside, whether in JSON.
    pub rejects_in_json: Option<bool>,
}

#[derive(Serialize, Deserialize)]
pub enum FileCall {
    List,
    Size,
    Read { offset: u64, length: usize },
}

/// Each has its answer's type in its comment, unless that is `()`.
#[derive(Serialize, Deserialize)]
pub enum Call {
    /// [`Welcome`]
    Hello,
    /// [`Head`]
    Table(Which),
    /// `Vec<Row>`
    Get {
        transaction: Option<Handle>,
        table: Which,
        rows: Target,
        columns: Vec<String>,
    },
    /// [`Written`]
    Write {
        transaction: Option<Handle>,
        table: Which,
        write: Write,
    },
    /// `BatchOutcome`
    Apply(Batch),
    /// [`Handle`]
    Begin(Isolation),
    Commit(Handle),
    Release(Handle),
    /// [`Opened`]
    Scan(Reading),
    /// `u64`
    Count(Reading),
    /// `Explanation`
    Explain(Reading),
    /// `Option<Packed>`, of a scan or of a statement's rows
    Next(Handle),
    /// `Vec<Handle>`; by partition without a number
    Split(Handle, Option<usize>),
    /// [`Head`]
    CreateTable(String, Schema),
    /// [`Head`]
    CreateView {
        name: String,
        query: String,
        refresh: Option<Duration>,
    },
    Alter(String, Alter),
    /// `u64`
    Truncate(String),
    Refresh(String),
    Drop {
        name: String,
        is_view: bool,
    },
    /// `Description`
    Describe(Option<String>),
    Compact,
    Checkpoint,
    DiscardHistory,
    /// `Publication`
    Publish(Vec<String>),
    Withdraw(Vec<String>),
    /// `Vec<Error>`
    Check,
    Adjust(Adjustment),
    /// [`Handle`]
    Session {
        is_read_only: bool,
    },
    /// [`Said`]
    Sql {
        session: Handle,
        text: String,
        parameters: Vec<Value>,
    },
    Cancel(Handle),
    /// `Outline`
    Outline {
        transaction: Handle,
        table: String,
        columns: Vec<String>,
    },
    /// [`Handle`]
    Upload,
    Append {
        upload: Handle,
        file: usize,
        is_sidecar: bool,
        bytes: ByteBuf,
    },
    /// `ImportReport`
    Import(Box<Loading>),
    /// `Option<ByteBuf>`; `None` if the import has written none, and empty at their end
    Rejects {
        upload: Handle,
        offset: u64,
    },
    /// [`Handle`]
    Follow(Box<Loading>),
    /// `Option<FollowEvent>`. The follower waits at each until the next is asked for.
    NextEvent(Handle),
    /// `(Handle, Option<Sharing>)`
    Files,
    /// `Option` of `Vec<String>`, `u64` or `ByteBuf`; `None` if there is no such file
    File {
        files: Handle,
        place: Place,
        path: String,
        call: FileCall,
    },
    /// That of the call in it, which only a node of this cluster takes. Its commit gets the id.
    InCluster {
        cluster: u64,
        id: Option<CommitId>,
        call: Box<Call>,
    },
    /// `(Routes, Option<TableDef>)`
    Routes(Option<Which>),
    /// `ClusterStatus`
    ClusterStatus,
    Drain(u32),
    /// `bool`
    HasCommitted(CommitId),
    /// `Workload`
    Workload,
    ForgetWorkload,
    Pin(Vec<(u32, Option<u32>)>),
}

impl Call {
    /// Whether it may change the database, so that its outcome is unknown if no answer comes.
    pub fn may_commit(&self) -> bool {
        use Call::*;
        match self {
            Write { transaction, .. } => transaction.is_none(),
            Apply(batch) => es2_access::writes(batch),
            Import(loading) => !loading.request.is_dry_run,
            Commit(_) | CreateTable(..) | CreateView { .. } | Alter(..) | Truncate(_) | Refresh(_) | Drop { .. } => {
                true
            }
            Compact | Checkpoint | DiscardHistory | Adjust(_) | Sql { .. } | Follow(_) | Drain(_) => true,
            ForgetWorkload | Pin(_) | Publish(_) | Withdraw(_) => true,
            _ => false,
        }
    }

    /// Whether a cluster can tell later what became of it.
    pub fn takes_commit_id(&self) -> bool {
        matches!(self, Self::Write { .. } | Self::Apply(_) | Self::Commit(_) | Self::Sql { .. })
    }

    /// What it uses that one server holds for the client.
    pub fn handle(&self) -> Option<&Handle> {
        use Call::*;
        match self {
            Get { transaction, .. } | Write { transaction, .. } => transaction.as_ref(),
            Scan(reading) | Count(reading) | Explain(reading) => reading.transaction.as_ref(),
            Commit(it) | Release(it) | Next(it) | Split(it, _) | Cancel(it) | NextEvent(it) => Some(it),
            Sql { session: it, .. } | Outline { transaction: it, .. } | File { files: it, .. } => Some(it),
            Append { upload, .. } | Rejects { upload, .. } => Some(upload),
            Import(loading) | Follow(loading) => Some(&loading.upload),
            _ => None,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Welcome {
    /// The size of a call at most.
    pub message_bytes: usize,
    #[serde(default)]
    pub node: Option<Membership>,
}

/// What a node tells of its cluster.
#[derive(Serialize, Deserialize)]
pub struct Membership {
    pub cluster: u64,
    /// Its own.
    pub address: String,
    pub routes: Routes,
}

/// A table's identity, name and schema.
#[derive(Serialize, Deserialize)]
pub struct Head(TableId, String, Schema);

impl Head {
    pub fn of(def: &TableDef) -> Self {
        Self(def.id, def.name.clone(), def.schema.clone())
    }

    pub fn into_def(self) -> Result<Arc<TableDef>> {
        TableDef::outline(self.0, &self.1, self.2).map(Arc::new)
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Written {
    pub changed: u64,
    /// That of a row which was put or inserted.
    pub key: Option<Key>,
}

#[derive(Serialize, Deserialize)]
pub struct Opened {
    pub scan: Handle,
    pub table: Head,
    /// No row, in the scan's columns.
    pub empty: Packed,
}

/// What a statement has come to.
#[derive(Serialize, Deserialize)]
pub struct Said {
    pub outcome: Result<Answered>,
    pub in_transaction: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Answered {
    pub changed: Option<u64>,
    pub notices: Vec<String>,
    pub columns: Option<Vec<(String, Type)>>,
    pub first: Option<Packed>,
    pub rest: Option<Handle>,
}

/// A batch, as an Arrow stream.
#[derive(Serialize, Deserialize)]
pub struct Packed(ByteBuf);

impl Packed {
    pub fn of(batch: &RecordBatch) -> Result<Self> {
        let mut writer = StreamWriter::try_new(Vec::new(), batch.schema_ref())?;
        writer.write(batch)?;
        Ok(Self(writer.into_inner()?.into()))
    }

    pub fn batch(&self) -> Result<RecordBatch> {
        let first = StreamReader::try_new(&self.0[..], None)?.next().transpose()?;
        first.ok_or_else(|| err!(Unavailable, "the server has sent an empty stream"))
    }
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    // Nothing here is without a form in MessagePack.
    rmp_serde::to_vec_named(value).unwrap_or_default()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    const DEPTH: usize = 32;
    let mut input = rmp_serde::Deserializer::from_read_ref(bytes);
    input.set_max_depth(DEPTH);
    T::deserialize(&mut input).map_err(|error| {
        let cause = es2_types::excerpt(&error.to_string());
        err!(InvalidInput as Protocol, "a message cannot be read, and may be of a later release: {cause}")
    })
}
