//! TPC-H's tables as CSV, which are generated once and kept, and its queries.

use std::fmt::Display;
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use tpchgen::csv::{self, LineItemCsv, OrderCsv, PartCsv};
use tpchgen::generators::{self, LineItemGenerator, OrderGenerator, PartGenerator};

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
    keep(setup, "orders-1", OrderCsv::header(), || OrderGenerator::new(1.0, 1, 1).into_iter().map(OrderCsv::new))
}

pub fn part(setup: &Setup) -> Result<PathBuf> {
    keep(setup, "part-1", PartCsv::header(), || PartGenerator::new(1.0, 1, 1).into_iter().map(PartCsv::new))
}

pub struct Table {
    pub name: &'static str,
    pub columns: String,
    pub key: &'static str,
    pub csv: PathBuf,
}

/// All eight. Their columns are those of the CSV header, typed by the ends of their names.
pub fn tables(setup: &Setup, scale: f64) -> Result<Vec<Table>> {
    macro_rules! generated {
        ($name:literal, $generator:ident, $csv:ident) => {
            keep(setup, &format!("{}-{scale}", $name), csv::$csv::header(), || {
                generators::$generator::new(scale, 1, 1).into_iter().map(csv::$csv::new)
            })?
        };
    }
    let column = |name: &str| {
        let is = |ends: &[&str]| ends.iter().any(|end| name.ends_with(end));
        let ty = match () {
            _ if is(&["key"]) => "BIGINT",
            _ if is(&["size", "availqty", "shippriority", "linenumber"]) => "INT",
            _ if is(&["acctbal", "price", "cost", "quantity", "discount", "tax"]) => "DECIMAL(15,2)",
            _ if is(&["date"]) => "DATE",
            _ => "TEXT",
        };
        format!("{name} {ty}")
    };
    let table = |(name, key, csv): (_, _, PathBuf)| {
        let header = BufReader::new(File::open(&csv)?).lines().next().context("a file is empty")??;
        Ok(Table { name, columns: header.split(',').map(column).collect::<Vec<_>>().join(", "), key, csv })
    };
    let all = [
        ("region", "r_regionkey", generated!("region", RegionGenerator, RegionCsv)),
        ("nation", "n_nationkey", generated!("nation", NationGenerator, NationCsv)),
        ("supplier", "s_suppkey", generated!("supplier", SupplierGenerator, SupplierCsv)),
        ("customer", "c_custkey", generated!("customer", CustomerGenerator, CustomerCsv)),
        ("part", "p_partkey", generated!("part", PartGenerator, PartCsv)),
        ("partsupp", "ps_partkey, ps_suppkey", generated!("partsupp", PartSuppGenerator, PartSuppCsv)),
        ("orders", "o_orderkey", generated!("orders", OrderGenerator, OrderCsv)),
        ("lineitem", crate::lineitem::KEY, lineitem(setup, scale)?),
    ];
    all.into_iter().map(table).collect()
}

/// For each query, the parameters that the specification validates with, and its limit on rows.
const PARAMETERS: [(&str, Option<u32>); 22] = [
    ("90", None),
    ("15,BRASS,EUROPE", Some(100)),
    ("BUILDING,1995-03-15", Some(10)),
    ("1993-07-01", None),
    ("ASIA,1994-01-01", None),
    ("1994-01-01,0.06,24", None),
    ("FRANCE,GERMANY", None),
    ("BRAZIL,AMERICA,ECONOMY ANODIZED STEEL", None),
    ("green", None),
    ("1993-10-01", Some(20)),
    ("GERMANY,0.0001", None),
    ("MAIL,SHIP,1994-01-01", None),
    ("special,requests", None),
    ("1995-09-01", None),
    ("1996-01-01", None),
    ("Brand#45,MEDIUM POLISHED,49,14,23,45,19,3,36,9", None),
    ("Brand#23,MED BOX", None),
    ("300", Some(100)),
    ("Brand#12,Brand#23,Brand#34,1,10,20", None),
    ("forest,1994-01-01,CANADA", None),
    ("SAUDI ARABIA", Some(100)),
    ("13,31,23,29,30,18,17", None),
];

/// The 22 queries, each as one statement: the view of the 15th becomes a WITH query.
pub fn queries() -> Result<Vec<String>> {
    let query = |((parameters, limit), number): (&(&str, Option<u32>), i32)| {
        let template = tpchgen::q_and_a::queries::query(number)
            .context("a query is missing")?
            .replace(":s", "")
            .replace("day (3)", "day");
        let parameters: Vec<_> = parameters.split(',').zip(1..).collect();
        let text =
            parameters.iter().rev().fold(template, |text, (value, number)| text.replace(&format!(":{number}"), value));
        let mut statements = text.split(';').map(str::trim);
        let first = statements.next().unwrap_or_default();
        let text = match first.strip_prefix("create view").and_then(|view| view.split_once(" as")) {
            Some((name, view)) => format!("with {name} as ({view}) {}", statements.next().unwrap_or_default()),
            None => first.into(),
        };
        Ok(limit.map_or(text.clone(), |limit| format!("{text} limit {limit}")))
    };
    PARAMETERS.iter().zip(1..).map(query).collect()
}
