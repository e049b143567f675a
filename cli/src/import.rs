//! `es2 import`.

use std::io;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};
use es2::blocking::Db;
use es2::{
    CsvOptions, DateOrder, ErrorKind, FileFormat, FollowEvent, Import, ImportMode, ImportReport, Options, Result, Type,
    Value,
};
use es2_types::{err, excerpt, layout};
use indicatif::{HumanCount, ProgressBar, ProgressStyle};

use crate::args::{DbArg, Format};
use crate::commands::done;
use crate::layout::{PartitionArgs, data_type, index};
use crate::print::{self, counted};
use crate::{Outcome, tell};

#[derive(Clone, Copy, ValueEnum)]
pub enum Mode {
    /// Refuse a key that is already there
    Append,
    /// Replace the rows with the same keys
    Upsert,
    /// Replace all rows
    Replace,
}

impl From<Mode> for ImportMode {
    fn from(mode: Mode) -> Self {
        match mode {
            Mode::Append => Self::Append,
            Mode::Upsert => Self::Upsert,
            Mode::Replace => Self::Replace,
        }
    }
}

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    Csv,
    #[value(alias = "jsonl")]
    Json,
    Xml,
    Html,
    Parquet,
    Arrow,
    Sql,
}

#[derive(Clone, Copy, ValueEnum)]
enum Dates {
    Dmy,
    Mdy,
    Ymd,
}

