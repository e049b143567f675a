//! A change table in the order of its keys: sorted runs in files without a name, merged with what is still in memory.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::path::Path;

use arrow::datatypes::i256;
use es2_storage::KeyBytes;
use es2_types::tuple::{Decoder, put_bytes, put_varint};
use es2_types::{Error, Result, err};
use foldhash::HashMap;

use crate::change_table::{Change, Total};
use crate::float_sum::FloatSum;
use crate::values::Encoded;

/// This many runs of one size become one of the next, so that few files are open.
const FAN_IN: usize = 16;

type Entry = (KeyBytes, Change);
type Run = Box<dyn Iterator<Item = Result<Entry>>>;

/// Each with how often its entries have been merged.
#[derive(Default)]
pub(crate) struct Runs(Vec<(usize, Run)>);

fn failed(error: std::io::Error) -> Error {
    err!(Unavailable, "cannot spill to the disk: {error}")
}

fn in_memory(entries: HashMap<KeyBytes, Change>) -> Run {
    let mut entries: Vec<_> = entries.into_iter().collect();
    entries.sort_unstable_by(|a, b| a.0[..].cmp(&b.0[..]));
    Box::new(entries.into_iter().map(Ok))
}

fn encode((key, change): &Entry, out: &mut Vec<u8>) {
    put_bytes(key, out);
    match change {
        Change::Count(count) => out.extend([0].into_iter().chain(count.to_le_bytes())),
        Change::Totals(totals) => {
            put_varint(totals.len() as u64, out);
            for Total { count, units, floats } in totals {
                out.extend(count.to_le_bytes().into_iter().chain(units.to_le_bytes()).chain([floats.is_some().into()]));
                floats.iter().for_each(|floats| floats.encode(out));
            }
        }
    }
}

fn decode(mut input: Decoder<'_>) -> Result<Entry> {
    let (key, totals) = (KeyBytes::from_slice(input.bytes()?), input.varint::<usize>()?);
    if totals == 0 {
        return Ok((key, Change::Count(i64::from_le_bytes(input.array()?))));
    }
    let total = |_| {
        let (count, units) = (i64::from_le_bytes(input.array()?), i256::from_le_bytes(input.array()?));
        let floats = (input.array()? == [1]).then(|| FloatSum::decode(&mut input).map(Box::new)).transpose()?;
        Ok(Total { count, units, floats })
    };
    Ok((key, Change::Totals((0..totals).map(total).collect::<Result<_>>()?)))
}

fn on_disk(mut entries: Sorted, folder: &Path) -> Result<Run> {
    let (mut file, mut bytes) = (BufWriter::new(tempfile::tempfile_in(folder).map_err(failed)?), Vec::new());
    while let Some(entry) = entries.take_if(|_| true)? {
        bytes.clear();
        encode(&entry, &mut bytes);
        file.write_all(&(bytes.len() as u32).to_le_bytes()).and_then(|()| file.write_all(&bytes)).map_err(failed)?;
    }
    let mut file = BufReader::new(file.into_inner().map_err(|error| failed(error.into_error()))?);
    file.rewind().map_err(failed)?;
    let read = |file: &mut BufReader<File>, bytes: &mut Vec<u8>| {
        let mut length = [0; 4];
        if file.fill_buf()?.is_empty() {
            return Ok(false);
        }
        file.read_exact(&mut length)?;
        bytes.resize(u32::from_le_bytes(length) as usize, 0);
        file.read_exact(bytes).map(|()| true)
    };
    Ok(Box::new(std::iter::from_fn(move || match read(&mut file, &mut bytes) {
        Ok(has_entry) => has_entry.then(|| decode(Decoder(&bytes))),
        Err(error) => Some(Err(failed(error))),
    })))
}

impl Runs {
    pub fn add(&mut self, entries: HashMap<KeyBytes, Change>, folder: &Path) -> Result<()> {
        self.0.push((0, on_disk(Sorted::new([in_memory(entries)])?, folder)?));
        while let Some(first) =
            self.0.len().checked_sub(FAN_IN).filter(|&at| self.0[at].0 == self.0[self.0.len() - 1].0)
        {
            let (level, runs) = (self.0[first].0, self.0.drain(first..).map(|(_, run)| run));
            let merged = on_disk(Sorted::new(runs)?, folder)?;
            self.0.push((level + 1, merged));
        }
        Ok(())
    }

    pub fn finish(self, entries: HashMap<KeyBytes, Change>) -> Result<Sorted> {
        Sorted::new(self.0.into_iter().map(|(_, run)| run).chain([in_memory(entries)]))
    }
}

/// Each key once, in order.
pub(crate) struct Sorted {
    /// The runs with their next entries, the least last.
    runs: Vec<(Entry, Run)>,
}

impl Sorted {
    fn new(runs: impl IntoIterator<Item = Run>) -> Result<Self> {
        let mut sorted = Self { runs: Vec::new() };
        runs.into_iter().try_for_each(|run| sorted.go_on_with(run)).map(|()| sorted)
    }

    fn go_on_with(&mut self, mut run: Run) -> Result<()> {
        if let Some(entry) = run.next().transpose()? {
            self.runs.insert(self.runs.partition_point(|((key, _), _)| key[..] > entry.0[..]), (entry, run));
        }
        Ok(())
    }

    fn take_if(&mut self, is_wanted: impl Fn(&[u8]) -> bool) -> Result<Option<Entry>> {
        let Some((mut entry, run)) = self.runs.pop_if(|((key, _), _)| is_wanted(key)) else { return Ok(None) };
        self.go_on_with(run)?;
        while let Some(((_, change), run)) = self.runs.pop_if(|((key, _), _)| *key == entry.0) {
            entry.1.merge(change);
            self.go_on_with(run)?;
        }
        Ok(Some(entry))
    }

    /// The next group. Any values of the one before that were not taken are passed over.
    pub fn next_group(&mut self) -> Result<Option<(KeyBytes, Box<[Total]>)>> {
        while let Some((key, change)) = self.take_if(|_| true)? {
            if let Change::Totals(totals) = change {
                return Ok(Some((key, totals)));
            }
        }
        Ok(None)
    }

    /// The next value whose count changes, of the group and the measure that `prefix` names.
    pub fn next_value(&mut self, prefix: &[u8]) -> Result<Option<(Encoded, i64)>> {
        while let Some((key, change)) = self.take_if(|key| key.starts_with(prefix))? {
            if let Change::Count(count) = change
                && count != 0
            {
                return Ok(Some((Encoded::from_slice(&key[prefix.len()..]), count)));
            }
        }
        Ok(None)
    }
}
