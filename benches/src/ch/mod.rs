//! CH-benCHmark: TPC-C's transactions, and 22 analytic queries on the same tables.

mod chart;
mod data;
mod drive;
mod links;
mod systems;
mod transactions;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use drive::{Load, Rates, Subject};
use systems::Loaded;
pub use systems::System;
use transactions::Ledger;

use crate::Setup;
use crate::measure::{Target, figure, ratio};
use crate::sql::{Rows, agree};

const CROWDS: [usize; 4] = [1, 4, 8, 16];
const TRIAL: Duration = Duration::from_millis(1500);
const WARMING: Duration = Duration::from_secs(10);

struct Contender<'a> {
    loaded: Loaded<'a>,
    warehouses: i64,
    /// With the number of terminals that suits it best.
    load: Load,
}

impl<'a> Contender<'a> {
    fn new(setup: &'a Setup, system: System, tables: &[data::Table]) -> Result<Self> {
        let load = Load { terminals: 1, pace: None, least: Duration::from_secs(setup.seconds) };
        let mut own = Self { loaded: Loaded::new(setup, system, tables)?, warehouses: setup.warehouses, load };
        let (subject, mut best) = (own.start(None)?, 0.0);
        for terminals in CROWDS {
            let rate = subject.drive(Load { terminals, least: TRIAL, ..load }, None)?.transactions;
            if rate > best {
                (best, own.load.terminals) = (rate, terminals);
            }
        }
        println!("{}, with {} terminals", system.name(), own.load.terminals);
        Ok(own)
    }

    fn fresh(&self) -> Result<Subject> {
        Ok(Subject { instance: self.loaded.start()?, ledger: Ledger::new(self.warehouses) })
    }

    /// A new copy whose transactions have begun.
    fn start(&self, pace: Option<f64>) -> Result<Subject> {
        let subject = self.fresh()?;
        subject.drive(Load { pace, least: WARMING, ..self.load }, None).map(|_| subject)
    }

    /// `analyzed` has the queries, and is the same database unless it is given.
    fn measure(&self, what: &str, pace: Option<f64>, has_queries: bool, analyzed: Option<&Subject>) -> Result<Rates> {
        let subject = self.start(pace)?;
        let mut analyst = has_queries.then(|| analyzed.unwrap_or(&subject).instance.connect()).transpose()?;
        let rates = subject.drive(Load { pace, ..self.load }, analyst.as_deref_mut().map(|it| it as _))?;
        let Rates { transactions, queries, slow_commit_ms, .. } = rates;
        println!(
            "  {what:<44}{transactions:>7.0} transactions/s{queries:>7.2} queries/s; 99% of commits in {slow_commit_ms:.1} ms; {} conflicts",
            subject.ledger.conflicts.load(Relaxed)
        );
        if let Some(pace) = pace.filter(|pace| transactions < 0.95 * pace) {
            println!("  MISSED: it fell behind its pace of {pace:.0}, so the next ratios flatter its queries");
        }
        subject.audit().map(|()| rates)
    }

    fn peak(&self) -> Result<Rates> {
        self.measure("transactions alone", None, false, None)
    }

    /// The rate of queries on the loaded rows, and their answers in a form that can be compared.
    fn idle(&self) -> Result<(Rates, Vec<Rows>)> {
        let subject = self.fresh()?;
        let mut link = subject.instance.connect()?;
        let (seconds, mut answers): (Vec<_>, Vec<_>) =
            drive::pass(&mut *link).and_then(|_| drive::pass(&mut *link))?.into_iter().unzip();
        for rows in &mut answers {
            let is_time = |it: &&mut String| it.len() == 19 && it.as_bytes()[4] == b'-';
            rows.iter_mut().flatten().filter(is_time).for_each(|time| time.replace_range(10..11, " "));
            rows.sort_unstable();
        }
        let queries = seconds.len() as f64 / seconds.iter().sum::<f64>();
        let each: Vec<_> = seconds.iter().map(|it| format!("{:.0}", it * 1e3)).collect();
        println!("  {:<66}{queries:>7.2} queries/s; each in ms: {}", "queries alone", each.join(" "));
        Ok((Rates { queries, ..Rates::default() }, answers))
    }
}

fn chosen(setup: &Setup) -> &[System] {
    if setup.systems.is_empty() { System::value_variants() } else { &setup.systems }
}

fn compare_peaks(peaks: &[(System, f64)]) {
    let peak = |system| peaks.iter().find(|it| it.0 == system).map(|it| it.1);
    for (own, peer, least) in [(System::Es2, System::Sqlite, 3.0), (System::Es2Server, System::Postgres, 2.0)] {
        if let Some((ours, theirs)) = peak(own).zip(peak(peer)) {
            ratio(&format!("TPC-C alone, {} to {}", own.name(), peer.name()), ours / theirs, Target::AtLeast(least));
        }
    }
}

pub fn tpcc(setup: &Setup) -> Result<()> {
    let scratch = setup.scratch()?;
    let tables = data::generate(scratch.path(), setup.warehouses)?;
    let peak = |&system: &System| Ok((system, Contender::new(setup, system, &tables)?.peak()?.transactions));
    chosen(setup).iter().map(peak).collect::<Result<Vec<_>>>().map(|peaks| compare_peaks(&peaks))
}

