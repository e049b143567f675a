//! `es2 advise`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::{Args, Subcommand, ValueHint};
use es2::blocking::Db;
use es2::{Alter, Options, Type, Value};
use es2_advisor::placement::{self, Measure, Trace};
use es2_advisor::{Application, Script, columns, one_line, services};
use es2_types::err;

use crate::args::{DbArg, Format};
use crate::print::{self, counted};
use crate::{Outcome, tell};

const POLL: Duration = Duration::from_millis(200);
/// For partitions to get to their nodes.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Subcommand)]
pub enum AdviseCommand {
    /// Divide the columns into independent data services; --format also takes ddl and mermaid
    Services(Input),
    /// Propose column groups, indexes and views; --format also takes ddl
    Columns {
        #[command(flatten)]
        input: Input,
        /// Give the tables those column groups, while they are in use
        #[arg(long, conflicts_with = "schema")]
        apply: bool,
    },
    /// Find a node for each partition, so that few transactions are distributed and the load is even
    Placement(PlacementArgs),
    /// Print the recorded workload, as a file for --workload
    Workload(DbArg),
    /// Begin the recorded workload anew
    Forget(DbArg),
}

#[derive(Args)]
pub struct Input {
    /// A folder or es2://user@host:port, for its tables and its recorded workload
    #[arg(value_name = "DB", value_hint = ValueHint::DirPath, required_unless_present = "schema")]
    folder: Option<PathBuf>,
    /// CREATE TABLE statements, in place of a database
    #[arg(long, value_name = "FILE", conflicts_with = "folder", requires = "workload")]
    schema: Option<PathBuf>,
    /// SQL with ? for values, BEGIN [ATOMIC] and COMMIT, and comments "-- weight: N", in place of the record
    #[arg(long, value_name = "FILE")]
    workload: Option<PathBuf>,
}

#[derive(Args)]
pub struct PlacementArgs {
    /// A cluster, as es2://user@host:port; with --nodes, any database
    #[arg(value_name = "DB", value_hint = ValueHint::DirPath, required_unless_present = "trace")]
    folder: Option<PathBuf>,
    /// A line for each transaction, with the names of its partitions, in place of a database
    #[arg(long, value_name = "FILE", conflicts_with = "folder", requires = "nodes")]
    trace: Option<PathBuf>,
    /// Plan for this many nodes, which now have the partitions in ranges
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    nodes: Option<u16>,
    /// The same seed gives the same placement
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Move the partitions while they are in use, if that is worth it
    #[arg(long, conflicts_with = "nodes")]
    apply: bool,
}

impl AdviseCommand {
    /// Those that it has besides the one for people.
    pub fn formats(&self) -> &'static [Format] {
        match self {
            Self::Services(_) => &[Format::Jsonl, Format::Ddl, Format::Mermaid],
            Self::Columns { .. } => &[Format::Jsonl, Format::Csv, Format::Arrow, Format::Ddl],
            Self::Placement(_) => &[Format::Jsonl],
            Self::Workload(_) | Self::Forget(_) => &[],
        }
    }
}

fn write(text: &str) -> Outcome {
    Ok(io::stdout().write_all(text.as_bytes())?)
}

fn json_line(value: &impl serde::Serialize) -> Outcome {
    write(&(serde_json::to_string(value).map_err(io::Error::other)? + "\n"))
}

fn application(db: Option<&Db>, input: &Input) -> Outcome<Application> {
    let [schema, workload] = [&input.schema, &input.workload].map(|path| path.as_deref().map(Script::read).transpose());
    let application = match (db, schema?, workload?) {
        (Some(db), _, Some(workload)) => Application::of_database(&db.describe()?, &workload)?,
        (Some(db), _, None) => Application::of_record(&db.describe()?, &db.workload()?)?,
        (None, Some(schema), Some(workload)) => Application::of_scripts(&schema, &workload)?,
        (None, ..) => return Err(err!(InvalidInput, "give a database, or --schema and --workload").into()),
    };
    application.notices.iter().for_each(|notice| tell(format_args!("notice: {notice}")));
    Ok(application)
}

pub fn run(command: AdviseCommand, options: &Options, format: Option<Format>) -> Outcome {
    let open = |folder: &Option<PathBuf>, writes: bool| {
        folder.as_ref().map(|it| Db::open_with(it, options.clone().read_only(!writes).create(false))).transpose()
    };
    match command {
        AdviseCommand::Services(input) => {
            let services = services::advise(&application(open(&input.folder, false)?.as_ref(), &input)?)?;
            match format {
                Some(Format::Jsonl) => services.iter().try_for_each(json_line),
                Some(Format::Ddl) => write(&services::as_ddl(&services)),
                Some(Format::Mermaid) => write(&services::as_mermaid(&services)),
                _ => write(&services::as_text(&services)),
            }
        }
        AdviseCommand::Columns { input, apply } => {
            let db = open(&input.folder, apply)?;
            let advice = columns::advise(&application(db.as_ref(), &input)?)?;
            db.is_none()
                .then(|| tell("notice: indexes and views take a database's statistics; give DB in place of --schema"));
            print_columns(&advice, format)?;
            db.filter(|_| apply).map_or(Ok(()), |db| apply_columns(db, &advice))
        }
        AdviseCommand::Placement(args) => place(open(&args.folder, args.apply)?.as_ref(), &args, format),
        AdviseCommand::Workload(DbArg { folder }) => {
            let input = Input { folder: Some(folder), schema: None, workload: None };
            let text = application(open(&input.folder, false)?.as_ref(), &input)?.workload();
            text.is_empty().then(|| tell("nothing has been recorded"));
            write(&text)
        }
        AdviseCommand::Forget(DbArg { folder }) => open(&Some(folder), true)?.into_iter().try_for_each(|db| {
            db.forget_workload()?;
            crate::commands::done(db, "forgot the recorded workload".into())
        }),
    }
}

