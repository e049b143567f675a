//! What a release has left in etcd, in the store and in its journals must open in every later one.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use es2_storage::Config;
use es2_storage::fs::{FileSystem, SimulatedDisk};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::history::Lists;
use super::machines::Site;
use super::workload::{Record, audit, read_lists};
use super::{keep_acting, tables};
use crate::plan::Plan;

const NODES: usize = 2;

/// What etcd had, and what the tables did.
#[derive(Serialize, Deserialize)]
struct Notes {
    plan: Plan,
    counters: BTreeMap<String, (u64, i64)>,
    lists: Lists,
    transfers: usize,
}

fn site() -> Arc<Site> {
    let site = Site::new(7, Config { background: false, threads: 1, ..Config::for_budget(16 << 20) }, (16, 1), None);
    (0..NODES).for_each(|_| _ = site.add_machine());
    site
}

fn disks(site: &Site) -> Vec<(String, SimulatedDisk)> {
    let machines = site.machines.lock();
    let journals = machines.iter().enumerate().map(|(number, it)| (format!("node{number}"), it.journal.clone()));
    journals.chain([("store".into(), site.store.clone())]).collect()
}

fn contents(site: &Site) -> (Lists, usize) {
    site.run_until(Duration::from_secs(30), "the start", || site.running().len() == NODES && site.is_settled(NODES));
    site.on(&site.running()[0], |node| {
        let snapshot = node.store.snapshot().unwrap();
        let (fault, transfers) = audit(&snapshot).unwrap();
        assert_eq!((fault, node.store.check().unwrap()), (None, Vec::new()));
        (read_lists(&snapshot).unwrap(), transfers.len())
    })
}

fn save(disk: &SimulatedDisk, path: &str, to: &Path) {
    let Ok(file) = disk.open(path) else {
        std::fs::create_dir_all(to).unwrap();
        let inner = |name: &String| save(disk, format!("{path}/{name}").trim_start_matches('/'), &to.join(name));
        return disk.list(path).unwrap().iter().for_each(inner);
    };
    let bytes = file.read_at(0, file.size_bytes().unwrap() as usize).unwrap();
    // A journal is filled with zeros ahead of time.
    let used = bytes.iter().rposition(|&byte| byte != 0).filter(|_| path.ends_with(".log"));
    std::fs::write(to, &bytes[..used.map_or(bytes.len(), |last| bytes.len().min(last + 64))]).unwrap();
}

fn load(disk: &SimulatedDisk, path: &str, from: &Path) {
    if from.is_file() {
        return disk.publish(path, &std::fs::read(from).unwrap()).map_err(|it| it.error).unwrap();
    }
    disk.create_folder(path).unwrap();
    for name in from.read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()) {
        load(disk, format!("{path}/{name}").trim_start_matches('/'), &from.join(name));
    }
}

/// Leaves commits both in the store and only in the journals.
fn stock(folder: &Path) {
    let (site, record) = (site(), Arc::<Mutex<Record>>::default());
    tables::create(&site, 3_600_000, 2);
    site.boot(0);
    site.run_until(Duration::from_secs(10), "the founding", || site.is_settled(1));
    (1..NODES).for_each(|machine| site.boot(machine));
    for is_first in [true, false] {
        let until = site.scheduler.now() + Duration::from_millis(700);
        (0..3).for_each(|_| keep_acting(site.clone(), record.clone(), until));
        site.scheduler.run_for(Duration::from_secs(2));
        is_first.then(|| site.on(&site.running()[0], |node| node.store.checkpoint().unwrap()));
    }
    let (lists, transfers) = contents(&site);
    assert!(transfers > 0 && site.running().iter().all(|it| it.cluster.node.state.lock().led_bytes > 0));
    site.end();
    disks(&site).iter().for_each(|(name, disk)| save(disk, "", &folder.join(name)));
    let etcd = site.etcd.lock();
    let notes =
        Notes { plan: Plan::clone(etcd.plan.as_ref().unwrap()), counters: etcd.counters.clone(), lists, transfers };
    std::fs::write(folder.join("notes.json"), serde_json::to_vec(&notes).unwrap()).unwrap();
}

fn verify(folder: &Path) {
    let (site, text) = (site(), std::fs::read(folder.join("notes.json")).unwrap());
    let Notes { plan, counters, lists, transfers } = serde_json::from_slice(&text).unwrap();
    disks(&site).iter().for_each(|(name, disk)| load(disk, "", &folder.join(name)));
    site.etcd.lock().restore(plan, counters);
    (0..NODES).for_each(|machine| site.boot(machine));
    assert_eq!(contents(&site), (lists, transfers));
    site.end();
}

/// `ES2_NEW_CLUSTER=folder cargo test` keeps this build's, for the release of a new format version.
#[test]
fn the_cluster_of_every_release_starts() {
    let scratch = tempfile::tempdir().unwrap();
    let own = std::env::var_os("ES2_NEW_CLUSTER").map_or(scratch.path().into(), std::path::PathBuf::from);
    stock(&own);
    verify(&own);
    let released: Vec<_> = Path::new("formats").read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!released.is_empty());
    released.iter().for_each(|folder| verify(folder));
}
