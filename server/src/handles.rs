//! What the server holds for gRPC clients from one call to the next. Each has a secret name, and serves only its user.

use std::any::Any;
use std::collections::HashMap;
use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use es2_catalog::UserId;
use es2_remote::Handle;
use es2_types::{Result, err};
use parking_lot::Mutex;

use crate::auth::Caller;
use crate::node::stopping;

/// For each connection.
const MOST_HANDLES: usize = 16_384;

pub(crate) trait Resource: Any + Send + Sync {
    /// Whether it holds what an idle client must give up, and what a server that stops waits for.
    fn is_pinning(&self) -> bool {
        true
    }

    /// What it leaves to be dropped once it is idle, if it is itself to stay.
    fn stand_down(&self) -> Option<Box<dyn Send>> {
        None
    }
}

/// When something was last used, and by how many calls it is now. What belongs together shares one.
#[derive(Clone)]
pub(crate) struct Usage(Arc<Mutex<(Instant, usize)>>);

impl Usage {
    fn note(&self, calls: isize) {
        let mut usage = self.0.lock();
        *usage = (Instant::now(), usage.1.saturating_add_signed(calls));
    }
}

struct Entry {
    resource: Arc<dyn Resource>,
    user: Option<UserId>,
    connection: u64,
    usage: Usage,
}

/// A resource that is not idle while this lives.
pub(crate) struct InUse<T> {
    resource: Arc<T>,
    pub usage: Usage,
}

impl<T> Deref for InUse<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.resource
    }
}

impl<T> Drop for InUse<T> {
    fn drop(&mut self) {
        self.usage.note(-1);
    }
}

#[derive(Default)]
struct Table {
    entries: HashMap<Handle, Entry>,
    /// The connections that are open, each with its number of entries.
    counts: HashMap<u64, usize>,
    last_connection: u64,
}

impl Table {
    fn remove(&mut self, handle: &Handle) -> Option<Entry> {
        let entry = self.entries.remove(handle)?;
        self.counts.entry(entry.connection).and_modify(|count| *count -= 1);
        Some(entry)
    }
}

#[derive(Default)]
pub(crate) struct Handles(Mutex<Table>);

impl Handles {
    /// Gives a new connection its number.
    pub fn connect(&self) -> u64 {
        let table = &mut *self.0.lock();
        table.last_connection += 1;
        table.counts.insert(table.last_connection, 0);
        table.last_connection
    }

    /// Takes out what a connection had.
    pub fn disconnect(&self, connection: u64) -> impl Send + use<> {
        let mut table = self.0.lock();
        let has_any = table.counts.remove(&connection).is_some_and(|count| count > 0);
        has_any.then(|| table.entries.extract_if(|_, entry| entry.connection == connection).collect::<Vec<_>>())
    }

    pub fn is_pinning(&self, connection: u64) -> bool {
        self.0.lock().entries.values().any(|entry| entry.connection == connection && entry.resource.is_pinning())
    }

    pub fn take_idle(&self, timeout: Duration) -> Vec<Box<dyn Send>> {
        let mut table = self.0.lock();
        let is_idle = |entry: &Entry| {
            let (last, calls) = *entry.usage.0.lock();
            calls == 0 && last.elapsed() > timeout && entry.resource.is_pinning()
        };
        let idle = table.entries.iter().filter(|(_, entry)| is_idle(entry));
        let idle: Vec<_> = idle.map(|(handle, entry)| (handle.clone(), entry.resource.stand_down())).collect();
        idle.into_iter().map(|(handle, left)| left.unwrap_or_else(|| Box::new(table.remove(&handle)))).collect()
    }

    pub fn clear(&self) {
        let table = std::mem::take(&mut *self.0.lock());
        drop(table);
    }
}

impl Caller {
    /// Keeps a resource, which is in use whenever those that have `beside` are.
    pub fn hold(&self, resource: impl Resource, beside: Option<&Usage>) -> Result<Handle> {
        let usage = beside.cloned().unwrap_or_else(|| Usage(Arc::new(Mutex::new((Instant::now(), 0)))));
        self.insert(Entry { resource: Arc::new(resource), user: self.user, connection: self.connection, usage })
    }

    fn insert(&self, entry: Entry) -> Result<Handle> {
        let place = self.node.database.cluster.as_ref().map(|node| format!("@{}", node.address())).unwrap_or_default();
        let (handle, mut table) =
            (Handle(hex::encode(es2_sql::passwords::secret::<16>()?) + &place), self.node.handles.0.lock());
        match table.counts.get_mut(&self.connection).ok_or_else(stopping)? {
            MOST_HANDLES.. => {
                return Err(err!(
                    Unavailable,
                    "a connection may have {MOST_HANDLES} scans, statements and transactions open"
                ));
            }
            count => *count += 1,
        }
        table.entries.insert(handle.clone(), entry);
        Ok(handle)
    }

    pub fn using<T: Resource>(&self, handle: &Handle) -> Result<InUse<T>> {
        let table = self.node.handles.0.lock();
        let entry = table.entries.get(handle).filter(|entry| entry.user == self.user).ok_or_else(|| self.ended())?;
        let resource = (entry.resource.clone() as Arc<dyn Any + Send + Sync>).downcast().map_err(|_| self.ended())?;
        entry.usage.note(1);
        Ok(InUse { resource, usage: entry.usage.clone() })
    }

    fn take(&self, handle: &Handle) -> Option<Entry> {
        let mut table = self.node.handles.0.lock();
        table.entries.get(handle).is_some_and(|entry| entry.user == self.user).then(|| table.remove(handle))?
    }

    /// Gives a resource another name, so that no other call can use it.
    pub fn claim(&self, handle: &Handle) -> Result<Handle> {
        self.insert(Entry { connection: self.connection, ..self.take(handle).ok_or_else(|| self.ended())? })
    }

    /// Takes a resource out, if it is there.
    pub fn release(&self, handle: &Handle) -> impl Send + use<> {
        self.take(handle)
    }

    fn ended(&self) -> es2_types::Error {
        let timeout = humantime::format_duration(self.node.config.limits.idle_timeout);
        err!(
            Unavailable,
            "that transaction, scan or session has ended: it was finished, lost its connection, or was idle for {timeout}"
        )
    }
}
