//! The HTTP port: health, Prometheus metrics and the status page. Nothing here changes anything.

mod exposition;
mod metrics;
mod page;

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use es2_catalog::Privilege;
use es2_cluster::{Cluster, ClusterStatus};
use es2_storage::{Activity, TableSummary};
use es2_types::{Error, ErrorKind, Result};
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper_util::rt::{TokioIo, TokioTimer};
pub(crate) use metrics::{Metrics, Work};

use crate::auth::{Caller, Gate};
use crate::net::{self, Accepted};
use crate::node::blocking;

const TEXT: &str = "text/plain; charset=utf-8";

struct Table {
    name: String,
    is_view: bool,
    rows: u64,
    summary: TableSummary,
}

/// The database at one moment, with the tables that the caller may read.
struct Survey {
    tables: Vec<Table>,
    activity: Activity,
    write_cache_bytes: u64,
    write_cache_limit_bytes: u64,
    epoch: u64,
    oldest_epoch: u64,
    checkpoint_age_s: Option<f64>,
    snapshots: usize,
    failure: Option<Error>,
    /// With this node's number.
    cluster: Option<(u32, ClusterStatus)>,
}

impl Survey {
    fn take(caller: &Caller) -> Result<Self> {
        let (database, snapshot, rights) = (&caller.node.database, caller.catalog()?, caller.rights()?);
        // A node that is cut off must still tell of itself, so it takes no snapshot, and counts only rows in segments.
        let status = |it: &Arc<Cluster>| {
            it.status(|def| rights.check(def, Privilege::Read).is_ok()).map(|status| (it.id(), status))
        };
        let cluster = database.cluster.as_ref().map(status).transpose()?;
        let own = cluster
            .as_ref()
            .and_then(|(id, status)| status.nodes.iter().find(|node| node.id == *id)?.write_cache_bytes);
        let (store, epochs, now) = (&database.store, &snapshot.settings().epochs, database.ltm.now(&snapshot));
        let table = |state: &Arc<es2_storage::TableState>| {
            let (name, is_view) = (state.def.name.clone(), state.def.view.is_some());
            Ok(Table { name, is_view, rows: snapshot.view(state.def.id)?.estimated_rows(), summary: state.summary() })
        };
        let readable = snapshot.tables().filter(|table| rights.check(&table.def, Privilege::Read).is_ok());
        Ok(Self {
            tables: readable.map(table).collect::<Result<_>>()?,
            activity: store.activity(),
            write_cache_bytes: own
                .unwrap_or_else(|| snapshot.tables().map(|table| table.summary().write_cache_bytes).sum()),
            write_cache_limit_bytes: store.config().write_cache_bytes as u64,
            epoch: epochs.containing(now),
            oldest_epoch: epochs.containing(snapshot.horizon()),
            checkpoint_age_s: snapshot.checkpointed().map(|time| now.since(time).as_secs_f64()),
            snapshots: store.open_snapshots().len(),
            failure: store.background_failure(),
            cluster,
        })
    }
}

fn response(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    let challenge = (status == StatusCode::UNAUTHORIZED)
        .then_some((header::WWW_AUTHENTICATE, "Basic realm=\"es2\", charset=\"UTF-8\""));
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"),
    ];
    response
        .headers_mut()
        .extend(headers.into_iter().chain(challenge).map(|(name, it)| (name, HeaderValue::from_static(it))));
    response
}

/// Without passwords, a web page could otherwise read this port by pointing its own name at loopback.
fn names_loopback(request: &Request<Incoming>) -> bool {
    let host = request.headers().get(header::HOST).and_then(|it| http::uri::Authority::try_from(it.as_bytes()).ok());
    host.is_none_or(|it| it.host() == "localhost" || it.host().trim_matches(['[', ']']).parse::<IpAddr>().is_ok())
}

async fn answer(gate: &Gate, request: Request<Incoming>) -> Result<Response<Full<Bytes>>> {
    let (kind, render): (_, fn(&Caller, &Survey) -> String) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/health") => {
            let database = &gate.node.database;
            let is_sound =
                database.store.check_writable().is_ok() && database.cluster.iter().all(|it| it.check_health().is_ok());
            let is_sound = is_sound && !*gate.node.is_draining.borrow();
            let (status, text) =
                if is_sound { (StatusCode::OK, "ok\n") } else { (StatusCode::SERVICE_UNAVAILABLE, "unavailable\n") };
            return Ok(response(status, TEXT, text));
        }
        (&Method::GET | &Method::HEAD, "/metrics") => ("text/plain; version=0.0.4; charset=utf-8", exposition::render),
        (&Method::GET | &Method::HEAD, "/") => ("text/html; charset=utf-8", page::render),
        (&Method::GET | &Method::HEAD, _) => {
            return Ok(response(StatusCode::NOT_FOUND, TEXT, "there are /, /metrics and /health\n"));
        }
        _ => return Ok(response(StatusCode::METHOD_NOT_ALLOWED, TEXT, "this port only reads\n")),
    };
    let caller = gate.admit(request.headers()).await?;
    if caller.user.is_none() && !names_loopback(&request) {
        return Ok(response(
            StatusCode::FORBIDDEN,
            TEXT,
            "without users, name the server as localhost or by its address\n",
        ));
    }
    blocking(move || Ok(response(StatusCode::OK, kind, render(&caller, &Survey::take(&caller)?)))).await
}

pub(crate) async fn serve(Accepted { node, stream, peer, .. }: Accepted) {
    let Some(stream) = net::secure(&node, stream, b"http/1.1").await else { return };
    let gate = &Gate::new(node, peer, 0);
    let service = hyper::service::service_fn(|request| async move {
        Ok::<_, Infallible>(answer(gate, request).await.unwrap_or_else(|error| {
            let status = if error.kind() == ErrorKind::Denied {
                StatusCode::UNAUTHORIZED
            } else {
                StatusCode::SERVICE_UNAVAILABLE
            };
            response(status, TEXT, format!("{error}\n"))
        }))
    });
    let mut builder = hyper::server::conn::http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(net::GREETING).max_buf_size(64 << 10).keep_alive(false);
    let _ = tokio::time::timeout(3 * net::GREETING, builder.serve_connection(TokioIo::new(stream), service)).await;
}
