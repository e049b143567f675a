//! Damage to a stored file is an error that names the file, never a wrong answer.

use es2_storage::Mode;

use super::{Pairs, Rig, import_of, pairs, put_all, store};
use crate::{ALL, AsOf, ErrorKind, Result};

/// A closed database with a file of every kind, what it holds, and what it held at an earlier moment.
fn stocked() -> (Rig, Pairs, AsOf, Pairs) {
    let rig = Rig::new();
    let db = rig.with_table();
    db.import(import_of((0..6).map(|key| (key, 1)))).unwrap();
    put_all(&db, [(1, 2)]).unwrap();
    let (moment, then) = (rig.mark(), pairs(db.scan("t")).unwrap());
    put_all(&db, [(1, 3), (2, 3)]).unwrap();
    store(&db).checkpoint().unwrap();
    put_all(&db, [(3, 4)]).and_then(|()| put_all(&db, [(9, 5)])).unwrap();
    let now = pairs(db.scan("t")).unwrap();
    db.close().unwrap();
    for extension in [".manifest", ".log", ".parquet", ".dead", ".deaths"] {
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
    let scans = [(db.scan("t"), now), (db.scan("t").as_of(moment), then)];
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
        bytes[format!("es2 {kind} ").len()] = b'2';
        rig.disk.overwrite(path, &bytes).unwrap();
        let error = rig.try_open(Mode::Create).unwrap_err().to_string();
        assert!(error.contains(path) && error.contains("version 2") && error.contains("upgrade"), "{error}");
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
