//! The values behind a group's MIN and MAX: a B+-tree of each value with its count. Its root is in the group's row, and
//! each other node is a row of the view's workings. So the next least value is a few gets away.
//!
//! An inner entry has a bound and a child's id. The child has the values from that bound up to the next, and the first
//! child all below, whatever its bound says. Nodes split and vanish, and never merge.

use es2_types::Result;
use es2_types::tuple::{Decoder, put_bytes, put_varint};
use smallvec::SmallVec;

use crate::refresh::damaged;

/// The root is copied with every change of its group, and another node only with a change of its own.
const ROOT_ENTRIES: usize = 8;
const NODE_ENTRIES: usize = 32;
/// What the first half of a split gets. Values mostly rise.
const SPLIT_ENTRIES: usize = 24;
const MOST_HEIGHT: usize = 64;

/// A value, encoded as a key is.
pub(crate) type Encoded = SmallVec<[u8; 24]>;
/// With its count in a leaf, and with a child's id above.
type Entry = (Encoded, u64);

/// Where a tree's nodes are.
pub(crate) trait Nodes {
    fn read(&self, id: u64) -> Result<Vec<u8>>;
    /// `None` removes it. No node is read after it was written.
    fn write(&mut self, id: u64, node: Option<&[u8]>) -> Result<()>;
}

/// Gives distinct values in ascending order, each with the change of its count.
pub(crate) type Changes<'a> = &'a mut dyn FnMut() -> Result<Option<(Encoded, i64)>>;

#[derive(Clone, Default)]
pub(crate) struct Root {
    height: usize,
    last_id: u64,
    /// Empty if there is no value.
    pub least: Encoded,
    pub greatest: Encoded,
    entries: Vec<Entry>,
}

fn encode(entries: &[Entry], out: &mut Vec<u8>) {
    for (value, number) in entries {
        put_bytes(value, out);
        put_varint(*number, out);
    }
}

fn decode(bytes: &[u8]) -> Result<Vec<Entry>> {
    let (mut input, mut entries) = (Decoder(bytes), Vec::with_capacity(NODE_ENTRIES + 1));
    while !input.0.is_empty() {
        entries.push((Encoded::from_slice(input.bytes()?), input.varint()?));
    }
    if entries.is_empty() { Err(damaged()) } else { Ok(entries) }
}

impl Root {
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut input = Decoder(bytes);
        let (height, last_id) = (input.varint()?, input.varint()?);
        let (least, greatest) = (Encoded::from_slice(input.bytes()?), Encoded::from_slice(input.bytes()?));
        let entries = if height < MOST_HEIGHT { decode(input.0)? } else { return Err(damaged()) };
        Ok(Self { height, last_id, least, greatest, entries })
    }

    /// `None` if it has no value.
    pub fn encode(&self) -> Option<Vec<u8>> {
        let mut out = Vec::with_capacity(128);
        [self.height as u64, self.last_id].into_iter().for_each(|number| put_varint(number, &mut out));
        [&self.least, &self.greatest].into_iter().for_each(|value| put_bytes(value, &mut out));
        encode(&self.entries, &mut out);
        (!self.entries.is_empty()).then_some(out)
    }

    /// The tree after some changes. It reads and writes each node that they touch once, and holds one for each level.
    pub fn updated(self, changes: Changes<'_>, nodes: &mut dyn Nodes) -> Result<Self> {
        let Some(next) = changes()? else { return Ok(self) };
        let levels = (0..=self.height).map(|_| Level::default()).collect();
        let (last_id, next) = (self.last_id, Some(next));
        let mut update = Update { nodes, changes, next, levels, last_id, edges: [None, None], are_kept: [true; 2] };
        update.visit(self.entries, self.height, None)?;
        let mut height = self.height;
        while update.levels[height].entries.len() > ROOT_ENTRIES || update.levels.len() > height + 1 {
            update.close(height)?;
            height += 1;
        }
        let (least, greatest) = (update.edge(0, self.least)?, update.edge(1, self.greatest)?);
        let entries = std::mem::take(&mut update.levels[height].entries);
        Ok(Self { height, last_id: update.last_id, least, greatest, entries })
    }

    /// Gives `each` every value with its count, in order, and returns how many nodes there are besides the root.
    pub fn walk(&self, nodes: &dyn Nodes, each: &mut dyn FnMut(&[u8], u64) -> Result<()>) -> Result<u64> {
        walk(&self.entries, self.height, nodes, each)
    }
}

