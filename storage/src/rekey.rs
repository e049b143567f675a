//! Sorting a table by a new key while it is in use.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::Array;
use es2_catalog::TableDef;
use es2_types::key::{self, Keys};
use es2_types::{Error, Result, err};
use roaring::RoaringBitmap;

use crate::bulk::shared_keys;
use crate::deletions::Deaths;
use crate::files::FileId;
use crate::indexing::{build_indexes, check_unique};
use crate::members::{Member, NewRuns};
use crate::scan::SegmentRows;
use crate::{Refusal, ScanSpec, Sorter, Store, TableState, Timestamp};

/// A table's rows, sorted by a new key.
pub(crate) struct Rewrite<'a> {
    store: &'a Store,
    def: Arc<TableDef>,
    /// The segments whose live rows are in `outputs`, as they were when they were last looked at.
    inputs: BTreeMap<FileId, Member>,
    outputs: Vec<Member>,
}

impl<'a> Rewrite<'a> {
    pub fn new(store: &'a Store, def: &Arc<TableDef>) -> Self {
        Self { store, def: def.clone(), inputs: BTreeMap::new(), outputs: Vec::new() }
    }

    /// The table as it is from `timestamp` on.
    pub fn finish(self, timestamp: Timestamp, horizon: Timestamp) -> Result<TableState> {
        let (mut deaths, mut members) = (BTreeMap::new(), Vec::new());
        for mut output in self.outputs {
            let dead = Arc::unwrap_or_clone(std::mem::take(&mut output.dead));
            deaths.insert(output.segment.id(), Deaths::all_at(dead, Timestamp::default()));
            members.push(Member { oldest: timestamp, newest: timestamp, ..output });
        }
        TableState::new(self.def, timestamp).edited(&self.store.inner.context, members, &deaths, horizon)
    }

    /// Makes the outputs hold the live rows of `members`.
    pub fn catch_up(&mut self, members: &[Member]) -> Result<()> {
        let now: BTreeMap<_, _> = members.iter().map(|member| (member.segment.id(), member.under(&self.def))).collect();
        let before = std::mem::replace(&mut self.inputs, now.clone());
        for (id, input) in &before {
            // A segment is gone once all its rows are.
            let died = now.get(id).map_or_else(|| input.positions_except(&input.dead), |now| &*now.dead - &*input.dead);
            self.remove(input, &died)?;
        }
        let new = now.iter().filter(|(id, member)| !before.contains_key(id) && member.live_rows() > 0);
        self.add(new.map(|(_, member)| member)).map_err(|refusal| self.explain(refusal))
    }

    fn remove(&mut self, input: &Member, positions: &RoaringBitmap) -> Result<()> {
        let (mut rows, spec) =
            (SegmentRows::at(input, positions), ScanSpec { columns: self.def.key.clone(), predicate: None });
        while !positions.is_empty()
            && let Some(step) = rows.next(&[], &spec)?
        {
            let keys = Keys::from_columns(&step.columns)?;
            let mut keys: Vec<_> = keys.iter().collect();
            keys.sort_unstable();
            for Member { segment, dead, .. } in &mut self.outputs {
                let mut probe = segment.probe(0);
                for key in &keys {
                    Arc::make_mut(dead).extend(probe.position(key)?);
                }
            }
        }
        Ok(())
    }

    fn add<'m>(&mut self, inputs: impl Iterator<Item = &'m Member>) -> Result<(), Refusal> {
        let (store, def) = (self.store, &self.def);
        let mut sorter = Sorter::new(store, def, store.config().work_bytes.min(1 << 30) / 2);
        let spec = ScanSpec { columns: (0..def.types.len()).collect(), predicate: None };
        for input in inputs {
            let mut rows = SegmentRows::in_steps(&input.segment, input.dead.clone());
            while let Some(step) = rows.next(&[], &spec)? {
                store.inner.check_running()?;
                let has_null =
                    |&column: &usize| !def.stored.field(column).is_nullable() && step.columns[column].null_count() > 0;
                if let Some(column) = (0..step.columns.len()).find(has_null) {
                    return Err(def.locate(def.null_violation(column).context("a row has NULL")).into());
                }
                let keys = Keys::from_columns(def.key.iter().filter_map(|&column| step.columns.get(column)))?;
                keys.iter().try_for_each(key::check_size).map_err(|error| def.locate(error))?;
                sorter.push(step.columns, keys)?;
            }
        }
        sorter.end_stream()?;
        sorter.write_gathered()?;
        let added = store.sort(sorter.segments, &|_| store.inner.check_running())?;
        for (output, added) in self.outputs.iter().flat_map(|output| added.iter().map(move |added| (output, added))) {
            if let Some(position) = (shared_keys(&output.segment, added)? - &*output.dead).min() {
                return Err(Refusal::Exists { table: def.id, key: output.segment.key_at(position)? });
            }
        }
        let context = &store.inner.context;
        let mut added = NewRuns::default().place(context, added, Default::default());
        build_indexes(context, &mut added, context.config.threads)?;
        check_unique(context, def, &def.indexes, &added, &self.outputs)?;
        self.outputs.append(&mut added);
        Ok(())
    }

    fn explain(&self, refusal: Refusal) -> Error {
        let key = match refusal {
            Refusal::Failed(error) => return error,
            Refusal::Duplicate { key, .. } | Refusal::Exists { key, .. } => key,
        };
        self.def.locate(err!(
            Constraint as Unique,
            "two rows have {}, so that cannot be the key",
            self.def.describe_encoded(&self.def.key, &key)
        ))
    }
}
