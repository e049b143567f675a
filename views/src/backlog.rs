//! The changes that an asynchronous view is yet to get. The small commits of a group share a record, and a large one has
//! several. A key is a timestamp just before its first commit's, so the least tells which snapshot the view has.

use es2_storage::{Record, ScanSpec, Snapshot, Timestamp, Write};
use es2_txn::{Basis, Stamp};
use es2_types::Result;
use es2_types::cell::Cell;
use es2_types::column::ColumnView;
use es2_types::tuple::{Decoder, put_bytes, put_varint};

use crate::change_table::ChangeTable;
use crate::join::{Join, Side};
use crate::plan::Plan;
use crate::refresh::{Edit, Edits, damaged};
use crate::rows::Rows;

const RECORD_BYTES: usize = 256 << 10;
/// A larger one costs more to copy than to keep apart.
const SMALL_RECORD_BYTES: usize = 1 << 10;

/// Makes the records of one commit.
pub(crate) struct Recorder<'a, 'p> {
    plan: &'p Plan,
    stamp: Stamp<'a>,
    edits: Edits<'a, 'p>,
    contents: Vec<u8>,
}

impl<'a, 'p> Recorder<'a, 'p> {
    pub fn new(plan: &'p Plan, stamp: Stamp<'a>, edits: Edits<'a, 'p>) -> Self {
        Self { plan, stamp, edits, contents: Vec::new() }
    }

    /// Notes that a row of a source comes, for a weight of 1, or goes, for -1.
    #[inline]
    pub fn push(&mut self, source: usize, row: &[u8], weight: i64) -> Result<()> {
        put_varint(2 * source as u64 + u64::from(weight < 0), &mut self.contents);
        put_bytes(row, &mut self.contents);
        if self.contents.len() < RECORD_BYTES { Ok(()) } else { self.record() }
    }

    /// A record without rows says that the view is to be made anew.
    pub fn record(&mut self) -> Result<()> {
        let edit = Edit::of_part(&self.plan.backlog, Cell::Int((self.stamp)()?.0 as i64), Some(&self.contents));
        self.contents.clear();
        (self.edits)(edit)
    }

    pub fn finish(mut self) -> Result<()> {
        if self.contents.is_empty() { Ok(()) } else { self.record() }
    }
}

/// The key and the contents of a write that adds a small record with rows to a view's backlog.
fn small_record<'a>(plan: &Plan, write: &'a Write) -> Option<(i64, &'a [u8])> {
    let row = write.row.as_ref().filter(|row| write.table == plan.backlog.id && row.len() <= SMALL_RECORD_BYTES)?;
    let mut input = Decoder(row);
    match (input.cell(), input.cell()) {
        (Ok(Cell::Int(key)), Ok(Cell::Bytes(contents @ [_, ..]))) => Some((key, contents)),
        _ => None,
    }
}

/// Makes one of the small records that the commits of a group add, under the first one's key.
pub(crate) fn gather(plan: &Plan, group: &mut [Record]) {
    let (mut first, mut all) = (None, Vec::new());
    for (number, commit) in group.iter_mut().enumerate() {
        let own = commit.writes.iter().enumerate().rev().find_map(|(at, it)| Some((at, small_record(plan, it)?)));
        let Some((at, (key, contents))) = own else { continue };
        all.extend_from_slice(contents);
        match first {
            None => first = Some((number, at, key)),
            Some(_) => drop(commit.writes.remove(at)),
        }
    }
    if let Some((number, at, key)) = first {
        group[number].writes[at] = Edit::of_part(&plan.backlog, Cell::Int(key), Some(&all)).into_write();
    }
}

/// Gives `each` the key of each record of a backlog, and its contents if they are wanted.
fn read(
    plan: &Plan,
    snapshot: &Snapshot,
    columns: usize,
    mut each: impl FnMut(i64, &[u8]) -> Result<()>,
) -> Result<()> {
    let mut cursor =
        snapshot.view(plan.backlog.id)?.scan(ScanSpec { columns: (0..columns).collect(), predicate: None })?;
    while let Some((count, arrays)) = cursor.next_rows()? {
        let views = arrays.iter().map(ColumnView::new).collect::<Result<Vec<_>>>()?;
        for at in 0..count {
            match (views[0].cell(at), views.get(1).map_or(Cell::Bytes(&[]), |contents| contents.cell(at))) {
                (Cell::Int(key), Cell::Bytes(contents)) => each(key, contents)?,
                _ => return Err(damaged()),
            }
        }
    }
    Ok(())
}

