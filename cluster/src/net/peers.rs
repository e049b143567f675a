//! Messages between nodes: one gRPC stream in each direction, on which all that has queued up goes as one batch.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use es2_types::{Result, err};
use http::uri::PathAndQuery;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tonic::{Status, Streaming};
use tonic_prost::ProstCodec;
use tracing::{debug, warn};

use super::connections::Connections;
use super::tls::{self, Stream, Tls};
use crate::messages::Message;
use crate::node::Node;
use crate::plan::NodeId;

/// A release that changes the messages gets another.
const METHOD: &str = "/es2.peer.v1.Peer/Send";
/// It has the cluster's identity, the sender and the receiver. A port may have gone to another node.
const ROUTE: &str = "es2-route";
const BATCH_BYTES: usize = 1 << 20;
/// More are dropped, as any may be.
const MOST_QUEUED: usize = 1 << 16;
const WINDOW_BYTES: u32 = 8 << 20;
const RETRY: Duration = Duration::from_millis(50);

#[derive(Default)]
struct Queue {
    messages: VecDeque<Message>,
    waker: Option<Waker>,
    is_closed: bool,
}

/// The way to one node. What is queued is still sent after it is dropped.
struct Outlet {
    address: String,
    queue: Arc<Mutex<Queue>>,
}

impl Drop for Outlet {
    fn drop(&mut self) {
        let mut queue = self.queue.lock();
        queue.is_closed = true;
        queue.waker.take().into_iter().for_each(Waker::wake);
    }
}

pub(super) struct Peers {
    runtime: Handle,
    tls: Option<Tls>,
    /// With its cluster's identity and its number.
    node: OnceLock<(Weak<Node>, u64, NodeId)>,
    outlets: Mutex<Connections<NodeId, Outlet>>,
}

/// Ready once there is a message, with `false` if there will be none.
fn poll_queued(queue: &Mutex<Queue>, context: &Context<'_>) -> Poll<bool> {
    let mut queue = queue.lock();
    if queue.messages.is_empty() && !queue.is_closed {
        queue.waker = Some(context.waker().clone());
        return Poll::Pending;
    }
    Poll::Ready(!queue.messages.is_empty())
}

fn next_batch(queue: &Mutex<Queue>) -> Bytes {
    let (mut batch, next) = (Vec::with_capacity(512), || queue.lock().messages.pop_front());
    while batch.len() < BATCH_BYTES
        && let Some(message) = next()
    {
        // Nothing in a message is without a form in MessagePack.
        let _ = rmp_serde::encode::write(&mut batch, &message);
    }
    batch.into()
}

fn decode(batch: &[u8]) -> Result<Vec<Message>, Status> {
    let (mut input, mut messages) = (rmp_serde::Deserializer::from_read_ref(batch), Vec::new());
    loop {
        match Message::deserialize(&mut input) {
            Ok(message) => messages.push(message),
            Err(rmp_serde::decode::Error::InvalidMarkerRead(_)) => return Ok(messages),
            Err(error) => return Err(Status::invalid_argument(format!("a message cannot be read: {error}"))),
        }
    }
}

async fn carry(address: String, route: String, tls: Option<Tls>, queue: Arc<Mutex<Queue>>) {
    let mut last_cause = None;
    while std::future::poll_fn(|context| poll_queued(&queue, context)).await {
        let stream = async {
            let channel = tls::channel(&address, tls.as_ref()).map_err(|error| Status::unknown(error.to_string()))?;
            let (mut grpc, own) = (tonic::client::Grpc::new(channel), queue.clone());
            grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
            let next =
                move |context: &mut Context<'_>| poll_queued(&own, context).map(|has| has.then(|| next_batch(&own)));
            let mut request = tonic::Request::new(futures::stream::poll_fn(next));
            route.parse().into_iter().for_each(|route| _ = request.metadata_mut().insert(ROUTE, route));
            grpc.client_streaming(request, PathAndQuery::from_static(METHOD), ProstCodec::<Bytes, ()>::default()).await
        };
        if let Err(status) = stream.await {
            let cause = std::error::Error::source(&status).map_or(status.message().into(), tls::cause);
            if last_cause.replace(cause.clone()).is_none_or(|last| last != cause) {
                warn!(%address, %cause, "cannot reach another node");
            }
            queue.lock().messages.clear();
            tokio::time::sleep(RETRY).await;
        }
    }
}

