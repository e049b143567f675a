//! The search of Ahirrao and Ingle (2015): mutate some placements, rank all by load deviation and by association, and
//! keep the five with the best sum of ranks.
//!
//! Two things are added so that it scales. It starts on a coarse graph from a greedy placement, and goes on with each
//! finer one. And a mutation is followed by the moves around it that pay. Work is counted and not timed, so a seed
//! gives the same placement on any machine.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::graph::Graph;

/// A node's load may be this far from the mean before that counts as deviation.
pub(super) const TOLERANCE: f64 = 0.1;
const SURVIVORS: usize = 5;
/// It ends after so many generations without a better placement, or when it has looked at so many edges.
const PATIENCE: usize = 12;
const WORK: u64 = 160_000_000;
const STARTS: usize = 6;
/// Of the units, that a repair of the balance chooses from.
const CHOICES: usize = 24;

/// Deviation beyond the tolerance, and then distributed transactions. Less is better.
type Score = (i64, i64);

#[derive(Clone)]
struct Candidate {
    nodes: Vec<usize>,
    loads: Vec<i64>,
    score: Score,
}

struct Search {
    random: Rng,
    /// The least and the most load that a node should have.
    band: (i64, i64),
    /// For each node, the weight of the transactions that would be local with the last unit there.
    pulls: Vec<i64>,
    /// The moves of the present mutation, each with where its unit was.
    moves: Vec<(usize, usize)>,
    work: u64,
}

impl Search {
    fn excess(&self, load: i64) -> i64 {
        (self.band.0 - load).max(load - self.band.1).max(0)
    }

    fn candidate(&self, graph: &Graph, nodes: Vec<usize>) -> Candidate {
        let mut loads = vec![0; self.pulls.len()];
        nodes.iter().zip(&graph.loads).for_each(|(&node, load)| loads[node] += load);
        let is_distributed = |units: &[u32]| units.iter().any(|&unit| nodes[unit as usize] != nodes[units[0] as usize]);
        let distributed = graph.edges.iter().filter(|edge| is_distributed(&edge.0)).map(|edge| edge.1).sum();
        Candidate { score: (loads.iter().map(|&load| self.excess(load)).sum(), distributed), nodes, loads }
    }

    fn weigh(&mut self, graph: &Graph, candidate: &Candidate, unit: usize) {
        self.pulls.fill(0);
        self.work += 4 + self.pulls.len() as u64 / 4 + graph.incident[unit].len() as u64;
        for (units, weight) in graph.edges_of(unit) {
            let mut others =
                units.iter().filter(|&&other| other as usize != unit).map(|&it| candidate.nodes[it as usize]);
            if let Some(node) = others.next().filter(|&first| others.all(|node| node == first)) {
                self.pulls[node] += weight;
            }
        }
    }

    /// With the unit that was weighed last on another node.
    fn score_with(&self, graph: &Graph, candidate: &Candidate, unit: usize, to: usize) -> Score {
        let (from, load, loads) = (candidate.nodes[unit], graph.loads[unit], &candidate.loads);
        let before = self.excess(loads[from]) + self.excess(loads[to]);
        let after = self.excess(loads[from] - load) + self.excess(loads[to] + load);
        (candidate.score.0 + after - before, candidate.score.1 + self.pulls[from] - self.pulls[to])
    }

    /// The other nodes for a unit, with what each would score.
    fn options(&mut self, graph: &Graph, candidate: &Candidate, unit: usize) -> impl Iterator<Item = (Score, usize)> {
        self.weigh(graph, candidate, unit);
        let (own, nodes) = (&*self, (0..self.pulls.len()).filter(move |&node| node != candidate.nodes[unit]));
        nodes.map(move |to| (own.score_with(graph, candidate, unit, to), to))
    }

    fn shift(&mut self, graph: &Graph, candidate: &mut Candidate, unit: usize, (score, to): (Score, usize)) {
        let from = std::mem::replace(&mut candidate.nodes[unit], to);
        candidate.loads[from] -= graph.loads[unit];
        candidate.loads[to] += graph.loads[unit];
        candidate.score = score;
        self.moves.push((unit, from));
    }

