//! Each command as calls of the library.

use std::io::{self, Write};
use std::time::Instant;

use clap::CommandFactory;
use es2::blocking::{Db, ScanBuilder, Table};
use es2::{AccessPath, Key, Options, Value};
use es2_types::{err, excerpt};
use indicatif::HumanBytes;

use crate::args::{self, Cli, Command, DbArg, Format, Rows, ScanArgs};
use crate::layout::Change;
use crate::print::{self, Printer, counted};
use crate::{Outcome, demo, describe, explain, export, import, json_rows, serve, sql, stores, tell};

use crate::cluster::{self, ClusterCommand};

pub fn run(cli: Cli) -> Outcome {
    let options = cli.memory.into_iter().fold(Options::new(), Options::memory_bytes);
    let read = |db: &DbArg| Db::open_with(&db.folder, options.clone().read_only(true));
    let write = |db: &DbArg| Db::open_with(&db.folder, options.clone().create(false));
    match cli.command {
        Command::Import(args) => import::run(*args, options, cli.format),
        Command::Export(args) => export::run(&read(&args.table.db)?, args, cli.format),
        Command::Get { rows, columns } => get(&read(&rows.table.db)?, rows, &columns, cli.format),
        Command::Scan(args) => scan(&read(&args.table.db)?, args, cli.format),
        Command::Sql(args) => sql::run(args, options, cli.format),
        Command::Put { table, json } => {
            let db = write(&table.db)?;
            let count = json_rows::put(&db, &table.name, &json)?;
            done(db, format!("put {}", counted(count, "row")))
        }
        Command::Delete(rows) => {
            let db = write(&rows.table.db)?;
            let count = match &rows.condition {
                Some(condition) => db.delete(&rows.table.name, condition.parse::<es2::Expr>()?)?,
                None => db.delete(&rows.table.name, key(&rows))?,
            };
            done(db, format!("deleted {}", counted(count, "row")))
        }
        Command::Describe { db, table } => {
            let db = read(&db)?;
            describe::print(&table.map_or_else(|| db.describe(), |table| db.describe_table(&table))?, cli.format)
        }
        Command::Compact { db, discard_history } => compact(write(&db)?, discard_history),
        Command::Check(db) => check(&read(&db)?),
        Command::Init(args) => stores::init(args, options),
        Command::Alter { table, change } => alter(write(&table.db)?, &table.name, change),
        Command::Backup { db, destination } => stores::backup(&read(&db)?, &destination),
        Command::Publish(args) => crate::publish::run(write(&args.db)?, &args, cli.format),
        Command::Restore { source, folder, store } => stores::restore(&source, &folder, store, options),
        Command::Cluster(ClusterCommand::Status { db, partitions }) => {
            cluster::status(&read(&db)?, partitions, cli.format)
        }
        Command::Cluster(ClusterCommand::Drain { db, node }) => cluster::drain(&write(&db)?, &node),
        Command::Cluster(ClusterCommand::Unpin(db)) => cluster::unpin(&write(&db)?),
        Command::Advise(command) => crate::advise::run(command, &options, cli.format),
        Command::Serve(args) => serve::run(args, cli.memory),
        Command::Demo => demo::run(options),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "es2", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
    }
}

/// Reports a write. It is stored whether or not closing succeeds, so the command has not failed.
pub fn done(db: Db, report: String) -> Outcome {
    tell(report);
    if let Err(error) = db.close() {
        tell(format_args!("warning: {error}"));
    }
    Ok(())
}

fn key(rows: &Rows) -> Key {
    rows.key.iter().map(Value::from).collect::<Vec<_>>().into()
}

fn get(db: &Db, rows: Rows, columns: &[String], format: Option<Format>) -> Outcome {
    let table = db.table(&rows.table.name)?;
    if let Some(condition) = &rows.condition {
        return print_scan(table.scan().columns(columns).filter(condition.parse()?), format);
    }
    let missing =
        || err!(NotFound, "table {} has no row with the key {}", excerpt(table.name()), excerpt(&rows.key.join(", ")));
    let row = table.get(key(&rows), columns)?.ok_or_else(missing)?;
    let known = |name: &str| table.schema().columns().iter().find(|column| column.name() == name);
    let columns: Vec<_> = row.names().filter_map(known).map(|column| (column.name(), column.data_type())).collect();
    print::values(&columns, &[row.into_values()], format)
}

