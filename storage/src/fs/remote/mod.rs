//! Stores across a network. Each call has a time limit and is tried again while the cause may pass.
//!
//! A file is written to a local spool first and then sent whole, so an attempt that fails can simply start over, and
//! no file is ever seen in part.

mod hdfs;
mod s3;

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
pub(crate) use hdfs::Hdfs;
use parking_lot::Mutex;
pub(crate) use s3::S3;
use tokio::runtime::Runtime;

use super::{FileSystem, NewFile, ReadFile, Unpublished};

/// Long enough for a NameNode to restart or fail over.
const PATIENCE: Duration = Duration::from_secs(60);
/// For a store that has not answered yet, or whose last call was given up: a wrong URL must be told promptly.
const SHORT_PATIENCE: Duration = Duration::from_secs(1);
const PAUSES: std::ops::RangeInclusive<Duration> = Duration::from_millis(20)..=Duration::from_secs(1);
/// A step may take this long, and a second more for each [`SLOWEST_BYTES_PER_S`] that it moves.
const STEP_TIME: Duration = Duration::from_secs(10);
const SLOWEST_BYTES_PER_S: u64 = 256 << 10;
/// Reading this much that is not wanted costs about as much as one more request.
const GAP_BYTES: u64 = 64 << 10;
const READS_AT_ONCE: usize = 8;

/// One attempt at each call. An error is worth another attempt if it is [`passing`].
pub(crate) trait Backend: Send + Sync + 'static {
    /// A file open for reading.
    type Object: Send + Sync + 'static;

    /// A file and its length.
    fn open(&self, path: &str) -> impl Future<Output = io::Result<(Self::Object, u64)>> + Send;
    /// A range that is within the file and not empty.
    fn read(&self, object: &Self::Object, range: Range<u64>) -> impl Future<Output = io::Result<Bytes>> + Send;
    /// Makes a file appear whole, in place of any of its name. `failures` counts the attempts before this one.
    fn upload(&self, path: &str, spool: &File, failures: u32) -> impl Future<Output = io::Result<()>> + Send;
    /// Makes a file appear whole, or fails with `AlreadyExists`.
    fn put_if_absent(&self, path: &str, bytes: Bytes, failures: u32) -> impl Future<Output = io::Result<()>> + Send;
    fn remove(&self, path: &str) -> impl Future<Output = io::Result<()>> + Send;
    fn list(&self, folder: &str) -> impl Future<Output = io::Result<Vec<String>>> + Send;
    /// Gives up its connections, one of which has not answered.
    fn reconnect(&self) {}
}

/// An error whose cause may pass.
fn passing(cause: impl std::fmt::Display) -> io::Error {
    io::Error::new(ErrorKind::NotConnected, cause.to_string())
}

/// Gives a time limit to a step that moves about `size_bytes`.
async fn timely<T>(size_bytes: u64, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let limit = STEP_TIME + Duration::from_secs(size_bytes / SLOWEST_BYTES_PER_S);
    let late = |_| Err(io::Error::new(ErrorKind::TimedOut, format!("there was no answer in {} s", limit.as_secs())));
    tokio::time::timeout(limit, step).await.unwrap_or_else(late)
}

/// The spool's contents in pieces of `piece_bytes`.
fn pieces(spool: &File, piece_bytes: usize) -> impl Iterator<Item = io::Result<Bytes>> + Send {
    let read = move |offset: u64| spool.read_at(offset, piece_bytes).map(Bytes::from);
    (0..).step_by(piece_bytes).map(read).take_while(|piece| !piece.as_ref().is_ok_and(Bytes::is_empty))
}

/// One for the process, because the HDFS client shares its connections to DataNodes among all its users.
fn runtime() -> io::Result<&'static Runtime> {
    static RUNTIME: OnceLock<io::Result<Runtime>> = OnceLock::new();
    let threads = std::thread::available_parallelism().map_or(2, Into::into).clamp(2, 8);
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let runtime = RUNTIME.get_or_init(|| builder.worker_threads(threads).thread_name("es2-store").enable_all().build());
    runtime.as_ref().map_err(|error| io::Error::other(format!("cannot start a thread: {error}")))
}

