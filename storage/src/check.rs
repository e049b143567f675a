//! The integrity check: every byte against its checksum, and the contents against the invariants.

use es2_catalog::{ColumnStatistics, Place};
use es2_types::key::Keys;
use es2_types::{Error, Result, err};

use crate::compaction::{chains, merge_chains};
use crate::context::Context;
use crate::deletions::read_dead;
use crate::follower::Follower;
use crate::indexing::check_unique;
use crate::members::{Member, homes};
use crate::segment::{Places, Times};
use crate::{Store, TableState};

impl Store {
    /// Reads every file from disk, past the caches, and returns all that is wrong.
    pub fn check(&self) -> Result<Vec<Error>> {
        let (snapshot, context) = (self.snapshot()?, &self.inner.context);
        // This reads the manifest and the log again, as the next process to open the database would.
        let reread = match self.is_node() {
            true => crate::manifest::read_latest(&*context.env.store).err(),
            false => Follower::default().catch_up(context).err(),
        };
        let mut problems: Vec<_> = reread.into_iter().chain(self.workload().err()).collect();
        for table in snapshot.state.tables.values() {
            let before = problems.len();
            for member in table.members.iter().chain(&table.history) {
                let mut digest = None;
                problems.extend(
                    (0..member.segment.files.len()).filter_map(|group| check_file(member, group, &mut digest).err()),
                );
            }
            if problems.len() == before {
                problems.extend(check_indexes(&self.inner.context, table));
            }
            problems.extend(table.dead_file.iter().filter_map(|file| read_dead(file).err()));
            problems.extend(table.deaths.iter().filter_map(|file| file.read().err()));
            if problems.len() == before {
                problems.extend(check_keys(table).err());
            }
        }
        problems.extend(snapshot.check_published());
        problems.dedup();
        Ok(problems)
    }
}

/// `digest` is of the keys and the pages of the segment's other files, if one was read.
fn check_file(member: &Member, group: usize, digest: &mut Option<u32>) -> Result<()> {
    let (segment, meta, def) = (&member.segment, &member.segment.meta, &member.segment.written);
    let file = segment.open_file(group, false)?;
    file.read_whole(|_| Ok(()))?;
    let require = |holds: bool, fault: &str| if holds { Ok(()) } else { Err(file.damaged(fault)) };
    let (directory, own) = (file.directory(), &def.groups.columns[group]);
    require(directory.page_starts.last() == Some(&meta.rows), "its row count is not the manifest's")?;
    require(member.dead.max().is_none_or(|last| last < meta.rows), "a dead position lies past its end")?;

    let (all, mut hasher): (Vec<_>, _) = ((0..own.len() + meta.times as usize).collect(), crc32fast::Hasher::new());
    let (mut statistics, mut previous) = (vec![ColumnStatistics::default(); own.len()], Vec::new());
    let (mut places, mut place) = (None, Place::new());
    for (number, row_group) in directory.groups.iter().enumerate() {
        let (rows, columns) = (&row_group.rows, file.read_range(row_group.rows.clone(), &all)?);
        statistics.iter_mut().zip(&columns).try_for_each(|(statistics, column)| statistics.update(column))?;
        let keys = Keys::from_columns(def.key.iter().map(|&key| &columns[segment.leaf(group, key)]))?;
        keys.iter().for_each(|key| hasher.update(key));
        hasher.update(&rows.end.to_le_bytes());
        if meta.times == Times::BeginAndEnd {
            continue;
        }
        let bloom = file.read_bloom(number)?;
        require(keys.iter().is_sorted_by(|a, b| a < b) && keys.get(0) > &previous[..], "its keys are out of order")?;
        require(keys.iter().all(|key| bloom.check(key)), "its bloom filter lacks a key")?;
        let mut pages = directory.page_of_row(rows.start)..=directory.page_of_row(rows.end - 1);
        let first_key = |page: usize| keys.get((directory.page_starts[page] - rows.start) as usize);
        require(pages.all(|page| directory.first_keys.get(page) == first_key(page)), "its directory has a wrong key")?;
        previous = keys.get(keys.len() - 1).to_vec();
        for (partitioner, key) in def.partitioner.iter().flat_map(|it| keys.iter().map(move |key| (it, key))) {
            partitioner.place_key(key, &mut place);
            Places::include(&mut places, &place);
        }
    }
    directory.page_starts.iter().for_each(|start| hasher.update(&start.to_le_bytes()));
    let found = hasher.finalize();
    require(*digest.get_or_insert(found) == found, "its rows are not those of the other column groups")?;
    require(places == meta.places, "its partitions are not the manifest's")?;
    require(
        directory.first_keys.get(0) == meta.min_key && previous == meta.max_key,
        "its key range is not the manifest's",
    )?;
    require(
        statistics.iter().zip(own).all(|(found, &own)| meta.statistics[own].covers(found)),
        "its statistics are wrong",
    )
}

fn check_indexes(context: &Context, table: &TableState) -> Vec<Error> {
    let (def, mut problems) = (&table.def, Vec::new());
    for (member, index) in table.members.iter().flat_map(|member| def.indexes.iter().map(move |index| (member, index)))
    {
        if member.live_rows() > 0 || member.index(index.id).is_some() {
            problems.extend(context.indexer.check(member, index).err());
        }
    }
    if problems.is_empty() {
        let unique = check_unique(context, def, &def.indexes, &table.members, &[]);
        problems.extend(unique.err().map(|error| {
            if error.kind() == es2_types::ErrorKind::Constraint { err!(Corrupt, "{error}") } else { error }
        }));
    }
    problems
}

/// No two segments of a run overlap, and no key is alive twice.
fn check_keys(table: &TableState) -> Result<()> {
    let def = &table.def;
    let mut by_run: Vec<_> = table.members.iter().map(|member| (member.run, &member.segment)).collect();
    by_run.sort_by_key(|(run, segment)| (*run, &segment.meta.min_key));
    if by_run.windows(2).any(|pair| pair[0].0 == pair[1].0 && pair[0].1.overlaps(pair[1].1)) {
        return Err(def.locate(err!(Corrupt, "two segments of one run overlap")));
    }
    // One partition at a time, so that the files that are open stay few.
    homes(def).try_for_each(|home| {
        let mixed = table
            .members
            .runs(None)
            .flatten()
            .filter(|it| home.is_some_and(|home| it.segment.partitions.contains(&home)));
        let members: Vec<_> = table.members.runs(home).flatten().cloned().collect();
        let mixed = mixed.filter(|_| !members.is_empty()).cloned().collect();
        let chains = chains([members, mixed].concat()).into_iter();
        merge_chains(def, chains, &def.key, Times::None, |_| Ok(())).map_err(|refusal| refusal.into_corruption(def))
    })
}
