//! The two records of deleted rows. A table's `.dead` file has each segment's dead positions, which every read needs.
//! Its `.deaths` files add when they died, which only reads of the past need.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use es2_catalog::TableId;
use es2_types::tuple::{Decoder, put_bytes, put_varint};
use es2_types::{Result, err};
use roaring::RoaringBitmap;

use crate::Timestamp;
use crate::context::Context;
use crate::files::{FileId, FileKind, SmallFile};
use crate::members::Member;

fn put_positions(segment: FileId, positions: &RoaringBitmap, out: &mut Vec<u8>) {
    let mut bytes = Vec::with_capacity(positions.serialized_size());
    // Writing to memory cannot fail.
    let _ = positions.serialize_into(&mut bytes);
    put_varint(segment.0, out);
    put_bytes(&bytes, out);
}

fn take_positions(input: &mut Decoder<'_>) -> Result<(FileId, RoaringBitmap)> {
    let segment = FileId(input.varint()?);
    Ok((segment, RoaringBitmap::deserialize_from(input.bytes()?).map_err(|error| err!(Corrupt, "{error}"))?))
}

/// Writes the dead positions of `members`, if they have any.
pub(crate) fn write_dead(context: &Arc<Context>, table: TableId, members: &[Member]) -> Result<Option<Arc<SmallFile>>> {
    let mut body = Vec::new();
    for member in members.iter().filter(|member| !member.dead.is_empty()) {
        put_positions(member.segment.id(), &member.dead, &mut body);
    }
    (!body.is_empty()).then(|| SmallFile::write(context, table, FileKind::Dead, &body)).transpose()
}

pub(crate) fn read_dead(file: &SmallFile) -> Result<HashMap<FileId, RoaringBitmap>> {
    file.read(|body| {
        let mut input = Decoder(body);
        std::iter::from_fn(|| (!input.0.is_empty()).then(|| take_positions(&mut input))).collect()
    })
}

/// Positions of one segment, with the times at which they died.
#[derive(Clone, Default)]
pub(crate) struct Deaths {
    pub positions: RoaringBitmap,
    /// In the order of the positions: how many in a row died at the same time, and when.
    times: Vec<(u32, Timestamp)>,
}

impl Deaths {
    pub fn all_at(positions: RoaringBitmap, time: Timestamp) -> Self {
        Self { times: vec![(positions.len() as u32, time)], positions }
    }

    /// No position may come twice.
    pub fn from_pairs(mut pairs: Vec<(u32, Timestamp)>) -> Self {
        pairs.sort_unstable();
        let times = pairs.chunk_by(|a, b| a.1 == b.1).map(|run| (run.len() as u32, run[0].1)).collect();
        Self { positions: pairs.iter().map(|&(position, _)| position).collect(), times }
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, Timestamp)> {
        self.positions
            .iter()
            .zip(self.times.iter().flat_map(|&(count, time)| std::iter::repeat_n(time, count as usize)))
    }

    pub fn latest(&self) -> Timestamp {
        self.times.iter().map(|&(_, time)| time).max().unwrap_or_default()
    }

    /// The positions that were still alive at `time`.
    pub fn after(&self, time: Timestamp) -> RoaringBitmap {
        self.iter().filter(|&(_, died)| died > time).map(|(position, _)| position).collect()
    }
}

/// The deaths that one checkpoint, import or compaction recorded.
#[derive(Clone)]
pub(crate) struct DeathsFile {
    pub file: Arc<SmallFile>,
    /// No snapshot from this time on needs it.
    pub latest: Timestamp,
}

impl DeathsFile {
    /// Writes those of `deaths` that a snapshot at `horizon` or later may need, if any.
    pub fn write(
        context: &Arc<Context>,
        table: TableId,
        deaths: &BTreeMap<FileId, Deaths>,
        horizon: Timestamp,
    ) -> Result<Option<Self>> {
        let (mut body, mut latest) = (Vec::new(), Timestamp::default());
        for (&segment, deaths) in deaths.iter().filter(|(_, deaths)| deaths.latest() > horizon) {
            let own_latest = deaths.latest();
            latest = latest.max(own_latest);
            put_positions(segment, &deaths.positions, &mut body);
            put_varint(own_latest.0, &mut body);
            put_varint(deaths.times.len() as u64, &mut body);
            for &(count, time) in &deaths.times {
                put_varint(count, &mut body);
                put_varint(own_latest.0 - time.0, &mut body);
            }
        }
        let write = || Ok(Self { file: SmallFile::write(context, table, FileKind::Deaths, &body)?, latest });
        (!body.is_empty()).then(write).transpose()
    }

    pub fn read(&self) -> Result<Vec<(FileId, Deaths)>> {
        self.file.read(|body| {
            let (mut input, mut all) = (Decoder(body), Vec::new());
            while !input.0.is_empty() {
                let ((segment, positions), latest) = (take_positions(&mut input)?, input.varint::<u64>()?);
                let runs = 0..input.varint::<u64>()?;
                let times = runs.map(|_| Ok((input.varint()?, Timestamp(latest.saturating_sub(input.varint()?)))));
                all.push((segment, Deaths { positions, times: times.collect::<Result<_>>()? }));
            }
            Ok(all)
        })
    }
}

/// The deaths in the segments that are `wanted`, from all the files that have any later than `time`.
pub(crate) fn deaths_since(
    files: &[DeathsFile],
    time: Timestamp,
    wanted: impl Fn(FileId) -> bool,
) -> Result<HashMap<FileId, Vec<Deaths>>> {
    let mut found: HashMap<_, Vec<_>> = HashMap::new();
    for file in files.iter().filter(|file| file.latest > time) {
        for (segment, deaths) in file.read()?.into_iter().filter(|(segment, _)| wanted(*segment)) {
            found.entry(segment).or_default().push(deaths);
        }
    }
    Ok(found)
}
