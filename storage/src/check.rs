//! The integrity check: every byte against its checksum, and the contents against the invariants.

use es2_catalog::ColumnStatistics;
use es2_types::key::Keys;
use es2_types::{Error, Result, err};

use crate::compaction::{chains, merge_chains};
use crate::deletions::read_dead;
use crate::follower::Follower;
use crate::segment::{SegmentFile, Times};
use crate::state::Member;
use crate::{Store, TableState};

impl Store {
    /// Reads every file from disk, past the caches, and returns all that is wrong.
    pub fn check(&self) -> Result<Vec<Error>> {
        let snapshot = self.snapshot()?;
        // This reads the manifest and the log again, as the next process to open the database would.
        let mut problems: Vec<_> = Follower::default().catch_up(&self.inner.context).err().into_iter().collect();
        for table in snapshot.tables() {
            let before = problems.len();
            problems
                .extend(table.members.iter().chain(&table.history).filter_map(|member| check_segment(member).err()));
            problems.extend(table.dead_file.iter().filter_map(|file| read_dead(file).err()));
            problems.extend(table.deaths.iter().filter_map(|file| file.read().err()));
            if problems.len() == before {
                problems.extend(check_keys(table).err());
            }
        }
        problems.dedup();
        Ok(problems)
    }
}

fn check_segment(member: &Member) -> Result<()> {
    let (segment, meta) = (&member.segment, &member.segment.meta);
    let file = SegmentFile::open(segment)?;
    file.verify_blocks()?;
    let require = |holds: bool, fault: &str| if holds { Ok(()) } else { Err(file.damaged(fault)) };
    let directory = &file.directory;
    require(directory.page_starts.last() == Some(&meta.rows), "its row count is not the manifest's")?;
    require(member.dead.max().is_none_or(|last| last < meta.rows), "a dead position lies past its end")?;

    let all: Vec<_> = (0..segment.begin_column() + meta.times as usize).collect();
    let (mut statistics, mut previous) = (vec![ColumnStatistics::default(); meta.statistics.len()], Vec::new());
    for (number, group) in directory.groups.iter().enumerate() {
        let columns = file.read_range(group.rows.clone(), &all)?;
        statistics.iter_mut().zip(&columns).try_for_each(|(statistics, column)| statistics.update(column))?;
        if meta.times == Times::BeginAndEnd {
            continue;
        }
        let (keys, bloom) =
            (Keys::from_columns(segment.def.key.iter().map(|&key| &columns[key]))?, file.read_bloom(number)?);
        require(keys.iter().is_sorted_by(|a, b| a < b) && keys.get(0) > &previous[..], "its keys are out of order")?;
        require(keys.iter().all(|key| bloom.check(key)), "its bloom filter lacks a key")?;
        let mut pages = directory.page_of_row(group.rows.start)..=directory.page_of_row(group.rows.end - 1);
        let first_key = |page: usize| keys.get((directory.page_starts[page] - group.rows.start) as usize);
        require(pages.all(|page| directory.first_keys.get(page) == first_key(page)), "its directory has a wrong key")?;
        previous = keys.get(keys.len() - 1).to_vec();
    }
    require(
        directory.first_keys.get(0) == meta.min_key && previous == meta.max_key,
        "its key range is not the manifest's",
    )?;
    require(
        statistics.iter().zip(&meta.statistics).all(|(found, stored)| stored.covers(found)),
        "its statistics are wrong",
    )
}

/// No two segments of a run overlap, and no key is alive twice.
fn check_keys(table: &TableState) -> Result<()> {
    let def = &table.def;
    if table.members.runs().any(|run| run.windows(2).any(|pair| pair[0].segment.overlaps(&pair[1].segment))) {
        return Err(def.locate(err!(Corrupt, "two segments of one run overlap")));
    }
    let chains = chains(table.members.to_vec()).into_iter();
    merge_chains(def, chains, &def.key, Times::None, |_| Ok(())).map_err(|refusal| refusal.into_corruption(def))
}
