//! HDFS, through hdfs-native, which reads its settings from `HADOOP_CONF_DIR`.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};

use bytes::Bytes;
use hdfs_native::file::FileReader;
use hdfs_native::{Client, ClientBuilder, HdfsError, WriteOptions};
use parking_lot::Mutex;

use super::{Backend, passing, pieces, runtime, timely};
use crate::fs::draft_name;

const DEFAULT_PORT: u16 = 8020;
const PIECE_BYTES: usize = 1 << 20;
/// Closing waits for what the client has queued, and for the DataNodes to sync and to report the last block.
const CLOSING_BYTES: u64 = 8 << 20;
/// After this many failures, a file's pipeline is made shorter.
const FULL_PIPELINE_ATTEMPTS: u32 = 2;
/// Words in the names of exceptions that another attempt would meet again.
const REFUSALS: [&str; 8] =
    ["Exceeded", "Path", "Directory", "Snapshot", "AccessControl", "IllegalArgument", "Unsupported", "NoSuchMethod"];

pub(crate) struct Hdfs {
    /// A NameNode's host and port, a name service, or nothing for `fs.defaultFS`.
    authority: String,
    root: String,
    client: Mutex<Client>,
    /// The replication that new files get, once a failure has made it worth knowing.
    replication: AtomicU32,
}

fn connect(authority: &str, shuffles: bool) -> io::Result<Client> {
    // The client would try for minutes and hide the cause. Here it only goes round the NameNodes.
    let failover = [("max.attempts", "8"), ("sleep.base.millis", "2"), ("sleep.max.millis", "10")];
    let order = format!("random.order.{authority}");
    let settings = failover.into_iter().chain(shuffles.then_some((&*order, "true")));
    let builder = ClientBuilder::new()
        .with_url(format!("hdfs://{authority}/"))
        .with_config(settings.map(|(name, value)| (format!("dfs.client.failover.{name}"), value)))
        .with_io_runtime(runtime()?.handle().clone());
    // It panics if it cannot find the user's name.
    let built = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| builder.build()));
    built.map_err(|_| io::Error::other("the HDFS client cannot start; set HADOOP_USER_NAME"))?.map_err(|error| {
        match error {
            HdfsError::InvalidArgument(cause) => io::Error::new(ErrorKind::InvalidInput, cause),
            other => io::Error::other(format!("the settings in HADOOP_CONF_DIR cannot be used: {other}")),
        }
    })
}

/// Sorts an error by whether it may pass, and drops the Java stack trace.
fn failure(error: HdfsError) -> io::Error {
    let line = |text: &str| text.lines().next().unwrap_or_default().chars().take(300).collect::<String>();
    match error {
        HdfsError::FileNotFound(_) => ErrorKind::NotFound.into(),
        HdfsError::AlreadyExists(_) => ErrorKind::AlreadyExists.into(),
        HdfsError::RPCError(class, message) | HdfsError::FatalRPCError(class, message) => {
            let kind = match class.rsplit('.').next().unwrap_or_default() {
                "FileNotFoundException" => ErrorKind::NotFound,
                "AccessControlException" | "AuthorizationException" | "SaslException" | "GSSException" => {
                    ErrorKind::PermissionDenied
                }
                "SecretManager$InvalidToken" => ErrorKind::PermissionDenied,
                name if REFUSALS.iter().any(|word| name.contains(word)) => ErrorKind::Other,
                _ => ErrorKind::NotConnected,
            };
            io::Error::new(kind, line(&message))
        }
        HdfsError::SASLError(_) | HdfsError::GSSAPIError(..) | HdfsError::NoSASLMechanism => {
            io::Error::new(ErrorKind::PermissionDenied, format!("authentication failed: {}", line(&error.to_string())))
        }
        HdfsError::InvalidPath(_)
        | HdfsError::InvalidArgument(_)
        | HdfsError::IsADirectoryError(_)
        | HdfsError::UnsupportedErasureCodingPolicy(_)
        | HdfsError::UnsupportedFeature(_) => io::Error::other(error),
        HdfsError::IOError(error) => passing(error),
        HdfsError::DataTransferError(cause) if cause.starts_with("All DataNodes") => {
            passing("no DataNode gives the block")
        }
        other => passing(line(&other.to_string())),
    }
}

/// The client gives its calls no time limit.
async fn step<T>(size_bytes: u64, call: impl Future<Output = hdfs_native::Result<T>>) -> io::Result<T> {
    timely(size_bytes, async { call.await.map_err(failure) }).await
}

