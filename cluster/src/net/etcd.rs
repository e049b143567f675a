//! The plan, the leases and the counters, as keys in etcd under the store's URL.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use es2_types::{Result, err, excerpt};
use etcd_client::{
    Client, Compare, CompareOp, ConnectOptions, Error, GetOptions, PutOptions, Txn, TxnOp, WatchOptions,
};
use tokio::sync::watch;
use url::Url;

use super::tls::{self, Tls};
use crate::plan::{FORMAT, Lease, Plan};
use crate::world::{Listing, Registry, Task};

/// Well within a lease, so that another member of etcd can be tried in time.
const TIMEOUT: Duration = Duration::from_millis(1200);
/// The plan is listed this often even if no change is heard of.
const POLL: Duration = Duration::from_secs(1);

struct Members {
    /// Each with its URL.
    all: Vec<(String, Client)>,
    /// It moves on after each failure.
    current: AtomicUsize,
}

pub(super) struct Etcd {
    members: Arc<Members>,
    prefix: String,
    /// The last revision that is known to have changed the plan or a lease.
    changed: watch::Receiver<i64>,
}

impl Members {
    async fn call<T, F: Future<Output = Result<T, Error>>>(
        self: Arc<Self>,
        work: impl FnOnce(Client) -> F,
    ) -> Result<T> {
        let number = self.current.load(Ordering::Relaxed);
        let (url, client) = &self.all[number % self.all.len()];
        let cause = match tokio::time::timeout(TIMEOUT, work(client.clone())).await {
            Ok(Ok(outcome)) => return Ok(outcome),
            Ok(Err(Error::GRpcStatus(status))) if status.message().is_empty() => "another service has that port".into(),
            Ok(Err(Error::GRpcStatus(status))) => {
                std::error::Error::source(&status).map_or(status.message().into(), tls::cause)
            }
            Ok(Err(error)) => error.to_string(),
            Err(_) => "it does not answer".into(),
        };
        let _ = self.current.compare_exchange(number, number + 1, Ordering::Relaxed, Ordering::Relaxed);
        Err(err!(Unavailable, "cannot reach etcd at {url}: {cause}"))
    }

    /// A watch that is begun anew has missed what came before, which counts as a change.
    async fn watch(self: Arc<Self>, prefix: String, changed: watch::Sender<i64>) {
        loop {
            let (prefix, options) = (prefix.clone(), WatchOptions::new().with_prefix());
            let member = self.current.load(Ordering::Relaxed);
            let mut stream = self.clone().call(|mut it| async move { it.watch(prefix, Some(options)).await }).await;
            while let Ok(stream) = &mut stream
                && member == self.current.load(Ordering::Relaxed)
            {
                match tokio::time::timeout(POLL, stream.message()).await {
                    Ok(Ok(Some(news))) if !news.canceled() => {
                        _ = changed.send(news.header().map_or(0, |it| it.revision()))
                    }
                    Ok(_) => break,
                    Err(_) => {}
                }
            }
            tokio::time::sleep(POLL / 10).await;
        }
    }
}

fn member(url: &str, tls: Option<&Tls>) -> Result<(String, Client)> {
    // Such a URL may hold a secret, so it is not repeated.
    if url.contains('@') {
        return Err(err!(InvalidInput, "etcd's URL has no user or password; a node signs in with its certificate"));
    }
    let unusable = |cause: &str| err!(InvalidInput, "{} cannot be etcd's URL: {cause}", excerpt(url));
    let parsed = Url::parse(url).ok().filter(|it| ["http", "https"].contains(&it.scheme()) && it.path() == "/");
    let parsed = parsed.ok_or_else(|| unusable("write one such as http://127.0.0.1:2379"))?;
    let tls = match parsed.scheme() {
        "https" => Some(tls.ok_or_else(|| unusable("https needs --peer-ca, --peer-cert and --peer-key"))?),
        _ => None,
    };
    let address = format!("{}:{}", parsed.host_str().unwrap_or_default(), parsed.port_or_known_default().unwrap_or(0));
    let (channel, options) = (tls::channel(&address, tls)?, ConnectOptions::new().with_require_leader(true));
    // Without a user, it makes no call.
    let client = es2_txn::block_on(Client::from_channel(etcd_client::Channel::Tonic(channel), Some(options)));
    Ok((url.into(), client.map_err(|error| unusable(&error.to_string()))?))
}

impl Etcd {
    /// It makes no call yet, and must be called within the runtime.
    pub fn connect(urls: &str, store: &str, tls: Option<&Tls>) -> Result<Arc<Self>> {
        let all = urls.split(',').map(|url| member(url.trim(), tls)).collect::<Result<_>>()?;
        // No store's URL has a #, so no cluster's keys begin with another's.
        let (members, prefix) = (Arc::new(Members { all, current: 0.into() }), format!("/es2/{store}#"));
        let (sender, changed) = watch::channel(0);
        tokio::spawn(members.clone().watch(format!("{prefix}state/"), sender));
        Ok(Arc::new(Self { members, prefix, changed }))
    }

