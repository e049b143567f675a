//! `es2 serve` beside PostgreSQL, under the same clients.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::measure::{ROUNDS, Target, figure, medians, ratio};
use crate::{Setup, peers};

const RATE_ROUNDS: usize = 5;
const TRIPS: u64 = 1_000_000;
const IDLE_CONNECTIONS: usize = 1000;
const SMALL_BUDGET_MIB: u32 = 256;

pub struct Server {
    process: Child,
    pub grpc: String,
    pg: String,
}

impl Server {
    pub fn start(setup: &Setup, folder: &tempfile::TempDir, options: &[&str]) -> Result<Self> {
        let [grpc, pg] =
            [TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?].map(|it| it.local_addr());
        let (grpc, pg, mut command) = (grpc?.to_string(), pg?.to_string(), Command::new(&setup.es2));
        command.arg("serve").arg(folder.path().join("db")).args(["--listen", &grpc, "--pg", &pg]).args(options);
        let mut server = Self { process: command.stderr(Stdio::null()).spawn()?, grpc, pg };
        while TcpStream::connect(&server.pg).is_err() {
            ensure!(server.process.try_wait()?.is_none(), "the server did not start");
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(server)
    }

    pub fn url(&self) -> String {
        format!("postgresql://bench@{}/es2?sslmode=disable", self.pg)
    }

    /// A connection that has signed in and run a statement.
    fn idle_connection(&self) -> Result<TcpStream> {
        let (mut stream, mut answer, mut piece) = (TcpStream::connect(&self.pg)?, Vec::new(), [0; 1024]);
        stream.write_all(b"\0\0\0\x14\0\x03\0\0user\0bench\0\0Q\0\0\0\x0dSELECT 1\0")?;
        while !answer.ends_with(b"SELECT 1\0Z\0\0\0\x05I") {
            let count = stream.read(&mut piece)?;
            ensure!(count > 0, "the server ended a connection");
            answer.extend_from_slice(&piece[..count]);
        }
        Ok(stream)
    }

    /// A line of its status in `/proc`.
    pub fn memory_mib(&self, name: &str) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let size = status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next());
        Ok(size.context("the system does not tell the memory")?.parse::<f64>()? / 1024.0)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

fn pgbench(url: &str, options: &str) -> Result<f64> {
    peers::pgbench(Command::new("pgbench").arg("--protocol=prepared").args(options.split(' ')).arg(url))
}

fn read_write(url: &str, options: &str) -> Result<f64> {
    let rate = pgbench(url, options)?;
    let totals = "SELECT sum(abalance) FROM pgbench_accounts UNION SELECT sum(tbalance) FROM pgbench_tellers \
                  UNION SELECT sum(bbalance) FROM pgbench_branches UNION SELECT sum(delta) FROM pgbench_history";
    ensure!(peers::psql(url, totals)?.lines().count() == 1, "the balances differ from the history");
    // Neither is to do its deferred work in the other's turn.
    peers::psql(url, "VACUUM").and_then(|_| peers::psql(url, "CHECKPOINT")).map(|_| rate)
}

fn fetch(setup: &Setup, way: &str, url: &str) -> Result<f64> {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/fetch_rows.py");
    let said = peers::output(Command::new(&setup.python).args([script, way, url]))?;
    let (seconds, found) = said.trim().split_once(' ').context("no time was printed")?;
    ensure!(found == format!("{TRIPS} {}", TRIPS * (TRIPS + 1) / 2), "other rows came: {found}");
    Ok(seconds.parse()?)
}

fn rates(own: &str, peer: &str) -> Result<()> {
    const OPTIONS: &str = "--no-vacuum --client=16 --time=10";
    println!("pgbench at scale 10, with 16 clients");
    let [es2, postgres] = medians(RATE_ROUNDS, [&mut || read_write(own, OPTIONS), &mut || read_write(peer, OPTIONS)])?;
    figure("read-write, es2", es2, "/s");
    figure("read-write, PostgreSQL", postgres, "/s");
    ratio("  es2 to that", es2 / postgres, Target::AtLeast(2.0));
    let options = format!("{OPTIONS} --select-only");
    let [es2, postgres] = medians(RATE_ROUNDS, [&mut || pgbench(own, &options), &mut || pgbench(peer, &options)])?;
    figure("select-only, es2", es2, "/s");
    figure("select-only, PostgreSQL", postgres, "/s");
    ratio("  es2 to that", es2 / postgres, Target::AtLeast(1.3));
    Ok(())
}

fn transfer(setup: &Setup, server: &Server, peer: &str) -> Result<()> {
    println!("A million rows into Python");
    for url in [&server.url(), peer] {
        peers::psql(url, "CREATE TABLE trips (id bigint PRIMARY KEY, zone int, fare float8, driver text, day date)")?;
        let row = "n, n % 265, n % 9973 / 100.0, 'driver ' || n % 50021, DATE '2024-01-01' + (n % 366)::int";
        peers::psql(url, &format!("INSERT INTO trips SELECT {row} FROM generate_series(1, {TRIPS}) AS s(n)"))?;
        peers::psql(url, "VACUUM trips").and_then(|_| peers::psql(url, "CHECKPOINT"))?;
    }
    let (grpc, by) = (format!("grpc://{}", server.grpc), |way, url| move || fetch(setup, way, url));
    let [flight, text, binary] =
        medians(ROUNDS, [&mut by("flight", &grpc), &mut by("text", peer), &mut by("binary", peer)])?;
    figure("es2 over Flight", flight * 1e3, "ms");
    figure("PostgreSQL over psycopg, as text", text * 1e3, "ms");
    figure("the same in binary", binary * 1e3, "ms");
    ratio("  the quicker of those to es2", text.min(binary) / flight, Target::AtLeast(5.0));
    Ok(())
}

fn crowd(server: &Server) -> Result<()> {
    println!("{IDLE_CONNECTIONS} idle and 100 busy connections, with a budget of {SMALL_BUDGET_MIB} MiB");
    rlimit::increase_nofile_limit(2 * IDLE_CONNECTIONS as u64)?;
    let _idle = (0..IDLE_CONNECTIONS).map(|_| server.idle_connection()).collect::<Result<Vec<_>>>()?;
    figure("read-write", read_write(&server.url(), "--no-vacuum --client=100 --time=60")?, "/s");
    let peak_mib = server.memory_mib("VmHWM:")?;
    figure("peak resident memory", peak_mib, "MiB");
    ratio("  to the budget", peak_mib / f64::from(SMALL_BUDGET_MIB), Target::AtMost(1.0));
    Ok(())
}

pub fn run(setup: &Setup) -> Result<()> {
    let (peer, folder) = (setup.postgres.as_deref().context("it needs --postgres")?, setup.scratch()?);
    let server = Server::start(setup, &folder, &[])?;
    for url in [&server.url(), peer] {
        peers::output(Command::new("pgbench").args(["--initialize", "--scale=10", "--quiet", url]))?;
    }
    rates(&server.url(), peer)?;
    transfer(setup, &server, peer)?;
    peers::psql(peer, "DROP TABLE trips, pgbench_accounts, pgbench_branches, pgbench_tellers, pgbench_history")?;
    drop(server);
    crowd(&Server::start(setup, &folder, &["--memory", &format!("{SMALL_BUDGET_MIB}MiB")])?)
}
