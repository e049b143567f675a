//! A trace as a hypergraph, and coarser ones in which units that go together are one.

use std::collections::BTreeMap;

use fastrand::Rng;

/// A transaction of more units tells little of which two belong together.
const MOST_RATED: usize = 16;

/// Units with their loads, and the sets of two or more that transactions touch.
pub(super) struct Graph {
    pub loads: Vec<i64>,
    pub edges: Vec<(Box<[u32]>, i64)>,
    /// For each unit, its edges.
    pub incident: Vec<Vec<u32>>,
}

impl Graph {
    pub fn new(loads: Vec<i64>, sets: impl Iterator<Item = (Vec<u32>, i64)>) -> Self {
        let (mut merged, mut incident) = (BTreeMap::<Box<[u32]>, i64>::new(), vec![Vec::new(); loads.len()]);
        for (mut units, weight) in sets {
            units.sort_unstable();
            units.dedup();
            (units.len() > 1).then(|| *merged.entry(units.into()).or_default() += weight);
        }
        for (edge, units) in merged.keys().enumerate() {
            units.iter().for_each(|&unit| incident[unit as usize].push(edge as u32));
        }
        Self { loads, edges: merged.into_iter().collect(), incident }
    }

    pub fn edges_of(&self, unit: usize) -> impl Iterator<Item = &(Box<[u32]>, i64)> {
        self.incident[unit].iter().map(|&edge| &self.edges[edge as usize])
    }

    /// The units that share transactions with one, each as often as it does, and with how strongly.
    pub fn neighbours(&self, unit: usize) -> impl Iterator<Item = (usize, f64)> {
        self.edges_of(unit).filter(|edge| edge.0.len() <= MOST_RATED).flat_map(move |(units, weight)| {
            let strength = *weight as f64 / (units.len() - 1) as f64;
            units.iter().map(move |&other| (other as usize, strength)).filter(move |other| other.0 != unit)
        })
    }

    /// Each unit joins the group that it shares most with for that one's load, unless the two would be too heavy.
    /// Gives the graph of the groups, and each unit's.
    pub fn coarsen(&self, most_load: i64, random: &mut Rng) -> (Self, Vec<usize>) {
        let count = self.loads.len();
        let (mut order, mut leaders, mut loads) =
            (Vec::from_iter(0..count), Vec::from_iter(0..count), self.loads.clone());
        let (mut is_grouped, mut shared, mut met) = (vec![false; count], vec![0.0; count], Vec::new());
        random.shuffle(&mut order);
        for unit in order {
            if is_grouped[unit] {
                continue;
            }
            for (other, strength) in self.neighbours(unit) {
                met.extend((shared[leaders[other]] == 0.0).then_some(leaders[other]));
                shared[leaders[other]] += strength;
            }
            let strongest = met.iter().map(|&leader| shared[leader]).fold(0.0, f64::max);
            let fits = |&leader: &usize| loads[leader] + loads[unit] <= most_load && 4.0 * shared[leader] >= strongest;
            let rating = |leader: usize| shared[leader] / loads[leader].max(1) as f64;
            if let Some(leader) = met.iter().copied().filter(fits).max_by(|&a, &b| rating(a).total_cmp(&rating(b))) {
                (leaders[unit], is_grouped[unit], is_grouped[leader]) = (leader, true, true);
                loads[leader] += loads[unit];
            }
            met.drain(..).for_each(|leader| shared[leader] = 0.0);
        }
        let (mut numbers, mut own_loads) = (vec![0; count], Vec::new());
        for leader in (0..count).filter(|&unit| leaders[unit] == unit) {
            numbers[leader] = own_loads.len();
            own_loads.push(loads[leader]);
        }
        let groups: Vec<_> = leaders.iter().map(|&leader| numbers[leader]).collect();
        let sets = self
            .edges
            .iter()
            .map(|(units, weight)| (units.iter().map(|&it| groups[it as usize] as u32).collect(), *weight));
        (Self::new(own_loads, sets), groups)
    }
}