    fn call<T, F: Future<Output = Result<T, Error>> + Send + 'static>(
        &self,
        work: impl FnOnce(Client) -> F + Send + 'static,
    ) -> Task<Result<T>>
    where
        T: 'static,
    {
        Box::pin(self.members.clone().call(work))
    }

    fn swap(&self, name: &str, version: i64, value: Vec<u8>) -> Task<Result<bool>> {
        let key = format!("{}{name}", self.prefix);
        let swap = Txn::new()
            .when([Compare::version(&*key, CompareOp::Equal, version)])
            .and_then([TxnOp::put(key, value, None)]);
        self.call(|mut it| async move { Ok(it.txn(swap).await?.succeeded()) })
    }
}

fn read_plan(bytes: &[u8], version: i64) -> Result<Arc<Plan>> {
    #[derive(serde::Deserialize)]
    struct Head {
        format: u32,
    }
    let damaged = |cause: &dyn std::fmt::Display| err!(Corrupt, "the cluster's plan in etcd is damaged: {cause}");
    match serde_json::from_slice::<Plan>(bytes) {
        _ if serde_json::from_slice::<Head>(bytes).is_ok_and(|head| head.format > FORMAT) => {
            Err(err!(InvalidInput, "the cluster's plan in etcd is of a later release; upgrade es2"))
        }
        Ok(plan) if plan.revision == version as u64 => Ok(plan.into()),
        Ok(_) => Err(damaged(&"something other than es2 has written it")),
        Err(error) => Err(damaged(&error)),
    }
}

impl Registry for Etcd {
    fn list(&self) -> Task<Result<Listing>> {
        let (prefix, options) = (format!("{}state/", self.prefix), GetOptions::new().with_prefix());
        let listed = self.call(|mut it| async move { it.get(prefix, Some(options)).await });
        Box::pin(async move {
            let (listed, mut plan, mut leases) = (listed.await?, None, BTreeSet::new());
            for pair in listed.kvs() {
                match pair.lease() {
                    0 if pair.key().ends_with(b"#state/plan") => plan = Some(read_plan(pair.value(), pair.version())?),
                    lease => _ = leases.insert(Lease(lease)),
                }
            }
            Ok(Listing { plan, leases: leases.into(), revision: listed.header().map_or(0, |it| it.revision()) })
        })
    }

    fn changed(&self, revision: i64) -> Task {
        let mut changed = self.changed.clone();
        Box::pin(async move { _ = tokio::time::timeout(POLL, changed.wait_for(|&last| last > revision)).await })
    }

    fn replace(&self, plan: Arc<Plan>) -> Task<Result<bool>> {
        // Nothing in a plan is without a form in JSON.
        self.swap("state/plan", plan.revision as i64 - 1, serde_json::to_vec(&plan).unwrap_or_default())
    }

    fn grant(&self, span: Duration) -> Task<Result<Lease>> {
        let prefix = self.prefix.clone();
        self.call(move |mut it| async move {
            let id = it.lease_grant(span.as_secs() as i64, None).await?.id();
            it.put(format!("{prefix}state/lease/{id:x}"), "", Some(PutOptions::new().with_lease(id))).await?;
            Ok(Lease(id))
        })
    }

    fn renew(&self, lease: Lease) -> Task<Result<bool>> {
        self.call(move |mut it| async move {
            match it.lease_keep_alive(lease.0).await {
                Err(Error::LeaseKeepAliveError(cause)) if cause == "lease not found" => Ok(false),
                other => other.map(|_| true),
            }
        })
    }

    fn revoke(&self, lease: Lease) -> Task<Result<()>> {
        self.call(move |mut it| async move { it.lease_revoke(lease.0).await.map(drop) })
    }

    fn counter(&self, name: String) -> Task<Result<(u64, i64)>> {
        let key = format!("{}counter/{name}", self.prefix);
        let found = self.call(|mut it| async move { it.get(key, None).await });
        Box::pin(async move {
            let Some(pair) = found.await?.kvs().first().cloned() else { return Ok((0, 0)) };
            let value = pair.value_str().ok().and_then(|text| text.parse().ok());
            Ok((value.ok_or_else(|| err!(Corrupt, "the counter {name} in etcd is damaged"))?, pair.version()))
        })
    }

    fn set_counter(&self, name: String, version: i64, value: u64) -> Task<Result<bool>> {
        self.swap(&format!("counter/{name}"), version, value.to_string().into())
    }

    fn compact(&self, revision: i64) -> Task<Result<()>> {
        self.call(move |mut it| async move { it.compact(revision, None).await.map(drop) })
    }
}
