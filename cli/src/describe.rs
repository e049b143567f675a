//! The output of `es2 describe`.

use std::io::{self, Write};
use std::time::Duration;

use es2::{Description, Partitioning, TableInfo, Type, Value, ViewInfo};
use humantime::{format_duration, format_rfc3339_micros};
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
    if let Some(url) = &description.store {
        writeln!(out, "store: {}", printable(url))?;
    }
    let checkpointed =
        description.checkpointed.map_or("none yet".into(), |it| format!("up to {}", format_rfc3339_micros(it)));
    writeln!(
        out,
        "checkpoint: {checkpointed}, and within {} of a commit",
        format_duration(description.checkpoint_interval)
    )?;
    if tables.iter().any(|table| !table.published.is_empty()) {
        let retention = format_duration(description.publication_retention);
        writeln!(out, "published versions: kept for {retention} after they are replaced")?;
    }
    for snapshot in snapshots {
        let what =
            snapshot.table.as_ref().map_or("a transaction".into(), |table| format!("a scan of {}", printable(table)));
        let age = Duration::from_secs(snapshot.opened.elapsed().unwrap_or_default().as_secs());
        writeln!(out, "open snapshot: {what}, {} old", format_duration(age))?;
    }
    Ok(tables.iter().try_for_each(|table| print_table(out, table))?)
}

fn print_view(out: &mut impl Write, view: &ViewInfo) -> io::Result<()> {
    writeln!(out, "query: {}", printable(&view.query))?;
    let when = view.refresh_interval.map_or("at every commit".into(), |it| format!("every {}", format_duration(it)));
    let lag = view.as_of.map_or("current".into(), |time| format!("as of {}", format_rfc3339_micros(time)));
    let age = format_duration(Duration::from_millis(view.age.as_millis() as u64));
    writeln!(out, "refresh: {when}\nage: {age} ({lag})")
}

fn print_table(out: &mut impl Write, table: &TableInfo) -> io::Result<()> {
    let schema = &table.schema;
    let kind = if table.view.is_some() { "view" } else { "table" };
    writeln!(out, "\n{kind} {}: {}", printable(&table.name), counted(table.rows, "row"))?;
    table.view.iter().try_for_each(|view| print_view(out, view))?;
    let key =
        if schema.key_columns().is_empty() { "hidden".into() } else { printable(&schema.key_columns().join(", ")) };
    writeln!(out, "key: {key}{}", if schema.is_auto_increment() { " (auto-increment)" } else { "" })?;
    for (column, value) in schema.defaults() {
        let shown =
            if let Value::Text(text) = value { format!("'{}'", text.replace('\'', "''")) } else { value.to_string() };
        writeln!(out, "default: {} = {}", printable(column), printable(&shown))?;
    }
    for column in schema.defaults_now() {
        writeln!(out, "default: {} = now()", printable(column))?;
    }
    for key in schema.foreign_keys() {
        let (columns, referenced) = (key.columns().join(", "), key.referenced().join(", "));
        let referenced = if referenced.is_empty() { referenced } else { format!(" ({referenced})") };
        let shown = format!("{} ({columns}) references {}{referenced}", key.name(), key.table());
        writeln!(out, "foreign key, not enforced: {}", printable(&shown))?;
    }
    if schema.is_replicated() {
        writeln!(out, "replicated to every node")?;
    }
    for condition in schema.checks() {
        writeln!(out, "check: {}", printable(condition))?;
    }
    if !schema.groups().is_empty() {
        let named: Vec<_> = schema.groups().iter().map(|group| group.join(", ")).collect();
        let is_rest = |column: &es2::Column| {
            !schema.groups().iter().flatten().chain(schema.key_columns()).any(|it| it == column.name())
        };
        let rest = if schema.columns().iter().any(is_rest) { "; and the others" } else { "" };
        writeln!(out, "column groups: {}{rest}", printable(&named.join("; ")))?;
    }
    table.published.iter().try_for_each(|location| writeln!(out, "published: {}", printable(location)))?;
    let (segments, dead) = (counted(table.segments, "segment"), counted(table.dead_rows, "dead row"));
    let [files, history, cache] = [table.file_bytes, table.history_bytes, table.write_cache_bytes].map(HumanBytes);
    writeln!(out, "size: {files} in {segments} with {dead}, {history} of history, {cache} in the write cache")?;
    writeln!(out, "reads: {}, {}", counted(table.gets, "get"), counted(table.scans, "scan"))?;
    for (index, info) in schema.indexes().iter().zip(&table.indexes) {
        let (unique, included) = (if index.is_unique() { "unique " } else { "" }, index.included().join(", "));
        let included = if included.is_empty() { included } else { format!(" including {included}") };
        let (name, columns) = (index.name().unwrap_or_default(), index.columns().join(", "));
        let shape = printable(&format!("{name}: {unique}{}({columns}){included}", index.kind()));
        writeln!(out, "index {shape}; {}, used by {}", HumanBytes(info.file_bytes), counted(info.uses, "scan"))?;
    }
    writeln!(out)?;
    let header = ["column", "type", "nulls", "distinct", "min", "max"];
    let mut grid = Grid::new(header.into_iter(), vec![false, false, true, true, false, false]);
    for (column, statistics) in schema.columns().iter().zip(&table.columns) {
        let ty = format!("{}{}", column.data_type(), if column.is_nullable() { "" } else { " NOT NULL" });
        grid.push(
            out,
            [
                column.name().into(),
                ty,
                statistics.nulls.to_string(),
                format!("~{}", statistics.distinct),
                statistics.min.to_string(),
                statistics.max.to_string(),
            ],
        )?;
    }
    grid.finish(out)?;
    print_partitions(out, table)
}

