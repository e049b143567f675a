//! gRPC, with or without TLS. It connects at the first call, and again after a connection is lost.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use es2_types::{Error, Result, err};
use http::uri::PathAndQuery;
use hyper_util::rt::TokioIo;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use rustls_platform_verifier::BuilderVerifierExt;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};

use crate::address::Address;
use crate::{METHOD, METHOD_OF_SEVERAL, SQLSTATE};

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

#[derive(Clone)]
pub(crate) struct Transport {
    channel: Channel,
    address: Arc<Address>,
}

fn connector(address: &Address) -> Result<TlsConnector, Box<dyn std::error::Error>> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let builder = match &address.authority {
        Some(path) => {
            let mut roots = RootCertStore::empty();
            for certificate in CertificateDer::pem_file_iter(path).map_err(|it| format!("{}: {it}", path.display()))? {
                roots.add(certificate?)?;
            }
            builder.with_root_certificates(roots)
        }
        None => builder.with_platform_verifier()?,
    };
    let mut config = builder.with_no_client_auth();
    config.alpn_protocols = vec![b"h2".into()];
    Ok(Arc::new(config).into())
}

async fn connect(address: Arc<Address>, tls: Option<TlsConnector>) -> io::Result<TokioIo<Box<dyn Stream>>> {
    let host = address.host.trim_matches(['[', ']']).to_owned();
    let stream = TcpStream::connect((&*host, address.port)).await?;
    stream.set_nodelay(true)?;
    Ok(TokioIo::new(match tls {
        Some(tls) => Box::new(tls.connect(ServerName::try_from(host).map_err(io::Error::other)?, stream).await?),
        None => Box::new(stream),
    }))
}

impl Transport {
    /// It must be called within a runtime. A server that answers no connection or ping within `patience` is taken for gone.
    pub fn new(address: Address, patience: Duration) -> Result<Self> {
        let unusable =
            |cause: &dyn std::fmt::Display| err!(InvalidInput, "{} cannot be used: {cause}", address.shown());
        let tls = address.uses_tls.then(|| connector(&address)).transpose().map_err(|it| unusable(&it))?;
        let endpoint = Endpoint::from_shared(format!("http://{}:{}", address.host, address.port));
        let endpoint = endpoint.map_err(|it| unusable(&it))?.connect_timeout(patience).http2_adaptive_window(true);
        let endpoint = endpoint.http2_keep_alive_interval(patience).keep_alive_timeout(patience);
        let address = Arc::new(address);
        let own = address.clone();
        let channel =
            endpoint.connect_with_connector_lazy(tower::service_fn(move |_| connect(own.clone(), tls.clone())));
        Ok(Self { channel, address })
    }

    async fn begin(&self, call: Vec<u8>) -> Result<(tonic::client::Grpc<Channel>, tonic::Request<Vec<u8>>)> {
        let mut request = tonic::Request::new(call);
        if let Some(Ok(credentials)) = self.address.credentials.as_ref().map(|text| text.parse()) {
            request.metadata_mut().insert("authorization", credentials);
        }
        let mut grpc = tonic::client::Grpc::new(self.channel.clone()).max_decoding_message_size(usize::MAX);
        grpc.ready().await.map_err(|error| self.explain(&Status::from_error(error.into()), false))?;
        Ok((grpc, request))
    }

    pub async fn send(self, call: Vec<u8>, may_commit: bool) -> Result<Vec<u8>> {
        let (mut grpc, request) = self.begin(call).await?;
        let answer = grpc.unary(request, PathAndQuery::from_static(METHOD), tonic_prost::ProstCodec::default()).await;
        answer.map(tonic::Response::into_inner).map_err(|status| self.explain(&status, may_commit))
    }

    /// Gives `each` the answers as they come. Returns the error for a call that has had none, by whether it may commit.
    pub async fn send_several<'a>(
        &'a self,
        calls: Vec<u8>,
        each: &mut (dyn FnMut(Vec<u8>) + Send),
    ) -> impl Fn(bool) -> Error + use<'a> {
        let status = async {
            let (mut grpc, request) = self.begin(calls).await?;
            let (path, codec) = (PathAndQuery::from_static(METHOD_OF_SEVERAL), tonic_prost::ProstCodec::default());
            let answered = async {
                let mut answers = grpc.server_streaming(request, path, codec).await?.into_inner();
                while let Some(answer) = answers.message().await? {
                    each(answer);
                }
                Ok(Status::ok("a call got no answer"))
            };
            Ok(answered.await.unwrap_or_else(|status| status))
        };
        let status: Result<Status> = status.await;
        move |may_commit| status.as_ref().map_or_else(Error::clone, |status| self.explain(status, may_commit))
    }

    fn explain(&self, status: &Status, may_commit: bool) -> Error {
        let causes = || std::iter::successors(Some::<&dyn std::error::Error>(status), |error| error.source());
        let cause = causes().skip(1).last().map_or(status.message().into(), ToString::to_string);
        let error = match (status.code(), status.metadata().contains_key(SQLSTATE)) {
            (Code::Unauthenticated, _) => err!(Denied as Password, "{cause}"),
            (Code::Unavailable, true) => err!(Unavailable, "{cause}"),
            _ if cause.contains("CaUsedAsEndEntity") => {
                err!(Unavailable, "the server's certificate is an authority's; make it with basicConstraints=CA:FALSE")
            }
            _ if causes().any(|error| error.is::<tonic::ConnectError>()) => {
                err!(Unavailable, "cannot connect: {cause}")
            }
            _ if may_commit => {
                err!(OutcomeUnknown, "the connection was lost, and the write may have been made: {cause}")
            }
            _ => err!(Unavailable, "the connection was lost: {cause}"),
        };
        error.context(self.address.shown())
    }
}
