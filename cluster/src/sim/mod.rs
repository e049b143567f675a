//! Real nodes, with their storage, in a world that follows from a seed.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod etcd;
mod faults;
mod formats;
mod history;
mod machines;
mod scale;
mod scheduler;
mod tables;
mod workload;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use es2_storage::fs::SimulatedDisk;
use es2_storage::{Config, Environment, Mode, Store};
use history::Told;
use machines::{Running, Site};
use parking_lot::Mutex;
use scheduler::OUTSIDE;
use workload::{Client, Record, audit, read_lists};

use crate::node::Guard;
use crate::world::World;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const CLIENTS: usize = 5;
const STORM: Duration = Duration::from_secs(9);

/// What one run came to.
#[derive(Debug, Default, PartialEq)]
struct Run {
    trace: u64,
    commits: usize,
    unknown: usize,
    audits: usize,
}

/// One client's next request, to any node. A client that hears nothing for long goes on without an answer.
fn keep_acting(site: Arc<Site>, record: Arc<Mutex<Record>>, until: Duration) {
    let (scheduler, nodes) = (site.scheduler.clone(), site.running());
    if scheduler.now() > until {
        return;
    }
    let has_gone_on = Arc::new(AtomicU64::new(0));
    let own = record.clone();
    let go_on = move || {
        if has_gone_on.fetch_add(1, Relaxed) == 0 {
            keep_acting(site.clone(), own.clone(), until);
        }
    };
    let Some(node) = nodes.get(scheduler.below(nodes.len().max(1) as u64) as usize).cloned() else {
        return scheduler.after(OUTSIDE, Duration::from_millis(100), go_on);
    };
    scheduler.after(OUTSIDE, Duration::from_secs(1), go_on.clone());
    node.host.clone().spawn_blocking(Box::new(move || {
        Client { node: &node, record: &record }.act();
        // In bursts, so that requests meet.
        let beat = Duration::from_millis(150);
        let wait = beat - Duration::from_nanos((scheduler.now().as_nanos() % beat.as_nanos()) as u64);
        scheduler.after(
            OUTSIDE,
            if scheduler.chance(0.4) { Duration::ZERO } else { wait + scheduler.millis(0, 1) },
            go_on,
        );
    }));
}

/// Audits the store as a reader finds it, and a copy of that.
fn audit_store(site: &Site) -> Result<(), String> {
    let (host, _) = site.environment(0);
    let open = |env, mode| Store::open(env, site.config.clone(), &es2_index::Builder, mode);
    let copy = Environment::on_disk(SimulatedDisk::default(), host.clone(), host.random());
    let audit = || {
        let reader = open(Environment::of_store(Arc::new(site.store.clone()), host.clone(), 0), Mode::Read)?;
        let (snapshot, _) = (reader.snapshot()?, reader.restore(copy.clone())?);
        let (restored, (fault, transfers)) = (open(copy, Mode::Write)?, audit(&snapshot)?);
        let is_same = (read_lists(&snapshot)?, (None, transfers))
            == (read_lists(&restored.snapshot()?)?, audit(&restored.snapshot()?)?);
        let problem = restored.check()?.pop().map(|error| error.to_string());
        Ok::<_, es2_types::Error>(fault.or(problem).or((!is_same).then(|| "a copy differs from the store".into())))
    };
    audit()
        .unwrap_or_else(|error| Some(error.to_string()))
        .map_or(Ok(()), |fault| Err(format!("in the store: {fault}")))
}

fn verify(node: &Running, record: &Record) -> es2_types::Result<Result<(), String>> {
    // This comes first, and so has to keep a commit that it calls not made from being made.
    let unknown = record.history.iter().filter(|it| it.told == Told::Unknown && !it.appends.is_empty());
    let asked: Vec<_> = unknown.map(|it| (it, node.cluster.has_committed(it.id.unwrap()))).collect();
    let snapshot = node.store.snapshot()?;
    let (last, (fault, seen)) = (read_lists(&snapshot)?, audit(&snapshot)?);
    let is_wrong =
        |(id, told): &(&i64, &Told)| **told != Told::Unknown && seen.contains(id) != (**told == Told::Committed);
    let wrong = record.transfers.iter().find(is_wrong).map(|it| format!("the ledger belies transfer {it:?}"));
    let misreported = asked.iter().find(|(it, said)| match said {
        Ok(said) => it.took_effect(&last) != Ok(*said),
        Err(error) => error.kind() != es2_types::ErrorKind::NotFound,
    });
    let (misreported, prepared) =
        (misreported.map(|it| format!("misreported: {it:?}")), node.cluster.status(|_| true)?.prepared);
    let problem =
        node.store.check()?.pop().map(|it| it.to_string()).or((prepared > 0).then(|| "keys stay locked".into()));
    let fault = record.faults.first().cloned().or(fault).or(wrong).or(misreported).or(problem);
    Ok(fault.map_or_else(|| history::check(&record.history, &last), Err))
}