fn print_columns(advice: &[columns::Advice], format: Option<Format>) -> Outcome {
    advice.is_empty().then(|| tell("no column groups, index or view would pay for this workload"));
    if matches!(format, None | Some(Format::Table | Format::Ddl)) {
        let statement = |it: &columns::Advice| {
            let sql = if format == Some(Format::Ddl) { it.sql.clone() } else { one_line(&it.sql) };
            format!("-- Saves about {:.0}%: {}\n{sql};\n", 100.0 * it.saving, one_line(&it.reason))
        };
        return write(&advice.iter().map(statement).collect::<Vec<_>>().join("\n"));
    }
    let row = |it: &columns::Advice| {
        let saving = Value::from((1000.0 * it.saving).round() / 1000.0);
        vec![it.kind.into(), (&it.table).into(), (&it.sql).into(), saving, (&it.reason).into()]
    };
    let columns = [
        ("kind", Type::Text),
        ("table", Type::Text),
        ("sql", Type::Text),
        ("saving", Type::Double),
        ("reason", Type::Text),
    ];
    print::values(&columns, &advice.iter().map(row).collect::<Vec<_>>(), format)
}

/// Each table changes in one commit, so one that is done gets no advice when this is run again.
fn apply_columns(db: Db, advice: &[columns::Advice]) -> Outcome {
    let changes: Vec<_> = advice.iter().filter_map(|advice| Some((&advice.table, advice.groups.as_ref()?))).collect();
    for (table, groups) in &changes {
        tell(format_args!("rewriting {}", es2_types::excerpt(table)));
        db.alter_table(table, Alter::new().column_groups(*groups))?;
    }
    let rest = if changes.len() < advice.len() { "; indexes and views are left to you" } else { "" };
    crate::commands::done(db, format!("changed the column groups of {}{rest}", counted(changes.len() as u64, "table")))
}

fn placement_text(advice: &placement::Advice) -> String {
    let line = |name: &str, it: &Measure| {
        let loads: Vec<_> = it.loads.iter().map(|load| format!("{:.0}%", 100.0 * load)).collect();
        let (distributed, imbalance) = (100.0 * (1.0 - it.efficiency), 100.0 * it.imbalance);
        format!("{name:6}  {:10.4}  {distributed:10.2}%  {imbalance:8.1}%  {}\n", it.efficiency, loads.join(" "))
    };
    let moves = advice.placement.iter().filter(|seat| seat.from != seat.to);
    let moves = moves.map(|it| format!("  {}: node {} to {}\n", one_line(&it.partitions.join(", ")), it.from, it.to));
    let all = advice.placement.iter().map(|seat| seat.partitions.len() as u64).sum();
    [
        format!("{} on {}\n\n", counted(advice.transactions as u64, "sampled transaction"), counted(all, "partition")),
        "        efficiency  distributed  imbalance  load of each node, of the mean\n".into(),
        line("before", &advice.before),
        line("after", &advice.after),
        if advice.after.is_balanced() {
            ""
        } else {
            "\nNot every load is within a tenth of the mean. It has found no more even placement that helps the busiest node.\n"
        }
        .into(),
        format!("\nOn transactions that it has not seen, the search reaches {:.4}. ", advice.expected_efficiency),
        format!("Moving is {}worth it.\n", if advice.is_worthwhile { "" } else { "not " }),
        format!("{} to move\n", counted(advice.moved as u64, "partition")),
        moves.collect(),
    ]
    .concat()
}

fn await_places(db: &Db) -> Outcome<es2::ClusterStatus> {
    let started = Instant::now();
    loop {
        match db.cluster_status()? {
            status if status.moving == 0 => return Ok(status),
            _ if started.elapsed() < PATIENCE => std::thread::sleep(POLL),
            _ => {
                return Err(
                    err!(Unavailable, "partitions are still moving; es2 cluster status shows how it goes").into()
                );
            }
        }
    }
}

fn place(db: Option<&Db>, args: &PlacementArgs, format: Option<Format>) -> Outcome {
    let trace = match (db, &args.trace, args.nodes.map(usize::from)) {
        (Some(db), _, Some(nodes)) => Trace::of_record(&db.workload()?.transactions, nodes)?,
        (None, Some(path), Some(nodes)) => Trace::of_script(&Script::read(path)?, nodes)?,
        (Some(db), ..) if db.cluster_status().err().is_none_or(|it| it.kind() != es2::ErrorKind::InvalidInput) => {
            Trace::of_cluster(&await_places(db)?, &db.workload()?.transactions)?
        }
        _ => return Err(err!(InvalidInput, "the database is not a cluster; plan for one with --nodes").into()),
    };
    let advice = trace.advise(args.seed)?;
    if format == Some(Format::Jsonl) { json_line(&advice) } else { write(&placement_text(&advice)) }?;
    match db.filter(|_| args.apply) {
        Some(db) if advice.is_worthwhile => {
            db.pin_virtual_nodes(advice.pins())?;
            await_places(db)?;
            tell(format_args!("moved {}", counted(advice.moved as u64, "partition")));
        }
        Some(_) => tell("moved nothing"),
        None => {}
    }
    Ok(())
}
