//! A node in the real world: threads of its own, gRPC to the other nodes, and etcd.

mod connections;
mod etcd;
mod peers;
mod tls;

use std::net::SocketAddr;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use es2_storage::{Config, Journal, Location};
use es2_types::{Result, err};
pub use tls::Security;
use tokio::runtime::{Handle, Runtime};

use crate::membership::Start;
use crate::messages::Message;
use crate::plan::NodeId;
use crate::world::{Task, World};
use crate::{Cluster, Settings};

/// How a node reaches the others.
pub struct Network {
    /// The URLs of etcd's members, with commas between them.
    pub etcd: String,
    /// The store's URL, which also names the cluster in etcd.
    pub store: String,
    /// Where it listens for other nodes. The port may be 0.
    pub listen: SocketAddr,
    /// Where they reach it, if that is elsewhere.
    pub advertised: Option<String>,
    /// Without it, all nodes must be on loopback.
    pub security: Option<Security>,
    /// The most connections that it keeps to other nodes.
    pub connections: usize,
}

struct RealWorld {
    runtime: Handle,
    started: Instant,
    peers: Arc<peers::Peers>,
}

impl World for RealWorld {
    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn sleep(&self, span: Duration) -> Task {
        let _within = self.runtime.enter();
        Box::pin(tokio::time::sleep(span))
    }

    fn spawn(&self, task: Task) {
        self.runtime.spawn(task);
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        self.runtime.spawn_blocking(work);
    }

    fn wait(&self, task: Pin<&mut dyn Future<Output = ()>>) {
        let _within = self.runtime.enter();
        es2_txn::block_on(task);
    }

    fn send(&self, to: NodeId, address: &str, message: Message) {
        self.peers.send(to, address, message);
    }

    fn random(&self) -> u64 {
        fastrand::u64(..)
    }
}

/// Ends the threads without waiting for them, since it may be dropped on one of them.
struct Threads(Option<Runtime>);

impl Drop for Threads {
    fn drop(&mut self) {
        // Another thread joins them. `shutdown_background` would detach them as they exit, which can crash in glibc.
        let (sender, receiver) = std::sync::mpsc::channel();
        let _ = std::thread::Builder::new().spawn(move || drop(receiver.recv()));
        self.0
            .take()
            .and_then(|it| sender.send(it).err())
            .into_iter()
            .for_each(|unsent| unsent.0.shutdown_background());
    }
}

impl Network {
    /// Starts a node in a folder. It answers the others at once, and is up soon after.
    pub fn start(
        self,
        folder: &Path,
        config: Config,
        client_address: String,
        backups: Option<usize>,
    ) -> Result<Cluster> {
        let tls = self.security.as_ref().map(Security::load).transpose()?;
        let reached = self.advertised.as_deref().map_or(Ok(self.listen), str::parse::<SocketAddr>);
        let is_loopback = |address: SocketAddr| address.ip().to_canonical().is_loopback();
        if tls.is_none() && !(is_loopback(self.listen) && reached.as_ref().is_ok_and(|it| is_loopback(*it))) {
            return Err(err!(
                InvalidInput,
                "nodes that are not on loopback must know each other by TLS; give --peer-ca, --peer-cert and --peer-key"
            ));
        }
        if reached.is_ok_and(|address| address.ip().is_unspecified()) {
            return Err(err!(InvalidInput, "other nodes cannot reach {}; give --advertise", self.listen.ip()));
        }
        let env = Location::parse(folder)?.node(Some(&self.store), None)?;
        let url = env.sharing.as_ref().map_or(&self.store, |sharing| &sharing.url);

        let mut builder = tokio::runtime::Builder::new_multi_thread();
        builder.thread_name("es2-cluster").worker_threads(crate::own_threads(&config)).thread_stack_size(64 << 20);
        let runtime =
            builder.enable_all().build().map_err(|error| err!(Unavailable, "cannot start a thread: {error}"))?;
        let (handle, threads) = (runtime.handle().clone(), Threads(Some(runtime)));
        let within = handle.enter();
        let registry = etcd::Etcd::connect(&self.etcd, url, tls.as_ref())?;
        let (peers, bound) = peers::Peers::listen(self.listen, tls, self.connections)?;
        drop(within);
        let address = match self.advertised {
            Some(address) => {
                address.strip_suffix(":0").map_or(address.clone(), |host| format!("{host}:{}", bound.port()))
            }
            None => bound.to_string(),
        };
        let (settings, disk) = (Settings::new(address, client_address, backups)?, Journal::place(folder));
        let world = Arc::new(RealWorld { runtime: handle, started: Instant::now(), peers: peers.clone() });
        let mut cluster = Cluster::start(Start { world, registry, settings, env, config, disk })?;
        peers.attach(&cluster.node);
        cluster._network = Some(Box::new(threads));
        Ok(cluster)
    }
}
