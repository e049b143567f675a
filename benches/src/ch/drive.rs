//! One measurement: terminals and a stream of queries on a database, and its audit afterwards.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};

use super::data::{CUSTOMERS, DISTRICTS};
use super::links::Link;
use super::systems::Instance;
use super::transactions::{Ledger, Terminal};
use crate::sql::Rows;

/// The statements of a file, each with the comment before it.
fn named(file: &'static str) -> impl Iterator<Item = (&'static str, &'static str)> {
    file.split(';').filter_map(|it| it.trim().strip_prefix("-- ")?.split_once('\n'))
}

pub fn queries() -> impl Iterator<Item = (&'static str, &'static str)> {
    named(include_str!("queries.sql"))
}

/// Runs each query once, and gives its seconds and its rows.
pub fn pass(link: &mut dyn Link) -> Result<Vec<(f64, Rows)>> {
    let run = |(name, text)| {
        let started = Instant::now();
        link.query(text).context(name).map(|rows| (started.elapsed().as_secs_f64(), rows))
    };
    queries().map(run).collect()
}

#[derive(Clone, Copy)]
pub struct Load {
    pub terminals: usize,
    /// Transactions a second, or else as many as there can be.
    pub pace: Option<f64>,
    /// It goes on to the end of a pass of the queries.
    pub least: Duration,
}

#[derive(Clone, Copy, Default)]
pub struct Rates {
    /// Each a second.
    pub transactions: f64,
    pub queries: f64,
    pub slow_commit_ms: f64,
    pub seconds: f64,
}

/// A database under test.
pub struct Subject {
    pub instance: Instance,
    pub ledger: Ledger,
}

impl Subject {
    /// The queries, if any, go over `analyst`.
    pub fn drive(&self, load: Load, analyst: Option<&mut dyn Link>) -> Result<Rates> {
        let mut links = (0..load.terminals).map(|_| self.instance.connect()).collect::<Result<Vec<_>>>()?;
        let (started, is_over, turns) = (Instant::now(), AtomicBool::new(false), AtomicU64::new(0));
        let work = |number: usize, link: &mut dyn Link| {
            let (mut terminal, mut count, mut commits) = (Terminal::new(link, &self.ledger, number), 0.0, Vec::new());
            while !is_over.load(Relaxed) {
                if let Some(pace) = load.pace {
                    let due = Duration::from_secs_f64(turns.fetch_add(1, Relaxed) as f64 / pace);
                    std::thread::sleep(due.saturating_sub(started.elapsed()));
                }
                commits.extend(terminal.transact(load.terminals)?);
                count += f64::from(!is_over.load(Relaxed));
            }
            anyhow::Ok((count, commits))
        };
        let analyze = |link: &mut dyn Link| {
            let mut count = 0.0;
            while started.elapsed() < load.least {
                count += pass(link)?.len() as f64;
            }
            anyhow::Ok(count)
        };
        std::thread::scope(|scope| {
            let terminals: Vec<_> = links
                .iter_mut()
                .enumerate()
                .map(|(number, link)| scope.spawn(move || work(number, &mut **link)))
                .collect();
            let queries = analyst.map(analyze).transpose();
            std::thread::sleep(load.least.saturating_sub(started.elapsed()));
            is_over.store(true, Relaxed);
            let (seconds, mut transactions, mut commits) = (started.elapsed().as_secs_f64(), 0.0, Vec::new());
            for terminal in terminals {
                let (count, times) = terminal.join().map_err(|_| anyhow!("a terminal panicked"))??;
                transactions += count / seconds;
                commits.extend(times);
            }
            commits.sort_unstable();
            let slow_commit_ms = commits.get(commits.len() * 99 / 100).map_or(0.0, |it| it.as_secs_f64() * 1e3);
            Ok(Rates { transactions, queries: queries?.unwrap_or(0.0) / seconds, slow_commit_ms, seconds })
        })
    }

    /// Fails unless TPC-C's consistency conditions hold, and just the acknowledged orders and payments are there.
    pub fn audit(&self) -> Result<()> {
        let (mut link, loaded) = (self.instance.connect()?, self.ledger.warehouses * DISTRICTS * CUSTOMERS);
        let counts = [("orders", &self.ledger.orders), ("history", &self.ledger.payments)]
            .map(|(table, added)| (table, format!("SELECT count(*) - {} FROM {table}", loaded + added.load(Relaxed))));
        for (name, text) in named(include_str!("conditions.sql")).map(|it| (it.0, it.1.to_owned())).chain(counts) {
            let found = link.query(&text).context(name)?;
            ensure!(found == [["0"]], "the condition {name} does not hold: {found:?}");
        }
        Ok(())
    }
}
