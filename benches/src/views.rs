//! The dashboard of the thesis on aggregate views: what a view costs its readers and its writers.

use std::hint::black_box;
use std::process::Command;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use es2::blocking::Db;
use es2::{ALL, Batch, Decimal, Row, View};
use fastrand::Rng;

use crate::measure::{ROUNDS, Target, figure, medians, rate, ratio};
use crate::{Setup, peers};

const PRODUCTS: i64 = 5000;
const SHOPS: i64 = 50;
const CATEGORIES: i64 = 20;
const WRITERS: usize = 16;
const SIZES: [usize; 4] = [1, 10, 100, 1000];
const INTERVALS_MS: [u64; 3] = [50, 500, 5000];
/// Long enough for the longest interval to come.
const WRITING: Duration = Duration::from_secs(6);
const WRITE_ROUNDS: usize = 5;

const QUERY: &str = "SELECT p.shop_id, c.name AS category, count(*) AS events, sum(e.cost) AS cost \
    FROM events e JOIN products p ON p.id = e.product_id JOIN categories c ON c.id = p.category_id \
    GROUP BY p.shop_id, c.name";

/// The same in both systems. Each shop has products in each category.
fn tables() -> String {
    format!(
        "CREATE TABLE categories (id BIGINT PRIMARY KEY, name TEXT);
         CREATE TABLE products (id BIGINT PRIMARY KEY, shop_id BIGINT, category_id BIGINT, name TEXT);
         CREATE TABLE events (id BIGSERIAL PRIMARY KEY, at TIMESTAMP, product_id BIGINT, kind TEXT, cost DECIMAL(9,2));
         INSERT INTO categories SELECT n, 'category ' || n FROM generate_series(0, {CATEGORIES} - 1) AS s(n);
         INSERT INTO products SELECT n, n % {SHOPS}, n / {SHOPS} % {CATEGORIES}, 'product ' || n
             FROM generate_series(0, {PRODUCTS} - 1) AS s(n);"
    )
}

fn fill(events: i64) -> String {
    format!(
        "INSERT INTO events (at, product_id, kind, cost) SELECT TIMESTAMP '2024-05-31', n * 7919 % {PRODUCTS}, 'view', 0.25
         FROM generate_series(1, {events}) AS s(n);"
    )
}

fn stocked(setup: &Setup, events: i64, view: Option<View>) -> Result<(Db, tempfile::TempDir)> {
    let folder = setup.scratch()?;
    let db = Db::open(folder.path())?;
    db.session().script(&(tables() + &fill(events)))?;
    view.map(|view| db.create_view("costs", view)).transpose()?;
    db.checkpoint()?;
    Ok((db, folder))
}

fn reads(setup: &Setup) -> Result<()> {
    println!("Reading one of {} groups, and one of {PRODUCTS} products, warm, one thread", SHOPS * CATEGORIES);
    let names: Vec<_> = (0..CATEGORIES).map(|category| format!("category {category}")).collect();
    for events in [10_000, 1_000_000, 10_000_000] {
        let (db, _folder) = stocked(setup, events, Some(View::new(QUERY)))?;
        let (costs, products) = (db.table("costs")?, db.table("products")?);
        let found = |row: Option<Row>| black_box(row).map(drop).context("a row is missing");
        let group =
            |random: &mut Rng| found(costs.get((random.i64(0..SHOPS), &names[random.usize(..names.len())]), ALL)?);
        let product = |random: &mut Rng| found(products.get(random.i64(0..PRODUCTS), ALL)?);
        let [groups, gets] = medians(ROUNDS, [&mut || rate(group), &mut || rate(product)])?;
        figure(&format!("{events} events: a group"), 1e9 / groups, "ns");
        ratio("  to a get", gets / groups, Target::AtMost(2.0));
    }
    Ok(())
}

fn event(id: i64, random: &mut Rng) -> Result<Row> {
    let row = Row::new().with("id", id).with("at", es2::Value::Timestamp(1_717_113_600_000_000 + id));
    let row =
        row.with("product_id", random.i64(0..PRODUCTS)).with("kind", if random.bool() { "click" } else { "view" });
    Ok(row.with("cost", Decimal::new(random.i128(1..100), 2)?))
}

