//! The advisor: its placement beside METIS's and on a real cluster, its column groups, and what recording costs.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use es2::blocking::Db;
use es2::{ALL, Alter, Batch, Options, Row, Statement, col};
use fastrand::Rng;

use crate::measure::{Target, figure, medians, ratio};
use crate::server::Server;
use crate::{Setup, peers};

const WAREHOUSES: i64 = 15;
const ITEMS: i64 = 1000;
const CUSTOMERS: i64 = 300;
const TERMINALS: usize = 96;
const ROUND: Duration = Duration::from_secs(3);
const ROUNDS: usize = 11;

fn es2(setup: &Setup, arguments: &[&str]) -> Result<String> {
    let output = Command::new(&setup.es2).args(arguments).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

pub fn beside_metis(setup: &Setup) -> Result<()> {
    let (mut command, folder) = (Command::new(&setup.python), setup.scratch()?);
    command.args(["-B", concat!(env!("CARGO_MANIFEST_DIR"), "/placement.py")]).arg(&setup.es2).arg(folder.path());
    ensure!(command.status()?.success(), "the comparison with METIS failed");
    Ok(())
}

/// What the terminals share.
#[derive(Default)]
struct Floor {
    remote_percent: AtomicI64,
    last_id: AtomicI64,
    /// Those that were acknowledged.
    transactions: AtomicI64,
    units: AtomicI64,
    is_closed: AtomicBool,
}

/// TPC-C's New-Order or Payment, with the units that it takes. A warehouse's suppliers are mostly 5 and 10 after it.
fn transaction(floor: &Floor, random: &mut Rng) -> (Batch, i64) {
    let (w, d, c, id) = (
        random.i64(1..=WAREHOUSES),
        random.i64(1..=10),
        random.i64(1..=CUSTOMERS),
        floor.last_id.fetch_add(1, Relaxed),
    );
    let supplier =
        if random.u8(..10) < 8 { (w + 5 * random.i64(1..=2) - 1) % WAREHOUSES + 1 } else { random.i64(1..=WAREHOUSES) };
    let other = if random.i64(0..100) < floor.remote_percent.load(Relaxed) { supplier } else { w };
    let (add, entry) =
        (|by: i64| [("n", col("n") + by)], |line: i64| Row::new().with("w", w).with("id", id).with("line", line));
    let batch = Batch::new().update("district", (w, d), add(1));
    if random.u8(..88) < 43 {
        return (batch.update("customer", (other, c), add(1)).put("history", entry(0)), 0);
    }
    let (count, batch) = (random.i64(5..=15), batch.get("customer", (w, c), ALL).put("history", entry(0)));
    let line = |batch: Batch, line| {
        let from = if line == 1 { other } else { w };
        batch.update("stock", (from, random.i64(1..=ITEMS)), add(-1)).put("order_line", entry(line))
    };
    ((1..=count).fold(batch, line), count)
}

async fn terminal(db: es2::Db, floor: Arc<Floor>) -> Result<()> {
    let mut random = Rng::new();
    while !floor.is_closed.load(Relaxed) {
        let (batch, units) = transaction(&floor, &mut random);
        db.apply(batch).await?;
        floor.units.fetch_add(units, Relaxed);
        floor.transactions.fetch_add(1, Relaxed);
    }
    Ok(())
}

fn populate(db: &Db) -> Result<()> {
    db.sql(
        "CREATE TABLE district (w BIGINT, id BIGINT, n BIGINT, PRIMARY KEY (w, id)) WITH (partition_by = 'range(w)')",
        &[],
    )?;
    (2..=WAREHOUSES).try_for_each(|w| db.alter_table("district", Alter::new().split_partition(w)))?;
    let (counted, listed) = ("n BIGINT, PRIMARY KEY (w, id)", "line BIGINT, PRIMARY KEY (w, id, line)");
    for (table, rest) in [("customer", counted), ("stock", counted), ("history", listed), ("order_line", listed)] {
        db.sql(&format!("CREATE TABLE {table} (w BIGINT, id BIGINT, {rest}) WITH (collocate_with = 'district')"), &[])?;
    }
    for (table, count) in [("district", 10), ("customer", CUSTOMERS), ("stock", ITEMS)] {
        let rows = format!(
            "SELECT w, id, 0 FROM generate_series(1, {WAREHOUSES}) AS a(w), generate_series(1, {count}) AS b(id)"
        );
        db.sql(&format!("INSERT INTO {table} {rows}"), &[])?;
    }
    Ok(())
}

/// Puts each warehouse on a node, and waits until it is there.
fn place(db: &Db, nodes: &[u32]) -> Result<()> {
    let partitions = db.cluster_status()?.partitions;
    db.pin_virtual_nodes(partitions.iter().zip(nodes).map(|(partition, &node)| (partition.virtual_node, Some(node))))?;
    while db.cluster_status()?.moving > 0 {
        std::thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}

pub fn on_cluster(setup: &Setup) -> Result<()> {
    println!("TPC-C's orders and payments on {WAREHOUSES} warehouses and three nodes, which move under load");
    let (etcd, store) = (setup.etcd.as_deref().context("it needs --etcd")?, setup.scratch()?);
    let (store_url, folders) =
        (format!("file://{}", store.path().display()), [setup.scratch()?, setup.scratch()?, setup.scratch()?]);
    let start = |folder| Server::start(setup, folder, &["--etcd", etcd, "--store", &store_url]);
    let nodes = folders.iter().map(start).collect::<Result<Vec<_>>>()?;
    let (url, floor) = (format!("es2://{}", nodes[0].grpc), Arc::<Floor>::default());
    let (db, runtime) =
        (Db::open(&url)?, tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?);
    populate(&db)?;
    let shared = runtime.block_on(es2::Db::open(&url))?;
    let terminals: Vec<_> = (0..TERMINALS).map(|_| runtime.spawn(terminal(shared.clone(), floor.clone()))).collect();
    let rate = |nodes: &[u32]| -> Result<f64> {
        // So that none falls into the round.
        db.checkpoint()?;
        place(&db, nodes)?;
        let (started, before) = (Instant::now(), floor.transactions.load(Relaxed));
        std::thread::sleep(ROUND);
        Ok((floor.transactions.load(Relaxed) - before) as f64 / started.elapsed().as_secs_f64())
    };
    let by_range: Vec<_> = (0..WAREHOUSES as u32).map(|w| 1 + w / 5).collect();
    for percent in [10, 50] {
        floor.remote_percent.store(percent, Relaxed);
        db.forget_workload()?;
        rate(&by_range).and_then(|_| rate(&by_range))?;
        println!(
            "{percent}% remote: {}",
            es2(setup, &["advise", "placement", &url, "--apply"])?.split("\n  district").next().unwrap_or_default()
        );
        let learned: Vec<_> =
            db.cluster_status()?.partitions.iter().filter_map(|it| it.primary).take(by_range.len()).collect();
        let mut gains = Vec::new();
        for round in 0..ROUNDS {
            // Each goes first in turn, since the tables grow.
            let order = if round % 2 == 0 { [&by_range, &learned] } else { [&learned, &by_range] };
            let [first, second] = [rate(order[0])?, rate(order[1])?];
            gains.push(if round % 2 == 0 { (second / first, first) } else { (first / second, second) });
        }
        gains.sort_by(|a, b| a.0.total_cmp(&b.0));
        figure("by range, in the median pair of rounds", gains[ROUNDS / 2].1, "/s");
        let quartiles =
            format!("learned to by range; quartiles {:.2} and {:.2}", gains[ROUNDS / 4].0, gains[ROUNDS * 3 / 4].0);
        ratio(&quartiles, gains[ROUNDS / 2].0, Target::AtLeast(1.0));
    }
    floor.is_closed.store(true, Relaxed);
    terminals.into_iter().try_for_each(|terminal| runtime.block_on(terminal)?)?;
    let totals = "SELECT sum(n), (SELECT count(*) FROM history), (SELECT -sum(n) FROM stock), (SELECT count(*) FROM order_line) FROM district";
    let (transactions, units) = (floor.transactions.load(Relaxed), floor.units.load(Relaxed));
    let found = peers::psql(&nodes[1].url(), totals)?;
    ensure!(
        found.trim() == format!("{transactions}|{transactions}|{units}|{units}"),
        "the tables differ from what was acknowledged: {found}"
    );
    figure("transactions that were acknowledged, and are all there", transactions as f64, "");
    Ok(())
}

const WIDE: &str =
    "CREATE TABLE t (id BIGINT PRIMARY KEY, a BIGINT, b BIGINT, c BIGINT, d BIGINT, name TEXT, notes TEXT)";

fn fill(db: &Db, rows: i64) -> Result<()> {
    let values = "n, n, n * 7, n * 11, n * 13, 'name ' || n, repeat(CAST(n * 2654435761 AS TEXT), 12)";
    Ok(db.sql(&format!("INSERT INTO t SELECT {values} FROM generate_series(1, {rows}) AS s(n)"), &[]).map(drop)?)
}

pub fn column_groups(setup: &Setup) -> Result<()> {
    const ROWS: i64 = 2_000_000;
    println!("Gets that miss the cache, nine in ten of two columns, before and after advise columns --apply");
    let folders = [setup.scratch()?, setup.scratch()?];
    let open = |folder: &tempfile::TempDir| Db::open_with(folder.path(), Options::new().memory_bytes(64 << 20));
    let rate = |db: &Db| {
        crate::measure::rate(|random| {
            let columns = if random.u8(..10) == 0 { &[][..] } else { &["a", "b"] };
            Ok(db.get("t", random.i64(1..=ROWS), columns).map(drop)?)
        })
    };
    for folder in &folders {
        let db = open(folder)?;
        db.sql(WIDE, &[])?;
        fill(&db, ROWS).and_then(|()| rate(&db)).and_then(|_| Ok(db.close()?))?;
    }
    print!("{}", es2(setup, &["advise", "columns", &folders[1].path().to_string_lossy(), "--apply"])?);
    let [plain, grouped] = [open(&folders[0])?, open(&folders[1])?];
    let [before, after] = medians(7, [&mut || rate(&plain), &mut || rate(&grouped)])?;
    figure("before", before, "/s");
    figure("after", after, "/s");
    figure("time saved", 100.0 * (1.0 - before / after), "%");
    Ok(())
}

/// The median of many short pairs of rounds, since the difference is less than that between two long ones.
fn cost(what: &str, calls: usize, dbs: &[Db; 2], work: impl Fn(&Db, &mut Rng) -> es2::Result<()>) -> Result<()> {
    const PAIRS: usize = 301;
    let (mut random, mut ratios) = (Rng::new(), Vec::new());
    for pair in 0..PAIRS {
        let mut seconds = [0.0; 2];
        for at in [pair % 2, 1 - pair % 2] {
            seconds[at] = crate::measure::seconds(|| Ok((0..calls).try_for_each(|_| work(&dbs[at], &mut random))?))?;
        }
        ratios.push(seconds[1] / seconds[0]);
    }
    ratios.sort_by(f64::total_cmp);
    figure(
        what,
        100.0 * (ratios[PAIRS / 2] - 1.0),
        if ratios[PAIRS / 2] < 1.03 { "%   target: under 3, met" } else { "%   target: under 3, MISSED" },
    );
    Ok(())
}

pub fn recording(setup: &Setup) -> Result<()> {
    const ROWS: i64 = 100_000;
    println!("The time that recording adds, in one thread, with a table of 16 partitions in memory");
    let folders = [setup.scratch()?, setup.scratch()?];
    let open = |at: usize| -> Result<Db> {
        let db = Db::open_with(folders[at].path(), Options::new().record_workload(at == 1))?;
        db.sql(&format!("{WIDE} WITH (partition_by = 'hash(id)')"), &[])?;
        fill(&db, ROWS)?;
        db.checkpoint()?;
        (1..=ROWS).try_for_each(|key| db.get("t", key, ALL).map(drop))?;
        Ok(db)
    };
    let (dbs, key) = ([open(0)?, open(1)?], |random: &mut Rng| random.i64(1..=ROWS));
    cost("get", 5000, &dbs, |db, random| db.get("t", key(random), ALL).map(drop))?;
    let select = [
        Statement::new("SELECT a, name FROM t WHERE id = $1")?,
        Statement::new("SELECT a, name FROM t WHERE id = $1")?,
    ];
    let sessions = dbs.each_ref().map(|db| std::cell::RefCell::new(db.session()));
    cost("prepared SELECT", 5000, &dbs, |db, random| {
        let at = usize::from(std::ptr::eq(db, &dbs[1]));
        sessions[at].borrow_mut().execute(&select[at], &[key(random).into()]).map(drop)
    })?;
    cost("SELECT with its value in its text", 500, &dbs, |db, random| {
        db.sql(&format!("SELECT a, name FROM t WHERE id = {}", key(random)), &[]).map(drop)
    })?;
    cost("put", 50, &dbs, |db, random| db.put("t", Row::new().with("id", ROWS + key(random))))?;
    cost("transaction of a get and 10 updates", 30, &dbs, |db, random| {
        let mut open = db.begin()?;
        open.get("t", key(random), ["a"])?;
        (0..10).try_for_each(|_| open.update("t", key(random), [("b", col("b") + 1)]).map(drop))?;
        open.commit()
    })
}
