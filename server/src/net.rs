//! Ports, TLS, and the limit on connections.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use es2_types::{Error, Result, err, excerpt};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;
use tracing::{debug, info, warn};

use crate::Tls;
use crate::node::Node;

/// A client has this long to sign in.
pub(crate) const GREETING: Duration = Duration::from_secs(20);
/// Connections beyond the limit: those of HTTP, and those that are told of the limit or cancel a statement.
const SPARE_CONNECTIONS: usize = 64;
/// After this much silence the system asks whether a client is still there.
const KEEPALIVE: Duration = Duration::from_secs(60);

pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    Grpc,
    Postgres,
    Http,
}

impl Protocol {
    pub const ALL: [Self; 3] = [Self::Grpc, Self::Postgres, Self::Http];

    pub fn name(self) -> &'static str {
        ["grpc", "postgres", "http"][self as usize]
    }
}

pub(crate) struct Accepted {
    pub node: Arc<Node>,
    pub stream: TcpStream,
    pub peer: SocketAddr,
    /// It is beyond the limit.
    pub is_spare: bool,
}

pub(crate) fn acceptor(Tls { certificate, key }: &Tls) -> Result<TlsAcceptor> {
    let unusable = |path: &std::path::Path, cause: &dyn std::fmt::Display| {
        err!(InvalidInput, "{} cannot be used for TLS: {cause}", path.display())
    };
    let chain = CertificateDer::pem_file_iter(certificate)
        .and_then(Iterator::collect)
        .map_err(|it| unusable(certificate, &it))?;
    let private = PrivateKeyDer::from_pem_file(key).map_err(|it| unusable(key, &it))?;
    let builder = rustls::ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let config = builder
        .with_safe_default_protocol_versions()
        .and_then(|it| it.with_no_client_auth().with_single_cert(chain, private));
    Ok(Arc::new(config.map_err(|it| unusable(certificate, &it))?).into())
}

/// Begins TLS if the server has it. `protocol` is the name that a client may ask for within that.
pub(crate) async fn secure(node: &Node, stream: impl Stream + 'static, protocol: &[u8]) -> Option<Box<dyn Stream>> {
    let Some(tls) = &node.tls else { return Some(Box::new(stream)) };
    let mut config = rustls::ServerConfig::clone(tls.config());
    config.alpn_protocols = vec![protocol.into()];
    let secured = tokio::time::timeout(GREETING, TlsAcceptor::from(Arc::new(config)).accept(stream)).await.ok()?;
    Some(Box::new(secured.inspect_err(|error| info!(%error, "a client failed to begin TLS")).ok()?))
}

pub(crate) fn resolve(text: &str) -> Result<SocketAddr> {
    let found = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| err!(InvalidInput, "{} is not an address such as 127.0.0.1:7432", excerpt(text)))
}

/// A port that is this process's, and takes no connection yet.
pub(crate) struct Port {
    socket: TcpSocket,
    pub address: SocketAddr,
}

fn taken(address: SocketAddr, error: &std::io::Error) -> Error {
    err!(Unavailable, "cannot listen on {address}: {error}")
}

impl Port {
    pub fn bind(address: SocketAddr) -> Result<Self> {
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true).and_then(|()| socket.bind(address))?;
            socket.local_addr().map(|address| Self { socket, address })
        };
        bind().map_err(|error| taken(address, &error))
    }

    pub fn open(self) -> Result<(TcpListener, SocketAddr)> {
        const BACKLOG: u32 = 4096;
        Ok((self.socket.listen(BACKLOG).map_err(|error| taken(self.address, &error))?, self.address))
    }
}

/// Gives each connection to `serve`, until the server drains. Returns the address.
pub(crate) fn listen<F: Future<Output = ()> + Send + 'static>(
    node: &Arc<Node>,
    (listener, address): (TcpListener, SocketAddr),
    protocol: Protocol,
    serve: impl Fn(Accepted) -> F + Send + 'static,
) -> SocketAddr {
    info!(protocol = protocol.name(), %address, tls = node.tls.is_some(), "listening");
    let (node, spare) = (node.clone(), Arc::new(Semaphore::new(SPARE_CONNECTIONS)));
    tokio::spawn(async move {
        loop {
            let accepted = tokio::select! {
                accepted = listener.accept() => accepted,
                // Health is told to the end.
                () = node.draining(), if protocol != Protocol::Http => return,
            };
            let (stream, peer) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let own = (protocol != Protocol::Http).then(|| node.connections.clone().try_acquire_owned().ok()).flatten();
            let is_spare = own.is_none();
            if is_spare && protocol != Protocol::Http {
                node.metrics.refuse();
            }
            let Some(permit) =
                own.or_else(|| spare.clone().try_acquire_owned().ok().filter(|_| protocol != Protocol::Grpc))
            else {
                debug!(%peer, "refused a connection beyond the limit");
                continue;
            };
            let keepalive = socket2::TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE / 6);
            let _ = stream.set_nodelay(true).and(socket2::SockRef::from(&stream).set_tcp_keepalive(&keepalive));
            let (node, work) = (node.clone(), serve(Accepted { node: node.clone(), stream, peer, is_spare }));
            tokio::spawn(async move {
                let _held = (permit, node.metrics.connect(protocol));
                work.await;
            });
        }
    });
    address
}