impl Peers {
    /// Listens, and returns where. It must be called within the runtime.
    pub fn listen(address: SocketAddr, tls: Option<Tls>, connections: usize) -> Result<(Arc<Self>, SocketAddr)> {
        let bind = || {
            let listener = std::net::TcpListener::bind(address)?;
            listener.set_nonblocking(true)?;
            Ok::<_, std::io::Error>((listener.local_addr()?, TcpListener::from_std(listener)?))
        };
        let (bound, listener) = bind().map_err(|error| err!(Unavailable, "cannot listen on {address}: {error}"))?;
        let outlets = Mutex::new(Connections::new(connections));
        let peers = Arc::new(Self { runtime: Handle::current(), tls, node: OnceLock::new(), outlets });
        tracing::info!(protocol = "peer", address = %bound, tls = peers.tls.is_some(), "listening");
        let own = peers.clone();
        tokio::spawn(async move {
            loop {
                match listener.accept().await {
                    Ok((stream, _)) => drop(tokio::spawn(own.clone().serve(stream))),
                    Err(_) => tokio::time::sleep(RETRY).await,
                }
            }
        });
        Ok((peers, bound))
    }

    pub fn attach(&self, node: &Arc<Node>) {
        let identity = node.state.lock().plan.identity;
        let _ = self.node.set((Arc::downgrade(node), identity, node.id));
    }

    pub fn send(&self, to: NodeId, address: &str, message: Message) {
        let Some((_, cluster, from)) = self.node.get() else { return };
        let open = || {
            let (queue, route) = (Arc::<Mutex<Queue>>::default(), format!("{cluster:x} {} {}", to.0, from.0));
            self.runtime.spawn(carry(address.into(), route, self.tls.clone(), queue.clone()));
            Outlet { address: address.into(), queue }
        };
        let mut outlets = self.outlets.lock();
        let mut queue = outlets.get(to, |outlet| outlet.address == address, open).queue.lock();
        if queue.messages.len() < MOST_QUEUED {
            queue.messages.push_back(message);
        }
        queue.waker.take().into_iter().for_each(Waker::wake);
    }

    async fn receive(
        self: Arc<Self>,
        request: tonic::Request<Streaming<Bytes>>,
    ) -> Result<tonic::Response<()>, Status> {
        let (node, cluster, own) = self.node.get().ok_or_else(|| Status::unavailable("the node is starting"))?;
        let route = request.metadata().get(ROUTE).and_then(|route| route.to_str().ok());
        let from = route.and_then(|route| route.strip_prefix(&format!("{cluster:x} {} ", own.0))?.parse().ok());
        let from = NodeId(from.ok_or_else(|| Status::not_found("another node has that address now"))?);
        let mut batches = request.into_inner();
        while let Some((batch, node)) = batches.message().await?.zip(node.upgrade()) {
            node.receive(from, decode(&batch)?);
        }
        Ok(tonic::Response::new(()))
    }

    async fn serve(self: Arc<Self>, stream: TcpStream) {
        let _ = stream.set_nodelay(true);
        let stream: Box<dyn Stream> = match &self.tls {
            None => Box::new(stream),
            Some(tls) => match tokio::time::timeout(Duration::from_secs(5), tls.acceptor.accept(stream)).await {
                Ok(Ok(stream)) => Box::new(stream),
                Ok(Err(error)) => return debug!(%error, "refused a connection that is not a node's"),
                Err(_) => return,
            },
        };
        let service = hyper::service::service_fn(|request: http::Request<hyper::body::Incoming>| {
            let own = self.clone();
            async move {
                if request.uri().path() != METHOD {
                    let status =
                        Status::unimplemented("this port is for the nodes of the cluster, of the same protocol");
                    return Ok::<_, Infallible>(status.into_http());
                }
                let mut grpc =
                    tonic::server::Grpc::new(ProstCodec::<(), Bytes>::default()).max_decoding_message_size(usize::MAX);
                Ok(grpc.client_streaming(tower::service_fn(move |it| own.clone().receive(it)), request).await)
            }
        });
        let mut builder = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
        builder.timer(TokioTimer::new()).keep_alive_interval(Duration::from_secs(10)).max_frame_size(1 << 20);
        builder.initial_stream_window_size(WINDOW_BYTES).initial_connection_window_size(WINDOW_BYTES);
        let _ = builder.serve_connection(TokioIo::new(stream), service).await;
    }
}