struct Connection<B> {
    backend: Arc<B>,
    is_up: AtomicBool,
    is_hurried: AtomicBool,
    outages: AtomicU64,
}

impl<B: Backend> Connection<B> {
    /// Makes attempts until one succeeds, one fails for good, or patience ends.
    fn call<T: Send + 'static, F: Future<Output = io::Result<T>> + Send + 'static>(
        &self,
        mut attempt: impl FnMut(Arc<B>, u32) -> F,
    ) -> io::Result<T> {
        let (mut failing_since, mut failures, mut pause) = (None, 0, *PAUSES.start());
        loop {
            // As a task, it runs whatever the calling thread is, and a panic in a client is only a failed attempt.
            let (started, task) = (Instant::now(), runtime()?.spawn(attempt(self.backend.clone(), failures)));
            let outcome = pollster::block_on(tokio::task::coop::unconstrained(task));
            let error = match outcome.unwrap_or_else(|fault| Err(passing(fault))) {
                Err(error) if matches!(error.kind(), ErrorKind::NotConnected | ErrorKind::TimedOut) => error,
                outcome => {
                    self.is_up.store(true, Ordering::Relaxed);
                    return outcome;
                }
            };
            if error.kind() == ErrorKind::TimedOut {
                self.backend.reconnect();
            }
            // A long upload that fails near its end has not used up any patience.
            let since = *failing_since.get_or_insert_with(|| Instant::now() - started.elapsed().min(STEP_TIME));
            let is_patient = self.is_up.load(Ordering::Relaxed) && !self.is_hurried.load(Ordering::Relaxed);
            if since.elapsed() >= if is_patient { PATIENCE } else { SHORT_PATIENCE } {
                self.is_up.store(false, Ordering::Relaxed);
                self.outages.fetch_add(1, Ordering::Relaxed);
                return Err(io::Error::new(error.kind(), format!("the store is not available: {error}")));
            }
            std::thread::sleep(pause);
            (failures, pause) = (failures + 1, (pause * 2).min(*PAUSES.end()));
        }
    }
}

/// A store on HDFS or S3.
pub(crate) struct RemoteStore<B> {
    url: String,
    spool_folder: PathBuf,
    connection: Arc<Connection<B>>,
}

impl<B> RemoteStore<B> {
    pub fn new(url: String, backend: B, spool_folder: PathBuf) -> Self {
        let (is_up, is_hurried, outages) = Default::default();
        let connection = Arc::new(Connection { backend: Arc::new(backend), is_up, is_hurried, outages });
        Self { url, spool_folder, connection }
    }
}

impl<B: Backend> FileSystem for RemoteStore<B> {
    fn locate(&self, path: &str) -> String {
        if path.is_empty() { self.url.clone() } else { format!("{}/{path}", self.url) }
    }

    fn open(&self, path: &str) -> io::Result<Arc<dyn ReadFile>> {
        let (object, size_bytes) = self.connection.call(|backend, _| {
            let path = path.to_owned();
            async move { backend.open(&path).await }
        })?;
        let object = Arc::new(Mutex::new(Arc::new(object)));
        Ok(Arc::new(RemoteFile { connection: self.connection.clone(), path: path.into(), size_bytes, object }))
    }

    fn create(&self, path: &str) -> io::Result<Box<dyn NewFile>> {
        let spool = tempfile::tempfile_in(&self.spool_folder).map_err(|error| spooling(&self.spool_folder, &error))?;
        let (connection, spool_folder) = (self.connection.clone(), self.spool_folder.clone());
        Ok(Box::new(Upload { connection, path: path.into(), spool: Arc::new(spool), spool_folder }))
    }

    fn publish(&self, path: &str, bytes: &[u8]) -> Result<(), Unpublished> {
        let (bytes, mut may_exist) = (Bytes::copy_from_slice(bytes), false);
        let outcome = self.connection.call(|backend, failures| {
            let (path, bytes) = (path.to_owned(), bytes.clone());
            may_exist = failures > 0;
            async move { backend.put_if_absent(&path, bytes, failures).await }
        });
        outcome
            .map_err(|error| Unpublished { may_exist: may_exist || error.kind() != ErrorKind::PermissionDenied, error })
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.connection.call(|backend, _| {
            let path = path.to_owned();
            async move { backend.remove(&path).await }
        })
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.connection.call(|backend, _| {
            let folder = folder.to_owned();
            async move { backend.list(&folder).await }
        })
    }

