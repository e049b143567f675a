//! What all connections share.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use es2_access::Database;
use es2_import::Importer;
use es2_sql::{Engine, passwords};
use es2_storage::{Location, Mode};
use es2_types::{Error, Result, err};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinHandle;
use tokio_rustls::TlsAcceptor;

use crate::handles::Handles;
use crate::monitor::Metrics;
use crate::{Config, net, pg};

const UPLOADS: &str = "uploads";
/// Brief work starts on at most this many threads for each core, and no longer counts as brief after this time.
const BRIEF_THREADS: usize = 4;
const BRIEF_TIME: Duration = Duration::from_millis(5);

pub(crate) struct Node {
    pub config: Config,
    pub database: Arc<Database>,
    pub engine: Arc<Engine>,
    pub importer: Importer,
    pub uploads: PathBuf,
    pub tls: Option<TlsAcceptor>,
    /// It listens on more than loopback, and so never does without passwords.
    pub is_public: bool,
    /// Signs tokens, which thus end with this process.
    pub key: [u8; 32],
    pub handles: Handles,
    pub backends: pg::Backends,
    pub metrics: Metrics,
    pub connections: Arc<Semaphore>,
    pub calls: Semaphore,
    pub queries: Arc<Semaphore>,
    brief: Semaphore,
    pub is_draining: watch::Sender<bool>,
}

impl Node {
    pub fn open(folder: &Path, config: Config, is_public: bool, listen: std::net::SocketAddr) -> Result<Self> {
        let location = Location::parse(folder)?;
        let Location::Folder(folder) = &location else {
            return Err(err!(InvalidInput, "a server needs the database's folder, which has its log, and not a URL"));
        };
        let (tls, sizes) =
            (config.tls.as_ref().map(net::acceptor).transpose()?, es2_storage::Config::for_memory(config.memory)?);
        let sizes = es2_storage::Config { records_workload: config.record_workload, ..sizes };
        let database = Arc::new(match crate::cluster::open(folder, &config.cluster, &sizes, listen)? {
            Some(database) => database,
            None => Database::open(location.database(None, None)?, sizes, Mode::Create)?,
        });
        if is_public && database.store.catalog()?.settings().users.is_empty() {
            return Err(err!(
                InvalidInput,
                "a database with no user is served only on loopback; make one first, with es2 sql DB \"CREATE USER name PASSWORD '...'\""
            ));
        }
        let (uploads, limits) = (folder.join(UPLOADS), &config.limits);
        crate::native::clear_uploads(&uploads);
        let engine = Engine::for_server(database.clone(), limits.query_memory.map(|size_bytes| size_bytes as usize));
        database.cluster.iter().try_for_each(|cluster| cluster.await_ready())?;
        Ok(Self {
            engine,
            importer: Importer::new(&database, folder.clone()),
            key: passwords::secret()?,
            handles: Handles::default(),
            backends: pg::Backends::default(),
            metrics: Metrics::default(),
            connections: Semaphore::new(limits.connections as usize).into(),
            calls: Semaphore::new(limits.connections as usize),
            queries: Semaphore::new(limits.queries as usize).into(),
            brief: Semaphore::new(BRIEF_THREADS * database.store.config().threads),
            is_draining: watch::Sender::new(false),
            database,
            uploads,
            tls,
            is_public,
            config,
        })
    }

    pub fn message_bytes(&self) -> usize {
        self.config.limits.message_size as usize
    }

    /// [`blocking`] for work that is usually over at once. A burst of it would otherwise start a thread for each client,
    /// and each thread keeps memory.
    pub async fn briefly<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let (turn, mut work) = (self.brief.acquire().await, std::pin::pin!(blocking(work)));
        let early = tokio::time::timeout(BRIEF_TIME, &mut work).await;
        drop(turn);
        if let Ok(outcome) = early { outcome } else { work.await }
    }

    /// Waits until the server begins to stop.
    pub async fn draining(&self) {
        let _ = self.is_draining.subscribe().wait_for(|is_draining| *is_draining).await;
    }
}

pub(crate) fn stopping() -> Error {
    err!(Unavailable as Shutdown, "the server is shutting down")
}

pub(crate) fn no_room(error: std::io::Error) -> Error {
    err!(Unavailable, "the server cannot keep a temporary file: {error}")
}

async fn joined<T>(task: JoinHandle<Result<T>>) -> Result<T> {
    task.await.unwrap_or_else(|error| match error.is_panic() {
        true => Err(err!(OutcomeUnknown, "a fault in es2 stopped the call")),
        false => Err(stopping()),
    })
}

/// Runs work on a thread that may block.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    joined(tokio::task::spawn_blocking(work)).await
}

/// The same on one that gives way to transactions.
pub(crate) async fn analytic<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    joined(es2_sql::runtime()?.spawn_blocking(work)).await
}

/// Drops something that may take long to free.
pub(crate) fn discard(value: impl Send + 'static) {
    if let Ok(runtime) = Handle::try_current() {
        runtime.spawn_blocking(move || drop(value));
    }
}

/// Does something when it is dropped.
pub(crate) struct OnDrop<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}
