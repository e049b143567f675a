//! Open snapshots. Each holds files and memory, so each is listed, and is taken away at the age limit.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use es2_types::{Result, err};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::envelope::{seal, unseal};
use crate::fs::read_all;
use crate::{Store, Timestamp};

/// The writer lists its older snapshots in this file, for `describe` in other processes. Nothing depends on it.
const LISTING: &str = "SNAPSHOTS";
const LISTED_AGE: Duration = Duration::from_secs(1);
/// The listing is written each second, so an older one is a dead writer's.
const STALE_AGE: Duration = Duration::from_secs(10);

/// A scan or a transaction that is open.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OpenSnapshot {
    /// The table that is being scanned; `None` for a transaction.
    pub table: Option<String>,
    /// When it was opened.
    pub opened: Timestamp,
}

trait Revoke: Send + Sync {
    /// Takes away what is held, unless it is in use right now.
    fn revoke(&self) -> bool;
}

impl<T: Send> Revoke for Mutex<Option<T>> {
    fn revoke(&self) -> bool {
        self.try_lock().map(|mut held| held.take()).is_some()
    }
}

#[derive(Default)]
struct Registry {
    next_id: u64,
    open: BTreeMap<u64, (OpenSnapshot, Weak<dyn Revoke>)>,
    is_listed: bool,
}

#[derive(Default)]
pub(crate) struct Leases(Arc<Mutex<Registry>>);

/// Holds something that pins a snapshot, until it is dropped or grows too old.
pub struct Lease<T> {
    held: Arc<Mutex<Option<T>>>,
    id: u64,
    info: OpenSnapshot,
    registry: Arc<Mutex<Registry>>,
    context: Arc<Context>,
}

impl<T: Send + 'static> Lease<T> {
    fn new(registry: &Arc<Mutex<Registry>>, context: &Arc<Context>, info: OpenSnapshot, value: T) -> Self {
        let (held, mut all) = (Arc::new(Mutex::new(Some(value))), registry.lock());
        let id = all.next_id;
        all.next_id += 1;
        all.open.insert(id, (info.clone(), Arc::downgrade(&held) as Weak<dyn Revoke>));
        Self { held, id, info, registry: registry.clone(), context: context.clone() }
    }

    /// A lease of the same age on something that was taken from this one.
    pub fn sibling<U: Send + 'static>(&self, value: U) -> Lease<U> {
        Lease::new(&self.registry, &self.context, self.info.clone(), value)
    }

    /// Uses what is held.
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        self.context.check_open()?;
        self.held.lock().as_mut().map_or_else(|| Err(self.revoked()), work)
    }

    /// Takes what is held.
    pub fn take(&self) -> Result<T> {
        self.context.check_open()?;
        self.held.lock().take().ok_or_else(|| self.revoked())
    }

    fn revoked(&self) -> es2_types::Error {
        let limit = self.context.config.snapshot_age_limit;
        err!(Unavailable, "the snapshot was open past the age limit of {limit:?}; open a new one, or raise the limit")
    }
}

impl<T> Drop for Lease<T> {
    fn drop(&mut self) {
        self.registry.lock().open.remove(&self.id);
    }
}

impl Leases {
    fn revoke_before(&self, cutoff: Timestamp) {
        let old: Vec<_> = {
            let all = self.0.lock();
            all.open.iter().filter(|(_, it)| it.0.opened <= cutoff).map(|(&id, it)| (id, it.1.clone())).collect()
        };
        for (id, held) in old {
            if held.upgrade().is_none_or(|held| held.revoke()) {
                self.0.lock().open.remove(&id);
            }
        }
    }

    fn list(&self) -> Vec<OpenSnapshot> {
        self.0.lock().open.values().map(|(info, _)| info.clone()).collect()
    }

    pub fn end_all(&self, context: &Context) {
        self.revoke_before(Timestamp::END);
        self.write_listing(context, &[]);
    }

    /// Revokes the leases that are too old, and lists the rest for other processes.
    pub fn tend(&self, context: &Context) {
        let now = context.env.clock.now();
        self.revoke_before(now.minus(context.config.snapshot_age_limit));
        let mut open = self.list();
        open.retain(|snapshot| now.since(snapshot.opened) >= LISTED_AGE);
        self.write_listing(context, &open);
    }

    fn write_listing(&self, context: &Context, open: &[OpenSnapshot]) {
        let was_listed = std::mem::replace(&mut self.0.lock().is_listed, !open.is_empty());
        let Some(local) = context.env.local.as_ref().filter(|_| !context.read_only) else { return };
        if !open.is_empty() {
            let body = serde_json::to_vec(&(context.env.clock.now(), open)).unwrap_or_default();
            let _ = local.create(LISTING).and_then(|mut file| file.write_all(&seal("snapshots", &body)));
        } else if was_listed {
            let _ = local.remove(LISTING);
        }
    }
}

impl Store {
    /// Registers `value`, which pins a snapshot for a scan of `table` or for a transaction.
    pub fn lease<T: Send + 'static>(&self, table: Option<&str>, value: T) -> Lease<T> {
        let info = OpenSnapshot { table: table.map(Into::into), opened: self.clock().now() };
        Lease::new(&self.inner.leases.0, &self.inner.context, info, value)
    }

    /// The open snapshots of this process, and those of the writer that are over a second old; the oldest first.
    pub fn open_snapshots(&self) -> Vec<OpenSnapshot> {
        let context = &self.inner.context;
        let listed = || {
            let bytes = read_all(context.env.local.as_deref()?, LISTING).ok()?;
            let (written, open): (Timestamp, Vec<_>) =
                serde_json::from_slice(unseal("snapshots", &bytes, "").ok()?).ok()?;
            (context.env.clock.now().since(written) < STALE_AGE).then_some(open)
        };
        let mut open = self.inner.leases.list();
        open.extend(context.read_only.then(listed).flatten().unwrap_or_default());
        open.sort_by_key(|snapshot| snapshot.opened);
        open
    }
}
