//! Making calls. They run on threads of the client's own, so that the caller needs no runtime.

use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use es2_types::{ErrorKind, Result, err};
use parking_lot::RwLock;
use serde::de::DeserializeOwned;
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use crate::address::Address;
use crate::nodes::Nodes;
use crate::transport::Transport;
use crate::{Call, Handle, Welcome, decode, encode};

const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone)]
enum Way {
    Server(Transport),
    Cluster(Arc<Nodes>),
}

fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let start = || tokio::runtime::Builder::new_multi_thread().thread_name("es2-client").enable_all().build();
    RUNTIME.get_or_init(start).as_ref().map_err(|error| err!(Unavailable, "cannot start a thread: {error}"))
}

/// A connection to a server.
pub struct Client {
    /// Its URL, without a password.
    pub name: String,
    /// It refuses whatever may write.
    pub is_read_only: bool,
    /// The size of a call at most.
    pub message_bytes: usize,
    /// `None` once it is closed.
    transport: RwLock<Option<Way>>,
    runtime: &'static Runtime,
}

/// Work that is under way. Dropping it stops the work, unless it is [detached](Self::detached).
pub struct Pending<T> {
    task: JoinHandle<Result<T>>,
    is_detached: bool,
}

impl<T> Pending<T> {
    /// Lets it run to its end, whether or not anyone waits.
    pub fn detached(mut self) -> Self {
        self.is_detached = true;
        self
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let fault = |_| Err(err!(OutcomeUnknown, "a fault in es2 stopped the call"));
        Pin::new(&mut self.task).poll(context).map(|outcome| outcome.unwrap_or_else(fault))
    }
}

impl<T> Drop for Pending<T> {
    fn drop(&mut self) {
        (!self.is_detached).then(|| self.task.abort());
    }
}

impl Client {
    /// Connects, and signs in.
    pub async fn connect(url: &str, is_read_only: bool) -> Result<Arc<Self>> {
        let (address, runtime) = (Address::parse(url)?, runtime()?);
        let (name, uses_tls) = (address.shown(), address.uses_tls);
        let transport = Some(runtime.enter()).map(|_within| Transport::new(address.clone(), PATIENCE)).transpose()?;
        let transport = RwLock::new(transport.map(Way::Server));
        let client = Self { name, is_read_only, message_bytes: usize::MAX, transport, runtime };
        let Welcome { message_bytes, node } = client.call(Call::Hello).await.map_err(|error| match error.kind() {
            ErrorKind::Unavailable if !uses_tls && error.to_string().contains("was lost") => {
                err!(
                    Unavailable,
                    "{error}; the server may be full, need ?tls=true, or have another port for this protocol"
                )
            }
            _ => error,
        })?;
        if let (Some(node), _within) = (node, runtime.enter()) {
            *client.transport.write() = Some(Way::Cluster(Nodes::new(address, node)?));
        }
        Ok(Arc::new(Self { message_bytes, ..client }))
    }

    /// Whether its server is a node of a cluster.
    pub fn is_cluster(&self) -> bool {
        matches!(*self.transport.read(), Some(Way::Cluster(_)))
    }

    /// Runs work that makes calls, or needs a timer.
    pub fn spawn<T: Send + 'static>(&self, work: impl Future<Output = Result<T>> + Send + 'static) -> Pending<T> {
        Pending { task: self.runtime.spawn(work), is_detached: false }
    }

    /// Makes a call, whose answer is a `T`.
    pub fn call<T: DeserializeOwned + Send + 'static>(&self, call: Call) -> Pending<T> {
        let may_commit = call.may_commit();
        let writes = match call {
            Call::Write { .. } => true,
            Call::Sql { .. } | Call::Commit(_) => false,
            _ => may_commit,
        };
        let (is_refused, transport, most_bytes) =
            (writes && self.is_read_only, self.transport.read().clone(), self.message_bytes);
        self.spawn(async move {
            let way = transport.ok_or_else(|| err!(Unavailable, "the database is closed"))?;
            if is_refused {
                return Err(err!(InvalidInput as ReadOnly, "the database is open for reading only"));
            }
            // With room for its framing.
            let check = |bytes: &[u8]| match bytes.len() + 16 > most_bytes {
                true => Err(err!(InvalidInput as TooLarge, "the server takes {most_bytes} bytes at most in one call")),
                false => Ok(()),
            };
            match way {
                Way::Cluster(nodes) => nodes.send(call, check).await,
                Way::Server(transport) => {
                    let bytes = encode(&call);
                    check(&bytes)?;
                    decode::<Result<T>>(&Box::pin(transport.send(bytes, may_commit)).await?)?
                }
            }
        })
    }

    /// Takes charge of a handle.
    pub fn hold(self: &Arc<Self>, handle: Handle) -> Held {
        Held { client: self.clone(), handle, is_spent: false }
    }

    /// Ends the connection once the calls under way are answered, and with it all that the server holds for it.
    pub fn close(&self) {
        self.transport.write().take();
    }
}

/// A handle that is released when this is dropped.
pub struct Held {
    /// Whose it is.
    pub client: Arc<Client>,
    handle: Handle,
    is_spent: bool,
}

impl Held {
    /// For a call.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Makes a call that ends it.
    pub fn spend<T: DeserializeOwned + Send + 'static>(mut self, call: impl FnOnce(Handle) -> Call) -> Pending<T> {
        self.is_spent = true;
        self.client.call(call(self.handle())).detached()
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        (!self.is_spent).then(|| self.client.call::<()>(Call::Release(self.handle())).detached());
    }
}
