//! The contenders. Each is loaded once, and every measurement gets a new copy of that.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use es2::Import;
use es2::blocking::Db;
use tempfile::TempDir;

use super::data::{self, Table};
use super::links::{Duckdb, Embedded, Link, Sqlite, Wire};
use crate::server::Server;
use crate::{Setup, peers};

const LOADED: &str = "ch_loaded";
const RUNNING: &str = "ch_running";

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum System {
    Es2,
    Es2Server,
    Postgres,
    Sqlite,
    Duckdb,
}

impl System {
    pub fn name(self) -> &'static str {
        ["es2", "es2 serve", "PostgreSQL", "SQLite", "DuckDB"][self as usize]
    }
}

pub struct Loaded<'a> {
    pub system: System,
    setup: &'a Setup,
    folder: TempDir,
}

/// A running copy.
pub struct Instance {
    engine: Engine,
    pub folder: TempDir,
}

enum Engine {
    Es2(Db),
    Server(Server),
    Postgres(String),
    Sqlite,
    Duckdb(DuckdbServer),
}

struct DuckdbServer {
    process: Child,
    socket: PathBuf,
    /// A socket's path must be short.
    _folder: TempDir,
}

impl DuckdbServer {
    fn start(setup: &Setup, folder: &Path) -> Result<Self> {
        let (own, mut python) = (tempfile::tempdir()?, Command::new(&setup.python));
        let socket = own.path().join("socket");
        python.args(["-c", include_str!("../../duckdb_server.py")]).arg(folder.join("peer.duckdb")).arg(&socket);
        let mut process = python.stdout(Stdio::piped()).spawn()?;
        BufReader::new(process.stdout.take().context("DuckDB has no output")?).read_line(&mut String::new())?;
        Ok(Self { process, socket, _folder: own })
    }
}

impl Drop for DuckdbServer {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

fn postgres_url(setup: &Setup, database: &str) -> Result<String> {
    let server = setup.postgres.as_deref().and_then(|url| url.rsplit_once('/')).context("it needs --postgres")?.0;
    let settings = ["work_mem=256MB", "jit=off", "random_page_cost=1.1", "effective_cache_size=8GB"];
    Ok(format!(
        "{server}/{database}?options={}",
        settings.map(|it| format!("-c{}", it.replace('=', "%3D"))).join("%20")
    ))
}

fn new_database(setup: &Setup, name: &str, template: &str) -> Result<String> {
    let url = setup.postgres.as_deref().context("it needs --postgres")?;
    peers::psql(url, &format!("DROP DATABASE IF EXISTS {name} WITH (FORCE)"))?;
    peers::psql(url, &format!("CREATE DATABASE {name} TEMPLATE {template} LOCALE 'C' STRATEGY FILE_COPY"))?;
    postgres_url(setup, name)
}

fn quoted(path: &Path) -> String {
    format!("'{}'", path.display().to_string().replace('\'', "''"))
}

fn load_sqlite(folder: &Path, tables: &[Table]) -> Result<()> {
    let sqlite = peers::sqlite(folder)?;
    sqlite.execute_batch("BEGIN")?;
    for Table { name, create, csv } in tables {
        // Its rows are then in the order of their keys.
        sqlite.execute_batch(&format!("{create} {}", if create.contains("PRIMARY") { "WITHOUT ROWID" } else { "" }))?;
        let mut lines = BufReader::new(std::fs::File::open(csv)?).lines();
        let places: Vec<_> = lines.next().context("a file is empty")??.split(',').map(|_| "?").collect();
        let mut insert = sqlite.prepare(&format!("INSERT INTO {name} VALUES ({})", places.join(", ")))?;
        for line in lines {
            insert
                .execute(rusqlite::params_from_iter(line?.split(',').map(|it| Some(it).filter(|it| !it.is_empty()))))?;
        }
    }
    data::indexes().chain(["COMMIT", "ANALYZE"]).try_for_each(|it| Ok(sqlite.execute_batch(it)?))
}

impl<'a> Loaded<'a> {
    pub fn new(setup: &'a Setup, system: System, tables: &[Table]) -> Result<Self> {
        let folder = setup.scratch()?;
        match system {
            System::Es2 | System::Es2Server => {
                let db = Db::open(folder.path().join("db"))?;
                for table in tables {
                    db.sql(table.create, &[])?;
                    db.import(Import::path(&table.csv).table(table.name))?;
                }
                data::indexes().try_for_each(|index| db.sql(index, &[]).map(drop))?;
                db.close()?;
            }
            System::Postgres => {
                let url = new_database(setup, LOADED, "template0")?;
                for Table { name, create, csv } in tables {
                    // The room lets a row's next version stay on its page.
                    peers::psql(&url, &format!("{create} WITH (fillfactor = 90)"))?;
                    peers::psql(&url, &format!("\\copy {name} FROM {} (FORMAT csv, HEADER)", quoted(csv)))?;
                }
                data::indexes()
                    .chain(["VACUUM (FREEZE, ANALYZE)"])
                    .try_for_each(|it| peers::psql(&url, it).map(drop))?;
            }
            System::Sqlite => load_sqlite(folder.path(), tables)?,
            // It reads by no index of several columns, so those would only slow its writes.
            System::Duckdb => {
                let server = DuckdbServer::start(setup, folder.path())?;
                let mut link = Duckdb::new(&server.socket)?;
                for Table { name, create, csv } in tables {
                    link.query(&format!("{create}; COPY {name} FROM {} (HEADER); CHECKPOINT", quoted(csv)))?;
                }
            }
        }
        Ok(Self { system, setup, folder })
    }

    pub fn start(&self) -> Result<Instance> {
        let (setup, folder) = (self.setup, self.setup.scratch()?);
        peers::output(Command::new("cp").arg("-R").arg(self.folder.path().join(".")).arg(folder.path()))?;
        let engine = match self.system {
            System::Es2 => Engine::Es2(Db::open(folder.path().join("db"))?),
            System::Es2Server => Engine::Server(Server::start(setup, &folder, &[])?),
            System::Postgres => Engine::Postgres(new_database(setup, RUNNING, LOADED)?),
            System::Sqlite => Engine::Sqlite,
            System::Duckdb => Engine::Duckdb(DuckdbServer::start(setup, folder.path())?),
        };
        // So that no commit waits for the copy to reach the disk.
        peers::output(Command::new("sync").arg("--file-system").arg(folder.path()))?;
        Ok(Instance { engine, folder })
    }
}

impl Drop for Loaded<'_> {
    fn drop(&mut self) {
        // Or it would vacuum in the next one's turn.
        if let Some(url) = self.setup.postgres.as_deref().filter(|_| self.system == System::Postgres) {
            let _ =
                [RUNNING, LOADED].map(|name| peers::psql(url, &format!("DROP DATABASE IF EXISTS {name} WITH (FORCE)")));
        }
    }
}

impl Instance {
    pub fn connect(&self) -> Result<Box<dyn Link>> {
        Ok(match &self.engine {
            Engine::Es2(db) => Box::new(Embedded::new(db)),
            Engine::Server(server) => Box::new(Wire::new(&server.url())?),
            Engine::Postgres(url) => Box::new(Wire::new(url)?),
            Engine::Sqlite => Box::new(Sqlite::new(self.folder.path())?),
            Engine::Duckdb(server) => Box::new(Duckdb::new(&server.socket)?),
        })
    }

    pub fn server(&self) -> Option<&Server> {
        if let Engine::Server(server) = &self.engine { Some(server) } else { None }
    }
}