fn print_partitions(out: &mut impl Write, table: &TableInfo) -> io::Result<()> {
    let (kind, columns, bounds) = match table.schema.partitioning() {
        Partitioning::Hash { columns, .. } => ("hash", columns, &[][..]),
        Partitioning::Range { columns, bounds, .. } => ("range", columns, &bounds[..]),
        _ => return Ok(()),
    };
    let others = printable(&table.collocated_with.join(", "));
    let others = if others.is_empty() { others } else { format!(", collocated with {others}") };
    writeln!(out, "\npartitions: {} by {kind}({}){others}\n", table.partitions.len(), printable(&columns.join(", ")))?;
    let header = ["partition", "rows", "size", "from"].into_iter().take(if kind == "range" { 4 } else { 3 });
    let mut grid = Grid::new(header.clone(), header.clone().map(|name| name != "from").collect());
    for (number, partition) in table.partitions.iter().enumerate() {
        let bound =
            number.checked_sub(1).and_then(|index| bounds.get(index)).into_iter().flat_map(|bound| bound.values());
        let bound = bound.map(Value::to_string).collect::<Vec<_>>().join(", ");
        let cells =
            [number.to_string(), partition.rows.to_string(), HumanBytes(partition.file_bytes).to_string(), bound];
        grid.push(out, cells.into_iter().take(header.len()))?;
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
        ("distinct", BigInt),
        ("indexes", Text),
        ("age_ms", BigInt),
    ];
    let text = |bound: &Value| Value::from((!bound.is_null()).then(|| bound.to_string()));
    let mut rows = Vec::new();
    for table in &description.tables {
        for (column, statistics) in table.schema.columns().iter().zip(&table.columns) {
            let key_position = table.schema.key_columns().iter().position(|name| name == column.name());
            let indexes =
                table.schema.indexes().iter().filter(|index| index.columns().iter().any(|name| name == column.name()));
            let indexes: Vec<_> = indexes.filter_map(es2::Index::name).collect();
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
                statistics.distinct.into(),
                Value::from((!indexes.is_empty()).then(|| indexes.join(", "))),
                table.view.as_ref().map(|view| view.age.as_millis() as u64).into(),
            ]);
        }
    }
    print::values(&columns, &rows, format)
}