/// What each kind of work costs the other. The queries' yardstick is a database that is idle while the same
/// transactions run on another.
fn interference(own: &Contender<'_>, pace: f64, mixed: Rates) -> Result<()> {
    let alone = own.measure("half the peak, without queries", Some(pace), false, None)?;
    // It has as many rows as the busy one had half-way, and all of them in segments.
    let idle = own.start(Some(pace))?;
    idle.drive(Load { pace: Some(pace), least: own.load.least / 2, ..own.load }, None)?;
    idle.instance.connect()?.query("CHECKPOINT")?;
    let apart = own.measure("half the peak, with queries on an idle copy", Some(pace), true, Some(&idle))?;
    ratio("time of queries to that on the idle copy", apart.queries / mixed.queries, Target::AtMost(1.25));
    ratio(
        "99th percentile of commits to that without queries",
        mixed.slow_commit_ms / alone.slow_commit_ms,
        Target::AtMost(3.0),
    );
    Ok(())
}

pub fn mixed(setup: &Setup) -> Result<()> {
    println!("CH-benCHmark with {} warehouses", setup.warehouses);
    let scratch = setup.scratch()?;
    let tables = data::generate(scratch.path(), setup.warehouses)?;
    let (mut lines, mut peaks, mut own, mut expected) =
        (Vec::new(), Vec::new(), Vec::<(Contender<'_>, Rates)>::new(), None);
    for &system in chosen(setup) {
        let contender = Contender::new(setup, system, &tables)?;
        let ((idle, answers), peak) = (contender.idle()?, contender.peak()?);
        for (((name, _), first), other) in
            drive::queries().zip(&*expected.get_or_insert_with(|| answers.clone())).zip(&answers)
        {
            ensure!(
                agree(first, other, |size| 1e-9 * size),
                "{name} differs: {:?} and {:?}",
                first.first(),
                other.first()
            );
        }
        let pace = peak.transactions / 2.0;
        let half = contender.measure("half the peak, with queries", Some(pace), true, None)?;
        let full = contender.measure("no limit, with queries", None, true, None)?;
        let mut points = vec![idle, half, full, peak];
        points.sort_by(|a, b| a.transactions.total_cmp(&b.transactions));
        lines.push((system.name(), points));
        peaks.push((system, peak.transactions));
        if matches!(system, System::Es2 | System::Es2Server) {
            interference(&contender, pace, half)?;
            own.push((contender, full));
            continue;
        }
        drop(contender);
        // A server meets the server, and the libraries meet the library.
        let wanted = if system == System::Postgres { System::Es2Server } else { System::Es2 };
        if let Some((rival, most)) = own.iter_mut().find(|it| it.0.loaded.system == wanted) {
            // So its tables grow as much.
            rival.load.least = Duration::from_secs_f64(full.seconds);
            let held =
                rival.measure(&format!("{} at that rate", wanted.name()), Some(full.transactions), true, None)?;
            ratio("its peak with queries to the peer's", most.transactions / full.transactions, Target::AtLeast(1.0));
            ratio("its queries at the peer's rate to the peer's", held.queries / full.queries, Target::AtLeast(1.0));
        }
    }
    compare_peaks(&peaks);
    setup.chart.iter().try_for_each(|path| Ok(std::fs::write(path, chart::draw(&lines))?))
}

/// The files below a folder, and their bytes.
fn disk_use(folder: &std::path::Path) -> Result<(u64, u64)> {
    let mut sum = (0, 0);
    // One may be deleted at any time.
    for (path, about) in folder.read_dir()?.flatten().filter_map(|it| Some((it.path(), it.metadata().ok()?))) {
        let (files, bytes) = if about.is_dir() { disk_use(&path)? } else { (1, about.len()) };
        sum = (sum.0 + files, sum.1 + bytes);
    }
    Ok(sum)
}

pub fn long_run(setup: &Setup) -> Result<()> {
    const PACE: f64 = 500.0;
    const STEPS: u64 = 20;
    println!("es2 serve for {STEPS} minutes, with {PACE} transactions a second and a stream of queries");
    let scratch = setup.scratch()?;
    let tables = data::generate(scratch.path(), setup.warehouses)?;
    let instance = Loaded::new(setup, System::Es2Server, &tables)?.start()?;
    let subject = Subject { instance, ledger: Ledger::new(setup.warehouses) };
    let (mut link, server) = (subject.instance.connect()?, subject.instance.server().context("it is no server")?);
    let counts: Vec<_> = tables.iter().map(|it| format!("(SELECT count(*) FROM {})", it.name)).collect();
    println!("  minute  transactions/s  queries/s  99% of commits, ms  resident MiB  files  live rows  bytes a row");
    for step in 1..=STEPS {
        let load = Load { terminals: 8, pace: Some(PACE), least: Duration::from_secs(60) };
        let Rates { transactions, queries, slow_commit_ms, .. } = subject.drive(load, Some(&mut *link))?;
        let rows: u64 = link.query(&format!("SELECT {}", counts.join(" + ")))?[0][0].parse()?;
        let ((files, bytes), resident) = (disk_use(subject.instance.folder.path())?, server.memory_mib("VmRSS:")?);
        println!(
            "  {step:>6}{transactions:>16.0}{queries:>11.2}{slow_commit_ms:>20.1}{resident:>14.0}{files:>7}{rows:>11}{:>13}",
            bytes / rows
        );
    }
    figure("peak resident memory", server.memory_mib("VmHWM:")?, "MiB");
    subject.audit()
}
