//! Damage to a stored file is an error that names the file, never a wrong answer.

use std::sync::{Arc, OnceLock};

use es2_catalog::IndexDef;
use es2_index::Builder;
use es2_storage::{BlockWriter, Config, Indexer, Member, Mode, Store, TableView};
use es2_views::Keeper;

use super::{Pairs, Rig, import_of, pairs, put_all, store};
use crate::{ALL, AccessPath, Alter, AsOf, ErrorKind, Index, IndexKind, Result, col};

/// A closed database with a file of every kind, what it holds, and what it held at an earlier moment.
fn stocked() -> (Rig, Pairs, AsOf, Pairs) {
    let rig = Rig::new();
    let db = rig.with_table();
    db.alter_table("t", Alter::new().add_index(Index::new(IndexKind::BTree, ["v"]))).unwrap();
    db.import(import_of((0..6).map(|key| (key, 1)))).unwrap();
    put_all(&db, [(1, 2)]).unwrap();
    let (moment, then) = (rig.mark(), pairs(db.scan("t")).unwrap());
    put_all(&db, [(1, 3), (2, 3)]).unwrap();
    store(&db).checkpoint().unwrap();
    put_all(&db, [(3, 4)]).and_then(|()| put_all(&db, [(9, 5)])).unwrap();
    let now = pairs(db.scan("t")).unwrap();
    db.close().unwrap();
    for extension in [".manifest", ".log", ".parquet", ".dead", ".deaths", ".index"] {
        assert!(!rig.files(extension).is_empty(), "no {extension}");
    }
    (rig, now, moment, then)
}

fn data_files(rig: &Rig) -> Vec<String> {
    rig.disk.files().into_iter().filter(|path| path.contains('/')).collect()
}

/// Reads everything, and returns the errors. Each read must be right or fail.
fn read_all(rig: &Rig, now: &Pairs, moment: AsOf, then: &Pairs) -> Vec<crate::Error> {
    let db = match rig.try_open(Mode::Read) {
        Ok(db) => db,
        Err(error) => return vec![error],
    };
    let get =
        |(&key, &value): (&i64, &i64)| db.get("t", key, ALL).map(|row| assert_eq!(row.unwrap().get("v"), Ok(value)));
    let scans = [
        (db.scan("t"), now),
        (db.scan("t").filter(col("v").gt(0)).path(AccessPath::Index), now),
        (db.scan("t").as_of(moment), then),
    ];
    let reads: Vec<Result<()>> = scans
        .into_iter()
        .map(|(scan, expected)| pairs(scan).map(|found| assert_eq!(&found, expected)))
        .chain(now.iter().map(get))
        .collect();
    let problems = db.check().unwrap();
    assert!(!problems.is_empty() || reads.iter().all(Result::is_ok), "the check missed what a read met");
    reads.into_iter().filter_map(Result::err).chain(problems).collect()
}

#[test]
fn a_change_of_any_byte_is_noticed() {
    let (rig, now, moment, then) = stocked();
    for path in data_files(&rig) {
        let whole = rig.disk.contents(&path).unwrap();
        // The zeros after the log's last frame hold no data.
        let data_bytes =
            if path.ends_with(".log") { whole.iter().rposition(|&byte| byte != 0).unwrap() + 1 } else { whole.len() };
        for at in 0..whole.len().min(data_bytes + 40) {
            let mut bytes = whole.clone();
            bytes[at] ^= 1 << (at % 8);
            rig.disk.overwrite(&path, &bytes).unwrap();
            let errors = read_all(&rig, &now, moment, &then);
            assert_eq!(errors.is_empty(), at >= data_bytes, "{path}, byte {at}");
            assert!(errors.iter().all(|error| error.to_string().contains(&path)), "{path}, byte {at}: {errors:?}");
        }
        rig.disk.overwrite(&path, &whole).unwrap();
    }
}