    /// A file brings its folders with it.
    fn create_folder(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    /// A file's name is durable once it is there.
    fn sync_folder(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn outages(&self) -> u64 {
        self.connection.outages.load(Ordering::Relaxed)
    }

    fn hurry(&self) {
        self.connection.is_hurried.store(true, Ordering::Relaxed);
    }
}

struct RemoteFile<B: Backend> {
    connection: Arc<Connection<B>>,
    path: Arc<str>,
    size_bytes: u64,
    object: Arc<Mutex<Arc<B::Object>>>,
}

/// Joins ascending ranges that are close, and cuts them off at the file's end.
fn requests(ranges: &[Range<u64>], size_bytes: u64) -> Vec<Range<u64>> {
    let mut requests: Vec<Range<u64>> = Vec::new();
    for range in ranges.iter().map(|range| range.start..range.end.min(size_bytes)).filter(|range| !range.is_empty()) {
        match requests.last_mut() {
            Some(last) if range.start <= last.end + GAP_BYTES => last.end = last.end.max(range.end),
            _ => requests.push(range),
        }
    }
    requests
}

impl<B: Backend> ReadFile for RemoteFile<B> {
    fn size_bytes(&self) -> io::Result<u64> {
        Ok(self.size_bytes)
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let range = offset..offset + length as u64;
        Ok(self.read_ranges(std::slice::from_ref(&range))?.pop().unwrap_or_default().into())
    }

    fn read_ranges(&self, ranges: &[Range<u64>]) -> io::Result<Vec<Bytes>> {
        let (requests, size_bytes) = (requests(ranges, self.size_bytes), self.size_bytes);
        let replies: Vec<Bytes> = self.connection.call(|backend, failures| {
            let (requests, path, held) = (requests.clone(), self.path.clone(), self.object.clone());
            async move {
                // An open file never learns where its blocks have moved, nor that a DataNode is back.
                if failures > 0 {
                    let (object, found_bytes) = backend.open(&path).await?;
                    if found_bytes != size_bytes {
                        return Err(io::Error::other("its length changed while it was open"));
                    }
                    *held.lock() = Arc::new(object);
                }
                let object = held.lock().clone();
                let read = |range: Range<u64>| timely(range.end - range.start, backend.read(&object, range));
                stream::iter(requests).map(read).buffered(READS_AT_ONCE).try_collect().await
            }
        })?;
        let slice = |range: &Range<u64>| {
            let index = requests.partition_point(|request| request.start <= range.start).checked_sub(1)?;
            let within = |offset: u64| ((offset - requests[index].start) as usize).min(replies[index].len());
            Some(replies[index].slice(within(range.start)..within(range.end)))
        };
        Ok(ranges.iter().map(|range| slice(range).unwrap_or_default()).collect())
    }
}

struct Upload<B> {
    connection: Arc<Connection<B>>,
    path: Arc<str>,
    spool: Arc<File>,
    spool_folder: PathBuf,
}

fn spooling(folder: &std::path::Path, error: &io::Error) -> io::Error {
    io::Error::other(format!("it cannot be put together in {}: {error}", folder.display()))
}

impl<B> Write for Upload<B> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.spool.write_all(bytes).map(|()| bytes.len()).map_err(|error| spooling(&self.spool_folder, &error))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<B: Backend> NewFile for Upload<B> {
    fn sync(&mut self) -> io::Result<()> {
        self.connection.call(|backend, failures| {
            let (path, spool) = (self.path.clone(), self.spool.clone());
            async move { backend.upload(&path, &spool, failures).await }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_that_are_close_share_a_request() {
        let far = 10 * GAP_BYTES;
        let ranges = [0..10, GAP_BYTES..GAP_BYTES + 5, far..far + 20, 2 * far..3 * far];
        assert_eq!(requests(&ranges, far + 10), [0..GAP_BYTES + 5, far..far + 10]);
    }
}
