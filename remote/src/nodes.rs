//! Which node of a cluster a call goes to: one with a handle to its holder, one with a key to the key's owner, and any
//! other to the client's home node.
//!
//! Any node takes any call, so what is known here may be out of date.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use es2_access::encode;
use es2_catalog::TableDef;
use es2_cluster::{CommitId, Routes, virtual_node_of_key};
use es2_types::cause::Cause;
use es2_types::selector::Target;
use es2_types::{Error, ErrorKind, Result, cause_of, with_commit_id};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use crate::address::Address;
use crate::convoy::{Convoy, SMALL_BYTES};
use crate::transport::Transport;
use crate::{Call, Membership, Which, Write, decode, encode};

/// Routes and definitions are asked for again when they are this old.
const FRESH: Duration = Duration::from_secs(1);
/// A node that could not be reached is passed over for this long.
const SHUNNED: Duration = Duration::from_secs(3);
/// A node that does not answer a ping within this is taken for gone.
const PATIENCE: Duration = Duration::from_secs(4);
const MOST_TABLES: usize = 1024;

struct Known {
    routes: Routes,
    /// When the cluster's time was that of the routes, and when they were last asked for.
    learned: Instant,
    asked: Instant,
    /// The address that the home node advertises.
    home: String,
    transports: HashMap<String, Arc<Convoy>>,
    failed: HashMap<String, Instant>,
    /// Each with when it was last asked for.
    tables: HashMap<Which, (Option<Arc<TableDef>>, Instant)>,
}

pub(crate) struct Nodes {
    cluster: u64,
    address: Address,
    known: Mutex<Known>,
}

/// The table of a call that needs no particular node and names a key.
fn table_of(call: &Call) -> Option<Which> {
    match call {
        Call::Get { transaction: None, table, .. } | Call::Write { transaction: None, table, .. } => {
            Some(table.clone())
        }
        Call::Apply(batch) => es2_access::first_table(batch).map(|name| Which::Named(name.into())),
        _ => None,
    }
}

/// Whether it takes little time, so that nothing is lost if it cannot be cancelled.
fn is_by_key(call: &Call) -> bool {
    match call {
        Call::Get { rows, .. } | Call::Write { write: Write::Update(rows, _) | Write::Delete(rows), .. } => {
            matches!(rows, Target::Key(_))
        }
        other => matches!(other, Call::Write { .. } | Call::Apply(_)),
    }
}

fn key_of(call: &Call, def: &TableDef) -> Option<es2_storage::KeyBytes> {
    match call {
        Call::Get { rows: Target::Key(key), .. }
        | Call::Write { write: Write::Update(Target::Key(key), _) | Write::Delete(Target::Key(key)), .. } => {
            encode::key(def, key.clone()).ok()
        }
        Call::Write { write: Write::Put(row) | Write::Insert(row), .. } => encode::key_in(def, row),
        Call::Apply(batch) => es2_access::first_key(batch, def),
        _ => None,
    }
}

impl Known {
    fn is_usable(&self, address: &str) -> bool {
        self.failed.get(address).is_none_or(|since| since.elapsed() > SHUNNED)
    }

    /// Moves home to a node that is in use, if there is one that has not failed.
    fn leave_home(&mut self) {
        let usable: Vec<_> = self.routes.addresses.iter().filter(|address| self.is_usable(address)).collect();
        fastrand::choice(usable).cloned().into_iter().for_each(|address| self.home = address);
    }
}

impl Nodes {
    /// It must be called within a runtime.
    pub fn new(address: Address, Membership { cluster, address: home, mut routes }: Membership) -> Result<Arc<Self>> {
        // The addresses of a cluster on loopback mean nothing on another machine.
        let is_local = |host: &str| {
            host.trim_matches(['[', ']']).parse().map_or(host == "localhost", |ip: std::net::IpAddr| ip.is_loopback())
        };
        let is_confined = is_local(home.rsplit_once(':').unwrap_or_default().0) && !is_local(&address.host);
        if is_confined {
            (routes.addresses, routes.primaries) = Default::default();
        }
        // The way that the user gave may be the only one to that node.
        let transports = [(home.clone(), Convoy::new(Transport::new(address.clone(), PATIENCE)?))].into();
        let (now, (failed, tables)) = (Instant::now(), Default::default());
        let known = Known { routes, learned: now, asked: now, home, transports, failed, tables };
        Ok(Arc::new(Self { cluster, address, known: known.into() }))
    }

    fn transport(&self, known: &mut Known, address: &str) -> Result<Arc<Convoy>> {
        if let Some(transport) = known.transports.get(address) {
            return Ok(transport.clone());
        }
        let (host, port) = address.rsplit_once(':').unwrap_or_default();
        let own = Address { host: host.into(), port: port.parse().unwrap_or(0), ..self.address.clone() };
        Ok(known
            .transports
            .entry(address.into())
            .insert_entry(Convoy::new(Transport::new(own, PATIENCE)?))
            .get()
            .clone())
    }