fn scan(db: &Db, args: ScanArgs, format: Option<Format>) -> Outcome {
    let started = Instant::now();
    let scan = db.scan(&args.table.name).columns(&args.columns);
    let scan =
        args.condition.map(|condition| condition.parse()).transpose()?.into_iter().fold(scan, ScanBuilder::filter);
    let scan = args.as_of.into_iter().fold(args.limit.into_iter().fold(scan, ScanBuilder::limit), ScanBuilder::as_of);
    let scan = scan.path(match args.path {
        args::Path::Auto => AccessPath::Auto,
        args::Path::Scan => AccessPath::Scan,
        args::Path::Index => AccessPath::Index,
    });
    if args.explain {
        explain::print(&if args.count { scan.explain_count() } else { scan.explain() }?, format)?;
    } else if args.count {
        writeln!(io::stdout(), "{}", scan.count()?)?;
    } else {
        print_scan(scan, format)?;
    }
    if args.timing {
        tell(format_args!("time: {:.1} ms", started.elapsed().as_secs_f64() * 1000.0));
    }
    Ok(())
}

fn print_scan(scan: ScanBuilder, format: Option<Format>) -> Outcome {
    let mut scan = scan.open()?;
    let mut printer = Printer::new(scan.schema(), format)?;
    while let Some(batch) = scan.next()? {
        printer.print(&batch)?;
    }
    printer.finish()
}

fn alter(db: Db, table: &str, change: Change) -> Outcome {
    let report = match change {
        Change::Truncate => format!("deleted {}", counted(db.truncate_table(table)?, "row")),
        Change::Drop => db.drop_table(table).map(|()| format!("dropped table {}", excerpt(table)))?,
        change => {
            let handle = db.table(table)?;
            db.alter_table(table, change.alter()?)?;
            let indexes = |table: &Table| {
                table.schema().indexes().iter().filter_map(|it| it.name().map(excerpt)).collect::<Vec<_>>()
            };
            // After a rename there is no such table, and no index has come or gone.
            let (before, after) = (indexes(&handle), indexes(&db.table(table).unwrap_or(handle)));
            let added =
                after.iter().filter(|name| !before.contains(name)).map(|name| format!("; added the index {name}"));
            let dropped =
                before.iter().filter(|name| !after.contains(name)).map(|name| format!("; dropped the index {name}"));
            format!("altered table {}{}", excerpt(table), added.chain(dropped).collect::<String>())
        }
    };
    done(db, report)
}

fn compact(db: Db, discard_history: bool) -> Outcome {
    let sizes = || {
        let tables = db.describe()?.tables;
        Ok::<_, es2::Error>(
            tables.iter().fold((0, 0), |sum, table| (sum.0 + table.file_bytes, sum.1 + table.history_bytes)),
        )
    };
    let (before_bytes, _) = sizes()?;
    if discard_history {
        db.discard_history()?;
    }
    db.compact()?;
    let (after_bytes, history_bytes) = sizes()?;
    let mut report = format!("compacted {} to {}", HumanBytes(before_bytes), HumanBytes(after_bytes));
    if history_bytes > 0 {
        let (size, retention) = (HumanBytes(history_bytes), humantime::format_duration(db.describe()?.retention));
        report += &format!("; {size} more is kept for reads of the last {retention}, unless you add --discard-history");
    }
    done(db, report)
}

fn check(db: &Db) -> Outcome {
    let problems = db.check()?;
    problems.iter().for_each(|problem| tell(format_args!("error: {problem}")));
    if !problems.is_empty() {
        return Err(err!(Corrupt, "the check found {}", counted(problems.len() as u64, "problem")).into());
    }
    let tables = db.describe()?.tables;
    let rows = tables.iter().map(|table| table.rows).sum();
    Ok(writeln!(io::stdout(), "ok: {}, {}", counted(tables.len() as u64, "table"), counted(rows, "row"))?)
}
