//! The command line's grammar.

use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args, Parser, Subcommand, ValueEnum, ValueHint};
use es2::AsOf;

use crate::export::ExportArgs;
use crate::import::ImportArgs;
use crate::layout::Change;
use crate::serve::ServeArgs;

/// Transactions and analytics on one copy of the data.
#[derive(Parser)]
#[command(name = "es2", version, after_help = "Try: es2 demo")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// How to print rows [default: table on a terminal, otherwise csv]
    #[arg(long, global = true)]
    pub format: Option<Format>,
    /// The memory budget, such as 2GiB [default: a quarter of the machine's]
    #[arg(long, global = true, value_name = "SIZE", value_parser = size_bytes)]
    pub memory: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Jsonl,
    Arrow,
    /// Only of `es2 advise`
    Ddl,
    /// Only of `es2 advise services`
    Mermaid,
}

impl Cli {
    /// Refuses a format that its command does not have.
    pub fn checked(self) -> Result<Self, clap::Error> {
        let formats = match &self.command {
            Command::Advise(command) => command.formats(),
            _ => &[Format::Csv, Format::Jsonl, Format::Arrow],
        };
        if self.format.is_none_or(|format| format == Format::Table || formats.contains(&format)) {
            return Ok(self);
        }
        let names = [Format::Table].iter().chain(formats).filter_map(ValueEnum::to_possible_value);
        let names = names.map(|it| it.get_name().to_owned()).collect::<Vec<_>>().join(", ");
        Err(clap::Error::raw(
            clap::error::ErrorKind::InvalidValue,
            format!("the formats of this command are: {names}\n"),
        ))
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// Load files, dumps or a MySQL database, all or nothing
    Import(Box<ImportArgs>),
    /// Write one snapshot of a table to a file or to MySQL
    Export(ExportArgs),
    /// Print the row with a key, or the rows that meet a condition
    #[command(
        override_usage = "es2 get <DB> <TABLE> <KEY>... [OPTIONS]\n       es2 get <DB> <TABLE> --where <EXPR> [OPTIONS]"
    )]
    Get {
        #[command(flatten)]
        rows: Rows,
        /// Only these columns
        #[arg(long, value_delimiter = ',', value_name = "A,B")]
        columns: Vec<String>,
    },
    /// Insert or replace whole rows, as one transaction
    Put {
        #[command(flatten)]
        table: TableArgs,
        /// One object, or - for JSON Lines on standard input
        #[arg(value_name = "JSON|-")]
        json: String,
    },
    /// Delete the row with a key, or the rows that meet a condition
    #[command(override_usage = "es2 delete <DB> <TABLE> <KEY>...\n       es2 delete <DB> <TABLE> --where <EXPR>")]
    Delete(Rows),
    /// Print a table's rows from one snapshot
    Scan(ScanArgs),
    /// Run SQL: the statements given, or standard input, or on a terminal a shell
    Sql(SqlArgs),
    /// Show the epoch, and each table's schema, size and statistics
    Describe {
        #[command(flatten)]
        db: DbArg,
        /// Only this table
        table: Option<String>,
    },
    /// Rewrite the tables without their dead rows
    Compact {
        #[command(flatten)]
        db: DbArg,
        /// Also give up reading the past, which returns the space of deleted rows now and not after the retention
        #[arg(long)]
        discard_history: bool,
    },
    /// Verify every file
    Check(DbArg),
    /// Create a database, or change its settings
    Init(InitArgs),
    /// Change a table while it is in use, empty it, or drop it
    Alter {
        #[command(flatten)]
        table: TableArgs,
        #[command(subcommand)]
        change: Change,
    },
    /// Copy the database while it is in use; a later backup to the same place copies only what is new
    Backup {
        #[command(flatten)]
        db: DbArg,
        /// A folder, or an hdfs://, s3:// or file:// URL
        #[arg(value_name = "DEST", value_hint = ValueHint::DirPath)]
        destination: PathBuf,
    },
    /// Make a new database from a backup
    Restore {
        /// The backup's folder or URL
        #[arg(value_name = "SOURCE", value_hint = ValueHint::DirPath)]
        source: PathBuf,
        /// The new database's folder
        #[arg(value_name = "DB", value_hint = ValueHint::DirPath)]
        folder: PathBuf,
        #[command(flatten)]
        store: StoreArgs,
    },
    /// Show tables to Spark, polars and others as Delta Lake tables, without a copy, and print their locations
    Publish(crate::publish::PublishArgs),
    /// Learn data services, column groups or placement from a workload
    #[command(subcommand)]
    Advise(crate::advise::AdviseCommand),
    /// Serve the database over gRPC, Arrow Flight and the PostgreSQL protocol, until SIGTERM or Ctrl-C
    Serve(ServeArgs),
    /// Look at a cluster, or take a node out of it
    #[command(subcommand)]
    Cluster(crate::cluster::ClusterCommand),
    /// Import a made-up shop, then run transactions beside snapshot scans
    Demo,
    /// Print a completion script
    Completions {
        /// The shell that it is for
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
pub struct DbArg {
    /// The database's folder, or es2://user@host:port; for reading, also a store's URL
    #[arg(value_name = "DB", value_hint = ValueHint::DirPath)]
    pub folder: PathBuf,
}

#[derive(Args)]
pub struct SqlArgs {
    #[command(flatten)]
    pub db: DbArg,
    /// With semicolons between them
    pub statements: Option<String>,
    /// Print the time that each statement takes
    #[arg(long)]
    pub timing: bool,
}

#[derive(Args)]
pub struct StoreArgs {
    /// Keep the tables at an hdfs://, s3:// or file:// URL, and in the folder only the log and a cache
    #[arg(long, value_name = "URL")]
    pub store: Option<String>,
    /// The most that the folder keeps of a remote store's files [at first: 10GiB]
    #[arg(long, value_name = "SIZE", value_parser = size_bytes)]
    pub disk_cache: Option<u64>,
}

#[derive(Args)]
pub struct InitArgs {
    #[command(flatten)]
    pub db: DbArg,
    #[command(flatten)]
    pub store: StoreArgs,
    /// Take over a store whose log is gone, and lose the commits since its last checkpoint
    #[arg(long, requires = "store")]
    pub force: bool,
    /// How far back reads may go [at first: 15m]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    pub retention: Option<Duration>,
    /// How long a published version can be read after the next has replaced it [at first: 1h]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    pub publication_retention: Option<Duration>,
    /// How long an epoch lasts [at first: 1s]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    pub epoch: Option<Duration>,
    /// How long a commit may stay in the log alone [at first: 30s]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    pub checkpoint_interval: Option<Duration>,
}

#[derive(Args)]
pub struct TableArgs {
    #[command(flatten)]
    pub db: DbArg,
    /// The table
    #[arg(id = "table_name", value_name = "TABLE")]
    pub name: String,
}

#[derive(Args)]
#[command(group = ArgGroup::new("selector").required(true))]
pub struct Rows {
    #[command(flatten)]
    pub table: TableArgs,
    /// The values of the key's columns, in order
    #[arg(group = "selector", allow_negative_numbers = true)]
    pub key: Vec<String>,
    /// A SQL condition, such as "status = 'open' AND total > 100"
    #[arg(long = "where", group = "selector", value_name = "EXPR", allow_hyphen_values = true)]
    pub condition: Option<String>,
}

#[derive(Args)]
pub struct ScanArgs {
    #[command(flatten)]
    pub table: TableArgs,
    /// Only these columns
    #[arg(long, value_delimiter = ',', value_name = "A,B")]
    pub columns: Vec<String>,
    /// A SQL condition, such as "status = 'open' AND total > 100"
    #[arg(long = "where", value_name = "EXPR", allow_hyphen_values = true)]
    pub condition: Option<String>,
    /// At most this many rows
    #[arg(long, value_name = "N")]
    pub limit: Option<u64>,
    /// Print only the number of rows
    #[arg(long)]
    pub count: bool,
    /// Read the past: an epoch, or a time such as 2026-05-31T14:30:00Z (UTC if it has no zone)
    #[arg(long, value_name = "EPOCH|TIME")]
    pub as_of: Option<AsOf>,
    /// How to find the rows, which are the same on every path
    #[arg(long, default_value = "auto")]
    pub path: Path,
    /// Run the scan, and print its plan in place of its rows
    #[arg(long)]
    pub explain: bool,
    /// Print the time that the scan took on standard error
    #[arg(long)]
    pub timing: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Path {
    /// As the optimizer finds cheapest
    Auto,
    /// With no index
    Scan,
    /// Through indexes wherever one can serve
    Index,
}

fn size_bytes(text: &str) -> Result<u64, String> {
    parse_size::parse_size(text).map_err(|_| "expected a size such as 512MiB or 2GiB".into())
}
