//! TPC-H at ten times the usual size, within the same budget.

use std::path::Path;

use anyhow::{Context, Result};

use crate::measure::{Target, figure, medians, ratio};
use crate::peers::{Usage, usage};
use crate::{Setup, tpch};

const BUDGET_MIB: f64 = 2048.0;
const SCAN: &str = "SELECT count(*), sum(l_extendedprice * l_discount), max(l_shipdate), max(l_comment) FROM lineitem";

/// The seconds of the load and of a scan.
fn measure(setup: &Setup, scale: f64) -> Result<[f64; 2]> {
    println!("TPC-H SF{scale} with a budget of {BUDGET_MIB} MiB, and a new process for each step");
    let (tables, scratch) = (tpch::tables(setup, scale)?, setup.scratch()?);
    let run = |command, arguments: &[&str]| usage(setup, scratch.path(), command, arguments, BUDGET_MIB);
    let text = |path: &Path| path.to_str().map(str::to_owned).context("the folder's name is not UTF-8");
    let report = |what: &str, steps: &[Usage]| {
        let (took, peak_mib) = steps.iter().fold((0.0, 0.0), |sum, it| (sum.0 + it.seconds, it.peak_mib.max(sum.1)));
        ratio(&format!("{what}: {took:.1} s, at most {peak_mib:.0} MiB"), peak_mib / BUDGET_MIB, Target::AtMost(1.0));
        took
    };
    let load = |tpch::Table { name, columns, key, csv }: &tpch::Table| {
        run("sql", &[&format!("CREATE TABLE {name} ({columns}, PRIMARY KEY ({key}))")])?;
        run("import", &[&text(csv)?, "--table", name])
    };
    let load_s = report("load", &tables.iter().map(load).collect::<Result<Vec<_>>>()?);
    let mut steps = Vec::new();
    for (query, number) in tpch::queries()?.iter().zip(1..) {
        steps.push(run("sql", &["--", query]).with_context(|| format!("Q{number}"))?);
    }
    report("22 queries", &steps);
    let each: Vec<_> = steps.iter().map(|it| format!("{:.1} s {:.0} MiB", it.seconds, it.peak_mib)).collect();
    println!("  each: {}", each.join(", "));
    let [scan_s, open_s] =
        medians(3, [&mut || Ok(run("sql", &[SCAN])?.seconds), &mut || Ok(run("get", &["orders", "1"])?.seconds)])?;
    figure("a scan of four columns of lineitem", scan_s, "s");
    figure("opening, with a get", open_s, if open_s < 1.0 { "s   target: under 1, met" } else { "s   MISSED" });
    Ok([load_s, scan_s])
}

pub fn run(setup: &Setup) -> Result<()> {
    let (usual, large) = (measure(setup, 1.0)?, measure(setup, 10.0)?);
    ratio("growth of the load's time", large[0] / usual[0], Target::AtMost(12.0));
    ratio("growth of the scan's time", large[1] / usual[1], Target::AtMost(12.0));
    Ok(())
}