/// Rows a second. The time includes a last refresh and a checkpoint, so that no work is left for later.
fn write_rate(setup: &Setup, view: Option<View>, size: usize) -> Result<f64> {
    const FIRST_EVENTS: i64 = 5000;
    let has_view = view.is_some();
    let ((db, _folder), next_id) = (stocked(setup, FIRST_EVENTS, view)?, AtomicI64::new(FIRST_EVENTS + 1));
    let started = Instant::now();
    let writer = || {
        let mut random = Rng::new();
        while started.elapsed() < WRITING {
            let first = next_id.fetch_add(size as i64, Ordering::Relaxed);
            let add = |batch: Batch, id| Ok::<_, anyhow::Error>(batch.insert("events", event(id, &mut random)?));
            db.apply((first..).take(size).try_fold(Batch::new(), add)?)?;
        }
        Ok::<_, anyhow::Error>(())
    };
    std::thread::scope(|scope| {
        let writers: Vec<_> = (0..WRITERS).map(|_| scope.spawn(writer)).collect();
        writers.into_iter().try_for_each(|writer| writer.join().map_err(|_| anyhow!("a writer panicked"))?)
    })?;
    has_view.then(|| db.refresh_view("costs")).transpose()?;
    db.checkpoint()?;
    let (took, events) = (started.elapsed(), next_id.into_inner() - 1);
    if has_view {
        let counts = db.get("costs", es2::lit(true), ["events"])?;
        let counted: i64 = counts.iter().map(|row| row.get::<i64>("events")).sum::<es2::Result<_>>()?;
        ensure!(counted == events, "the view counts {counted} of {events} events");
    }
    Ok((events - FIRST_EVENTS) as f64 / took.as_secs_f64())
}

/// Rows a second in PostgreSQL, with a trigger that runs once for each statement. It takes its groups in order, so
/// writers do not deadlock. The server makes up the rows itself.
fn postgres_rate(setup: &Setup, url: &str, size: usize) -> Result<f64> {
    let psql = |statements: &str| peers::psql(url, statements);
    let per_statement = QUERY.replace("FROM events e", "FROM added e");
    psql(&format!(
        "DROP TABLE IF EXISTS categories, products, events, costs; {} {}
         CREATE TABLE costs WITH (fillfactor = 50) AS {QUERY}; ALTER TABLE costs ADD PRIMARY KEY (shop_id, category);
         CREATE INDEX ON events (product_id); CREATE INDEX ON products (category_id);
         CREATE OR REPLACE FUNCTION count_events() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             INSERT INTO costs {per_statement} ORDER BY 1, 2 ON CONFLICT (shop_id, category)
             DO UPDATE SET events = costs.events + excluded.events, cost = costs.cost + excluded.cost; RETURN NULL; END $$;
         CREATE TRIGGER counted AFTER INSERT ON events REFERENCING NEW TABLE AS added
             FOR EACH STATEMENT EXECUTE FUNCTION count_events(); ANALYZE; CHECKPOINT",
        tables(),
        fill(5000)
    ))?;
    let (folder, row) = (setup.scratch()?, format!("now(), floor(random() * {PRODUCTS}), 'view', random()"));
    let rows =
        if size == 1 { format!("VALUES ({row})") } else { format!("SELECT {row} FROM generate_series(1, {size})") };
    let script = folder.path().join("insert.sql");
    std::fs::write(&script, format!("INSERT INTO events (at, product_id, kind, cost) {rows};"))?;
    let options = format!("--no-vacuum --protocol=prepared --jobs=2 --client={WRITERS} --time={}", WRITING.as_secs());
    let rate = peers::pgbench(Command::new("pgbench").args(options.split(' ')).arg("--file").arg(script).arg(url))?;
    ensure!(
        psql("SELECT sum(events) = (SELECT count(*) FROM events) FROM costs")?.trim() == "t",
        "its totals are wrong"
    );
    psql("DROP TABLE categories, products, events, costs; CHECKPOINT")?;
    Ok(rate * size as f64)
}

pub fn run(setup: &Setup) -> Result<()> {
    let url = setup.postgres.as_deref().context("it needs --postgres")?;
    reads(setup)?;
    for size in SIZES {
        println!("Events a second from {WRITERS} writers, {size} in each transaction");
        let with = |view: Option<View>| move || write_rate(setup, view.clone(), size);
        let [mut a, mut b, mut c] =
            INTERVALS_MS.map(|ms| with(Some(View::new(QUERY).refresh_every(Duration::from_millis(ms)))));
        let (mut none, mut current) = (with(None), with(Some(View::new(QUERY))));
        let [none, current, postgres, deferred @ ..] = medians(
            WRITE_ROUNDS,
            [&mut none, &mut current, &mut || postgres_rate(setup, url, size), &mut a, &mut b, &mut c],
        )?;
        figure("no view", none, "/s");
        figure("a synchronous view", current, "/s");
        ratio("  to no view", current / none, Target::AtLeast(0.5));
        figure("PostgreSQL with a trigger", postgres, "/s");
        ratio("  the synchronous view to that", current / postgres, Target::AtLeast(3.0));
        for (interval_ms, rate) in INTERVALS_MS.into_iter().zip(deferred) {
            figure(&format!("a view refreshed every {interval_ms} ms"), rate, "/s");
            ratio("  to no view", rate / none, Target::AtLeast(0.85));
        }
    }
    Ok(())
}
