//! The gRPC port. A call is admitted before its body is read.

mod messages;
mod rust_client;
mod service;

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arrow_flight::flight_service_server::FlightServiceServer;
use es2_types::cause::Cause;
use es2_types::{Error, ErrorKind, Result, cause_of, err};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use proto::es2_server::Es2Server;
use proto::rust_client_server::RustClientServer;
use tonic::body::Body;
use tonic::service::Routes;
use tonic::{Code, Status};
use tonic_health::ServingStatus;
use tower::ServiceExt;

use crate::auth::{self, Caller, Gate};
use crate::flight::Flight;
use crate::net::{self, Accepted};
use crate::node::{Node, OnDrop, discard};

#[allow(clippy::all, missing_docs)]
mod proto {
    tonic::include_proto!("es2.v1");
}

const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors"));
const STREAMS: u32 = 256;
/// A client is pinged this often, and is gone if it takes as long to answer.
const PING: Duration = Duration::from_secs(60);

pub(crate) fn status(error: Error) -> Status {
    let code = match (error.kind(), cause_of(&error)) {
        (ErrorKind::InvalidInput, _) => Code::InvalidArgument,
        (ErrorKind::NotFound, _) => Code::NotFound,
        (ErrorKind::Constraint, Cause::Unique | Cause::TableExists | Cause::Exists) => Code::AlreadyExists,
        (ErrorKind::Constraint, _) => Code::FailedPrecondition,
        (ErrorKind::Conflict, _) => Code::Aborted,
        (ErrorKind::Unavailable, _) => Code::Unavailable,
        (ErrorKind::Corrupt, _) => Code::DataLoss,
        (ErrorKind::Denied, Cause::Password) => Code::Unauthenticated,
        (ErrorKind::Denied, _) => Code::PermissionDenied,
        _ => Code::Unknown,
    };
    let mut status = Status::new(code, error.to_string());
    status.metadata_mut().insert(es2_remote::SQLSTATE, tonic::metadata::MetadataValue::from_static(error.sqlstate()));
    status
}

fn busy(node: &Node) -> Error {
    node.metrics.refuse();
    err!(Unavailable, "the server is busy with its limit of calls; try again")
}

/// The caller of a request that was admitted, and its message.
pub(crate) fn open<T>(request: tonic::Request<T>) -> Result<(Caller, T), Status> {
    let (_, mut extensions, message) = request.into_parts();
    Ok((extensions.remove().ok_or_else(|| Status::unauthenticated("the call was not admitted"))?, message))
}

/// Why a call was not admitted, on a connection that was before the database had users. It may go on with its sessions.
#[derive(Clone)]
struct Lapsed(Error);

pub(crate) async fn routes(node: &Arc<Node>) -> Result<Routes> {
    let (most_bytes, (reporter, health)) = (node.message_bytes(), tonic_health::server::health_reporter());
    let names =
        ["", proto::es2_server::SERVICE_NAME, <FlightServiceServer<Flight> as tonic::server::NamedService>::NAME];
    for name in names {
        reporter.set_service_status(name, ServingStatus::Serving).await;
    }
    let node = node.clone();
    tokio::spawn(async move {
        node.draining().await;
        for name in names {
            reporter.set_service_status(name, ServingStatus::NotServing).await;
        }
    });
    let reflection = || {
        let builder = tonic_reflection::server::Builder::configure().register_encoded_file_descriptor_set(DESCRIPTORS);
        builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let unsound = |error| err!(Unavailable, "cannot describe the services: {error}");
    Ok(Routes::new(health)
        .add_service(reflection().build_v1().map_err(unsound)?)
        .add_service(reflection().build_v1alpha().map_err(unsound)?)
        .add_service(Es2Server::new(service::Service).max_decoding_message_size(most_bytes))
        .add_service(RustClientServer::new(service::Service).max_decoding_message_size(most_bytes))
        .add_service(FlightServiceServer::new(Flight).max_decoding_message_size(most_bytes))
        .prepare())
}

struct Connection {
    gate: Gate,
    routes: Routes,
    was_open: AtomicBool,
    has_signed_in: AtomicBool,
}

impl Connection {
    async fn call(self: Arc<Self>, request: http::Request<Incoming>) -> Result<http::Response<Body>, Infallible> {
        let (node, (mut head, body)) = (&self.gate.node, request.into_parts());

        let Ok(_permit) = node.calls.try_acquire() else {
            return Ok(status(busy(node)).into_http());
        };
        if !["/grpc.health.", "/grpc.reflection."].iter().any(|open| head.uri.path().starts_with(open)) {
            let caller = match self.gate.admit(&head.headers).await {
                Ok(caller) => caller,
                Err(error) if self.was_open.load(Ordering::Relaxed) && head.uri.path() == es2_remote::METHOD => {
                    head.extensions.insert(Lapsed(error));
                    self.gate.caller(None, "")
                }
                Err(error) => return Ok(status(error).into_http()),
            };
            self.was_open.fetch_or(caller.user.is_none(), Ordering::Relaxed);
            self.has_signed_in.store(true, Ordering::Relaxed);
            head.extensions.insert(caller);
        }
        self.routes.clone().oneshot(http::Request::from_parts(head, body)).await
    }
}

pub(crate) async fn serve(Accepted { node, stream, peer, .. }: Accepted, routes: Routes) {
    let Some(stream) = net::secure(&node, stream, b"h2").await else { return };
    let number = node.handles.connect();
    let _end = OnDrop(|| discard(node.handles.disconnect(number)));
    let (was_open, has_signed_in) = Default::default();
    let connection =
        Arc::new(Connection { gate: Gate::new(node.clone(), peer, number), routes, was_open, has_signed_in });
    let mut builder = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
    builder.timer(TokioTimer::new()).keep_alive_interval(PING).keep_alive_timeout(PING).max_concurrent_streams(STREAMS);
    let service = hyper::service::service_fn(|request| connection.clone().call(request));
    let mut served = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    let drained = async {
        node.draining().await;
        // A client may make no call once it is told to go, so its transactions get to end first.
        while node.handles.is_pinning(number) {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    let silent = async {
        tokio::time::sleep(net::GREETING).await;
        if connection.has_signed_in.load(Ordering::Relaxed) || matches!(auth::users(&node), Ok(None)) {
            std::future::pending().await
        }
    };
    tokio::select! {
        _ = &mut served => return,
        () = silent => return,
        () = drained => served.as_mut().graceful_shutdown(),
    }
    let _ = served.await;
}
