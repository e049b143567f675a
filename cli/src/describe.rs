//! The output of `es2 describe`.

use std::io::{self, Write};
use std::time::Duration;

use es2::{Description, TableInfo, Type, Value};
use humantime::format_duration;
use indicatif::HumanBytes;

use crate::Outcome;
use crate::args::Format;
use crate::print::{self, Grid, counted, printable};

pub fn print(description: &Description, format: Option<Format>) -> Outcome {
    if format.is_some_and(|format| format != Format::Table) {
        return print_rows(description, format);
    }
    let Description { epoch, oldest_epoch, epoch_length, retention, tables, snapshots, .. } = description;
    let out = &mut io::stdout().lock();
    writeln!(out, "epoch: {epoch}")?;
    writeln!(
        out,
        "history: from {oldest_epoch} on, kept for {}, in steps of {}",
        format_duration(*retention),
        format_duration(*epoch_length)
    )?;
    for snapshot in snapshots {
        let what =
            snapshot.table.as_ref().map_or("a transaction".into(), |table| format!("a scan of {}", printable(table)));
        let age = Duration::from_secs(snapshot.opened.elapsed().unwrap_or_default().as_secs());
        writeln!(out, "open snapshot: {what}, {} old", format_duration(age))?;
    }
    Ok(tables.iter().try_for_each(|table| print_table(out, table))?)
}

fn print_table(out: &mut impl Write, table: &TableInfo) -> io::Result<()> {
    let schema = &table.schema;
    writeln!(out, "\ntable {}: {}", printable(&table.name), counted(table.rows, "row"))?;
    let key =
        if schema.key_columns().is_empty() { "hidden".into() } else { printable(&schema.key_columns().join(", ")) };
    writeln!(out, "key: {key}{}", if schema.is_auto_increment() { " (auto-increment)" } else { "" })?;
    for (column, value) in schema.defaults() {
        writeln!(out, "default: {} = {}", printable(column), printable(&value.to_string()))?;
    }
    for condition in schema.checks() {
        writeln!(out, "check: {}", printable(condition))?;
    }
    let (segments, dead) = (counted(table.segments, "segment"), counted(table.dead_rows, "dead row"));
    let [files, history, cache] = [table.file_bytes, table.history_bytes, table.write_cache_bytes].map(HumanBytes);
    writeln!(out, "size: {files} in {segments} with {dead}, {history} of history, {cache} in the write cache\n")?;
    let mut grid =
        Grid::new(["column", "type", "nulls", "min", "max"].into_iter(), vec![false, false, true, false, false]);
    for (column, statistics) in schema.columns().iter().zip(&table.columns) {
        let ty = format!("{}{}", column.data_type(), if column.is_nullable() { "" } else { " NOT NULL" });
        grid.push(
            out,
            [
                column.name().into(),
                ty,
                statistics.nulls.to_string(),
                statistics.min.to_string(),
                statistics.max.to_string(),
            ],
        )?;
    }
    grid.finish(out)
}

/// One row for each column, for programs.
fn print_rows(description: &Description, format: Option<Format>) -> Outcome {
    use Type::{BigInt, Boolean, Text};
    let columns = [
        ("table", Text),
        ("column", Text),
        ("type", Text),
        ("nullable", Boolean),
        ("key_position", BigInt),
        ("nulls", BigInt),
        ("min", Text),
        ("max", Text),
        ("rows", BigInt),
        ("bytes", BigInt),
        ("epoch", BigInt),
    ];
    let text = |bound: &Value| Value::from((!bound.is_null()).then(|| bound.to_string()));
    let mut rows = Vec::new();
    for table in &description.tables {
        for (column, statistics) in table.schema.columns().iter().zip(&table.columns) {
            let key_position = table.schema.key_columns().iter().position(|name| name == column.name());
            rows.push(vec![
                (&table.name).into(),
                column.name().into(),
                column.data_type().to_string().into(),
                column.is_nullable().into(),
                key_position.map(|position| position as u64 + 1).into(),
                statistics.nulls.into(),
                text(&statistics.min),
                text(&statistics.max),
                table.rows.into(),
                table.file_bytes.into(),
                description.epoch.into(),
            ]);
        }
    }
    print::values(&columns, &rows, format)
}
