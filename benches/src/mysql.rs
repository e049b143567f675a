//! lineitem out of MariaDB: from the live server, and from its dump.

use std::fs::File;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::lineitem::{KEY, import_with};
use crate::measure::{Target, figure, medians, ratio, seconds};
use crate::{Setup, peers, tpch};

const ROUNDS: usize = 5;
const COLUMNS: &str = "l_orderkey BIGINT NOT NULL, l_partkey BIGINT NOT NULL, l_suppkey BIGINT NOT NULL, \
    l_linenumber INTEGER NOT NULL, l_quantity DECIMAL(15,2) NOT NULL, l_extendedprice DECIMAL(15,2) NOT NULL, \
    l_discount DECIMAL(15,2) NOT NULL, l_tax DECIMAL(15,2) NOT NULL, l_returnflag CHAR(1) NOT NULL, \
    l_linestatus CHAR(1) NOT NULL, l_shipdate DATE NOT NULL, l_commitdate DATE NOT NULL, l_receiptdate DATE NOT NULL, \
    l_shipinstruct CHAR(25) NOT NULL, l_shipmode CHAR(10) NOT NULL, l_comment VARCHAR(44) NOT NULL";

pub fn lineitem(setup: &Setup) -> Result<()> {
    println!("Import of TPC-H SF1 lineitem from MariaDB");
    let url = setup.mysql.as_deref().and_then(|url| url.split('?').next()).context("it needs --mysql")?;
    let ["mysql", "", "", user, password, host, port, database] = url.split([':', '/', '@']).collect::<Vec<_>>()[..]
    else {
        anyhow::bail!("write --mysql as mysql://user:password@host:port/database");
    };
    // Neither side encrypts.
    let client = |program: &str| {
        let mut command = Command::new(program);
        command
            .args(["--no-defaults", "--skip-ssl", "--host", host, "--port", port, "--user", user, database])
            .env("MYSQL_PWD", password);
        command
    };
    let (csv, scratch) = (tpch::lineitem(setup, 1.0)?, setup.scratch()?);
    let load = format!(
        "SET sql_log_bin = 0; CREATE OR REPLACE TABLE lineitem ({COLUMNS}, PRIMARY KEY ({KEY})); \
         LOAD DATA LOCAL INFILE '/dev/stdin' INTO TABLE lineitem FIELDS TERMINATED BY ',' OPTIONALLY ENCLOSED BY '\"' IGNORE 1 LINES; \
         ANALYZE TABLE lineitem"
    );
    peers::output(client("mariadb").args(["--local-infile", "--execute", &load]).stdin(File::open(csv)?))?;
    let count =
        peers::output(client("mariadb").args(["--skip-column-names", "--execute", "SELECT COUNT(*) FROM lineitem"]))?;
    let count: u64 = count.trim().parse()?;
    let dump = |to: Stdio| {
        seconds(|| {
            peers::output(client("mariadb-dump").args(["lineitem", "--single-transaction"]).stdout(to)).map(drop)
        })
    };
    let import = |source: &std::ffi::OsStr| {
        let (took, rows) = import_with(&setup.es2, setup, source)?;
        ensure!(rows == count && count > 6_000_000, "es2 has {rows} rows and MariaDB {count}");
        Ok(took)
    };
    let file = scratch.path().join("lineitem.sql");
    dump(File::create(&file)?.into())?;

    let live = format!("{url}?ssl-mode=disabled");
    let [ours, theirs] = medians(ROUNDS, [&mut || import(live.as_ref()), &mut || dump(Stdio::null())])?;
    figure("es2, from the server", ours, "s");
    figure("mariadb-dump to /dev/null", theirs, "s");
    ratio("es2 to mariadb-dump", ours / theirs, Target::AtMost(1.0));

    let mut restore = || {
        let mut command = client("mariadb");
        command.arg("--init-command=SET sql_log_bin = 0").stdin(File::open(&file)?);
        seconds(|| peers::output(&mut command).map(drop))
    };
    let [ours, theirs] = medians(3, [&mut || import(file.as_os_str()), &mut restore])?;
    figure("es2, from the dump", ours, "s");
    figure("MariaDB, restoring it without its binary log", theirs, "s");
    ratio("es2 to MariaDB", ours / theirs, Target::AtMost(0.2));
    Ok(())
}