#[test]
fn a_file_that_is_short_swapped_or_missing_is_named_and_nothing_else_is_lost() {
    use es2_storage::fs::FileSystem;
    let (rig, now, moment, then) = stocked();
    for path in data_files(&rig) {
        let whole = rig.disk.contents(&path).unwrap();
        let others =
            data_files(&rig).into_iter().filter(|other| *other != path).map(|other| rig.disk.contents(&other).unwrap());
        let cuts = [0, 50, whole.iter().rposition(|&byte| byte != 0).unwrap()]
            .into_iter()
            .filter(|&cut| cut < whole.len())
            .map(|cut| whole[..cut].to_vec());
        for bytes in others.chain(cuts).map(Some).chain([None]) {
            let rig = rig.on(rig.disk.after_kill());
            bytes.map_or_else(|| rig.disk.remove(&path), |bytes| rig.disk.overwrite(&path, &bytes)).unwrap();
            let (errors, files) = (read_all(&rig, &now, moment, &then), data_files(&rig));
            let name = if path.starts_with("manifest") { "manifest" } else { &path };
            assert!(
                !errors.is_empty()
                    && errors.iter().all(|it| it.kind() == ErrorKind::Corrupt && it.to_string().contains(name)),
                "{path}: {errors:?}"
            );
            drop(rig.try_open(Mode::Create));
            assert_eq!(data_files(&rig), files, "a writer changed a database that lacks {path}");
        }
    }
}

#[test]
fn a_newer_format_is_refused_and_left_alone() {
    let (rig, ..) = stocked();
    for kind in ["manifest", "log", "dead"] {
        let (rig, path) = (rig.on(rig.disk.after_kill()), &rig.files(kind)[0]);
        let mut bytes = rig.disk.contents(path).unwrap();
        bytes[format!("es2 {kind} ").len()] = b'9';
        rig.disk.overwrite(path, &bytes).unwrap();
        let error = rig.try_open(Mode::Create).unwrap_err().to_string();
        assert!(error.contains(path) && error.contains("version 9") && error.contains("upgrade"), "{error}");
        assert_eq!(rig.disk.contents(path).unwrap(), bytes);
    }
}

#[test]
fn a_reader_that_is_open_notices_damage_and_another_database() {
    let rig = Rig::new();
    let db = rig.with_table();
    let readers = [(); 2].map(|()| rig.try_open(Mode::Read).unwrap());
    (1..4).try_for_each(|key| put_all(&db, [(key, key)])).unwrap();
    assert_eq!(readers[0].scan("t").count(), Ok(3));
    let path = &rig.files(".log")[0];
    let mut bytes = rig.disk.contents(path).unwrap();
    bytes[70] ^= 1;
    rig.disk.overwrite(path, &bytes).unwrap();
    assert_eq!(readers[1].scan("t").count().unwrap_err().kind(), ErrorKind::Corrupt);

    rig.mark();
    let other = rig.on(Default::default());
    let _writer = other.with_table();
    data_files(&other).iter().for_each(|path| rig.disk.overwrite(path, &other.disk.contents(path).unwrap()).unwrap());
    assert!(readers[0].scan("t").count().unwrap_err().to_string().contains("another database"));
}

#[test]
fn a_reader_that_is_open_notices_an_older_copy_of_the_log() {
    let rig = Rig::new();
    let db = rig.with_table();
    put_all(&db, [(1, 1)]).unwrap();
    let path = &rig.files(".log")[0];
    let copy = rig.disk.contents(path).unwrap();
    put_all(&db, [(2, 2)]).unwrap();
    let reader = rig.try_open(Mode::Read).unwrap();
    rig.disk.overwrite(path, &copy).unwrap();
    assert!((0..2).all(|_| reader.scan("t").count().unwrap_err().to_string().contains("open the database again")));
}

#[test]
fn a_scan_that_met_damage_does_not_go_on_past_it() {
    let rig = Rig::new();
    let db = rig.with_table();
    db.import(import_of((0..64).map(|key| (key, key)))).unwrap();
    let path = &rig.files(".parquet")[0];
    let mut bytes = rig.disk.contents(path).unwrap();
    bytes[10] ^= 1;
    rig.disk.overwrite(path, &bytes).unwrap();
    let mut scan = db.scan("t").open().unwrap();
    assert!((0..20).all(|_| scan.next().is_err()));
}

