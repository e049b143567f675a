//! TPC-W's shopping, in the tables of the CloudTPS paper: three nodes beside PostgreSQL with a synchronous standby.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use es2::{ALL, Batch, Db, Row, Table, Value, col};
use fastrand::Rng;
use tokio::runtime::Runtime;
use tokio_postgres::{Client, NoTls, Statement};

use crate::measure::{Target, figure, ratio};
use crate::server::Server;
use crate::{Setup, peers};

const ITEMS: i64 = 10_000;
const CUSTOMERS: i64 = 144_000;
const CART_SIZE: usize = 10;
const STOCK: i64 = 1_000_000;
const BOUND: Duration = Duration::from_millis(100);
const CROWDS: [usize; 5] = [16, 64, 128, 192, 256];
const TRIAL: Duration = Duration::from_secs(4);
/// Longer than es2's checkpoint interval, so that each has one.
const ROUND: Duration = Duration::from_secs(40);

static LAST_CART: AtomicI64 = AtomicI64::new(0);

/// Each method is one transaction.
trait Shop: Send + Sync + 'static {
    fn create_cart(&self, cart: i64) -> impl Future<Output = Result<()>> + Send;
    fn add_item(&self, cart: i64, place: usize, item: i64) -> impl Future<Output = Result<()>> + Send;
    fn items_in(&self, cart: i64) -> impl Future<Output = Result<Vec<i64>>> + Send;
    fn purchase(&self, cart: i64, customer: i64, items: &[i64]) -> impl Future<Output = Result<()>> + Send;
    /// Gives its customer.
    fn latest_order(&self, customer: i64) -> impl Future<Output = Result<i64>> + Send;
}

fn item_column(place: usize) -> String {
    format!("item{place}")
}

struct Es2 {
    db: Db,
    shopping: Table,
    latest_order: Table,
}

impl Shop for Es2 {
    async fn create_cart(&self, cart: i64) -> Result<()> {
        Ok(self.shopping.insert(Row::new().with("id", cart).with("status", "open")).await.map(drop)?)
    }

    async fn add_item(&self, cart: i64, place: usize, item: i64) -> Result<()> {
        Ok(self.shopping.update(cart, [(item_column(place), item)]).await.map(drop)?)
    }

    async fn items_in(&self, cart: i64) -> Result<Vec<i64>> {
        let row = self.shopping.get(cart, (0..CART_SIZE).map(item_column)).await?.context("a cart is missing")?;
        Ok(row.values().iter().filter_map(|it| if let Value::BigInt(item) = it { Some(*item) } else { None }).collect())
    }

    async fn purchase(&self, cart: i64, customer: i64, items: &[i64]) -> Result<()> {
        let order = Batch::new()
            .require("shopping", cart, col("status").eq("open"))
            .update("shopping", cart, [("status", Value::from("paid")), ("customer", customer.into())])
            .put("latest_order", Row::new().with("customer", customer).with("cart", cart));
        let take = |batch: Batch, &item: &i64| batch.update("item_stock", item, [("stock", col("stock") - 1)]);
        Ok(self.db.apply(items.iter().fold(order, take)).await.map(drop)?)
    }

    async fn latest_order(&self, customer: i64) -> Result<i64> {
        let cart: i64 =
            self.latest_order.get(customer, ["cart"]).await?.context("a customer is missing")?.get("cart")?;
        Ok(self.shopping.get(cart, ALL).await?.context("an order is missing")?.get("customer")?)
    }
}

/// Each transaction is one prepared statement, at READ COMMITTED.
struct Postgres {
    client: Client,
    statements: Vec<Statement>,
}

impl Postgres {
    async fn connect(url: &str) -> Result<Self> {
        let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
        tokio::spawn(connection);
        let items: Vec<_> = (0..CART_SIZE).map(item_column).collect();
        let mut texts = vec![
            "INSERT INTO shopping (id, status) VALUES ($1, 'open')".into(),
            format!("SELECT {} FROM shopping WHERE id = $1", items.join(", ")),
            "WITH paid AS (UPDATE shopping SET status = 'paid', customer = $2 WHERE id = $1 AND status = 'open' RETURNING id),
                noted AS (UPDATE latest_order SET cart = $1 WHERE customer = $2 AND EXISTS (SELECT FROM paid))
            UPDATE item_stock SET stock = stock - 1 WHERE id = ANY($3) AND EXISTS (SELECT FROM paid)"
                .into(),
            "SELECT s.* FROM latest_order l JOIN shopping s ON s.id = l.cart WHERE l.customer = $1".into(),
        ];
        texts.extend(items.iter().map(|item| format!("UPDATE shopping SET {item} = $2 WHERE id = $1")));
        let mut statements = Vec::new();
        for text in texts {
            statements.push(client.prepare(&text).await?);
        }
        Ok(Self { client, statements })
    }
}

impl Shop for Postgres {
    async fn create_cart(&self, cart: i64) -> Result<()> {
        Ok(self.client.execute(&self.statements[0], &[&cart]).await.map(drop)?)
    }

