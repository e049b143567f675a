//! Starting and stopping.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use es2_types::cause::Cause;
use es2_types::{Result, cause_of, err};
use signal_hook::consts::{SIGINT, SIGTERM};
use tokio::runtime::Runtime;
use tracing::{info, warn};
use tracing_subscriber::layer::SubscriberExt;

use crate::net::{self, Port, Protocol, resolve};
use crate::node::{Node, discard};
use crate::{Config, grpc, monitor, pg};

/// Statements are parsed and bound on these threads, by recursion.
const STACK_BYTES: usize = 8 << 20;
const TICK: Duration = Duration::from_millis(100);

/// A server that is running.
pub struct Server {
    runtime: Runtime,
    node: Arc<Node>,
    /// Where gRPC and Flight are served.
    pub grpc: SocketAddr,
    /// Where the PostgreSQL protocol is.
    pub pg: Option<SocketAddr>,
    /// Where the status page is.
    pub http: Option<SocketAddr>,
}

fn no_address() -> es2_types::Error {
    err!(InvalidInput, "there is no address to listen on")
}

async fn tend(node: Arc<Node>) {
    loop {
        tokio::time::sleep(TICK).await;
        node.metrics.sample();
        let idle = node.handles.take_idle(node.config.limits.idle_timeout);
        if !idle.is_empty() {
            info!(count = idle.len(), "ended transactions or scans that were idle");
            discard(idle);
        }
    }
}

impl Server {
    /// Opens the database in a folder, and then the ports.
    pub fn start(folder: &Path, config: Config) -> Result<Self> {
        config.check()?;
        let [grpc, pg, http] = [Some(&config.listen), config.pg.as_ref(), config.http.as_ref()]
            .map(|it| it.map(|it| resolve(it)).transpose());
        let addresses = [grpc?, pg?, http?];
        let is_public = addresses.iter().flatten().any(|address| !address.ip().to_canonical().is_loopback());
        let connections = config.limits.connections;
        // A node tells the others its port before it is ready to open that.
        let early = addresses[0].filter(|_| config.cluster.etcd.is_some()).map(Port::bind).transpose()?;
        let listen = early.as_ref().map(|port| port.address).or(addresses[0]).ok_or_else(no_address)?;
        let node = Arc::new(Node::open(folder, config, is_public, listen)?);
        if is_public && node.tls.is_none() {
            warn!("there is no TLS, so rows and the passwords of gRPC and HTTP cross the network in the clear");
        }
        // The database needs descriptors too.
        let wanted = u64::from(connections) + 1024;
        if let Some(granted) = rlimit::increase_nofile_limit(wanted).ok().filter(|&granted| granted < wanted) {
            warn!("the system allows {granted} open files, which is too few for {connections} connections");
        }
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        // With a thread for each connection and call, none waits for another's slow work.
        builder
            .thread_name("es2-serve")
            .thread_stack_size(STACK_BYTES)
            .max_blocking_threads(2 * connections as usize + 16);
        if node.database.cluster.is_some() {
            // With more threads than cores, each wakes for fewer messages.
            let sizes = node.database.store.config();
            builder.worker_threads(sizes.threads.saturating_sub(es2_cluster::own_threads(sizes)).max(1));
        }
        let runtime =
            builder.enable_all().build().map_err(|error| err!(Unavailable, "cannot start a thread: {error}"))?;
        let within = runtime.enter();
        let open = |address| Port::bind(address).and_then(Port::open);
        let grpc = Some(early.map_or_else(|| open(listen), Port::open)?);
        let (pg, http) = (addresses[1].map(open).transpose()?, addresses[2].map(open).transpose()?);
        let routes = runtime.block_on(grpc::routes(&node))?;
        let grpc = grpc.map(|it| net::listen(&node, it, Protocol::Grpc, move |it| grpc::serve(it, routes.clone())));
        let pg = pg.map(|listener| net::listen(&node, listener, Protocol::Postgres, pg::serve));
        let http = http.map(|listener| net::listen(&node, listener, Protocol::Http, monitor::serve));
        runtime.spawn(tend(node.clone()));
        node.config.cluster.rebalance.map(|it| runtime.spawn(crate::rebalance::keep_balanced(node.clone(), it)));
        node.config.publish.every.map(|it| runtime.spawn(crate::publish::keep_published(node.clone(), it)));
        drop(within);
        Ok(Self { grpc: grpc.ok_or_else(no_address)?, pg, http, runtime, node })
    }

    /// Takes no new work, lets what has begun end within the drain timeout, checkpoints, and closes the database.
    pub fn stop(self) -> Result<()> {
        let Self { runtime, node, .. } = self;
        let limits = &node.config.limits;
        node.is_draining.send_replace(true);
        let drained = async {
            tokio::time::timeout(limits.drain_timeout, node.connections.acquire_many(limits.connections)).await
        };
        if runtime.block_on(drained).is_err() {
            warn!("connections were still in use after {:?}, and are ended", limits.drain_timeout);
        }
        // Dropping a connection's task cancels its statement.
        runtime.shutdown_timeout(Duration::from_secs(5));
        node.handles.clear();
        node.database.store.hurry();
        // A node flushes its own share as it leaves.
        let checkpointed = if node.database.cluster.is_some() { Ok(()) } else { node.database.store.checkpoint() };
        node.database.close()?;
        checkpointed.map_err(|error| error.context("every commit is in the log, but the last checkpoint failed"))
    }
}

/// Runs a server until SIGTERM or SIGINT, with its log on standard error. A second signal ends the process at once.
pub fn serve(folder: &Path, config: Config) -> Result<()> {
    let log = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let (level, only_own) = (config.log.level, |it: &tracing::Metadata<'_>| it.target().starts_with("es2"));
    let log = log.with_max_level(level).finish().with(tracing_subscriber::filter::filter_fn(only_own));
    let _ = tracing::subscriber::set_global_default(log);
    // Each thread's heap touches huge pages of its own, which adds up to some 150 MiB that a small budget lacks.
    #[cfg(target_os = "linux")]
    if config.memory.is_some_and(|budget_bytes| budget_bytes < 1 << 30) {
        let _ = nix::sys::prctl::set_thp_disable(true);
    }
    let no_signals = |error| err!(Unavailable, "cannot wait for signals: {error}");
    let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT]).map_err(no_signals)?;
    let server = Server::start(folder, config)?;
    info!("ready{}", if std::io::stdin().is_terminal() { "; Ctrl-C stops it" } else { "" });
    let (wake, cluster) = (signals.handle(), server.node.database.cluster.clone());
    let (sender, ended) = std::sync::mpsc::channel();
    if let Some(cluster) = cluster {
        server.runtime.spawn(async move {
            let _ = sender.send(cluster.ended().await);
            wake.close();
        });
    }
    signals.forever().next();
    let ended = ended.try_recv().ok();
    info!("stopping{}", ended.as_ref().map(|cause| format!(", because {cause}")).unwrap_or_default());
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register_conditional_shutdown(signal, 1, Arc::new(true.into())).map_err(no_signals)?;
    }
    server.stop().inspect(|()| info!("stopped"))?;
    ended.filter(|cause| cause_of(cause) != Cause::Shutdown).map_or(Ok(()), Err)
}