#[derive(Args)]
pub struct ImportArgs {
    #[command(flatten)]
    db: DbArg,
    /// A file, a folder, a glob, - for standard input, or mysql://user@host/database
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    /// The table for all sources; of MySQL or a dump, also the one to take [default: each file's stem]
    #[arg(long, value_name = "T")]
    table: Option<String>,
    /// Only these tables of MySQL or a dump
    #[arg(long, value_delimiter = ',', value_name = "T,U")]
    tables: Vec<String>,
    /// The key of a new table [default: its source's, or else a hidden one]
    #[arg(long, value_delimiter = ',', value_name = "A,B")]
    key: Vec<String>,
    #[command(flatten)]
    partitions: PartitionArgs,
    /// Store these groups of a new table's columns in files of their own
    #[arg(long, value_name = "A,B; C")]
    column_groups: Option<String>,
    /// Index a new table, as in kd:x,y; the kinds are hash, btree, kd and bitmap. It may be repeated
    #[arg(long, value_name = "KIND:A,B", value_parser = index)]
    index: Vec<es2::Index>,
    /// What becomes of the rows that the table has
    #[arg(long, default_value = "append")]
    mode: Mode,
    /// Only these columns
    #[arg(long, value_delimiter = ',', value_name = "A,B")]
    columns: Vec<String>,
    /// Only the rows that meet this SQL condition
    #[arg(long = "where", value_name = "EXPR", allow_hyphen_values = true)]
    condition: Option<String>,
    /// Give a column another name. It may be repeated
    #[arg(long, value_name = "OLD=NEW", value_parser = pair)]
    rename: Vec<(String, String)>,
    /// Give a new table's column a type, as in zip=TEXT. It may be repeated
    #[arg(long = "type", value_name = "COLUMN=TYPE", value_parser = typed)]
    types: Vec<(String, Type)>,
    /// Set bad rows aside in this file, each with the reason, and import the rest
    #[arg(long, value_name = "FILE")]
    rejects: Option<PathBuf>,
    /// Read the input and print the columns that it would have, but change nothing
    #[arg(long)]
    dry_run: bool,
    /// After copying MySQL's tables, apply their changes until stopped; run it again to resume
    #[arg(long)]
    follow: bool,
    #[command(flatten)]
    reading: ReadingArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Where a file does not show how to read it")]
struct ReadingArgs {
    /// What the sources hold
    #[arg(long, value_name = "FORMAT")]
    from: Option<Kind>,
    /// Where the rows are: a JSON member, an XML element, or an HTML table's id or number
    #[arg(long, value_name = "NAME")]
    records: Option<String>,
    /// The encoding, such as windows-1252
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// The character between cells, or "tab"
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    delimiter: Option<char>,
    /// The decimal mark: . or ,
    #[arg(long, value_name = "MARK", value_parser = decimal_mark)]
    decimal: Option<char>,
    /// The order of day, month and year in a date such as 03/04/2025
    #[arg(long, value_name = "ORDER")]
    dates: Option<Dates>,
    /// Ignore this many lines at the top, and look for no other title
    #[arg(long, value_name = "LINES")]
    skip: Option<u64>,
    /// The first row is data
    #[arg(long)]
    no_header: bool,
    /// A quote is a character like any other
    #[arg(long)]
    no_quotes: bool,
    /// A row of only empty cells is a row of NULLs
    #[arg(long)]
    keep_empty_rows: bool,
}

fn delimiter(text: &str) -> Result<char, String> {
    if matches!(text, "tab" | "\\t") {
        Ok('\t')
    } else {
        text.parse().map_err(|_| "expected one character, or tab".into())
    }
}

fn decimal_mark(text: &str) -> Result<char, String> {
    match text {
        "." | "point" => Ok('.'),
        "," | "comma" => Ok(','),
        _ => Err("expected . or ,".into()),
    }
}

fn pair(text: &str) -> Result<(String, String), String> {
    text.rsplit_once('=')
        .map(|(name, value)| (name.into(), value.into()))
        .ok_or_else(|| "expected = after the column's name".into())
}

fn typed(text: &str) -> Result<(String, Type), String> {
    pair(text).and_then(|(column, ty)| Ok((column, data_type(&ty)?)))
}

/// What a source or a destination on the command line is.
pub enum Place<'a> {
    Standard,
    Mysql(&'a str),
    Path(&'a Path),
}

impl<'a> Place<'a> {
    pub fn of(given: &'a Path) -> Result<Self> {
        match given.to_str().map(|text| (text, text.split_once("://").map(|(scheme, _)| scheme))) {
            Some(("-", _)) => Ok(Self::Standard),
            Some((url, Some("mysql" | "mariadb"))) => Ok(Self::Mysql(url)),
            Some((_, Some(scheme))) => {
                Err(err!(InvalidInput, "{}:// is not supported; name a file or a mysql:// URL", scheme.escape_debug()))
            }
            _ => Ok(Self::Path(given)),
        }
    }
}

fn sources(given: &[PathBuf]) -> Result<Import> {
    let mut import = None::<Import>;
    for source in given {
        import = Some(match (Place::of(source)?, import) {
            // The library would tell this too, but only after the database's folder had been made.
            (Place::Path(path), _) if !path.exists() && !path.to_string_lossy().contains(['*', '?', '[']) => {
                return Err(err!(NotFound, "there is no file {}", path.display()));
            }
            (Place::Path(path), None) => Import::path(path),
            (Place::Path(path), Some(import)) => import.and_path(path),
            (Place::Standard, None) => Import::reader("standard input", io::stdin()),
            (Place::Standard, Some(import)) => import.and_reader("standard input", io::stdin()),
            (Place::Mysql(url), None) => Import::mysql(url),
            (Place::Mysql(url), Some(import)) => import.and_mysql(url),
        });
    }
    import.ok_or_else(|| err!(InvalidInput, "name a source"))
}

impl ReadingArgs {
    fn apply(self, import: Import) -> Import {
        let csv =
            CsvOptions::new().header(!self.no_header).quotes(!self.no_quotes).keep_empty_rows(self.keep_empty_rows);
        let csv = self
            .encoding
            .into_iter()
            .fold(self.delimiter.into_iter().fold(csv, CsvOptions::delimiter), CsvOptions::encoding);
        let csv = self
            .skip
            .into_iter()
            .fold(self.decimal.into_iter().fold(csv, CsvOptions::decimal_mark), CsvOptions::skip_lines);
        let order = self.dates.map(|dates| match dates {
            Dates::Dmy => DateOrder::DayFirst,
            Dates::Mdy => DateOrder::MonthFirst,
            Dates::Ymd => DateOrder::YearFirst,
        });
        let format = self.from.map(|kind| match kind {
            Kind::Csv => FileFormat::Csv,
            Kind::Json => FileFormat::Json,
            Kind::Xml => FileFormat::Xml,
            Kind::Html => FileFormat::Html,
            Kind::Parquet => FileFormat::Parquet,
            Kind::Arrow => FileFormat::Arrow,
            Kind::Sql => FileFormat::Dump,
        });
        let import = import.csv(order.into_iter().fold(csv, CsvOptions::date_order));
        format.into_iter().fold(self.records.into_iter().fold(import, Import::records), Import::format)
    }
}

pub fn run(args: ImportArgs, options: Options, format: Option<Format>) -> Outcome {
    let import = args.reading.apply(sources(&args.sources)?).tables(args.tables).key(args.key).columns(args.columns);
    let import = args.partitions.partitioning()?.into_iter().fold(import.mode(args.mode.into()), Import::partition_by);
    let import =
        args.column_groups.as_deref().map(layout::column_groups).into_iter().fold(import, Import::column_groups);
    let import = args.table.into_iter().fold(args.index.into_iter().fold(import, Import::index), Import::table);
    let import =
        args.condition.map(|condition| condition.parse()).transpose()?.into_iter().fold(import, Import::filter);
    let import = args.rename.into_iter().fold(import, |import, (from, to)| import.rename(from, to));
    let import = args.types.into_iter().fold(import, |import, (column, ty)| import.column_type(column, ty));
    let import = args.rejects.iter().fold(import.dry_run(args.dry_run), Import::rejects);

    let mut scratch = None;
    let db = match Db::open_with(&args.db.folder, options.clone().read_only(args.dry_run)) {
        Err(error) if args.dry_run && error.kind() == ErrorKind::NotFound => {
            let folder =
                tempfile::tempdir().map_err(|error| err!(Unavailable, "cannot make a temporary folder: {error}"))?;
            Db::open_with(scratch.insert(folder).path(), options)?
        }
        db => db?,
    };
    // It draws only on a terminal.
    let style = ProgressStyle::with_template("{spinner} {wide_bar} {percent}%, {elapsed} so far");
    let bar = ProgressBar::no_length().with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    bar.enable_steady_tick(Duration::from_millis(200));
    let (for_import, started) = (bar.clone(), Instant::now());
    let import = import.on_progress(move |read_bytes, total_bytes| {
        for_import.set_length(total_bytes);
        for_import.set_position(read_bytes);
    });
    if args.follow {
        return follow(db, import, bar);
    }
    let report = db.import(import);
    bar.finish_and_clear();
    let report = report?;
    let summary =
        summarize(&report, if args.dry_run { "would import" } else { "imported" }, args.rejects.as_deref(), started);
    if args.dry_run {
        print_columns(&report, format)?;
    }
    done(db, summary)
}

/// How long some rows took, as the end of a sentence.
pub fn rate(rows: u64, started: Instant) -> String {
    let seconds = started.elapsed().as_secs_f64();
    format!("in {seconds:.2} s ({} rows/s)", HumanCount((rows as f64 / seconds) as u64))
}

/// Prints the notices, and gives the summary.
fn summarize(report: &ImportReport, verb: &str, rejects: Option<&Path>, started: Instant) -> String {
    report.notices.iter().for_each(|notice| tell(format_args!("note: {notice}")));
    let lines = report.tables.iter().map(|table| {
        let (rows, new) = (counted(table.rows, "row"), if table.created { "new " } else { "" });
        let replaced = (table.replaced_rows > 0).then(|| format!(", in place of {}", table.replaced_rows));
        let rejected = rejects
            .map(|path| format!(", and set {} aside in {},", counted(table.rejected_rows, "bad row"), path.display()));
        format!(
            "{verb} {rows} into {new}table {}{}{}",
            excerpt(&table.name),
            replaced.unwrap_or_default(),
            rejected.unwrap_or_default()
        )
    });
    let (mut lines, rows) = (lines.collect::<Vec<_>>(), report.tables.iter().map(|table| table.rows).sum());
    if lines.len() > 1 {
        lines.iter_mut().for_each(|line| line.truncate(line.trim_end_matches(',').len()));
        lines.push(format!("{verb} {} into {} tables", counted(rows, "row"), lines.len()));
    }
    format!("{} {}", lines.join("\n"), rate(rows, started))
}

fn print_columns(report: &ImportReport, format: Option<Format>) -> Outcome {
    let mut rows = Vec::new();
    for (table, schema) in report.tables.iter().map(|table| (&table.name, &table.schema)) {
        for column in schema.columns() {
            let key = schema.key_columns().iter().position(|name| name == column.name()).map(|index| index as i32 + 1);
            let default = match schema.defaults().find(|(name, _)| *name == column.name()) {
                _ if key.is_some() && schema.is_auto_increment() => Some("auto-increment".into()),
                _ if schema.defaults_now().iter().any(|name| name == column.name()) => Some("now".into()),
                default => default.map(|(_, value)| value.to_string()),
            };
            let ty = Value::from(column.data_type().to_string());
            rows.push(vec![
                table.into(),
                column.name().into(),
                ty,
                column.is_nullable().into(),
                key.into(),
                default.into(),
            ]);
        }
    }
    let texts = ["table", "column", "type"].map(|name| (name, Type::Text));
    print::values(
        &[&texts[..], &[("nullable", Type::Boolean), ("key", Type::Integer), ("default", Type::Text)]].concat(),
        &rows,
        format,
    )
}

fn follow(db: Db, import: Import, bar: ProgressBar) -> Outcome {
    let (is_stopped, started, for_events) = (Arc::<AtomicBool>::default(), Instant::now(), bar.clone());
    let (mut applied, mut told) = (0, None::<Instant>);
    let followed = db.follow(import, move |event| {
        for_events.finish_and_clear();
        match event {
            FollowEvent::Copied(report) => tell(summarize(&report, "imported", None, started)),
            FollowEvent::Following(position) => {
                // Until here an interrupt ends the process, and with it the copy. A second one still does.
                let is_stopped = is_stopped.clone();
                let _ = ctrlc::set_handler(move || {
                    if is_stopped.swap(true, Ordering::Relaxed) {
                        std::process::exit(130);
                    }
                });
                tell(format_args!("following the binary log from {position}"));
                told = None;
            }
            FollowEvent::Notice(notice) => tell(format_args!("note: {notice}")),
            FollowEvent::Applied(count) => applied += count,
            FollowEvent::CaughtUp
                if told.is_none_or(|told| applied > 0 && told.elapsed() > Duration::from_secs(10)) =>
            {
                tell(format_args!("caught up, after {}", counted(std::mem::take(&mut applied), "transaction")));
                told = Some(Instant::now());
            }
            _ => {}
        }
        if is_stopped.load(Ordering::Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    bar.finish_and_clear();
    followed?;
    done(db, "stopped following; the same command resumes".into())
}
