//! From what a user names, a folder or a URL, to the disks and stores that it stands for.

use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use es2_types::{Result, err, excerpt};
use percent_encoding::percent_decode_str;
use url::Url;

use crate::fs::remote::{Hdfs, RemoteStore, S3};
use crate::fs::{DiskCache, FileSystem, LocalFolder};
use crate::link::{self, Link};
use crate::{Environment, Sharing, SystemClock, files, fs, log, manifest};

const CACHE: &str = "cache";
const DEFAULT_CACHE_BYTES: u64 = 10 << 30;

/// A folder on this machine, or a store's URL.
#[derive(Clone, Debug)]
pub enum Location {
    /// An absolute path.
    Folder(PathBuf),
    /// As it was given, but for any `/` at its end.
    Url(String),
}

impl Location {
    /// Tells which of the two a user means.
    pub fn parse(given: &Path) -> Result<Self> {
        let text = given.to_string_lossy();
        if let Some((scheme, rest)) = text.split_once("://") {
            let rest = if rest == "/" { rest } else { rest.trim_end_matches('/') };
            return Ok(Self::Url(format!("{scheme}://{rest}")));
        }
        if ["hdfs:", "s3:", "file:"].iter().any(|scheme| text.starts_with(scheme)) {
            return Err(err!(
                InvalidInput,
                "{} lacks the // of a URL; if it is a folder's name, write ./ before it",
                excerpt(&text)
            ));
        }
        if given.exists() && !given.is_dir() {
            return Err(err!(InvalidInput, "{text} is a file; a database is a folder"));
        }
        let folder = std::path::absolute(given);
        folder.map(Self::Folder).map_err(|error| err!(InvalidInput, "{text:?} cannot be a folder: {error}"))
    }

    /// The place of a backup. One on this machine is locked while it is written, as a folder is.
    pub fn backup_target(&self) -> Result<Environment> {
        let env = self.store()?;
        check_apart(&*env.store, None)?;
        Ok(if env.store.is_remote() || env.local.is_some() { env } else { on_disk(Path::new(&env.store.locate(""))) })
    }

    /// The location as a store and no more. Files for a remote one are put together in the system's temporary folder.
    fn store(&self) -> Result<Environment> {
        Ok(match self {
            Self::Folder(folder) => on_disk(folder),
            Self::Url(url) => {
                Environment::of_store(connect(url, std::env::temp_dir())?, Arc::new(SystemClock), random())
            }
        })
    }

    /// The database at this location. A folder's store is at `store_url`, or else where the folder says.
    pub fn database(&self, store_url: Option<&str>, cache_bytes: Option<u64>) -> Result<Environment> {
        // One with a link may have failed to become a node. Its store tells.
        if let Self::Folder(folder) = self
            && folder.join(log::NODE_FOLDER).join(log::FOLDER).exists()
            && !folder.join(link::FOLDER).exists()
        {
            let advice = "connect to the cluster with es2://, or serve it with --etcd and --store";
            return Err(err!(InvalidInput, "{} is the folder of a cluster's node; {advice}", folder.display()));
        }
        self.node(store_url, cache_bytes)
    }

    /// The same for a folder that may be a node's.
    pub fn node(&self, store_url: Option<&str>, cache_bytes: Option<u64>) -> Result<Environment> {
        let Self::Folder(folder) = self else { return self.store() };
        let mut env = on_disk(folder);
        check_apart(&*env.store, None)?;
        let link = Link::read(&*env.store)?;
        let url = match store_url.map(|url| Self::parse(Path::new(url))).transpose()? {
            Some(Self::Url(url)) => Some(url),
            Some(Self::Folder(path)) => {
                return Err(err!(InvalidInput, "a store is a URL, such as file://{}", path.display()));
            }
            None => link.as_ref().map(|link| link.url.clone()),
        };
        let Some(url) = url else { return Ok(env) };
        let cache_bytes = cache_bytes.or(link.map(|link| link.cache_bytes)).unwrap_or(DEFAULT_CACHE_BYTES);
        env.store = connect(&url, folder.clone())?;
        check_apart(&*env.store, Some(folder))?;
        let cache = env.store.is_remote().then(|| Arc::new(DiskCache::new(folder.join(CACHE), cache_bytes)));
        Ok(Environment { sharing: Some(Sharing { url, cache_bytes }), cache, ..env })
    }
}

