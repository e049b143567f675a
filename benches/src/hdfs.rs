//! Tables on a real HDFS: cold scans beside a plain reader of the same files, warm reads beside a local folder, and
//! import time against the size of its write cache.

use std::hint::black_box;
use std::path::Path;
use std::sync::mpsc;

use anyhow::{Context, Result, ensure};
use es2::blocking::Db;
use es2::{ALL, Import, Options};
use es2_access::Database;
use es2_import::{Importer, Input, Request};
use es2_storage::{Config, Location, Mode};
use hdfs_native::ClientBuilder;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use crate::Setup;
use crate::lineitem::KEY;
use crate::measure::{ROUNDS, Target, figure, medians, rate, ratio, seconds};
use crate::tpch::lineitem as csv;

const HOT_KEYS: usize = 200_000;

/// The NameNode's URL, and a new path under it.
pub fn place(setup: &Setup) -> Result<(&str, String)> {
    Ok((setup.hdfs.as_deref().context("give --hdfs")?, format!("/bench/{:016x}", fastrand::u64(..))))
}

fn scan(db: &Db) -> Result<usize> {
    let (mut scan, mut rows) = (db.scan("lineitem").open()?, 0);
    while let Some(batch) = scan.next()? {
        rows += batch.num_rows();
    }
    Ok(rows)
}

/// Reads each file whole while the one before it is decoded, with no checksum but those of HDFS.
fn scan_raw(runtime: &tokio::runtime::Runtime, namenode: &str, path: &str) -> Result<usize> {
    let client = ClientBuilder::new().with_url(namenode).with_io_runtime(runtime.handle().clone()).build()?;
    let (files, (send, fetched)) = (runtime.block_on(client.list_status(path, true))?, mpsc::sync_channel(1));
    std::thread::scope(|scope| {
        scope.spawn(move || {
            for file in files.iter().filter(|file| file.path.ends_with(".parquet")) {
                let read = async { client.read(&file.path).await?.read_range(0, file.length).await };
                let _ = send.send(runtime.block_on(read));
            }
        });
        let mut rows = 0;
        for bytes in fetched {
            for batch in ParquetRecordBatchReaderBuilder::try_new(bytes?)?.with_batch_size(8192).build()? {
                rows += batch?.num_rows();
            }
        }
        Ok(rows)
    })
}

pub fn reads(setup: &Setup) -> Result<()> {
    let (csv, scratch, (namenode, path)) = (csv(setup, 1.0)?, setup.scratch()?, place(setup)?);
    let (url, [remote, local]) = (format!("{namenode}{path}"), ["remote", "local"].map(|it| scratch.path().join(it)));
    let mut rows = 0;
    for (folder, options) in [(&remote, Options::new().store(&url)), (&local, Options::new())] {
        let db = Db::open_with(folder, options)?;
        rows = db.import(Import::path(&csv).table("lineitem").key(KEY.split(',')))?.tables[0].rows as usize;
        db.close()?;
    }
    let rows_a_second = |scan: &dyn Fn() -> Result<usize>| {
        let took = seconds(|| (scan()? == rows).then_some(()).context("rows are missing"))?;
        Ok(rows as f64 / took)
    };

    println!("A cold scan of all columns of TPC-H SF1 lineitem from HDFS, with opening");
    let runtime = tokio::runtime::Runtime::new()?;
    let mut with_cache = || {
        std::fs::remove_dir_all(remote.join("cache"))?;
        rows_a_second(&|| scan(&Db::open_with(&remote, Options::new().read_only(true))?))
    };
    let mut by_url = || rows_a_second(&|| scan(&Db::open(&url)?));
    let mut raw = || rows_a_second(&|| scan_raw(&runtime, namenode, &path));
    let [with_cache, by_url, raw] = medians(ROUNDS, [&mut with_cache, &mut by_url, &mut raw])?;
    figure("the same files, read raw and decoded", raw, "rows/s");
    for (what, ours) in [("es2, filling its disk cache", with_cache), ("es2, by the store's URL", by_url)] {
        figure(what, ours, "rows/s");
        ratio("  to raw", ours / raw, Target::AtLeast(0.7));
    }

    println!("Warm reads, with the store on HDFS and in the folder");
    let compare = |what: &str, unit: &str, options: Options, trial: &dyn Fn(&Db) -> Result<f64>| {
        let [remote, local] = [Db::open_with(&remote, options.clone())?, Db::open_with(&local, options)?];
        // The first turn warms the caches.
        trial(&remote).and_then(|_| trial(&local))?;
        let [remote, local] = medians(ROUNDS, [&mut || trial(&remote), &mut || trial(&local)])?;
        figure(&format!("{what}, folder"), local, unit);
        figure(&format!("{what}, HDFS"), remote, unit);
        ratio("  HDFS to folder", remote / local, Target::AtLeast(0.9));
        anyhow::Ok(())
    };
    compare("scan", "rows/s", Options::new(), &|db| rows_a_second(&|| scan(db)))?;
    let keys = sample_keys(&local)?;
    let gets = |db: &Db| {
        let table = db.table("lineitem")?;
        rate(|random| {
            black_box(table.get(keys[random.usize(..keys.len())], ALL)?).map(drop).context("a row is missing")
        })
    };
    compare("get from memory", "/s", Options::new(), &|db| {
        keys.iter().try_for_each(|&key| db.get("lineitem", key, ALL).map(drop))?;
        gets(db)
    })?;
    compare("get from disk", "/s", Options::new().memory_bytes(256 << 20), &gets)
}

fn sample_keys(folder: &Path) -> Result<Vec<(i64, i64)>> {
    let (mut keys, mut scan) = (Vec::new(), Db::open(folder)?.scan("lineitem").columns(KEY.split(',')).open()?);
    while let Some(more) = scan.next_structs::<(i64, i64)>()? {
        keys.extend(more);
    }
    Ok(fastrand::Rng::with_seed(1).choose_multiple(keys, HOT_KEYS))
}

/// Users set this size only through the memory budget, which does not go so low. Hence the engine's own crates.
pub fn write_cache(setup: &Setup) -> Result<()> {
    println!(
        "Import of TPC-H SF0.1 lineitem into HDFS by one thread, against the input that it holds before it writes"
    );
    let csv = csv(setup, 0.1)?;
    for size_kib in [64, 256, 1 << 10, 4 << 10, 16 << 10, 64 << 10] {
        let mut import = || {
            let (scratch, (namenode, path)) = (setup.scratch()?, place(setup)?);
            let env = Location::parse(scratch.path())?.database(Some(&format!("{namenode}{path}")), None)?;
            // A thread's share of memory is four times its write cache.
            let config = Config { work_bytes: 4 * (size_kib << 10), threads: 1, ..Config::for_budget(1 << 30) };
            let db = Database::open(env, config, Mode::Create)?;
            let request = Request { key: KEY.split(',').map(Into::into).collect(), ..Request::default() };
            seconds(|| {
                let report =
                    Importer::new(&db, scratch.path().into()).run(&db, vec![Input::Path(csv.clone())], &request)?;
                ensure!(report.tables[0].rows > 600_000, "rows are missing");
                Ok(())
            })
        };
        let [took] = medians(3, [&mut import])?;
        figure(&format!("{size_kib} KiB"), took, "s");
    }
    Ok(())
}
