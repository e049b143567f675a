//! TPC-H's tables as CSV, which are generated once and kept.

use std::fmt::Display;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::Result;
use tpchgen::csv::{LineItemCsv, OrderCsv, PartCsv};
use tpchgen::generators::{LineItemGenerator, OrderGenerator, PartGenerator};

use crate::Setup;

fn keep<I: Iterator<Item: Display>>(
    setup: &Setup,
    name: &str,
    header: &str,
    lines: impl FnOnce() -> I,
) -> Result<PathBuf> {
    let path = setup.folder.join(format!("{name}.csv"));
    if !path.exists() {
        let scratch = setup.scratch()?;
        let mut out = BufWriter::new(File::create(scratch.path().join("draft"))?);
        writeln!(out, "{header}")?;
        lines().try_for_each(|line| writeln!(out, "{line}"))?;
        out.into_inner()?.sync_all()?;
        std::fs::rename(scratch.path().join("draft"), &path)?;
    }
    Ok(path)
}

pub fn lineitem(setup: &Setup, scale: f64) -> Result<PathBuf> {
    keep(setup, &format!("lineitem-{scale}"), LineItemCsv::header(), || {
        LineItemGenerator::new(scale, 1, 1).into_iter().map(LineItemCsv::new)
    })
}

pub fn orders(setup: &Setup) -> Result<PathBuf> {
    keep(setup, "orders", OrderCsv::header(), || OrderGenerator::new(1.0, 1, 1).into_iter().map(OrderCsv::new))
}

pub fn part(setup: &Setup) -> Result<PathBuf> {
    keep(setup, "part", PartCsv::header(), || PartGenerator::new(1.0, 1, 1).into_iter().map(PartCsv::new))
}
