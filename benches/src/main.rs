//! es2 beside its peers, in one run and with equal durability. `./dev bench` installs the peers and runs this.

mod bank;
mod freshness;
mod lineitem;
mod measure;
mod peers;
mod rows;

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
    Memory,
    Bank,
    HotKey,
    UpdatedScan,
    Freshness,
}

/// Measures es2 beside its peers.
#[derive(Parser)]
struct Setup {
    /// The benchmarks to run [default: all]
    benchmarks: Vec<Benchmark>,
    /// Where data goes. It should be on the disk that is to be measured.
    #[arg(long)]
    folder: PathBuf,
    /// A Python that has the duckdb package
    #[arg(long, default_value = "python3")]
    python: PathBuf,
    /// A release build of the command
    #[arg(long)]
    es2: PathBuf,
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
            Benchmark::Memory => lineitem::memory(&setup),
            Benchmark::Bank => bank::transfers(&setup),
            Benchmark::HotKey => bank::hot_key(&setup),
            Benchmark::UpdatedScan => lineitem::updated_scan(&setup),
            Benchmark::Freshness => freshness::run(&setup),
        }?;
    }
    Ok(())
}
