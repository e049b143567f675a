//! How the work grows with the cluster. `./dev simulate` prints it for 3, 40 and 200 nodes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use es2_catalog::TableDef;
use es2_storage::Config;
use es2_txn::{Action, OneShot, Update};
use es2_types::col;

use super::machines::{Running, Site};
use super::tables::{self, def, key_of, one_shot, op, row_of, scan};
use crate::world::World;
use crate::{Quick, virtual_node_of_key};

const VIRTUAL_NODES: usize = 256;
const ROUNDS: usize = 40;
const ROWS: i64 = 2000;

fn start(nodes: usize) -> Arc<Site> {
    let config = Config { background: false, write_cache_bytes: 1 << 30, ..Config::for_budget(16 << 20) };
    let site = Site::new(1, config, (VIRTUAL_NODES, 1), None);
    (0..nodes).for_each(|_| _ = site.add_machine());
    tables::create(&site, 3_600_000, VIRTUAL_NODES as u32);
    site.boot(0);
    site.run_until(Duration::from_secs(10), "the founding", || site.is_settled(1));
    (1..nodes).for_each(|machine| site.boot(machine));
    site.run_until(Duration::from_secs(300), "the placement", || site.is_settled(nodes));
    site.scheduler.run_for(Duration::from_secs(2));
    site
}

/// Adds 1 to each of some accounts, which reads them.
fn add(accounts: &Arc<TableDef>, ids: impl Iterator<Item = i64>) -> OneShot {
    let update = Arc::new(Update::bind(accounts, &[("balance".into(), col("balance") + 1)]).unwrap());
    one_shot(ids.map(|id| op(accounts, id, Action::Update(update.clone()))))
}

/// The messages that work takes on average, on any node and with nothing else to share a batch with.
fn messages(site: &Site, work: impl Fn(&Running) + Clone + Send + 'static) -> f64 {
    let (sent, nodes) = (|| site.net.counts.lock().values().map(|count| count.0).sum::<u64>() as f64, site.running());
    let (before, began) = (sent(), site.scheduler.now());
    for _ in 0..ROUNDS {
        site.on(&nodes[site.scheduler.below(nodes.len() as u64) as usize], work.clone());
    }
    site.scheduler.run_for(Duration::from_millis(200));
    let (during, took) = (sent() - before, site.scheduler.now() - began);
    // Each node but the authority takes a timestamp and reports, twice a second.
    let (before, quiet) = (sent(), Duration::from_secs(20));
    site.scheduler.run_for(quiet);
    (during - (sent() - before) * took.div_duration_f64(quiet)) / ROUNDS as f64
}

/// For commits with 1, 2 and 4 participants, and for a look-up of one value in an index.
fn costs(site: &Site) -> [f64; 4] {
    let nodes = site.running();
    site.on(&nodes[0], |node| {
        let catalog = node.store.catalog().unwrap();
        for (name, rows) in [("accounts", ROWS), ("hashed", ROWS)] {
            let table = def(&catalog, name).unwrap();
            node.ltm
                .commit(one_shot((0..rows).map(|id| op(&table, id, Action::Put(row_of(&[id.into(), id.into()]))))))
                .unwrap();
        }
    });
    let commit = |participants: usize| {
        messages(site, move |node| {
            let (accounts, mut used) = (def(&node.store.catalog().unwrap(), "accounts").unwrap(), Vec::new());
            let mut is_apart = |id: &i64| {
                let at = virtual_node_of_key(&accounts, &key_of(*id), VIRTUAL_NODES);
                !used.contains(&at) && (used.push(at), true).1
            };
            let ids = std::iter::repeat_with(|| (node.host.random() % ROWS as u64) as i64).filter(&mut is_apart);
            assert_eq!(node.ltm.commit(add(&accounts, ids.take(participants))).unwrap().changed, participants as u64);
        })
    };
    let look_up = |node: &Running| {
        let value = (node.host.random() % ROWS as u64) as i64;
        assert_eq!(
            scan(&node.store.snapshot().unwrap(), "hashed", Some(col("value").eq(value))).unwrap(),
            [[value, value]]
        );
    };
    // The owners publish, and each node learns that they have, and some of the zones.
    for round in 0..3 {
        nodes.iter().take(if round == 0 { 1 } else { usize::MAX }).for_each(|node| site.on(node, look_up));
        site.scheduler.run_for(Duration::from_secs(1));
    }
    [commit(1), commit(2), commit(4), messages(site, look_up)]
}

/// Commits a second of two random accounts when a message keeps each end busy for `cost`, and how busy the authority is,
/// the busiest other node, and the average one.
fn saturation(site: &Site, cost: Duration) -> (f64, [f64; 3]) {
    let (commits, span, nodes) = (Arc::new(AtomicU64::new(0)), Duration::from_millis(100), site.running());
    site.net.weather.lock().message_cost = cost;
    for node in nodes.iter().flat_map(|node| std::iter::repeat_n(node, 32)) {
        let (own, commits, accounts) =
            (node.clone(), commits.clone(), def(&node.store.catalog().unwrap(), "accounts").unwrap());
        node.host.spawn(Box::pin(async move {
            loop {
                let put = |id: i64| op(&accounts, id, Action::Put(row_of(&[id.into(), 0.into()])));
                let commit = one_shot([(); 2].map(|()| put((own.host.random() >> 1) as i64)));
                commits.fetch_add(
                    matches!(own.cluster.try_commit(commit, None).await, Quick::Done(Ok(_))).into(),
                    Relaxed,
                );
            }
        }));
    }
    site.scheduler.run_for(span / 4);
    site.net.counts.lock().clear();
    commits.store(0, Relaxed);
    site.scheduler.run_for(span);
    let authority = site.etcd.lock().plan.as_ref().unwrap().authority.unwrap().0;
    let counts = site.net.counts.lock();
    let busy = |node: &Arc<Running>| {
        counts.get(&node.host.machine).map_or(0, |it| it.0 + it.1) as f64 * cost.div_duration_f64(span)
    };
    let most = |is_authority: bool| {
        nodes.iter().filter(|it| (it.cluster.node.id == authority) == is_authority).map(busy).fold(0.0, f64::max)
    };
    (
        commits.load(Relaxed) as f64 / span.as_secs_f64(),
        [most(true), most(false), nodes.iter().map(busy).sum::<f64>() / nodes.len() as f64],
    )
}

#[test]
fn messages_follow_the_participants_and_not_the_nodes() {
    let site = start(16);
    let [one, two, four, look_up] = costs(&site);
    site.end();
    // A timestamp; then for each participant a read, a vote, its replication, and the same for the outcome.
    assert!(one < 9.0 && two < 2.5 + 2.0 * 9.0 && four < 2.5 + 4.0 * 9.0, "{one} {two} {four}");
    assert!(look_up < 10.0, "{look_up}");
}

#[test]
#[ignore = "a measurement, which ./dev simulate makes"]
fn measure() {
    for nodes in [3, 40, 200] {
        let site = start(nodes);
        let ([one, two, four, look_up], (rate, busy)) = (costs(&site), saturation(&site, Duration::from_micros(5)));
        let [authority, other, mean] = busy.map(|share| share * 100.0);
        println!(
            "{nodes} nodes: messages for 1, 2, 4 participants {one:.1}, {two:.1}, {four:.1}; for a look-up {look_up:.1}"
        );
        println!(
            "    {rate:.0} commits a second; busy: the authority {authority:.0}%, the next {other:.0}%, the mean {mean:.0}%"
        );
        site.end();
    }
}