    fn force(&mut self, graph: &Graph, candidate: &mut Candidate, unit: usize, to: usize) {
        let option = self.options(graph, candidate, unit).find(|option| option.1 == to);
        option.into_iter().for_each(|option| self.shift(graph, candidate, unit, option));
    }

    fn has_moved(&self, unit: usize) -> bool {
        self.moves.iter().any(|own| own.0 == unit)
    }

    /// Makes the moves that lessen the deviation at the least cost for each step, of some units that have not moved.
    fn rebalance(&mut self, graph: &Graph, candidate: &mut Candidate, goal: i64, choices: usize) {
        let count = graph.loads.len();
        while candidate.score.0 > goal {
            let (start, now, mut best) = (self.random.usize(..count), candidate.score, None::<(f64, usize, _)>);
            let is_uneven = |load: i64| load > (self.band.0 + self.band.1) / 2;
            let has_full = candidate.loads.iter().any(|&load| load > self.band.1);
            let gives = |&unit: &usize| {
                let load = candidate.loads[candidate.nodes[unit]];
                (count <= choices || if has_full { load > self.band.1 } else { is_uneven(load) })
                    && (choices > CHOICES || !self.has_moved(unit))
            };
            for unit in Vec::from_iter((start..count).chain(0..start).filter(gives).take(choices)) {
                for (score, to) in self.options(graph, candidate, unit).filter(|option| option.0.0 < now.0) {
                    let cost = (score.1 - now.1) as f64 / (now.0 - score.0) as f64 + score.0 as f64 * 1e-12;
                    best = best.filter(|best| best.0 <= cost).or(Some((cost, unit, (score, to))));
                }
            }
            let Some((_, unit, option)) = best else { return };
            self.shift(graph, candidate, unit, option);
        }
    }

    /// Makes the best move of each of some units, if it pays. Tells whether any did.
    fn improve(&mut self, graph: &Graph, candidate: &mut Candidate, units: &[usize], is_level_fine: bool) -> bool {
        let before = candidate.score;
        for &unit in units {
            let loads = candidate.loads.clone();
            let best = self.options(graph, candidate, unit).min_by_key(|&(score, to)| (score, loads[to]));
            // A move that only evens the loads makes room for others.
            let evens = |to: usize| is_level_fine && loads[to] + graph.loads[unit] < loads[candidate.nodes[unit]];
            if let Some(option) =
                best.filter(|&(score, to)| score < candidate.score || score == candidate.score && evens(to))
            {
                self.shift(graph, candidate, unit, option);
            }
        }
        candidate.score < before
    }

    fn descend(&mut self, graph: &Graph, nodes: Vec<usize>) -> Candidate {
        let (mut candidate, mut order) = (self.candidate(graph, nodes), Vec::from_iter(0..graph.loads.len()));
        self.rebalance(graph, &mut candidate, 0, 8 * CHOICES);
        self.random.shuffle(&mut order);
        let _ = (0..PATIENCE).all(|_| self.improve(graph, &mut candidate, &order, true));
        candidate
    }

    fn some_neighbour(&mut self, graph: &Graph, unit: usize) -> Option<usize> {
        let edge = *self.random.choice(&graph.incident[unit])?;
        self.random.choice(&graph.edges[edge as usize].0[..]).map(|&other| other as usize)
    }

