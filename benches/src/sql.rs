//! The 22 queries of TPC-H beside DuckDB.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use es2::Import;
use es2::blocking::Db;

use crate::measure::{ROUNDS, Target, figure, medians, ratio, seconds};
use crate::{Setup, tpch};

pub type Rows = Vec<Vec<String>>;

/// An engine in another process, which takes a statement a line.
pub struct Peer(Child);

impl Peer {
    fn duckdb(setup: &Setup, file: &Path) -> Result<Self> {
        Self::start(Command::new(&setup.python).args(["-c", include_str!("../duckdb_tpch.py")]).arg(file))
    }

    pub fn start(python: &mut Command) -> Result<Self> {
        Ok(Self(python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?))
    }

    /// The seconds that a statement takes, and its rows.
    pub fn run(&mut self, statement: &str) -> Result<(f64, Rows)> {
        writeln!(self.0.stdin.as_mut().context("the peer has no input")?, "{}", serde_json::to_string(statement)?)?;
        let mut line = String::new();
        BufReader::new(self.0.stdout.as_mut().context("the peer has no output")?).read_line(&mut line)?;
        serde_json::from_str(&line).with_context(|| format!("the peer failed at {statement}"))
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        drop(self.0.wait());
    }
}

fn run(db: &Db, query: &str) -> Result<(f64, Rows)> {
    let mut rows = Vec::new();
    let took = seconds(|| Ok(db.sql(query, &[])?.rows().map(|all| rows = all)?))?;
    Ok((took, text_of(&rows)))
}

pub fn text_of(rows: &[es2::Row]) -> Rows {
    rows.iter().map(|row| row.values().iter().map(ToString::to_string).collect()).collect()
}

/// Numbers that are written otherwise may differ by the `slack` for their size.
pub fn agree(ours: &Rows, theirs: &Rows, slack: impl Fn(f64) -> f64) -> bool {
    let is_same = |(a, b): (&String, &String)| {
        a == b || a.parse::<f64>().ok().zip(b.parse::<f64>().ok()).is_some_and(|(a, b)| (a - b).abs() <= slack(b.abs()))
    };
    ours.len() == theirs.len()
        && ours.iter().zip(theirs).all(|(a, b)| a.len() == b.len() && a.iter().zip(b).all(is_same))
}

pub fn tpch(setup: &Setup) -> Result<()> {
    println!("TPC-H SF1 in SQL. es2 has the keys, and DuckDB none");
    let scratch = setup.scratch()?;
    let (folder, file) = (scratch.path().join("es2"), scratch.path().join("peer.duckdb"));
    let (mut load, mut cold, mut warm) = ([0.0; 2], [0.0; 2], [0.0; 2]);
    {
        let (db, mut peer) = (Db::open(&folder)?, Peer::duckdb(setup, &file)?);
        for tpch::Table { name, columns, key, csv } in tpch::tables(setup, 1.0)? {
            db.sql(&format!("CREATE TABLE {name} ({columns}, PRIMARY KEY ({key}))"), &[])?;
            peer.run(&format!("CREATE TABLE {name} ({columns})"))?;
            load[0] += seconds(|| Ok(db.import(Import::path(&csv).table(name)).map(drop)?))?;
            let path = csv.display().to_string().replace('\'', "''");
            load[1] += peer.run(&format!("COPY {name} FROM '{path}' (HEADER); CHECKPOINT"))?.0;
        }
    }
    println!("  {:<8}{:>14}{:>14}{:>14}{:>14}", "ms", "es2, cold", "DuckDB, cold", "es2, warm", "DuckDB, warm");
    for (query, number) in tpch::queries()?.iter().zip(1..) {
        // Both are opened anew, so that the first run finds nothing in their caches.
        let (db, mut peer) = (Db::open(&folder)?, Peer::duckdb(setup, &file)?);
        peer.run("SELECT 1")?;
        let (ours, theirs) = (run(&db, query)?, peer.run(query)?);
        ensure!(
            agree(&ours.1, &theirs.1, |size| 1e-12 * size),
            "Q{number} differs: {:?} and {:?}",
            ours.1.first(),
            theirs.1.first()
        );
        let later = medians(ROUNDS, [&mut || Ok(run(&db, query)?.0), &mut || Ok(peer.run(query)?.0)])?;
        let [a, b, c, d] = [ours.0, theirs.0, later[0], later[1]].map(|took| took * 1000.0);
        println!("  Q{number:<7}{a:>14.1}{b:>14.1}{c:>14.1}{d:>14.1}");
        (cold, warm) = ([cold[0] + ours.0, cold[1] + theirs.0], [warm[0] + later[0], warm[1] + later[1]]);
    }
    for (what, [ours, theirs], most) in
        [("load", load, Some(1.0)), ("all, cold", cold, None), ("all, warm", warm, Some(2.0))]
    {
        let what = format!("{what}: es2 {ours:.2} s, DuckDB {theirs:.2} s");
        most.map_or_else(
            || figure(&what, ours / theirs, "x"),
            |most| ratio(&what, ours / theirs, Target::AtMost(most)),
        );
    }
    Ok(())
}
