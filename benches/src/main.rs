//! es2 beside its peers, in one run and with equal durability. `./dev bench` installs the peers and runs this.

mod advisor;
mod bank;
mod ch;
mod freshness;
mod hdfs;
mod indexes;
mod lineitem;
mod measure;
mod mysql;
mod optimizer;
mod overlay;
mod peers;
mod publish;
mod rows;
mod scale;
mod server;
mod sql;
mod tpch;
mod tpcw;
mod views;
mod ycsb;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, ValueEnum};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Clone, Copy, ValueEnum)]
enum Benchmark {
    Get,
    Commit,
    Import,
    Mysql,
    Memory,
    Bank,
    HotKey,
    UpdatedScan,
    Freshness,
    Hdfs,
    WriteCache,
    Q1,
    Q2,
    IndexedCommit,
    Optimizer,
    OptimizerHdfs,
    Overlay,
    Tpch,
    Prepared,
    Views,
    Server,
    Tpcw,
    Metis,
    Placement,
    ColumnGroups,
    Recording,
    Publish,
    Spark,
    Tpcc,
    Mixed,
    LongRun,
    Ycsb,
    YcsbCold,
    Scale,
}

/// Measures es2 beside its peers.
#[derive(Parser)]
struct Setup {
    /// The benchmarks to run [default: all]
    benchmarks: Vec<Benchmark>,
    /// Where data goes. It should be on the disk that is to be measured.
    #[arg(long)]
    folder: PathBuf,
    /// A Python that has the packages duckdb, psycopg, pyarrow and pymetis
    #[arg(long, default_value = "python3")]
    python: PathBuf,
    /// A release build of the command
    #[arg(long)]
    es2: PathBuf,
    /// The URL of a NameNode
    #[arg(long)]
    hdfs: Option<String>,
    /// The URL of an empty MariaDB database, with its password
    #[arg(long)]
    mysql: Option<String>,
    /// The URL of an empty PostgreSQL database, with its password
    #[arg(long)]
    postgres: Option<String>,
    /// The same of one that has a synchronous standby
    #[arg(long)]
    postgres_pair: Option<String>,
    /// The URL of an etcd
    #[arg(long)]
    etcd: Option<String>,
    /// A folder with the jars of the Delta connector, for a Python that also has pyspark
    #[arg(long)]
    spark: Option<PathBuf>,
    /// An earlier release build of the command, to compare the import of CSV with
    #[arg(long)]
    earlier: Option<PathBuf>,
    /// The size of CH-benCHmark
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(i64).range(1..=1000))]
    warehouses: i64,
    /// The least time of each of its measurements
    #[arg(long, default_value_t = 15)]
    seconds: u64,
    /// Those that run it [default: all]
    #[arg(long, value_delimiter = ',')]
    systems: Vec<ch::System>,
    /// Where its chart goes, as SVG
    #[arg(long)]
    chart: Option<PathBuf>,
    /// `cargo bench` passes this.
    #[arg(long = "bench", hide = true)]
    _from_cargo: bool,
}

impl Setup {
    /// An empty folder that is removed when dropped.
    fn scratch(&self) -> Result<tempfile::TempDir> {
        std::fs::create_dir_all(&self.folder)?;
        Ok(tempfile::tempdir_in(&self.folder)?)
    }
}

fn main() -> Result<()> {
    let setup = Setup::parse();
    for benchmark in if setup.benchmarks.is_empty() { Benchmark::value_variants() } else { &setup.benchmarks } {
        match benchmark {
            Benchmark::Get => rows::get(&setup),
            Benchmark::Commit => rows::commit(&setup),
            Benchmark::Import => lineitem::import(&setup),
            Benchmark::Mysql => mysql::lineitem(&setup),
            Benchmark::Memory => lineitem::memory(&setup),
            Benchmark::Bank => bank::transfers(&setup),
            Benchmark::HotKey => bank::hot_key(&setup),
            Benchmark::UpdatedScan => lineitem::updated_scan(&setup),
            Benchmark::Freshness => freshness::run(&setup),
            Benchmark::Hdfs => hdfs::reads(&setup),
            Benchmark::WriteCache => hdfs::write_cache(&setup),
            Benchmark::Q1 => indexes::part_by_name(&setup),
            Benchmark::Q2 => indexes::orders_in_a_box(&setup),
            Benchmark::IndexedCommit => indexes::commit(&setup),
            Benchmark::Optimizer => optimizer::in_folder(&setup),
            Benchmark::OptimizerHdfs => optimizer::on_hdfs(&setup),
            Benchmark::Overlay => overlay::hops(),
            Benchmark::Tpch => sql::tpch(&setup),
            Benchmark::Prepared => rows::prepared(&setup),
            Benchmark::Views => views::run(&setup),
            Benchmark::Server => server::run(&setup),
            Benchmark::Tpcw => tpcw::run(&setup),
            Benchmark::Metis => advisor::beside_metis(&setup),
            Benchmark::Placement => advisor::on_cluster(&setup),
            Benchmark::ColumnGroups => advisor::column_groups(&setup),
            Benchmark::Recording => advisor::recording(&setup),
            Benchmark::Publish => publish::time(&setup),
            Benchmark::Spark => publish::spark(&setup),
            Benchmark::Tpcc => ch::tpcc(&setup),
            Benchmark::Mixed => ch::mixed(&setup),
            Benchmark::LongRun => ch::long_run(&setup),
            Benchmark::Ycsb => ycsb::warm(&setup),
            Benchmark::YcsbCold => ycsb::cold(&setup),
            Benchmark::Scale => scale::run(&setup),
        }?;
    }
    Ok(())
}