    /// The node for a call, and the way to it.
    fn choose(self: &Arc<Self>, call: &Call) -> Result<(String, Arc<Convoy>)> {
        let (known, table, now) = (&mut *self.known.lock(), table_of(call), Instant::now());
        let kept = table.as_ref().and_then(|table| known.tables.get(table));
        let (def, is_stale) = (kept.and_then(|it| it.0.clone()), kept.is_none_or(|it| now > it.1 + 10 * FRESH));
        let wanted = table.filter(|_| is_stale);
        if !known.routes.addresses.is_empty() && (wanted.is_some() || now > known.asked + FRESH) {
            (known.tables.len() >= MOST_TABLES).then(|| known.tables.clear());
            known.tables.extend(wanted.clone().map(|table| (table, (def.clone(), now))));
            known.asked = now;
            // Any node may be the one that is cut off, and knows nothing new.
            let source = fastrand::choice(&known.routes.addresses)
                .filter(|it| known.is_usable(it))
                .unwrap_or(&known.home)
                .clone();
            tokio::spawn(self.clone().learn(self.transport(known, &source)?.transport.clone(), wanted));
        }
        let count = known.routes.primaries.len();
        let at = def.filter(|_| count > 0).and_then(|def| Some(virtual_node_of_key(&def, &key_of(call, &def)?, count)));
        let owner = at.and_then(|at| known.routes.addresses.get(known.routes.primaries[at]?));
        let holder = call.handle().and_then(|handle| Some(handle.0.split_once('@')?.1));
        let address = holder
            .unwrap_or_else(|| owner.filter(|address| known.is_usable(address)).unwrap_or(&known.home))
            .to_owned();
        self.transport(known, &address).map(|transport| (address, transport))
    }

    async fn learn(self: Arc<Self>, source: Transport, table: Option<Which>) -> Result<()> {
        let call = Call::InCluster { cluster: self.cluster, id: None, call: Call::Routes(table.clone()).into() };
        let (routes, def): (Routes, Option<Arc<TableDef>>) =
            decode::<Result<_>>(&source.send(encode(&call), false).await?)??;
        let known = &mut *self.known.lock();
        known.tables.extend(table.map(|table| (table, (def, Instant::now()))));
        if routes.revision >= known.routes.revision && !routes.addresses.is_empty() {
            (known.routes, known.learned) = (routes, Instant::now());
            if !known.routes.addresses.contains(&known.home) {
                known.leave_home();
            }
        }
        Ok(())
    }

    /// Makes a call, and if it needs no particular node, on others too until one is reached.
    pub async fn send<T: DeserializeOwned>(
        self: Arc<Self>,
        call: Call,
        check: impl Fn(&[u8]) -> Result<()>,
    ) -> Result<T> {
        let (may_commit, may_move) = (call.may_commit(), call.handle().is_none());
        let (time, mut attempts) = {
            let known = self.known.lock();
            (known.routes.time.plus(known.learned.elapsed()), known.routes.addresses.len().min(4))
        };
        let id = (may_commit && call.takes_commit_id()).then(|| CommitId::new(time, fastrand::u64(..)));
        let wrapped = Call::InCluster { cluster: self.cluster, id, call: call.into() };
        let Call::InCluster { call, .. } = &wrapped else { return decode(&[]) };
        loop {
            let ((address, transport), bytes) = (self.choose(call)?, encode(&wrapped));
            check(&bytes)?;
            let answer = match is_by_key(call) && bytes.len() <= SMALL_BYTES {
                true => transport.send(bytes, may_commit).await,
                // Its future is large, and would be copied with every small call's.
                false => Box::pin(transport.transport.clone().send(bytes, may_commit)).await,
            };
            let error: Error = match answer.map(|bytes| decode::<Result<T>>(&bytes)) {
                // Another server has that address, or the node is stopping.
                Ok(Ok(Err(error)))
                    if matches!(cause_of(&error), Cause::Elsewhere | Cause::Shutdown) && !may_commit_in(call) =>
                {
                    error
                }
                Ok(answer) => return answer?,
                Err(error) if error.kind() == ErrorKind::Denied => return Err(error),
                Err(error) => error,
            };
            let mut known = self.known.lock();
            known.failed.insert(address.clone(), Instant::now());
            (known.home == address).then(|| known.leave_home());
            if attempts == 0 || !may_move || error.kind() == ErrorKind::OutcomeUnknown {
                return Err(id.into_iter().fold(error, with_commit_id));
            }
            attempts -= 1;
        }
    }
}

/// Whether a call may have made a part of its changes before a node stopped.
fn may_commit_in(call: &Call) -> bool {
    call.may_commit() && !matches!(call, Call::Write { .. } | Call::Apply(_))
}