impl Hdfs {
    pub fn new(host: &str, port: Option<u16>, root: &str) -> io::Result<Self> {
        let mut authority = port.map_or(host.into(), |port| format!("{host}:{port}"));
        let client = match connect(&authority, false) {
            // As in Hadoop, a name that is no name service is a host.
            Err(error) if error.kind() == ErrorKind::InvalidInput && port.is_none() && !host.is_empty() => {
                authority = format!("{host}:{DEFAULT_PORT}");
                connect(&authority, false)
            }
            client => client,
        };
        Ok(Self { client: Mutex::new(client?), authority, root: root.into(), replication: 0.into() })
    }

    fn locate(&self, path: &str) -> (Client, String) {
        (self.client.lock().clone(), format!("{}/{path}", self.root).trim_end_matches('/').into())
    }

    /// A new file is visible at once, and empty, so it is written under another name.
    async fn put(
        &self,
        path: &str,
        contents: impl Iterator<Item = io::Result<Bytes>> + Send,
        may_replace: bool,
        failures: u32,
    ) -> io::Result<()> {
        let (client, draft) = self.locate(&draft_name(path, fastrand::u32(..)));
        // The client does not route around a dead DataNode, and the NameNode names it for minutes. If there are no more
        // DataNodes than replicas, only a shorter pipeline can avoid it. The NameNode then makes the missing replica.
        let usual = self.replication.load(Ordering::Relaxed);
        let is_short = failures >= FULL_PIPELINE_ATTEMPTS && usual > 2;
        let options = WriteOptions { replication: is_short.then(|| usual - 1), ..WriteOptions::default() };
        let written = async {
            let mut writer = step(0, client.create(&draft, options)).await?;
            if failures > 0 && usual == 0 {
                let status = step(0, client.get_file_info(&draft)).await?;
                self.replication.store(status.replication.unwrap_or(1), Ordering::Relaxed);
            }
            for piece in contents {
                step(PIECE_BYTES as u64, writer.write_bytes(piece?)).await?;
            }
            step(CLOSING_BYTES, writer.close()).await?;
            if is_short {
                step(0, client.set_replication(&draft, usual)).await?;
            }
            step(0, client.rename(&draft, &self.locate(path).1, may_replace)).await
        };
        let outcome = written.await;
        if outcome.as_ref().is_err_and(|error| error.kind() != ErrorKind::TimedOut) {
            // A draft that stays is collected with the other orphans.
            let _ = step(0, client.delete(&draft, false)).await;
        }
        outcome
    }
}

impl Backend for Hdfs {
    type Object = FileReader;

    async fn open(&self, path: &str) -> io::Result<(FileReader, u64)> {
        let (client, path) = self.locate(path);
        let reader = step(0, client.read(&path)).await?;
        let size_bytes = reader.file_length() as u64;
        Ok((reader, size_bytes))
    }

    async fn read(&self, reader: &FileReader, range: Range<u64>) -> io::Result<Bytes> {
        let length = (range.end - range.start) as usize;
        let bytes = reader.read_range(range.start as usize, length).await.map_err(failure)?;
        if bytes.len() == length { Ok(bytes) } else { Err(passing("the NameNode does not know all the file's blocks")) }
    }

    async fn upload(&self, path: &str, spool: &File, failures: u32) -> io::Result<()> {
        self.put(path, pieces(spool, PIECE_BYTES), true, failures).await
    }

    async fn put_if_absent(&self, path: &str, bytes: Bytes, failures: u32) -> io::Result<()> {
        let contents = bytes.chunks(PIECE_BYTES).map(|piece| Ok(bytes.slice_ref(piece)));
        self.put(path, contents.collect::<Vec<_>>().into_iter(), false, failures).await
    }

    async fn remove(&self, path: &str) -> io::Result<()> {
        let (client, path) = self.locate(path);
        step(0, client.delete(&path, false)).await.map(drop)
    }

    async fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let (client, folder) = self.locate(folder);
        let (listing, mut names) = (client.list_status_iter(&folder, false), Vec::new());
        loop {
            match step(0, async { listing.next().await.transpose() }).await {
                Ok(Some(status)) => names.extend(status.path.rsplit('/').next().map(String::from)),
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => return Ok(names),
            }
        }
    }

    /// In another order, or a NameNode that hangs would always be asked first.
    fn reconnect(&self) {
        if let Ok(client) = connect(&self.authority, true) {
            *self.client.lock() = client;
        }
    }
}