    async fn add_item(&self, cart: i64, place: usize, item: i64) -> Result<()> {
        Ok(self.client.execute(&self.statements[4 + place], &[&cart, &item]).await.map(drop)?)
    }

    async fn items_in(&self, cart: i64) -> Result<Vec<i64>> {
        let row = self.client.query_one(&self.statements[1], &[&cart]).await?;
        Ok((0..CART_SIZE).filter_map(|place| row.get(place)).collect())
    }

    async fn purchase(&self, cart: i64, customer: i64, items: &[i64]) -> Result<()> {
        loop {
            match self.client.execute(&self.statements[2], &[&cart, &customer, &items]).await {
                Err(error) if error.code() == Some(&tokio_postgres::error::SqlState::T_R_DEADLOCK_DETECTED) => {}
                outcome => return Ok(outcome.map(drop)?),
            }
        }
    }

    async fn latest_order(&self, customer: i64) -> Result<i64> {
        Ok(self.client.query_one(&self.statements[3], &[&customer]).await?.get("customer"))
    }
}

async fn timed<T>(times: &mut Vec<Duration>, work: impl Future<Output = Result<T>>) -> Result<T> {
    let started = Instant::now();
    work.await.inspect(|_| times.push(started.elapsed()))
}

/// One browser's visits, with no time to think. Gives the time of each transaction that ended in time.
async fn browse(shop: Arc<impl Shop>, end: Instant) -> Result<Vec<Duration>> {
    let (mut random, mut times) = (Rng::new(), Vec::new());
    while Instant::now() < end {
        let (cart, customer) = (LAST_CART.fetch_add(1, Relaxed) + 1, random.i64(1..=CUSTOMERS));
        let mut items: Vec<_> = (0..random.usize(1..=CART_SIZE)).map(|_| random.i64(1..=ITEMS)).collect();
        items.sort_unstable();
        items.dedup();
        timed(&mut times, shop.create_cart(cart)).await?;
        for (place, &item) in items.iter().enumerate() {
            timed(&mut times, shop.add_item(cart, place, item)).await?;
        }
        ensure!(timed(&mut times, shop.items_in(cart)).await? == items, "a cart has other items");
        timed(&mut times, shop.purchase(cart, customer, &items)).await?;
        ensure!(timed(&mut times, shop.latest_order(customer)).await? == customer, "an order is another's");
    }
    Ok(times)
}

/// Transactions a second, and their 99th percentile.
async fn measure(shops: &[Arc<impl Shop>], span: Duration) -> Result<(f64, Duration)> {
    let (started, mut times) = (Instant::now(), Vec::new());
    let browsers: Vec<_> = shops.iter().map(|shop| tokio::spawn(browse(shop.clone(), started + span))).collect();
    for browser in browsers {
        times.append(&mut browser.await??);
    }
    times.sort_unstable();
    Ok((times.len() as f64 / started.elapsed().as_secs_f64(), times[times.len() * 99 / 100]))
}

/// The two numbers of browsers with the highest rates within the bound. A trial is too short to tell those apart.
async fn best_crowds(name: &str, url: &str, shops: &[Arc<impl Shop>]) -> Result<[usize; 2]> {
    let mut trials = Vec::new();
    measure(&shops[..CROWDS[1]], TRIAL).await?;
    for crowd in CROWDS {
        // Or a checkpoint would fall into one trial, and count against that crowd alone.
        audit(url)?;
        let (rate, slow) = measure(&shops[..crowd], TRIAL).await?;
        figure(&format!("{name}, a trial with {crowd} browsers: 99% in {slow:.1?}"), rate, "/s");
        trials.push((slow >= BOUND, std::cmp::Reverse(rate as u64), crowd));
    }
    trials.sort_unstable();
    Ok([trials[0].2, trials[1].2])
}

fn populate(url: &str) -> Result<()> {
    let items: String = (0..CART_SIZE).map(|place| format!(", {} bigint", item_column(place))).collect();
    [
        format!("CREATE TABLE shopping (id bigint PRIMARY KEY, status text, customer bigint{items})"),
        "CREATE TABLE item_stock (id bigint PRIMARY KEY, stock bigint)".into(),
        "CREATE TABLE latest_order (customer bigint PRIMARY KEY, cart bigint)".into(),
        format!("INSERT INTO item_stock SELECT n, {STOCK} FROM generate_series(1, {ITEMS}) AS s(n)"),
        format!("INSERT INTO latest_order SELECT n, -n FROM generate_series(1, {CUSTOMERS}) AS s(n)"),
        format!("INSERT INTO shopping (id, status, customer) SELECT -n, 'paid', n FROM generate_series(1, {CUSTOMERS}) AS s(n)"),
        "VACUUM".into(),
        "ANALYZE".into(),
    ]
    .iter()
    .try_for_each(|statement| peers::psql(url, statement).map(drop))
}