    /// Moves a unit, often with some of its neighbours or in exchange for another, and mends what that has upset.
    fn mutate(&mut self, graph: &Graph, candidate: &mut Candidate) {
        let (count, goal) = (graph.loads.len(), candidate.score.0);
        self.moves.clear();
        let unit = self.random.usize(..count);
        let (from, beside) = (candidate.nodes[unit], self.some_neighbour(graph, unit).map(|it| candidate.nodes[it]));
        let elsewhere = (from + self.random.usize(1..self.pulls.len())) % self.pulls.len();
        // Among many units, a node that has none of its neighbours is not worth a try.
        let Some(to) = beside
            .filter(|&to| to != from)
            .or((count <= 4 * CHOICES || self.random.u8(..16) == 0).then_some(elsewhere))
        else {
            self.work += 4;
            return;
        };
        self.force(graph, candidate, unit, to);
        while self.random.u8(..3) == 0 {
            let other =
                if self.random.bool() { self.some_neighbour(graph, unit) } else { Some(self.random.usize(..count)) };
            if let Some(other) = other.filter(|&other| !self.has_moved(other)) {
                self.force(graph, candidate, other, if candidate.nodes[other] == to { from } else { to });
            }
        }
        self.rebalance(graph, candidate, goal, CHOICES);
        let mut next = 0;
        while let Some(&(moved, _)) = self.moves.get(next).filter(|_| next < CHOICES) {
            let mut around: Vec<_> = graph.neighbours(moved).map(|other| other.0).take(8 * CHOICES).collect();
            self.random.shuffle(&mut around);
            around.truncate(CHOICES);
            around.sort_unstable();
            around.dedup();
            around.retain(|&other| !self.has_moved(other));
            self.improve(graph, candidate, &around, false);
            next += 1;
        }
    }

    /// A parent after some mutations, of which those that made it worse are taken back; in a small graph not the first.
    fn child(&mut self, graph: &Graph, parent: &Candidate) -> Candidate {
        let (mut child, count) = (parent.clone(), graph.loads.len());
        for number in 0..8.max(count / 8) {
            let before = child.score;
            self.mutate(graph, &mut child);
            if child.score > before && (number > 0 || count > 4 * CHOICES) {
                for (unit, from) in std::mem::take(&mut self.moves).into_iter().rev() {
                    self.shift(graph, &mut child, unit, (before, from));
                }
            }
        }
        child
    }

    fn evolve(&mut self, graph: &Graph, nodes: Vec<usize>, work: u64) -> Candidate {
        let (end, mut best) = (self.work + work, self.descend(graph, nodes));
        let (mut population, mut idle) = (vec![best.clone()], 0);
        while idle < PATIENCE && self.work < end && best.score > (0, 0) {
            // What a large graph gains in one place it keeps, whatever else changes, so there one line does best.
            let survivors = if graph.loads.len() > 4 * CHOICES { 1 } else { SURVIVORS };
            let children: Vec<_> =
                population.iter().cycle().take(2 * survivors - 1).map(|it| self.child(graph, it)).collect();
            let all: Vec<_> = children.into_iter().chain(population).collect();
            let rank = |of: &Candidate| {
                all.iter()
                    .map(|it| usize::from(it.score.0 < of.score.0) + usize::from(it.score.1 < of.score.1))
                    .sum::<usize>()
            };
            let mut ranked: Vec<_> = all.iter().collect();
            ranked.sort_by_key(|candidate| (rank(candidate), candidate.score));
            ranked.dedup_by(|a, b| a.nodes == b.nodes);
            population = ranked.into_iter().take(survivors).cloned().collect();
            idle += 1;
            if let Some(better) = all.into_iter().filter(|it| it.score < best.score).min_by_key(|it| it.score) {
                (best, idle) = (better, 0);
            }
        }
        best
    }

    /// The heaviest first, each with those that it shares most with while there is room, and else on the emptiest node.
    fn pack(&mut self, graph: &Graph) -> Vec<usize> {
        let (mut order, mut loads) = (Vec::from_iter(0..graph.loads.len()), vec![0; self.pulls.len()]);
        self.random.shuffle(&mut order);
        order.sort_by_key(|&unit| -graph.loads[unit]);
        let (mut nodes, mean) = (vec![None; order.len()], (self.band.0 + self.band.1) / 2);
        for unit in order {
            let mut shared = vec![0.0; loads.len()];
            graph
                .neighbours(unit)
                .for_each(|(other, strength)| nodes[other].into_iter().for_each(|it: usize| shared[it] += strength));
            let share = |node: usize| if loads[node] + graph.loads[unit] <= mean { shared[node] } else { 0.0 };
            let node = (0..loads.len())
                .max_by(|&a, &b| share(a).total_cmp(&share(b)).then(loads[b].cmp(&loads[a])))
                .unwrap_or(0);
            (nodes[unit], loads[node]) = (Some(node), loads[node] + graph.loads[unit]);
        }
        nodes.into_iter().flatten().collect()
    }