fn for_each_row(contents: &[u8], mut each: impl FnMut(usize, &[u8], i64) -> Result<()>) -> Result<()> {
    let mut input = Decoder(contents);
    while !input.0.is_empty() {
        let tag: usize = input.varint()?;
        each(tag / 2, input.bytes()?, if tag.is_multiple_of(2) { 1 } else { -1 })?;
    }
    Ok(())
}

/// When the oldest change that a view lacks was committed.
pub(crate) fn oldest(plan: &Plan, snapshot: &Snapshot) -> Result<Option<Timestamp>> {
    let mut least = None;
    read(plan, snapshot, 1, |key, _| {
        least = Some(least.map_or(key, |least: i64| least.min(key)));
        Ok(())
    })?;
    Ok(least.map(|key| Timestamp(key as u64)))
}

/// The records that one snapshot has.
pub(crate) struct Backlog {
    /// Their keys, unless they are too many to be deleted through the log.
    pub keys: Option<Vec<i64>>,
    pub last_key: i64,
    /// For each source, its merged change; `None` if the view must be made anew.
    changes: Option<Vec<Rows>>,
    /// The one source whose change is too large for memory, and is read again.
    streamed: Option<usize>,
}

impl Backlog {
    /// `None` if there is no record.
    pub fn read(plan: &Plan, snapshot: &Snapshot, most_keys: usize, most_bytes: usize) -> Result<Option<Self>> {
        let changes = Some(vec![Rows::default(); plan.query.sources.len()]);
        let mut backlog = Self { keys: Some(Vec::new()), last_key: i64::MIN, changes, streamed: None };
        read(plan, snapshot, 2, |key, contents| {
            backlog.last_key = backlog.last_key.max(key);
            backlog.keys.take_if(|keys| (keys.push(key), keys.len()).1 > most_keys);
            backlog.changes.take_if(|_| contents.is_empty());
            backlog.add(plan, contents, most_bytes)
        })?;
        backlog.changes.iter_mut().flatten().for_each(Rows::merge);
        Ok((backlog.last_key > i64::MIN).then_some(backlog))
    }

    fn add(&mut self, plan: &Plan, contents: &[u8], most_bytes: usize) -> Result<()> {
        let Some(changes) = &mut self.changes else { return Ok(()) };
        for_each_row(contents, |source, row, weight| {
            let rows = changes.get_mut(source).ok_or_else(damaged)?;
            if Some(source) != self.streamed {
                rows.push(&[row], weight);
            }
            Ok(())
        })?;
        let size_bytes = |changes: &[Rows]| changes.iter().map(Rows::size_bytes).sum::<usize>();
        if size_bytes(changes) > most_bytes {
            changes.iter_mut().for_each(Rows::merge);
            if size_bytes(changes) > most_bytes / 2 {
                let largest = (0..changes.len()).max_by_key(|&source| changes[source].size_bytes()).unwrap_or(0);
                let is_mentioned_once = plan.query.mentions.iter().filter(|it| it.source == largest).count() == 1;
                changes[largest] = Rows::default();
                // Rows are looked up in the changes of all but the one that is joined first.
                if self.streamed.replace(largest).is_some() || !is_mentioned_once {
                    self.changes = None;
                }
            }
        }
        Ok(())
    }

    /// Adds what the records do to the view, unless it must be made anew, and tells whether it did.
    pub fn add_to(&self, table: &mut ChangeTable<'_>, plan: &Plan, snapshot: &Snapshot) -> Result<bool> {
        let (Some(changes), query, basis) = (&self.changes, &plan.query, Basis::of(snapshot)) else { return Ok(false) };
        if let Some(first) = query.mentions.iter().position(|mention| Some(mention.source) == self.streamed) {
            let as_before =
                |other: usize| Side { basis: &basis, extra: Some((&changes[query.mentions[other].source], -1)) };
            let (mut join, mut rows) = (Join::new(query, first, as_before)?, Rows::default());
            read(plan, snapshot, 2, |_, contents| {
                for_each_row(contents, |source, row, weight| {
                    if Some(source) == self.streamed {
                        rows.push(&[row], weight);
                    }
                    Ok(())
                })?;
                if rows.is_full() { join.feed(&std::mem::take(&mut rows), table) } else { Ok(()) }
            })?;
            join.feed(&rows, table)?;
        }
        table.add_changes(changes, &basis, true).map(|()| true)
    }
}