/// Also keeps either from doing its deferred work in the other's turn.
fn audit(url: &str) -> Result<()> {
    let sold: Vec<_> = (0..CART_SIZE).map(|place| format!("count({})", item_column(place))).collect();
    let total = format!("SELECT (SELECT sum(stock) FROM item_stock) + {} FROM shopping", sold.join(" + "));
    ensure!(peers::psql(url, &total)?.trim() == (ITEMS * STOCK).to_string(), "the stock differs from the orders");
    peers::psql(url, "VACUUM").and_then(|_| peers::psql(url, "CHECKPOINT")).map(drop)
}

/// The seconds until a commit succeeds that every node has had a part in.
fn await_commit(url: &str) -> Result<f64> {
    let started = Instant::now();
    while let Err(error) = peers::psql(url, "UPDATE item_stock SET stock = stock + 1 WHERE id <= 200") {
        ensure!(started.elapsed() < ROUND, error);
    }
    Ok(started.elapsed().as_secs_f64())
}

/// Of the crowd that does better within the bound: its median rate, and its worst 99th percentile.
fn report(name: &str, crowds: [usize; 2], rounds: [Vec<(f64, Duration)>; 2]) -> (f64, Duration) {
    let summary = |(crowd, mut rounds): (usize, Vec<(f64, Duration)>)| {
        let slowest = rounds.iter().map(|round| round.1).max().unwrap_or_default();
        rounds.sort_by(|a, b| a.0.total_cmp(&b.0));
        figure(&format!("{name}, {crowd} browsers: 99% in {slowest:.1?}"), rounds[rounds.len() / 2].0, "/s");
        (rounds[rounds.len() / 2].0, slowest)
    };
    crowds.into_iter().zip(rounds).map(summary).max_by_key(|it| (it.1 < BOUND, it.0 as u64)).unwrap_or_default()
}

pub fn run(setup: &Setup) -> Result<()> {
    println!("TPC-W's shopping transactions on three nodes with one backup");
    let (etcd, hdfs) = setup.etcd.as_deref().zip(setup.hdfs.as_deref()).context("it needs --etcd and --hdfs")?;
    let peer = setup.postgres_pair.as_deref().context("it needs --postgres-pair")?;
    let standby = peers::psql(peer, "SELECT sync_state FROM pg_stat_replication")?;
    ensure!(standby.trim() == "sync", "PostgreSQL has no synchronous standby");
    let (store, folders) =
        (format!("{hdfs}/es2/{:x}", fastrand::u64(..)), [setup.scratch()?, setup.scratch()?, setup.scratch()?]);
    let start = |folder| Server::start(setup, folder, &["--etcd", etcd, "--store", &store, "--backups", "1"]);
    let mut nodes = folders.iter().map(start).collect::<Result<Vec<_>>>()?;
    [&nodes[0].url(), peer].into_iter().try_for_each(|url| populate(url).and_then(|()| audit(url)))?;

    // One thread drives either, and leaves the rest to the servers.
    let runtime: Runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let db = Db::open(format!("es2://{}", nodes[0].grpc)).await?;
        let (shopping, latest_order) = (db.table("shopping").await?, db.table("latest_order").await?);
        let shop = Arc::new(Es2 { db, shopping, latest_order });
        let (own, mut others) = (vec![shop; CROWDS[4]], Vec::new());
        for _ in 0..CROWDS[4] {
            others.push(Arc::new(Postgres::connect(peer).await?));
        }
        let own_crowds = best_crowds("es2", &nodes[1].url(), &own).await?;
        audit(&nodes[1].url())?;
        let crowds = best_crowds("PostgreSQL", peer, &others).await?;
        others.truncate(crowds[0].max(crowds[1]));
        let [mut es2, mut postgres]: [[Vec<_>; 2]; 2] = Default::default();
        for at in [0, 1, 1, 0, 0, 1] {
            audit(peer)?;
            es2[at].push(measure(&own[..own_crowds[at]], ROUND).await?);
            audit(&nodes[1].url())?;
            postgres[at].push(measure(&others[..crowds[at]], ROUND).await?);
        }
        let (es2, postgres) = (report("es2", own_crowds, es2), report("PostgreSQL", crowds, postgres));
        ratio("es2 to PostgreSQL", es2.0 / postgres.0, Target::AtLeast(1.0));
        ratio("es2's 99th percentile to 100 ms", es2.1.div_duration_f64(BOUND), Target::AtMost(1.0));
        audit(peer)
    })?;
    let mut slowest: f64 = 0.0;
    for (number, folder) in folders.iter().enumerate() {
        let url = nodes[(number + 1) % 3].url();
        drop(nodes.remove(number));
        slowest = slowest.max(await_commit(&url)?);
        nodes.insert(number, start(folder)?);
    }
    figure("from a kill to a commit in all partitions, at most", slowest, "s");
    ratio("  to 5 seconds", slowest / 5.0, Target::AtMost(1.0));
    peers::psql(peer, "DROP TABLE shopping, item_stock, latest_order").map(drop)
}
