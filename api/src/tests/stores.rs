//! One suite, on each kind of real store. `./dev test` starts the servers, and names them in the environment.

use std::io::{ErrorKind as IoKind, Write};
use std::sync::Arc;

use es2_storage::{Clock, Mode};
use parking_lot::{RwLock, RwLockReadGuard};

use super::{Place, RETENTION, Rig, assert_holds, evolution, import_of, model, put_all, store};
use crate::blocking::Db;
use crate::{ErrorKind, Options};

/// A test that kills a server has it alone.
pub static SERVERS: RwLock<()> = RwLock::new(());

/// A URL that no other test uses, under the server's that `variable` holds.
pub fn fresh_url(variable: &str) -> String {
    let root =
        std::env::var(variable).unwrap_or_else(|_| panic!("{variable} is not set; ./dev test starts the server"));
    format!("{root}/tests/a store é/{:016x}", fastrand::u64(..))
}

/// A rig on a real store, for as long as this is kept.
struct Site {
    rig: Rig,
    url: String,
    _held: (tempfile::TempDir, RwLockReadGuard<'static, ()>),
}

fn site(variable: Option<&str>) -> Site {
    let (own, folder) = (tempfile::tempdir().unwrap(), Arc::new(tempfile::tempdir().unwrap()));
    let url = variable.map_or_else(|| format!("file://{}/a store é", own.path().display()), fresh_url);
    Site { rig: Rig::at(Place::Real(folder, Some(url.clone()))), url, _held: (own, SERVERS.read_recursive()) }
}

fn files_behave(site: Site) {
    let (env, mut random) = (site.rig.env(), fastrand::Rng::with_seed(1));
    let fs = &*env.store;
    assert_eq!((fs.list("f").unwrap(), fs.open("f/1").err().map(|it| it.kind())), (vec![], Some(IoKind::NotFound)));
    fs.create_folder("f").unwrap();
    // More than one block of HDFS, and than one part of S3.
    let block: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(100_003).collect();
    let bytes = block.repeat(200);
    for contents in [&b"replaced"[..], &bytes] {
        fs.create("f/1").and_then(|mut file| file.write_all(contents).and_then(|()| file.sync())).unwrap();
    }
    let (file, end) = (fs.open("f/1").unwrap(), bytes.len() as u64);
    let ranges = [0..1, 5..9, 900_000..17_000_000, end - 3..end + 10, end + 20..end + 30];
    let expected = ranges.iter().map(|range| &bytes[range.start.min(end) as usize..range.end.min(end) as usize]);
    assert!(file.size_bytes().unwrap() == end && file.read_ranges(&ranges).unwrap().iter().eq(expected));

    let outcomes = [b"one", b"two"].map(|contents| fs.publish("f/2", contents).map_err(|failure| failure.error.kind()));
    assert_eq!(outcomes, [Ok(()), Err(IoKind::AlreadyExists)]);
    assert_eq!(fs.open("f/2").unwrap().read_at(0, 9).unwrap(), b"one");
    fs.remove("f/1").unwrap();
    assert_eq!((fs.list("").unwrap(), fs.list("f").unwrap()), (vec!["f".into()], vec!["2".into()]));
}

fn a_replaced_writer_publishes_nothing(site: Site) {
    let (rig, other) = (&site.rig, site.rig.elsewhere());
    let old = rig.with_table();
    old.import(import_of([(1, 1)])).and_then(|_| put_all(&old, [(2, 2)])).unwrap();
    assert_eq!(other.try_open(Mode::Create).unwrap_err().kind(), ErrorKind::Conflict);
    let new = other.try_open(Mode::TakeOver).unwrap();
    (3..6).for_each(|key| drop(new.import(import_of([(key, 0)])).unwrap()));
    assert_eq!(rig.env().store.list("manifest").unwrap().len(), 1);
    assert!(old.import(import_of([(9, 9)])).unwrap_err().to_string().contains("taken over"));
    let expected = [(1, 1), (3, 0), (4, 0), (5, 0)].into();
    assert_holds(&rig.open_store(), &expected);

    // What the old writer has left behind goes, and what is in use stays.
    let in_use = new.describe().unwrap().tables[0].segments as usize;
    assert!(rig.table_files().len() > in_use);
    new.close().unwrap();
    rig.clock.sleep(RETENTION * 2);
    let new = other.open();
    store(&new).collect().unwrap();
    assert_eq!(rig.table_files().len() as u64, new.describe().unwrap().tables[0].segments);
    assert_holds(&new, &expected);
}

/// Through the public API, with its real sizes and its threads.
fn a_database_is_read_by_its_url(site: Site) {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(Db::open(&site.url).unwrap_err().kind(), ErrorKind::NotFound);
    let options = Options::new().store(&site.url).checkpoint_interval(std::time::Duration::from_secs(1));
    let db = Db::open_with(folder.path(), options).unwrap();
    db.import(import_of((0..200_000).map(|key| (key, key % 10))).key(["k"])).unwrap();
    let reader = Db::open(&site.url).unwrap();
    assert_eq!(reader.scan("t").filter(crate::col("v").eq(3)).count(), Ok(20_000));
    put_all(&db, [(7, -1)]).unwrap();
    super::wait_until(|| reader.get("t", 7, crate::ALL).unwrap() == Some(super::pair(7, -1)));
    db.close().unwrap();
    assert!(!folder.path().join("tables").exists());
    let db = Db::open(folder.path()).unwrap();
    assert_eq!((db.describe().unwrap().store, db.check()), (Some(site.url), Ok(vec![])));
}

macro_rules! suite {
    ($name:ident, $variable:expr $(, $attribute:meta)?) => {
        mod $name {
            use super::*;

            #[test]
            $(#[$attribute])?
            fn files_behave() {
                super::files_behave(site($variable));
            }

            #[test]
            $(#[$attribute])?
            fn a_random_history_agrees_with_the_model() {
                let site = site($variable);
                model::run(site.rig.clone(), 3, 120);
            }

            #[test]
            $(#[$attribute])?
            fn random_changes_of_columns_agree_with_the_model() {
                let site = site($variable);
                evolution::run(site.rig.clone(), 3, 60);
            }

            #[test]
            $(#[$attribute])?
            fn a_replaced_writer_publishes_nothing() {
                super::a_replaced_writer_publishes_nothing(site($variable));
            }

            #[test]
            $(#[$attribute])?
            fn a_database_is_read_by_its_url() {
                super::a_database_is_read_by_its_url(site($variable));
            }
        }
    };
}

suite!(folder, None);
suite!(hdfs, Some("ES2_TEST_HDFS"), ignore = "needs HDFS");
suite!(s3, Some("ES2_TEST_S3"), ignore = "needs S3");

#[test]
#[ignore = "needs HDFS and S3"]
fn backups_go_between_any_two_kinds_of_store() {
    let kinds = [None, Some("ES2_TEST_HDFS"), Some("ES2_TEST_S3")];
    for (from, to) in kinds.into_iter().flat_map(|from| kinds.map(|to| (from, to))) {
        let ([source, backup, target], folder) = ([from, to, from].map(site), tempfile::tempdir().unwrap());
        let db = Db::open_with(folder.path().join("source"), Options::new().store(&source.url)).unwrap();
        db.import(import_of((0..500).map(|key| (key, 0))).key(["k"])).and_then(|_| db.backup(&backup.url)).unwrap();
        put_all(&db, [(1, 1)]).unwrap();
        assert!(db.backup(&backup.url).unwrap().reused_bytes > 0);
        Db::restore(&backup.url, folder.path().join("target"), Options::new().store(&target.url)).unwrap();
        let restored = Db::open(folder.path().join("target")).unwrap();
        assert_holds(&restored, &(0..500).map(|key| (key, i64::from(key == 1))).collect());
        put_all(&restored, [(2, 2)]).unwrap();
    }
}
