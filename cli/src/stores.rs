//! The commands that make a database or copy one: `init`, `backup` and `restore`.

use std::path::Path;

use es2::blocking::Db;
use es2::{BackupReport, ErrorKind, Options};
use indicatif::HumanBytes;

use crate::args::{InitArgs, StoreArgs};
use crate::commands::done;
use crate::{Outcome, tell};

fn with_store(options: Options, args: StoreArgs) -> Options {
    args.disk_cache.into_iter().fold(args.store.into_iter().fold(options, Options::store), Options::disk_cache_bytes)
}

pub fn init(args: InitArgs, options: Options) -> Outcome {
    let options = args.retention.into_iter().fold(with_store(options, args.store), Options::retention);
    let options = args.publication_retention.into_iter().fold(options, Options::publication_retention);
    let options = args.epoch.into_iter().fold(options, Options::epoch_length);
    let (options, folder) =
        (args.checkpoint_interval.into_iter().fold(options, Options::checkpoint_interval), args.db.folder);
    let is_server = folder.to_string_lossy().starts_with("es2://");
    if folder.to_string_lossy().contains("://") && !is_server {
        return Err(es2_types::err!(
            InvalidInput,
            "a database needs a folder for its log: es2 init FOLDER --store URL"
        )
        .into());
    }
    let db = match Db::open_with(&folder, options.clone()) {
        Err(error) if args.force && error.kind() == ErrorKind::Conflict => {
            let db = Db::open_with(&folder, options.take_over(true))?;
            let time =
                db.describe()?.checkpointed.map(|time| format!(", at {},", humantime::format_rfc3339_micros(time)));
            let time = time.unwrap_or_default();
            tell(format_args!("warning: took the store over; any commits since its last checkpoint{time} are lost"));
            db
        }
        Ok(db) if args.force => {
            tell("note: there was nothing to take over; the store is new, or is this folder's already");
            db
        }
        db => db?,
    };
    done(db, format!("{} is ready", es2_import::without_password(&folder.to_string_lossy())))
}

fn report(verb: &str, destination: &Path, report: &BackupReport) {
    let (copied, reused) = (HumanBytes(report.copied_bytes), HumanBytes(report.reused_bytes));
    let reused = if report.reused_bytes > 0 { format!(", and {reused} was there already") } else { String::new() };
    tell(format_args!("{verb} to {}: wrote {copied}{reused}", destination.display()));
}

pub fn backup(db: &Db, destination: &Path) -> Outcome {
    report("backed up", destination, &db.backup(destination)?);
    Ok(())
}

pub fn restore(source: &Path, folder: &Path, args: StoreArgs, options: Options) -> Outcome {
    report("restored", folder, &Db::restore(source, folder, with_store(options, args))?);
    Ok(())
}