#[test]
fn a_damaged_table_that_blocks_checkpoints_can_be_dropped() {
    let rig = Rig::new();
    let db = rig.with_table();
    db.create_table("sound", super::pair_schema()).unwrap();
    put_all(&db, [(1, 1), (2, 2)]).and_then(|()| db.checkpoint()).and_then(|()| db.close()).unwrap();
    rig.disk.overwrite(&rig.files(".parquet")[0], b"").unwrap();
    let db = rig.open();
    for key in [1, 2] {
        put_all(&db, [(key, 0)]).and_then(|()| db.put("sound", super::pair(key, 0))).unwrap();
        assert_eq!(db.checkpoint().unwrap_err().kind(), ErrorKind::Corrupt);
    }
    db.drop_table("t").and_then(|()| db.compact()).unwrap();
    let db = rig.on(rig.disk.after_power_loss(0, 0.0)).open();
    assert_eq!((db.scan("sound").count(), db.check(), rig.files(".parquet").len()), (Ok(2), Ok(vec![]), 1));
}

/// Writes index files that have the right checksums and the wrong entries.
enum Careless {
    WrongColumns,
    /// Gives every segment the file of the first that it sees.
    WrongSegment(OnceLock<Member>),
}

impl Indexer for Careless {
    fn build(
        &self,
        member: &Member,
        index: &IndexDef,
        config: &Config,
        bytes: usize,
        out: &mut BlockWriter,
    ) -> Result<Vec<u8>> {
        let (columns, types) = (index.columns.iter().map(|column| 1 - column).collect(), index.types.clone());
        let other = IndexDef { columns, types, name: String::new(), covered: Vec::new(), ..*index };
        match self {
            Self::WrongColumns => Builder.build(member, &other, config, bytes, out),
            Self::WrongSegment(first) => Builder.build(first.get_or_init(|| member.clone()), index, config, bytes, out),
        }
    }

    fn check(&self, _: &Member, _: &IndexDef) -> Result<()> {
        Ok(())
    }

    fn find_duplicate(&self, _: &Arc<IndexDef>, _: &[Member], _: &[Member]) -> Result<Option<Vec<u8>>> {
        Ok(None)
    }
}

#[test]
fn the_check_compares_an_index_with_its_table() {
    use IndexKind::*;
    let indexes =
        [Hash, BTree, Bitmap].map(|kind| Index::new(kind, ["v"])).into_iter().chain([Index::new(Kd, ["k", "v"])]);
    for (index, lacks_rows) in indexes.flat_map(|index| [(index.clone(), false), (index, true)]) {
        let rig = Rig::new();
        let db = rig.with_table();
        db.import(import_of((0..40).map(|key| (key, key + 1)))).and_then(|_| db.close()).unwrap();
        let indexer = Box::leak(Box::new(if lacks_rows {
            Careless::WrongSegment(OnceLock::new())
        } else {
            Careless::WrongColumns
        }));
        let store = Arc::new(Store::open(rig.env(), rig.config.clone(), indexer, Mode::Write).unwrap());
        let (ltm, def) = (
            es2_txn::Ltm::start(store.clone(), Arc::new(Keeper::new(store.clone(), Arc::new(TableView::scan))), None)
                .unwrap(),
            store.snapshot().unwrap().table_named("t").unwrap().def.clone(),
        );
        store.alter(&def, &Alter::new().add_index(index), &ltm).and_then(|()| store.close()).unwrap();
        let problems = rig.open().check().unwrap();
        let fault = if lacks_rows { "not of as many rows" } else { "an entry that its segment has no row for" };
        assert!(!problems.is_empty() && problems.iter().all(|it| it.to_string().contains(fault)), "{problems:?}");
    }
}
