//! What every input must satisfy, whatever its format.

use std::sync::LazyLock;

use es2_access::Database;
use es2_import::{CsvOptions, FileFormat, Importer, Input, Request};
use es2_storage::{Config, Location, Mode};
use es2_types::{ErrorKind, Result};

struct Rig {
    db: Database,
    importer: Importer,
    folder: tempfile::TempDir,
}

static RIG: LazyLock<Result<Rig>> = LazyLock::new(|| {
    // In memory where there is such a folder, since the file of rejects is synced.
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
    let folder = folder.map_err(|error| es2_types::err!(Unavailable, "{error}"))?;
    // Chunks of 256 bytes, so that short inputs have several.
    let config = Config { work_bytes: 1 << 10, threads: 1, background: false, ..Config::for_budget(64 << 20) };
    let db = Database::open(Location::parse(&folder.path().join("db"))?.database(None, None)?, config, Mode::Create)?;
    Ok(Rig { importer: Importer::new(&db, folder.path().into()), db, folder })
});

/// Nothing panics, a refusal blames the input, and setting bad rows aside changes nothing where there is none.
pub fn check(bytes: &[u8], format: FileFormat, csv: &CsvOptions) {
    assert!(RIG.is_ok(), "the database did not open");
    let Ok(Rig { db, importer, folder }) = &*RIG else { return };
    let [strict, lenient] = [None, Some(folder.path().join("rejects.csv"))].map(|rejects| {
        let table = (format == FileFormat::Csv).then(|| "t".into());
        let request =
            Request { table, format: Some(format), csv: csv.clone(), rejects, is_dry_run: true, ..Request::default() };
        let report = importer.run(
            db,
            vec![Input::Stream("input".into(), Box::new(std::io::Cursor::new(bytes.to_vec())))],
            &request,
        );
        let kind = report.as_ref().err().map(es2_types::Error::kind);
        assert!(
            matches!(kind, None | Some(ErrorKind::InvalidInput | ErrorKind::NotFound | ErrorKind::Constraint)),
            "{report:?}"
        );
        report.map(|report| {
            report.tables.into_iter().map(|table| (table.schema, table.rows, table.rejected_rows)).collect::<Vec<_>>()
        })
    });
    match (strict, lenient) {
        // Only the lenient dry run looks for keys that come twice.
        (Ok(strict), Ok(lenient)) => {
            assert!(
                strict
                    .iter()
                    .map(|it| (it.0.columns(), it.1))
                    .eq(lenient.iter().map(|it| (it.0.columns(), it.1 + it.2)))
            );
            assert!(lenient.iter().all(|it| it.2 == 0 || format == FileFormat::Dump));
        }
        (Ok(_), Err(error)) => unreachable!("only with a file for rejects: {error}"),
        (Err(error), Ok(lenient)) => {
            assert!(format == FileFormat::Dump || lenient[0].2 > 0, "no row is bad, and yet: {error}")
        }
        (Err(_), Err(_)) => {}
    }
}
