//! Which node each partition should be on, so that few transactions are distributed and the loads are even.
//!
//! What moves is a *unit*: in a cluster a virtual node, and else a partition. Its load is the transactions that touch it.

mod graph;
mod search;
mod sources;
#[cfg(test)]
mod tests;

use es2_types::{Result, err};
use serde::Serialize;

use graph::Graph;

/// Fewer sampled transactions, or fewer for each unit, tell nothing.
const LEAST_TRANSACTIONS: usize = 100;
const LEAST_FOR_EACH: usize = 4;
/// A move is worth making if it makes this share of all transactions local, and this share of the distributed ones;
/// or else if it takes this share of the mean load off a node that has too much.
const LEAST_GAIN: f64 = 0.01;
const LEAST_SHARE: f64 = 0.1;
const LEAST_RELIEF: f64 = 0.1;
/// The tolerances that are tried if the usual one is not met.
const LOOSER: [f64; 2] = [0.3, 0.6];

/// What moves as one.
pub struct Unit {
    /// Its number in a cluster.
    virtual_node: Option<u32>,
    /// Those of its partitions that the trace has.
    partitions: Vec<String>,
    /// Its position among the nodes.
    node: usize,
}

/// Units, where they are, and the transactions that have touched them.
pub struct Trace {
    /// Their numbers.
    nodes: Vec<u32>,
    units: Vec<Unit>,
    /// Each with its weight.
    transactions: Vec<(Vec<u32>, i64)>,
}

/// How good a placement is.
#[derive(Clone, Debug, Serialize)]
pub struct Measure {
    /// 1 - distributed transactions / all transactions.
    pub efficiency: f64,
    /// How far the load of any node is from the mean, as a share of that.
    pub imbalance: f64,
    /// The load of each node, as a share of the mean.
    pub loads: Vec<f64>,
}

/// Where a unit is and should be.
#[derive(Debug, Serialize)]
pub struct Seat {
    /// Its number in a cluster.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub virtual_node: Option<u32>,
    /// Its partitions.
    pub partitions: Vec<String>,
    /// The node that has it.
    pub from: u32,
    /// The one that should.
    pub to: u32,
}

/// A placement, beside the present one.
#[derive(Debug, Serialize)]
pub struct Advice {
    /// How many were sampled.
    pub transactions: usize,
    /// The nodes, in the order of the loads.
    pub nodes: Vec<u32>,
    /// The present placement.
    pub before: Measure,
    /// This one.
    pub after: Measure,
    /// The efficiency of a placement that is learned from two thirds of the sample, on the last third.
    pub expected_efficiency: f64,
    /// Whether the gain on that third is worth moving for.
    pub is_worthwhile: bool,
    /// How many partitions move.
    pub moved: usize,
    /// Every unit that was touched.
    pub placement: Vec<Seat>,
}

impl Measure {
    /// What another placement takes off the busiest node, if a distributed transaction is twice the work.
    fn relief(&self, other: &Self) -> f64 {
        (self.most_work() - other.most_work()) / (2.0 - self.efficiency)
    }

    fn most_work(&self) -> f64 {
        self.loads.iter().copied().fold(0.0, f64::max) * (2.0 - self.efficiency)
    }

    /// Whether every node's load is within a tenth of the mean, to the thousandth.
    pub fn is_balanced(&self) -> bool {
        self.imbalance < search::TOLERANCE + 0.0005
    }
}

impl Advice {
    /// What a cluster is to be told.
    pub fn pins(&self) -> Vec<(u32, Option<u32>)> {
        self.placement.iter().filter_map(|seat| Some((seat.virtual_node?, Some(seat.to)))).collect()
    }
}

type Transaction = (Vec<u32>, i64);

