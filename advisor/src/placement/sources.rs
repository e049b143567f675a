//! A trace from a cluster's record, from another database's, or from a file.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use es2_cluster::{ClusterStatus, NodeState};
use es2_storage::SampledTransaction;
use es2_types::{Result, err, excerpt};

use super::{Trace, Unit};
use crate::Script;

const MOST_NODES: usize = 1024;

fn name((table, partition): &(String, u32)) -> String {
    format!("{table}/{partition}")
}

impl Trace {
    /// `unit` makes each unit, from its key and its position among how many.
    fn of<K: Ord + Clone>(
        nodes: Vec<u32>,
        sets: Vec<(BTreeSet<K>, i64)>,
        unit: impl Fn(&K, usize, usize) -> Unit,
    ) -> Self {
        let keys: BTreeSet<_> = sets.iter().flat_map(|set| &set.0).collect();
        let numbers: BTreeMap<_, _> = keys.iter().copied().zip(0..).collect();
        let transactions = sets
            .iter()
            .filter(|set| !set.0.is_empty())
            .map(|(set, weight)| (set.iter().map(|key| numbers[key]).collect(), *weight));
        let units = keys.iter().enumerate().map(|(at, key)| unit(key, at, keys.len())).collect();
        Self { nodes, units, transactions: transactions.collect() }
    }

    /// With the partitions now in ranges of equal length, in their order.
    fn in_ranges<K: Ord + Clone>(
        nodes: usize,
        sets: Vec<(BTreeSet<K>, i64)>,
        name: impl Fn(&K) -> String,
    ) -> Result<Self> {
        if !(1..=MOST_NODES).contains(&nodes) {
            return Err(err!(InvalidInput, "a placement is for 1 to {MOST_NODES} nodes, not {nodes}"));
        }
        let unit =
            |key: &K, at, count| Unit { virtual_node: None, partitions: vec![name(key)], node: at * nodes / count };
        Ok(Self::of((1..=nodes as u32).collect(), sets, unit))
    }

    /// For the nodes that a cluster has. It fails unless all are up and have what they should.
    pub fn of_cluster(status: &ClusterStatus, transactions: &[SampledTransaction]) -> Result<Self> {
        if let Some(node) = status.nodes.iter().find(|node| node.state != NodeState::Up) {
            return Err(err!(
                Unavailable,
                "node {} is {}; placement waits until all nodes are up, or drained",
                node.id,
                node.state
            ));
        }
        let nodes: Vec<_> = status.nodes.iter().map(|node| node.id).collect();
        let partitions: HashMap<_, _> = status.partitions.iter().map(|it| ((&*it.table, it.partition), it)).collect();
        let mut units = BTreeMap::<_, (_, BTreeSet<_>)>::new();
        let mut set = |transaction: &SampledTransaction| {
            let known = transaction.partitions.iter().filter_map(|it| Some((it, partitions.get(&(&*it.0, it.1))?)));
            let virtual_nodes = known.filter_map(|(partition, status)| {
                let node = nodes.iter().position(|&node| Some(node) == status.primary)?;
                units.entry(status.virtual_node).or_insert((node, BTreeSet::new())).1.insert(partition.clone());
                Some(status.virtual_node)
            });
            (virtual_nodes.collect(), transaction.weight.into())
        };
        let sets = transactions.iter().map(&mut set).collect();
        let unit = |at: &u32, _, _| Unit {
            virtual_node: Some(*at),
            partitions: units[at].1.iter().map(name).collect(),
            node: units[at].0,
        };
        Ok(Self::of(nodes, sets, unit))
    }

    /// For a database that is not yet a cluster.
    pub fn of_record(transactions: &[SampledTransaction], nodes: usize) -> Result<Self> {
        let sets = transactions.iter().map(|it| (it.partitions.iter().cloned().collect(), it.weight.into()));
        Self::in_ranges(nodes, sets.collect(), name)
    }

    /// From a line for each transaction, with the names of its partitions. Numbers come first, in their order.
    pub fn of_script(script: &Script, nodes: usize) -> Result<Self> {
        let mut sets = Vec::new();
        for (number, line) in (1..).zip(script.text.lines()).filter(|(_, line)| !line.trim_start().starts_with('#')) {
            let names =
                line.split(|c: char| c.is_whitespace() || matches!(c, ',' | ';')).map(|name| name.trim_matches('"'));
            let key = |name: &str| match name.contains(['"', '[', ']', '{', '}']) {
                true => {
                    Err(script.locate(err!(InvalidInput, "line {number}: {} is no partition's name", excerpt(name))))
                }
                false => Ok(name.parse::<i128>().map_err(|_| name.to_owned())),
            };
            sets.push((names.filter(|name| !name.is_empty()).map(key).collect::<Result<BTreeSet<_>>>()?, 1));
        }
        Self::in_ranges(nodes, sets, |key| key.clone().map_or_else(|name| name, |number| number.to_string()))
    }
}