fn walk(
    entries: &[Entry],
    height: usize,
    nodes: &dyn Nodes,
    each: &mut dyn FnMut(&[u8], u64) -> Result<()>,
) -> Result<u64> {
    let below = |(value, number): &Entry| match height {
        0 => each(value, *number).map(|()| 0),
        _ => Ok(1 + walk(&decode(&nodes.read(*number)?)?, height - 1, nodes, each)?),
    };
    entries.iter().map(below).sum()
}

/// The node that is being made at one height.
#[derive(Default)]
struct Level {
    entries: Vec<Entry>,
    /// The one that it replaces: its entry in its parent, and its bytes.
    former: Option<(Entry, Vec<u8>)>,
}

/// The first or the last thing that the new tree has.
#[derive(Clone)]
enum Edge {
    Value(Encoded),
    /// A node that stays as it is, with its height.
    Node(u64, usize),
}

struct Update<'a, 'b> {
    nodes: &'a mut dyn Nodes,
    changes: Changes<'b>,
    next: Option<(Encoded, i64)>,
    levels: Vec<Level>,
    last_id: u64,
    edges: [Option<Edge>; 2],
    /// Whether the old tree's first and last leaves are untouched, as far as it has been walked.
    are_kept: [bool; 2],
}

impl Update<'_, '_> {
    fn take_if(&mut self, is_due: impl Fn(&[u8]) -> bool) -> Result<Option<(Encoded, i64)>> {
        let taken = self.next.take_if(|(value, _)| is_due(value));
        if taken.is_some() {
            self.next = (self.changes)()?;
        }
        Ok(taken)
    }

    /// Takes a node's entries, with all the changes below `end`.
    fn visit(&mut self, entries: Vec<Entry>, height: usize, end: Option<&[u8]>) -> Result<()> {
        if height == 0 {
            return self.visit_leaf(entries, end);
        }
        for (at, entry) in entries.iter().enumerate() {
            let end = entries.get(at + 1).map(|(bound, _)| &bound[..]).or(end);
            if self.next.as_ref().is_some_and(|(value, _)| end.is_none_or(|end| &value[..] < end)) {
                let bytes = self.nodes.read(entry.1)?;
                let children = decode(&bytes)?;
                self.levels[height - 1].former = Some((entry.clone(), bytes));
                self.visit(children, height - 1, end)?;
                self.close(height - 1)?;
            } else {
                self.note(Edge::Node(entry.1, height - 1));
                self.are_kept[1] = true;
                self.push(height, entry.clone())?;
            }
        }
        Ok(())
    }

    fn visit_leaf(&mut self, entries: Vec<Entry>, end: Option<&[u8]>) -> Result<()> {
        self.are_kept = [self.are_kept[0] && self.edges[0].is_some(), false];
        for (value, count) in entries {
            while let Some((new, count)) = self.take_if(|next| next < &value[..])? {
                self.push_value(new, count)?;
            }
            let change = self.take_if(|next| next == &value[..])?.map_or(0, |(_, change)| change);
            self.push_value(value, count as i64 + change)?;
        }
        while let Some((new, count)) = self.take_if(|next| end.is_none_or(|end| next < end))? {
            self.push_value(new, count)?;
        }
        Ok(())
    }

    fn note(&mut self, edge: Edge) {
        self.edges[0].get_or_insert_with(|| edge.clone());
        self.edges[1] = Some(edge);
    }

    fn push_value(&mut self, value: Encoded, count: i64) -> Result<()> {
        if count == 0 {
            return Ok(());
        }
        self.note(Edge::Value(Encoded::from_slice(&value)));
        self.push(0, (value, u64::try_from(count).map_err(|_| damaged())?))
    }

    fn push(&mut self, height: usize, entry: Entry) -> Result<()> {
        self.levels.extend((self.levels.len() == height).then(Level::default));
        self.levels[height].entries.push(entry);
        if self.levels[height].entries.len() > NODE_ENTRIES { self.emit(height, SPLIT_ENTRIES) } else { Ok(()) }
    }

    /// Makes a node of a level's first entries.
    fn emit(&mut self, height: usize, count: usize) -> Result<()> {
        let (level, mut bytes) = (&mut self.levels[height], Vec::with_capacity(512));
        encode(&level.entries[..count], &mut bytes);
        let (entry, former) = level.former.take().unwrap_or_else(|| {
            self.last_id += 1;
            ((level.entries[0].0.clone(), self.last_id), Vec::new())
        });
        level.entries.drain(..count);
        if bytes != former {
            self.nodes.write(entry.1, Some(&bytes))?;
        }
        self.push(height + 1, entry)
    }

