use std::path::{Path, PathBuf};

use es2_access::block_on;
use es2_remote::Client;
use es2_storage::{Config, Location, Mode, Store};
use es2_types::err;

use crate::db::Place;
use crate::runner::Runner;
use crate::{BackupReport, Db, Options, Result, remote};

impl Db {
    /// Copies the database, with every commit acknowledged so far, to a folder or a store's URL. It holds up no writer.
    ///
    /// The destination is empty, or holds an earlier backup of this database, which this one replaces once it is
    /// whole. Only the files that are new since then are copied. A backup can be opened for reading as it is.
    pub async fn backup(&self, destination: impl AsRef<Path>) -> Result<BackupReport> {
        let (destination, place) = (destination.as_ref().to_owned(), self.place.clone());
        let work = move || {
            let target = Location::parse(&destination)?.backup_target()?;
            match place {
                Place::Here(shared) => shared.database.store.backup(target),
                Place::Server(client, config) => remote::open_store(&client, Config::clone(&config))?.backup(target),
            }
        };
        self.runner.run(work).await
    }

    /// Makes a new database in `folder` from a backup, or from any other database, store or server. `options` may name a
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
    let source = match es2_remote::is_server(source) {
        true => remote::open_store(&block_on(Client::connect(&source.to_string_lossy(), true))?, config)?,
        false => Store::open(Location::parse(source)?.database(None, None)?, config, &es2_index::Builder, Mode::Read)?,
    };
    let report = source.restore(options.environment(&target)?)?;
    if !options.adjustment.is_empty() {
        crate::blocking::Db::open_with(folder, options.clone())?.close()?;
    }
    Ok(report)
}
