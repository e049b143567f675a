use fastrand::Rng;

use super::search::{TOLERANCE, band, search};
use super::*;
use crate::Script;

fn trace(nodes: usize, transactions: impl Iterator<Item = Vec<usize>>) -> Trace {
    let line = |units: Vec<usize>| units.iter().map(|unit| format!("{unit} ")).collect::<String>() + "\n";
    Trace::of_script(&Script::new("trace", &transactions.map(line).collect::<String>()), nodes).unwrap()
}

/// TPC-C's mix. A tenth of the orders and 15% of the payments are remote, mostly with one of two partners.
fn warehouses(seed: u64) -> Trace {
    let (mut random, mut partners) = (Rng::with_seed(seed), Vec::from_iter(0..15));
    random.shuffle(&mut partners);
    let transaction = |_| {
        let at = random.usize(..15);
        let is_remote = match random.u8(..100) {
            0..45 => random.u8(..100) < 10,
            45..88 => random.u8(..100) < 15,
            _ => false,
        };
        let other = if random.u8(..10) < 8 { at / 3 * 3 + (at + random.usize(1..3)) % 3 } else { random.usize(..15) };
        if is_remote { vec![partners[at], partners[other]] } else { vec![partners[at]] }
    };
    trace(5, (0..20_000).map(transaction))
}

fn follow(trace: &mut Trace, advice: &Advice) {
    trace.units.iter_mut().zip(&advice.placement).for_each(|(unit, seat)| unit.node = seat.to as usize - 1);
}

#[test]
fn warehouses_come_together_with_their_suppliers_and_follow_a_change() {
    let mut present = warehouses(0);
    for seed in 1..5 {
        let mut next = warehouses(seed);
        for is_by_range in [true, false] {
            (!is_by_range)
                .then(|| next.units.iter_mut().zip(&present.units).for_each(|(own, old)| own.node = old.node));
            let advice = next.advise(seed).unwrap();
            assert!(1.0 - advice.after.efficiency <= (1.0 - advice.before.efficiency) / 2.0, "{advice:?}");
            assert!(advice.after.imbalance <= 0.1 && advice.is_worthwhile && advice.moved <= 10, "{advice:?}");
            follow(&mut next, &advice);
        }
        let again = next.advise(seed + 100).unwrap();
        assert!(again.moved == 0 && !again.is_worthwhile, "{again:?}");
        present = next;
    }
}

#[test]
fn small_cases_equal_exhaustive_search() {
    for seed in 0..150 {
        let mut random = Rng::with_seed(seed);
        let (count, nodes) = [(9, 3), (12, 2), (7, 4), (6, 3), (4, 5)][seed as usize % 5];
        let sets = (0..random.usize(5..40))
            .map(|_| ((0..random.usize(1..4)).map(|_| random.u32(..count)).collect(), random.i64(1..50)));
        let sets: Vec<Transaction> = sets.collect();
        let mut loads = vec![0; count as usize];
        sets.iter().for_each(|(units, weight)| units.iter().for_each(|&unit| loads[unit as usize] += weight));
        let (least, most) = band(loads.iter().sum(), nodes, TOLERANCE);
        let score = |at: &[usize]| {
            let load = |node| (0..at.len()).filter(|&unit| at[unit] == node).map(|unit| loads[unit]).sum::<i64>();
            let distributed =
                sets.iter().filter(|it| it.0.iter().any(|&unit| at[unit as usize] != at[it.0[0] as usize]));
            (
                (0..nodes).map(|node| (least - load(node)).max(load(node) - most).max(0)).sum::<i64>(),
                distributed.map(|it| it.1).sum::<i64>(),
            )
        };
        // The first unit's node makes no difference.
        let every =
            (0..nodes.pow(count - 1)).map(|code| Vec::from_iter((0..count).map(|unit| code / nodes.pow(unit) % nodes)));
        let found = search(
            &Graph::new(loads.clone(), sets.iter().cloned()),
            (nodes, TOLERANCE),
            &vec![0; count as usize],
            seed,
        );
        assert_eq!(Some(score(&found)), every.map(|at| score(&at)).min(), "seed {seed}");
    }
}

#[test]
fn chance_is_not_worth_a_move_and_an_overloaded_node_is() {
    let mut random = Rng::with_seed(1);
    let advice = trace(4, (0..1500).map(|_| vec![random.usize(..64), random.usize(..64)])).advise(1).unwrap();
    assert!(advice.after.efficiency > advice.before.efficiency + 0.05 && !advice.is_worthwhile, "{advice:?}");

    let skewed = trace(4, (0..4000).map(|number| vec![random.usize(..if number % 2 == 0 { 8 } else { 32 })]));
    let advice = skewed.advise(1).unwrap();
    assert!(advice.before.imbalance > 1.0 && advice.after.imbalance <= 0.1 && advice.is_worthwhile, "{advice:?}");
    assert!(advice.moved <= 8, "{advice:?}");

    // Even loads would part partitions that always go together.
    let clique = |number| if number % 5 < 3 { vec![0, 1, 2, 3] } else { vec![4, 5, 6, 7] };
    let advice = trace(2, (0..4000).map(clique)).advise(1).unwrap();
    assert!(advice.after.is_balanced() && advice.after.efficiency < 0.7 && !advice.is_worthwhile, "{advice:?}");

    // In a small sample, they stay together although chance has made them uneven.
    let pairs = [0, 0, 0, 0, 1, 1, 1, 2, 2, 2].map(|first| vec![first, first + 3]).into_iter().cycle();
    assert_eq!(trace(3, pairs.take(120)).advise(1).unwrap().after.efficiency, 1.0);

    // And in any, if the loads cannot be even anyway.
    let advice = trace(3, (0..4000).map(|number| vec![number % 5, 5 + number % 5])).advise(1).unwrap();
    assert!(!advice.after.is_balanced() && advice.after.efficiency == 1.0 && advice.is_worthwhile, "{advice:?}");
}

#[test]
fn a_seed_gives_one_answer_and_too_little_gives_none() {
    let seats = || warehouses(1).advise(7).unwrap().placement.iter().map(|seat| seat.to).collect::<Vec<_>>();
    assert_eq!(seats(), seats());
    let error = trace(2, (0..99).map(|_| vec![1, 2])).advise(0).unwrap_err();
    assert!(error.to_string().starts_with("too little has been recorded: 99 transactions"), "{error}");
}
