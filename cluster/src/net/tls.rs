//! Mutual TLS. A node is whoever has a certificate of the cluster's authority.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use es2_types::{Error, Result, err};
use hyper_util::rt::TokioIo;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tonic::transport::{Channel, Endpoint};

/// Files in PEM.
#[derive(Clone, Debug)]
pub struct Security {
    /// The authority that signs the certificates of all nodes, and of nothing else but etcd.
    pub authority: PathBuf,
    /// This node's, for the host that it advertises.
    pub certificate: PathBuf,
    /// Its private key.
    pub key: PathBuf,
}

#[derive(Clone)]
pub(super) struct Tls {
    pub acceptor: TlsAcceptor,
    pub connector: TlsConnector,
}

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

fn unusable(path: &Path, cause: impl std::fmt::Display) -> Error {
    err!(InvalidInput, "{} cannot be used for TLS between nodes: {cause}", path.display())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all: Vec<_> =
        CertificateDer::pem_file_iter(path).and_then(Iterator::collect).map_err(|it| unusable(path, it))?;
    if all.is_empty() { Err(unusable(path, "it has no certificate")) } else { Ok(all) }
}

impl Security {
    pub(super) fn load(&self) -> Result<Tls> {
        let (mut roots, provider) = (RootCertStore::empty(), Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
        certificates(&self.authority)?
            .into_iter()
            .try_for_each(|it| roots.add(it))
            .map_err(|it| unusable(&self.authority, it))?;
        let (roots, chain) = (Arc::new(roots), certificates(&self.certificate)?);
        let key = PrivateKeyDer::from_pem_file(&self.key).map_err(|it| unusable(&self.key, it))?;
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build();
        let verifier = verifier.map_err(|it| unusable(&self.authority, it))?;
        // The others would refuse it, and it would only seem to be cut off.
        let now = rustls::pki_types::UnixTime::now();
        verifier.verify_client_cert(&chain[0], &chain[1..], now).map_err(|it| match it.to_string() {
            cause if cause.contains("CaUsedAsEndEntity") => {
                unusable(&self.certificate, "it is an authority's, not a node's")
            }
            cause => unusable(&self.certificate, cause),
        })?;
        let server = ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
        let server = server
            .and_then(|it| it.with_client_cert_verifier(verifier).with_single_cert(chain.clone(), key.clone_key()));
        let client = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let client = client.and_then(|it| it.with_root_certificates(roots).with_client_auth_cert(chain, key));
        let (mut server, mut client) =
            server.and_then(|it| Ok((it, client?))).map_err(|it| unusable(&self.certificate, it))?;
        (server.alpn_protocols, client.alpn_protocols) = (vec![b"h2".into()], vec![b"h2".into()]);
        Ok(Tls { acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }
}

async fn connect(address: Arc<str>, tls: Option<TlsConnector>) -> io::Result<TokioIo<Box<dyn Stream>>> {
    let stream = TcpStream::connect(&*address).await?;
    stream.set_nodelay(true)?;
    let host = address.rsplit_once(':').unwrap_or_default().0.trim_matches(['[', ']']).to_owned();
    Ok(TokioIo::new(match tls {
        Some(tls) => Box::new(tls.connect(ServerName::try_from(host).map_err(io::Error::other)?, stream).await?),
        None => Box::new(stream),
    }))
}

/// A channel to a host and port, which connects when it is used and notices within seconds that the other end is gone.
pub(super) fn channel(address: &str, tls: Option<&Tls>) -> Result<Channel> {
    use std::time::Duration;
    let endpoint = Endpoint::from_shared(format!("http://{address}"));
    let endpoint =
        endpoint.map_err(|_| err!(InvalidInput, "{} is not a host and a port", es2_types::excerpt(address)))?;
    // etcd ends a connection that pings more often than every 5 seconds.
    let endpoint =
        endpoint.http2_keep_alive_interval(Duration::from_secs(6)).keep_alive_timeout(Duration::from_secs(4));
    let (address, tls) = (Arc::<str>::from(address), tls.map(|tls| tls.connector.clone()));
    let connector = tower::service_fn(move |_| connect(address.clone(), tls.clone()));
    Ok(endpoint.connect_timeout(Duration::from_secs(2)).connect_with_connector_lazy(connector))
}

/// The innermost cause, since the outer ones only say that a transport failed.
pub(super) fn cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().map(ToString::to_string).unwrap_or_default()
}