/// The standard library seeds its hashers from the operating system.
fn random() -> u64 {
    RandomState::new().hash_one(std::process::id())
}

fn on_disk(folder: &Path) -> Environment {
    let env = Environment::on_disk(LocalFolder::new(folder.into()), Arc::new(SystemClock), random());
    Environment { scratch_folder: folder.into(), ..env }
}

/// Refuses a place among the files of a database, a store or a backup, where es2 may delete what it finds.
fn check_apart(place: &dyn FileSystem, folder: Option<&Path>) -> Result<()> {
    let (path, own) = (
        PathBuf::from(place.locate("")),
        [CACHE, files::TABLES, manifest::FOLDER, log::FOLDER, log::NODE_FOLDER, link::FOLDER],
    );
    let is_taken = |parent: &Path| {
        Some(parent) == folder
            || [manifest::FOLDER, link::FOLDER].iter().any(|name| {
                fs::numbered(&LocalFolder::new(parent.into()), name, name).is_ok_and(|found| !found.is_empty())
            })
    };
    let inner = path.ancestors().filter(|it| !place.is_remote() && own.iter().any(|name| it.ends_with(name)));
    match inner.filter_map(Path::parent).find(|parent| is_taken(parent)) {
        Some(parent) => Err(err!(
            InvalidInput,
            "{} is among the files of {}; choose a place outside it",
            path.display(),
            parent.display()
        )),
        None => Ok(()),
    }
}

/// Makes no call yet.
fn connect(text: &str, spool_folder: PathBuf) -> Result<Arc<dyn FileSystem>> {
    let (scheme, rest) = text.split_once("://").unwrap_or_default();
    // Such a URL may hold a secret, so it is not repeated.
    if rest.split('/').next().is_some_and(|authority| authority.contains('@')) || rest.contains(['?', '#']) {
        return Err(err!(
            InvalidInput,
            "a store's URL has no user, password, ? or #; settings come from the environment"
        ));
    }
    if !["hdfs", "s3", "file"].contains(&&*scheme.to_lowercase()) {
        return Err(err!(
            InvalidInput,
            "{}:// is not supported; a store is hdfs://, s3:// or file://",
            scheme.escape_debug()
        ));
    }
    let unusable =
        |cause: &dyn std::fmt::Display| err!(InvalidInput, "{} cannot be used: {cause}", text.escape_debug());
    let url = Url::parse(text).map_err(|error| unusable(&error))?;
    let path = percent_decode_str(url.path()).decode_utf8().map_err(|error| unusable(&error))?;
    let (host, root) = (url.host_str().unwrap_or_default(), path.trim_end_matches('/'));
    Ok(match url.scheme() {
        "hdfs" | "s3" if root.contains("//") => return Err(unusable(&"its path has //")),
        "hdfs" if root.is_empty() => return Err(unusable(&"it needs a folder, as in hdfs://host:8020/es2/shop")),
        "hdfs" => {
            let hdfs = Hdfs::new(host, url.port(), root).map_err(|error| unusable(&error))?;
            Arc::new(RemoteStore::new(text.into(), hdfs, spool_folder))
        }
        "s3" if host.is_empty() || url.port().is_some() => {
            return Err(unusable(&"write s3://bucket/folder, and give any server in AWS_ENDPOINT_URL"));
        }
        "s3" => Arc::new(RemoteStore::new(text.into(), S3::new(host, root).map_err(|it| unusable(&it))?, spool_folder)),
        _ if !host.is_empty() || root.is_empty() => {
            return Err(unusable(&"write file:// and an absolute path to a folder"));
        }
        _ => Arc::new(LocalFolder::new(root.into())),
    })
}