    /// `work` is for this graph and the coarser ones.
    fn solve(&mut self, graph: &Graph, work: u64) -> Candidate {
        let (count, end) = (graph.loads.len(), self.work + work);
        let (coarse, groups) = graph.coarsen(self.band.1 / self.random.i64(1..=6), &mut self.random);
        self.work += 16 * graph.edges.len() as u64;
        let nodes = match count > 2 * self.pulls.len() && 20 * coarse.loads.len() < 19 * count {
            true => {
                let placed = self.solve(&coarse, work / 3 * 2).nodes;
                groups.into_iter().map(|group| placed[group]).collect()
            }
            false => self.pack(graph),
        };
        self.evolve(graph, nodes, end.saturating_sub(self.work))
    }

    /// Renames the nodes and takes moves back so that few units move, at no cost to the score.
    fn keep_close(&mut self, graph: &Graph, found: &Candidate, present: &[usize]) -> Vec<usize> {
        let mut overlaps = BTreeMap::<_, usize>::new();
        found.nodes.iter().zip(present).for_each(|(&new, &old)| *overlaps.entry((new, old)).or_default() += 1);
        let (mut overlaps, count) = (Vec::from_iter(overlaps), self.pulls.len());
        overlaps.sort_by_key(|overlap| std::cmp::Reverse(overlap.1));
        let (mut names, mut is_taken) = (vec![None; count], vec![false; count]);
        for (new, old) in
            overlaps.into_iter().map(|it| it.0).chain((0..count).flat_map(|new| (0..count).map(move |old| (new, old))))
        {
            if names[new].is_none() && !is_taken[old] {
                (names[new], is_taken[old]) = (Some(old), true);
            }
        }
        let mut candidate =
            self.candidate(graph, found.nodes.iter().map(|&node| names[node].unwrap_or(node)).collect());
        for (unit, &home) in present.iter().enumerate().cycle().take(2 * present.len()) {
            let now = candidate.score;
            let back = self.options(graph, &candidate, unit).find(|&(score, to)| to == home && score <= now);
            back.into_iter().for_each(|option| self.shift(graph, &mut candidate, unit, option));
        }
        candidate.nodes
    }
}

/// The least and the most load that a node should have.
pub(super) fn band(total: i64, nodes: usize, tolerance: f64) -> (i64, i64) {
    let mean = total as f64 / nodes as f64;
    (
        ((1.0 - tolerance) * mean).ceil().min(mean.floor()) as i64,
        ((1.0 + tolerance) * mean).floor().max(mean.ceil()) as i64,
    )
}

/// A node for each unit. It is no worse than `present`, and is that unless it is better.
pub(super) fn search(graph: &Graph, (nodes, tolerance): (usize, f64), present: &[usize], seed: u64) -> Vec<usize> {
    if nodes < 2 || present.is_empty() {
        return present.into();
    }
    let band = band(graph.loads.iter().sum(), nodes, tolerance);
    let mut search = Search { random: Rng::with_seed(seed), band, pulls: vec![0; nodes], moves: Vec::new(), work: 0 };
    let mut best = search.evolve(graph, present.into(), WORK / 16);
    for _ in 0..STARTS {
        if search.work < WORK * 3 / 4 {
            let found = search.solve(graph, (WORK - search.work).min(WORK / 2));
            best = if found.score < best.score { found } else { best };
        }
    }
    if best.score < search.candidate(graph, present.into()).score {
        search.keep_close(graph, &best, present)
    } else {
        present.into()
    }
}
