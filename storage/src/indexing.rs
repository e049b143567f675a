//! Giving segments their index files. Every segment with a live row has one for each index of its table, from before
//! the manifest that first names either, so no index is ever seen in part.

use std::collections::BTreeMap;
use std::sync::Arc;

use es2_catalog::{IndexDef, TableDef};
use es2_types::Result;
use parking_lot::Mutex;

use crate::context::Context;
use crate::files::FileId;
use crate::{BlockWriter, Config, Member};

/// Knows what is in index files.
pub trait Indexer: Send + Sync {
    /// Writes the blocks of an index of all a segment's rows, holding about `memory_bytes`, and returns its root.
    fn build(
        &self,
        member: &Member,
        index: &IndexDef,
        config: &Config,
        memory_bytes: usize,
        out: &mut BlockWriter,
    ) -> Result<Vec<u8>>;
    /// Compares a segment's file of an index with its rows, in both directions.
    fn check(&self, member: &Member, index: &IndexDef) -> Result<()>;
    /// An encoded value without NULL that a live row of `new` shares with another live row of either.
    fn find_duplicate(&self, index: &Arc<IndexDef>, new: &[Member], old: &[Member]) -> Result<Option<Vec<u8>>>;
}

/// Builds the files that `members` lack under their definition, in up to `threads`.
pub(crate) fn build_indexes(context: &Arc<Context>, members: &mut [Member], threads: usize) -> Result<()> {
    let lacks = |member: &Member| member.live_rows() > 0 && member.indexes.len() < member.segment.def.indexes.len();
    let lacking: Vec<_> = members.iter_mut().filter(|member| lacks(member)).collect();
    let threads = threads.min(lacking.len()).min(context.config.work_bytes >> 23).max(1);
    let (left, memory_bytes) = (Mutex::new(lacking), context.config.work_bytes / 2 / threads);
    let work = || {
        let next = || left.lock().pop();
        std::iter::from_fn(next)
            .try_for_each(|member| build(context, member, memory_bytes))
            .inspect_err(|_| left.lock().clear())
    };
    std::thread::scope(|scope| {
        // If a thread cannot be started, the others do its share.
        let spawn = |_| std::thread::Builder::new().name("es2-index".into()).spawn_scoped(scope, work).ok();
        let others: Vec<_> = (1..threads).filter_map(spawn).collect();
        let own = work();
        others
            .into_iter()
            .try_for_each(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .and(own)
    })
}

fn build(context: &Arc<Context>, member: &mut Member, memory_bytes: usize) -> Result<()> {
    let def = member.segment.def.clone();
    for index in &def.indexes {
        if member.index(index.id).is_none() {
            let mut out = BlockWriter::create(context, def.id)?;
            let root = context.indexer.build(member, index, &context.config, memory_bytes, &mut out)?;
            member.indexes.push(Arc::new(out.finish(index.id, &root)?));
        }
    }
    Ok(())
}

/// Fails if a live row of `new` has the value of another in one of `indexes` that is unique.
pub(crate) fn check_unique<'a>(
    context: &Context,
    def: &TableDef,
    indexes: impl IntoIterator<Item = &'a Arc<IndexDef>>,
    new: &[Member],
    old: &[Member],
) -> Result<()> {
    indexes.into_iter().filter(|index| index.is_unique && !new.is_empty()).try_for_each(|index| {
        context.indexer.find_duplicate(index, new, old)?.map_or(Ok(()), |value| Err(index.duplicate(def, &value)))
    })
}

/// The files of new indexes for the segments of a table that is in use.
pub(crate) struct Backfill {
    def: Arc<TableDef>,
    new_indexes: Vec<Arc<IndexDef>>,
    /// The segments as they were when they were last looked at, with all their files.
    pub members: BTreeMap<FileId, Member>,
}

impl Backfill {
    /// `None` if `next` has no index that `def` lacks.
    pub fn new(def: &TableDef, next: &Arc<TableDef>) -> Option<Self> {
        let is_new = |index: &&Arc<IndexDef>| def.indexes.iter().all(|old| old.id != index.id);
        let new_indexes: Vec<_> = next.indexes.iter().filter(is_new).cloned().collect();
        (!new_indexes.is_empty()).then(|| Self { def: next.clone(), new_indexes, members: BTreeMap::new() })
    }

    /// Makes its members those given, and builds what the new ones among them lack.
    pub fn catch_up(&mut self, context: &Arc<Context>, members: &[Member]) -> Result<()> {
        let (mut new, mut old) = (Vec::new(), Vec::new());
        for member in members.iter().map(|member| member.under(&self.def)) {
            match self.members.remove(&member.segment.id()) {
                Some(seen) => old.push(Member { indexes: seen.indexes, ..member }),
                None => new.push(member),
            }
        }
        build_indexes(context, &mut new, context.config.threads)?;
        check_unique(context, &self.def, &self.new_indexes, &new, &old)?;
        self.members = old.into_iter().chain(new).map(|member| (member.segment.id(), member)).collect();
        Ok(())
    }
}
