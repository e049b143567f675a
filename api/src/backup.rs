use std::path::{Path, PathBuf};

use es2_storage::{Location, Mode, Store};
use es2_types::err;

use crate::runner::Runner;
use crate::{BackupReport, Db, Options, Result};

impl Db {
    /// Copies the database, with every commit acknowledged so far, to a folder or a store's URL. It holds up no writer.
    ///
    /// The destination is empty, or holds an earlier backup of this database, which this one replaces once it is
    /// whole. Only the files that are new since then are copied. A backup can be opened for reading as it is.
    pub async fn backup(&self, destination: impl AsRef<Path>) -> Result<BackupReport> {
        let destination = destination.as_ref().to_owned();
        self.work(move |database| database.store.backup(Location::parse(&destination)?.backup_target()?)).await
    }

    /// Makes a new database in `folder` from a backup, or from any other database or store. `options` may name a
    /// [store](Options::store) for it, and settings that are to differ from the source's.
    pub async fn restore(source: impl AsRef<Path>, folder: impl AsRef<Path>, options: Options) -> Result<BackupReport> {
        let (source, folder): (PathBuf, PathBuf) = (source.as_ref().into(), folder.as_ref().into());
        Runner::Tokio.run(move || restore(&source, &folder, &options)).await
    }
}

pub(crate) fn restore(source: &Path, folder: &Path, options: &Options) -> Result<BackupReport> {
    let (target @ Location::Folder(_), (config, _)) = (Location::parse(folder)?, options.config()?) else {
        return Err(err!(InvalidInput, "a database is restored into a folder; give the URL as its store"));
    };
    let source = Store::open(Location::parse(source)?.database(None, None)?, config, &es2_index::Builder, Mode::Read)?;
    let report = source.restore(options.environment(&target)?)?;
    if options.has_settings() {
        crate::blocking::Db::open_with(folder, options.clone())?.close()?;
    }
    Ok(report)
}