fn simulate(seed: u64, missing: Option<Guard>) -> Result<Run, String> {
    let mut random = fastrand::Rng::with_seed(seed);
    let write_cache_bytes = [8 << 10, 64 << 10, 1 << 20][random.usize(..3)];
    let config = Config { write_cache_bytes, background: false, threads: 1, ..Config::for_budget(16 << 20) };
    let (count, site) =
        (random.usize(3..=4), Site::new(seed, config, (16, [1, 1, 1, 2, 2, 0][random.usize(..6)]), missing));
    let (scheduler, record) = (&site.scheduler, Arc::<Mutex<Record>>::default());
    (0..count).for_each(|_| _ = site.add_machine());
    tables::create(&site, random.u64(2000..8000), 4);
    site.boot(0);
    site.run_until(STORM, "the founding", || site.is_settled(1));
    (1..count).for_each(|machine| site.boot(machine));
    let (bad, until) = ([0.0, 0.002, 0.02][random.usize(..3)], scheduler.now() + STORM);
    *site.net.weather.lock() = machines::Weather { lost: bad, repeated: bad, late: bad / 4.0, ..Default::default() };
    (0..CLIENTS).for_each(|_| keep_acting(site.clone(), record.clone(), until));
    while scheduler.now() < until {
        scheduler.run_for(scheduler.millis(0, 3000));
        faults::strike(&site);
    }
    scheduler.run_for(Duration::from_secs(6));
    *site.net.weather.lock() = Default::default();
    site.store.heal();
    let mut outcome = audit_store(&site);
    // Whatever was left waiting has its answer by then, and a node that has ended is started again.
    for _ in 0..2 {
        scheduler.run_for(Duration::from_secs(4));
        for ended in site.running().iter().filter(|it| it.cluster.node.state.lock().end.is_some()) {
            site.crash(ended.host.machine);
            site.boot(ended.host.machine);
        }
    }
    let count = site.machines.lock().len();
    site.run_until(Duration::from_secs(30), "recovery", || site.running().len() == count && site.is_settled(count));
    let (node, own) = (site.running().swap_remove(random.usize(..count)), std::mem::take(&mut *record.lock()));
    let told = |told| {
        own.history.iter().map(|it| it.told).chain(own.transfers.values().copied()).filter(|it| *it == told).count()
    };
    let run = Run { trace: 0, commits: told(Told::Committed), unknown: told(Told::Unknown), audits: own.audits };
    outcome =
        outcome.and(site.on(&node, move |node| verify(node, &own).unwrap_or_else(|error| Err(error.to_string()))));
    let trace = scheduler.trace();
    drop(node);
    site.end();
    outcome.map(|()| Run { trace, ..run })
}

#[test]
fn histories_under_faults_are_serializable_and_the_bank_is_whole() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let (first, count) = (number("ES2_SEED"), number("ES2_SEEDS"));
    let seeds = first.unwrap_or(0)..first.unwrap_or(0) + count.unwrap_or(if first.is_some() { 1 } else { 200 });
    let (next, total, failures) = (AtomicU64::new(seeds.start), Mutex::new(Run::default()), Mutex::new(Vec::new()));
    let work = || {
        for seed in std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|seed| seeds.contains(seed)) {
            match std::panic::catch_unwind(|| simulate(seed, None)).unwrap_or_else(|_| Err("it panicked".into())) {
                Ok(run) => {
                    let total = &mut *total.lock();
                    (total.commits, total.unknown) = (total.commits + run.commits, total.unknown + run.unknown);
                    total.audits += run.audits;
                }
                Err(fault) => failures.lock().push(format!("ES2_SEED={seed}: {fault}")),
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().unwrap().get()).for_each(|_| _ = scope.spawn(work))
    });
    let (total, count) = (total.into_inner(), (seeds.end - seeds.start) as usize);
    println!("{count} seeds: {} commits, {} of unknown outcome, {} audits", total.commits, total.unknown, total.audits);
    assert!(failures.lock().is_empty(), "{}", failures.lock().join("\n"));
    assert!(
        count < 100 || total.commits > 30 * count && total.unknown > count / 2 && total.audits > count,
        "too little ran"
    );
}

#[test]
fn a_seed_replays_exactly() {
    let runs: Vec<_> = [1, 2, 3, 1, 2, 3].into_iter().map(|seed| simulate(seed, None).unwrap()).collect();
    assert_eq!(runs[..3], runs[3..]);
    assert_ne!(runs[0].trace, runs[1].trace);
}

#[test]
fn a_guard_that_is_taken_away_is_missed() {
    for guard in [Guard::Fencing, Guard::ReadMarks, Guard::Replication] {
        let caught = (0..200).find_map(|seed| Some((seed, simulate(seed, Some(guard)).err()?)));
        let (seed, fault) = caught.unwrap_or_else(|| panic!("nothing goes wrong without {guard:?}"));
        println!("without {guard:?}, seed {seed}: {fault:.120}");
    }
}
