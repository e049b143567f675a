//! What nodes say to each other. Any message may be lost, late or repeated.

use std::sync::Arc;
use std::time::Duration;

use es2_catalog::TableId;
use es2_storage::{KeyBytes, Timestamp, Tuple};
use es2_types::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_bytes::ByteBuf;

use crate::outcomes::{CommitId, Fate};
use crate::plan::NodeId;
use crate::replica::Image;
use crate::status::Load;

/// An encoded key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(pub KeyBytes);

/// An encoded row.
#[derive(Clone, Debug)]
pub struct Row(pub Tuple);

macro_rules! as_bytes {
    ($name:ident) => {
        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                out.serialize_bytes(&self.0)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                <&serde_bytes::Bytes>::deserialize(input).map(|bytes| Self((&bytes[..]).into()))
            }
        }
    };
}
as_bytes!(Key);
as_bytes!(Row);

/// The new state of a key. No row is a delete.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Write(pub TableId, pub Key, pub Option<Row>);

impl Write {
    pub fn size_bytes(&self) -> usize {
        self.1.0.len() + self.2.as_ref().map_or(0, |row| row.0.len())
    }
}

/// A timestamp, and what was so when it was given out. A read at it sees the commits before it.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Stamp {
    pub time: Timestamp,
    pub era: u64,
    pub catalog: u64,
}

/// One virtual node's share of one attempt at a commit.
#[derive(Debug, Serialize, Deserialize)]
pub struct Share {
    pub id: CommitId,
    pub time: Timestamp,
    /// The other virtual nodes that it writes to.
    pub others: Vec<usize>,
    pub writes: Vec<Write>,
}

/// A step in a virtual node's history.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Record {
    /// With no others, it is committed by that.
    Prepare(Arc<Share>),
    Finish(Timestamp, bool),
    Note(CommitId, Fate),
}

/// A key that a transaction wants to read, to reserve for writing, or both.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Wanted {
    pub virtual_node: usize,
    pub table: (TableId, u32),
    pub key: Key,
    pub reads: bool,
    pub reserves: bool,
}

/// A job for some partitions of a table in one revision.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Order {
    pub stamp: Stamp,
    pub table: (TableId, u32),
    pub virtual_nodes: Vec<usize>,
    pub partitions: Vec<u32>,
    /// No row outside it matters.
    pub range: (ByteBuf, Option<ByteBuf>),
    /// The index that the overlay should learn of.
    pub index: Option<u64>,
    pub writes: Vec<(Key, Option<Row>)>,
    /// See [`Detail`](crate::jobs::Detail).
    pub detail: Arc<ByteBuf>,
}

/// What the index nodes are asked.
#[derive(Debug, Serialize, Deserialize)]
pub struct Lookup {
    pub era: u64,
    /// 0 for the ring, 1 for the ordered overlay, and else one more than the dimensions of a torus.
    pub shape: usize,
    pub topic: u64,
    pub region: Vec<(u64, u64)>,
    /// To publish: the whole region of the entry, and its virtual node.
    pub entry: Option<(Vec<(u64, u64)>, u32)>,
}

/// What a node tells the authority twice a second, and what that makes of all of them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub oldest_snapshot: Timestamp,
    pub cached_rows: Vec<(TableId, u64)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// While there is a seal, only its owner is answered.
    Stamps {
        count: u64,
        seal: Option<u64>,
    },
    Keys {
        table: TableId,
        count: u64,
        greatest: u64,
    },
    Report(Report),
    /// A reservation lasts this long.
    Read {
        stamp: Stamp,
        keys: Vec<Wanted>,
        span: Duration,
    },
    Prepare {
        era: u64,
        holder: Option<NodeId>,
        shares: Vec<(usize, Arc<Share>)>,
    },
    /// Whether all of them have prepared an attempt. One that has not, never will.
    Inquire {
        id: CommitId,
        time: Timestamp,
        virtual_nodes: Vec<usize>,
    },
    /// To give a commit this fate unless it has one, and to tell which it has.
    Decide {
        id: CommitId,
        fate: Fate,
        virtual_nodes: Vec<usize>,
    },
    /// To flush what is from before a time, if any of that is of these tables.
    Checkpoint {
        before: Timestamp,
        tables: Option<Vec<TableId>>,
        virtual_nodes: Vec<usize>,
    },
    CatchUp {
        revision: u64,
    },
    Open(Order),
    Next {
        cursor: u64,
        chunk: u64,
    },
    Copy {
        stamp: Stamp,
        table: TableId,
        virtual_node: usize,
    },
    Index(Lookup),
    Load,
    Workload {
        forgets: bool,
    },
}

/// What a virtual node has not flushed of a replicated table, and a promise that nothing is added before `until`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Copied {
    pub flushed: Timestamp,
    pub until: Timestamp,
    pub versions: Vec<(Timestamp, Key, Option<Row>)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    Done,
    /// The first of them.
    Stamps(Stamp),
    Key(u64),
    Report(Report),
    Rows(Vec<Option<Row>>),
    Fates(Vec<Fate>),
    /// An Arrow stream, and where more comes from.
    Chunk(Arc<ByteBuf>, Option<u64>),
    Copy(Option<Copied>),
    /// The zone of the index node, and what it knows of there.
    Found(Vec<(u64, u64)>, Option<Vec<u32>>),
    Nearer(Option<u64>),
    Load(Load),
    Workload(Box<es2_storage::WorkloadRecord>),
}

/// Why a request was not done.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Refusal {
    /// The node is not, or not yet, the one to ask.
    Moved,
    /// This attempt at a commit will never be prepared here.
    Restart(Restart),
    /// Nor will any other with its id.
    Barred,
    /// Something went wrong, or no answer came. It may have been done.
    Failed(Error),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Restart {
    /// It came after a later reader.
    Late,
    /// It has to wait for a hold, or for the end of a promise.
    Wait,
    /// It has to wait for a checkpoint.
    Full,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub type Answer<T = Reply> = Result<T, Refusal>;

/// Where in which stream a message of replication belongs.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Position {
    pub virtual_node: usize,
    pub reign: u64,
    pub term: u64,
    pub sequence: u64,
}

/// What one node sends another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Call(u64, Arc<Request>),
    Reply(u64, Answer),
    /// The outcome of the attempt with a timestamp, for these virtual nodes.
    Finish(Timestamp, bool, Vec<usize>),
    Append(Position, Record),
    Image(Position, Arc<Image>),
    /// How far each is on the sender's disk.
    Acks(Vec<Position>),
    /// The sender has nothing of that reign to append to.
    Lacks(Position),
    Ping,
    Pong,
}

impl Record {
    pub fn size_bytes(&self) -> usize {
        if let Self::Prepare(share) = self { share.writes.iter().map(Write::size_bytes).sum() } else { 0 }
    }
}

impl Request {
    pub fn size_bytes(&self) -> usize {
        match self {
            Self::Prepare { shares, .. } => shares.iter().flat_map(|it| &it.1.writes).map(Write::size_bytes).sum(),
            Self::Read { keys, .. } => keys.len() * size_of::<Wanted>(),
            _ => 0,
        }
    }
}