impl Trace {
    fn graph<'a>(&self, transactions: impl Iterator<Item = &'a Transaction> + Clone) -> Graph {
        let mut loads = vec![0; self.units.len()];
        transactions.clone().for_each(|(units, weight)| units.iter().for_each(|&unit| loads[unit as usize] += weight));
        Graph::new(loads, transactions.cloned())
    }

    fn measure<'a>(&self, transactions: impl Iterator<Item = &'a Transaction>, nodes: &[usize]) -> Measure {
        let (mut loads, mut all, mut local) = (vec![0.0; self.nodes.len()], 0.0, 0.0);
        for (units, weight) in transactions {
            let (weight, mut own) = (*weight as f64, units.iter().map(|&unit| nodes[unit as usize]));
            own.clone().for_each(|node| loads[node] += weight);
            all += weight;
            local += if own.next().is_none_or(|first| own.all(|node| node == first)) { weight } else { 0.0 };
        }
        let mean = loads.iter().sum::<f64>() / loads.len() as f64;
        loads.iter_mut().for_each(|load| *load /= mean);
        Measure {
            efficiency: local / all,
            imbalance: loads.iter().map(|load| (load - 1.0).abs()).fold(0.0, f64::max),
            loads,
        }
    }

    /// Where balance is out of reach, coming near it may part what belongs together, and so add to every node's work.
    fn learn<'a>(
        &self,
        sample: impl Iterator<Item = &'a Transaction> + Clone,
        present: &[usize],
        seed: u64,
    ) -> Vec<usize> {
        let graph = self.graph(sample.clone());
        let within = |tolerance| {
            let nodes = search::search(&graph, (self.nodes.len(), tolerance), present, seed);
            (self.measure(sample.clone(), &nodes), nodes)
        };
        let even = within(search::TOLERANCE);
        // Four standard errors of a load. A small sample is uneven by chance, which is no reason to part anything either.
        let chance = 4.0 * ((self.nodes.len() - 1) as f64 / sample.clone().count() as f64).sqrt();
        let looser = if even.0.is_balanced() { vec![chance.min(LOOSER[1])] } else { LOOSER.into() };
        looser
            .into_iter()
            .filter(|&it| it > search::TOLERANCE)
            .map(within)
            .fold(even, |best, next| if best.0.relief(&next.0) >= LEAST_RELIEF { next } else { best })
            .1
    }

    /// A search finds gains in any sample, also in one of chance. These are on transactions that it has not seen.
    fn validate(&self, present: &[usize], seed: u64) -> (Measure, Measure) {
        let part = |is_held_out| {
            self.transactions.iter().enumerate().filter(move |it| (it.0 % 3 == 2) == is_held_out).map(|it| it.1)
        };
        let learned = self.learn(part(false), present, seed);
        (self.measure(part(true), present), self.measure(part(true), &learned))
    }

    /// The same seed gives the same advice.
    pub fn advise(&self, seed: u64) -> Result<Advice> {
        let (count, wanted) = (self.transactions.len(), LEAST_TRANSACTIONS.max(LEAST_FOR_EACH * self.units.len()));
        if count < wanted {
            let units = self.units.len();
            return Err(err!(
                InvalidInput,
                "too little has been recorded: {count} transactions on {units} partitions, and advice takes {wanted}"
            ));
        }
        let (present, all) = (Vec::from_iter(self.units.iter().map(|unit| unit.node)), || self.transactions.iter());
        let (old, new) = self.validate(&present, seed);
        let learned = self.learn(all(), &present, seed);
        let (before, after) = (self.measure(all(), &present), self.measure(all(), &learned));
        // Unequal weights tell as much as fewer equal ones.
        let [sum, squares] = [1, 2].map(|power| all().map(|it| (it.1 as f64).powi(power)).sum::<f64>());
        let unseen = sum * sum / squares / 3.0;
        // Two standard errors of a difference of shares.
        let chance = 2.0 * (2.0 * old.efficiency * (1.0 - old.efficiency) / unseen).sqrt();
        let (gain, relief) = (new.efficiency - old.efficiency, old.relief(&new).min(before.relief(&after)));
        let is_better = gain >= LEAST_GAIN.max(LEAST_SHARE * (1.0 - old.efficiency)).max(chance)
            && after.efficiency > before.efficiency;
        let seat = |(unit, &node): (&Unit, &usize)| Seat {
            virtual_node: unit.virtual_node,
            partitions: unit.partitions.clone(),
            from: self.nodes[unit.node],
            to: self.nodes[node],
        };
        let placement: Vec<_> = self.units.iter().zip(&learned).map(seat).collect();
        Ok(Advice {
            transactions: count,
            nodes: self.nodes.clone(),
            expected_efficiency: new.efficiency,
            is_worthwhile: is_better || relief >= LEAST_RELIEF.max(2.0 * (self.nodes.len() as f64 / unseen).sqrt()),
            moved: placement.iter().filter(|seat| seat.from != seat.to).map(|seat| seat.partitions.len()).sum(),
            before,
            after,
            placement,
        })
    }
}