    fn close(&mut self, height: usize) -> Result<()> {
        match self.levels[height].entries.len() {
            0 => self.levels[height].former.take().map_or(Ok(()), |((_, id), _)| self.nodes.write(id, None)),
            count => self.emit(height, count),
        }
    }

    /// The least value for side 0, and the greatest for side 1.
    fn edge(&self, side: usize, former: Encoded) -> Result<Encoded> {
        match self.edges[side].clone() {
            None => Ok(Encoded::new()),
            Some(Edge::Value(value)) => Ok(value),
            Some(_) if self.are_kept[side] => Ok(former),
            Some(Edge::Node(id, height)) => {
                let outermost = |(_, id): Entry, _| {
                    decode(&self.nodes.read(id)?).map(|mut entries| entries.swap_remove(side * (entries.len() - 1)))
                };
                Ok((0..=height).try_fold((former, id), outermost)?.0)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// As in a commit, what is written is not seen until later.
    #[derive(Default)]
    struct Memory {
        stored: BTreeMap<u64, Vec<u8>>,
        written: BTreeMap<u64, Option<Vec<u8>>>,
        reads: std::cell::Cell<usize>,
    }

    impl Nodes for Memory {
        fn read(&self, id: u64) -> Result<Vec<u8>> {
            assert!(!self.written.contains_key(&id));
            self.reads.set(self.reads.get() + 1);
            Ok(self.stored[&id].clone())
        }

        fn write(&mut self, id: u64, node: Option<&[u8]>) -> Result<()> {
            assert!(self.written.insert(id, node.map(Into::into)).is_none());
            Ok(())
        }
    }

    fn encoded(value: u32) -> Encoded {
        Encoded::from_slice(&value.to_be_bytes())
    }

    fn update(root: Root, changes: &BTreeMap<u32, i64>, nodes: &mut Memory) -> Root {
        let mut changes = changes.iter().map(|(&value, &count)| (encoded(value), count));
        let root = root.updated(&mut || Ok(changes.next()), nodes).unwrap();
        for (id, node) in std::mem::take(&mut nodes.written) {
            node.map(|node| nodes.stored.insert(id, node)).unwrap_or_else(|| nodes.stored.remove(&id));
        }
        root.encode().map_or_else(Root::default, |bytes| Root::decode(&bytes).unwrap())
    }

    #[test]
    fn a_tree_holds_what_a_map_holds() {
        for seed in 0..30 {
            let (mut random, mut model) = (fastrand::Rng::with_seed(seed), BTreeMap::<u32, i64>::new());
            let (mut root, mut nodes) = (Root::default(), Memory::default());
            for _ in 0..60 {
                let (start, length) = (random.u32(..3000).saturating_sub(500), 1 << random.u32(..13));
                let changes: BTreeMap<_, _> = match random.bool() {
                    true => (start..start + length).filter(|_| random.u8(..3) > 0).map(|value| (value, 2)).collect(),
                    false => model.range(start..start + length).map(|(&it, &count)| (it, -count.min(3))).collect(),
                };
                changes.iter().for_each(|(&value, count)| *model.entry(value).or_default() += count);
                model.retain(|_, count| *count != 0);
                root = update(root, &changes, &mut nodes);
                let mut found = Vec::new();
                let mut keep = |value: &[u8], count| {
                    found.push((Encoded::from_slice(value), count as i64));
                    Ok(())
                };
                assert_eq!(root.walk(&nodes, &mut keep).unwrap(), nodes.stored.len() as u64);
                assert_eq!(found, model.iter().map(|(&value, &count)| (encoded(value), count)).collect::<Vec<_>>());
                let ends = [found.first(), found.last()].map(|end| end.map(|it| it.0.clone()).unwrap_or_default());
                assert_eq!([root.least.clone(), root.greatest.clone()], ends, "seed {seed}");
            }
        }
    }

    #[test]
    fn taking_the_least_away_reads_a_few_nodes() {
        let mut nodes = Memory::default();
        let mut root = update(Root::default(), &(0..100_000).map(|value| (value, 1)).collect(), &mut nodes);
        for least in 0..1000 {
            nodes.reads.set(0);
            root = update(root, &[(least, -1)].into(), &mut nodes);
            assert_eq!(root.least, encoded(least + 1));
            assert!(nodes.reads.get() <= 6);
        }
    }
}
