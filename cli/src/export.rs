//! `es2 export`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use clap::{Args, ValueEnum};
use es2::blocking::Db;
use es2::{Export, FileFormat};
use es2_types::err;

use crate::args::{Format, TableArgs};
use crate::import::{Mode, Place, rate};
use crate::print::counted;
use crate::{Outcome, tell};

#[derive(Clone, Copy, ValueEnum)]
enum To {
    Csv,
    Jsonl,
    Parquet,
    Arrow,
}

#[derive(Args)]
pub struct ExportArgs {
    #[command(flatten)]
    pub table: TableArgs,
    /// A .csv, .tsv, .jsonl, .parquet or .arrow file, - for standard output, or mysql://user@host/database
    #[arg(value_name = "FILE|URL")]
    destination: PathBuf,
    /// The format [default: by the file's extension]
    #[arg(long, value_name = "FORMAT")]
    to: Option<To>,
    /// Only these columns
    #[arg(long, value_delimiter = ',', value_name = "A,B")]
    columns: Vec<String>,
    /// Only the rows that meet this SQL condition
    #[arg(long = "where", value_name = "EXPR", allow_hyphen_values = true)]
    condition: Option<String>,
    /// The CSV is for a spreadsheet: text that it would take for a formula gets an apostrophe in front
    #[arg(long)]
    spreadsheet: bool,
    /// The table's name in MySQL [default: its own]
    #[arg(long = "table", value_name = "T")]
    target: Option<String>,
    /// What becomes of the rows that MySQL's table has
    #[arg(long, default_value = "append")]
    mode: Mode,
}

/// Standard output, which notes that its reader has gone.
struct Piped(Arc<AtomicBool>);

impl Piped {
    fn watch<T>(&self, outcome: io::Result<T>) -> io::Result<T> {
        outcome.inspect_err(|error| self.0.store(error.kind() == io::ErrorKind::BrokenPipe, Ordering::Relaxed))
    }
}

impl Write for Piped {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.watch(io::stdout().write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.watch(io::stdout().flush())
    }
}

pub fn run(db: &Db, args: ExportArgs, format: Option<Format>) -> Outcome {
    let (is_closed, started) = (Arc::<AtomicBool>::default(), Instant::now());
    let (export, shown) = match Place::of(&args.destination)? {
        Place::Standard => (Export::writer(Piped(is_closed.clone())), "standard output".into()),
        Place::Mysql(url) => (Export::mysql(url), es2_import::without_password(url)),
        Place::Path(path) => (Export::path(path), path.display().to_string()),
    };
    let format = match (args.to, format) {
        (Some(To::Csv), _) | (None, Some(Format::Csv)) => Some(FileFormat::Csv),
        (Some(To::Jsonl), _) | (None, Some(Format::Jsonl)) => Some(FileFormat::Json),
        (Some(To::Arrow), _) | (None, Some(Format::Arrow)) => Some(FileFormat::Arrow),
        (Some(To::Parquet), _) => Some(FileFormat::Parquet),
        (None, Some(Format::Table | Format::Ddl | Format::Mermaid)) => {
            return Err(err!(InvalidInput, "an export cannot be a table on the screen; use es2 scan").into());
        }
        (None, None) => None,
    };
    let export = export.columns(args.columns).for_spreadsheet(args.spreadsheet).mode(args.mode.into());
    let export = format.into_iter().fold(args.target.into_iter().fold(export, Export::table), Export::format);
    let export =
        args.condition.map(|condition| condition.parse()).transpose()?.into_iter().fold(export, Export::filter);
    let report = match db.export(&args.table.name, export) {
        Err(_) if is_closed.load(Ordering::Relaxed) => return Ok(()),
        report => report?,
    };
    report.notices.iter().for_each(|notice| tell(format_args!("note: {notice}")));
    tell(format_args!("exported {} to {shown} {}", counted(report.rows, "row"), rate(report.rows, started)));
    Ok(())
}
