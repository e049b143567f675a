use std::sync::Arc;
use std::time::Duration;

use es2_catalog::{Alter, Privilege, Rights, TableDef};
use es2_cluster::Cluster;
use es2_storage::{Config, Environment, Mode, Publication, Removal, Snapshot, Store, TableChange, Workload};
use es2_txn::{Action, AsOf, Interactive, Isolation, Ltm, OneShot, Outcome, Planner, Step};
use es2_types::expr::{Predicate, parse_whole};
use es2_types::{Error, ErrorKind, Result, Schema, err, excerpt};
use es2_views::{Keeper, Request, Views};

use crate::Optimizer;

/// A delete by condition first tries this often without holding up other writers.
const OPTIMISTIC_ATTEMPTS: usize = 3;

/// One open database: its storage and its LTM. Dropping it closes it.
pub struct Database {
    /// Declared first, so that its last refreshes come before the LTM closes.
    pub views: Views,
    /// It finishes its commits before the store closes.
    pub ltm: Arc<Ltm>,
    /// Its storage.
    pub store: Arc<Store>,
    /// Is there if it is a node of a cluster.
    pub cluster: Option<Arc<Cluster>>,
    /// Plans its reads.
    pub optimizer: Arc<Optimizer>,
    planner: Planner,
}

impl Database {
    /// Opens a database.
    pub fn open(env: Environment, config: Config, mode: Mode) -> Result<Self> {
        Self::of(Arc::new(Store::open(env, config, &es2_index::Builder, mode)?), None)
    }

    /// The database of a cluster, through one of its nodes.
    pub fn on_node(cluster: Arc<Cluster>) -> Result<Self> {
        let database = Self::of(cluster.store().clone(), Some(cluster.clone()))?;
        let optimizer = database.optimizer.clone();
        cluster.offer(crate::optimizer::PLANNED_SCAN, Arc::new(move |assignment| optimizer.serve(assignment)));
        cluster.start_upkeep(Arc::downgrade(&database.ltm));
        Ok(database)
    }

    /// Its node, for what only a cluster can do.
    pub fn node(&self) -> Result<&Arc<Cluster>> {
        self.cluster.as_ref().ok_or_else(|| err!(InvalidInput, "the database is not a cluster"))
    }

    fn of(store: Arc<Store>, cluster: Option<Arc<Cluster>>) -> Result<Self> {
        let optimizer = Arc::<Optimizer>::default();
        let for_planner = optimizer.clone();
        let planner: Planner = Arc::new(move |view, spec| for_planner.open(view, spec));
        let keeper = Arc::new(Keeper::new(store.clone(), planner.clone()));
        let ltm = Arc::new(Ltm::start(store.clone(), keeper.clone(), cluster.clone().map(|it| it as _))?);
        Ok(Self { views: Views::start(ltm.clone(), keeper)?, ltm, store, cluster, optimizer, planner })
    }

    /// Begins a transaction on the latest snapshot.
    pub fn begin(&self, snapshot: Snapshot, isolation: Isolation) -> Interactive {
        Interactive::new(snapshot, isolation, self.planner.clone())
    }

    /// Closes it now, whoever else still holds it.
    pub fn close(&self) -> Result<()> {
        // First, so that nothing goes on waiting for the other nodes.
        let left = self.cluster.as_ref().map_or(Ok(()), |cluster| cluster.leave());
        self.views.close();
        self.ltm.close();
        self.store.close().and(left)
    }

    /// Creates an empty table.
    pub fn create_table(&self, rights: &Rights, name: &str, schema: &Schema) -> Result<Arc<TableDef>> {
        let def = self.store.define_as(rights, name, schema)?;
        let change = TableChange::new(def.clone(), true, Vec::new(), Removal::Nothing);
        self.store.apply(vec![change], &*self.ltm).map_err(|refusal| refusal.into_corruption(&def))?;
        Ok(def)
    }

    /// Creates a view of a query in SQL.
    pub fn create_view(
        &self,
        rights: &Rights,
        name: &str,
        query: &str,
        refresh: Option<Duration>,
    ) -> Result<Arc<TableDef>> {
        let query = parse_whole(query.trim_end().trim_end_matches(';'), "query", |parser| parser.parse_query())?;
        self.views.create(&Request { name, query: &query, columns: &[], refresh, rights }, &|| Ok(()))
    }

    /// Runs `work` on a table's definition, and again on the next one if that changes first.
    fn on_table<T>(
        &self,
        (rights, needed): (&Rights, Privilege),
        name: &str,
        work: impl Fn(&Arc<TableDef>) -> Result<T>,
    ) -> Result<T> {
        loop {
            let def = self.store.snapshot()?.table_named(name)?.def.clone();
            match rights.check(&def, needed).and_then(|()| work(&def)) {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                outcome => return outcome,
            }
        }
    }

    /// Changes a table's definition, unless that has changed since `def`.
    pub fn alter(&self, rights: &Rights, def: &TableDef, alter: &Alter) -> Result<()> {
        rights.check(def, Privilege::Admin)?;
        if rights.user().is_some() {
            let next = self.store.preview(def, alter)?;
            let family = |def: &TableDef| def.partitioner.as_ref().map(|partitioner| partitioner.family);
            if family(&next) != family(def) || next.schema.partitioning() != def.schema.partitioning() {
                self.store.snapshot()?.check_collocation(rights, &next)?;
            }
        }
        self.store.alter(def, alter, &*self.ltm)
    }

    /// Changes a table's definition.
    pub fn alter_table(&self, rights: &Rights, name: &str, alter: &Alter) -> Result<()> {
        self.on_table((rights, Privilege::Admin), name, |def| self.alter(rights, def, alter))
    }

    /// Drops an index, and gives the views that need it another.
    pub fn drop_index(&self, table: &str, index: &str) -> Result<()> {
        self.on_table((&Rights::default(), Privilege::Admin), table, |def| self.views.drop_index(def, index))
    }

    /// Deletes all a table's rows, and returns how many there were.
    pub fn truncate_table(&self, rights: &Rights, name: &str) -> Result<u64> {
        self.on_table((rights, Privilege::Write), name, |def| {
            self.store.recorder().into_iter().for_each(|recorder| Step::DeleteWhere(None).record(recorder, def));
            self.remove(def, Removal::All)
        })
    }

    /// Gives a view every commit that was acknowledged so far.
    pub fn refresh_view(&self, rights: &Rights, name: &str) -> Result<()> {
        self.on_table((rights, Privilege::Write), name, |def| self.views.refresh(def, &|| Ok(())))
    }

    /// Drops a view, or else a table.
    pub fn drop_one(&self, rights: &Rights, name: &str, is_view: bool) -> Result<()> {
        self.on_table((rights, Privilege::Admin), name, |def| self.drop_all(std::slice::from_ref(def), is_view))
    }

    /// Drops views, or else tables, as one.
    pub fn drop_all(&self, defs: &[Arc<TableDef>], are_views: bool) -> Result<()> {
        check_kind(defs, are_views).and_then(|()| self.views.drop_with_indexes(defs))
    }

    /// Drops tables together with their views.
    pub fn drop_with_views(&self, defs: &[Arc<TableDef>]) -> Result<()> {
        check_kind(defs, false)?;
        let snapshot = self.store.snapshot()?;
        let views = snapshot.views().filter(|(_, view)| defs.iter().any(|def| view.tables.contains(&def.id)));
        self.views.drop_with_indexes(&views.map(|(def, _)| def).chain(defs).cloned().collect::<Vec<_>>())
    }

    /// Reads and verifies every file, recomputes every view, and returns what is wrong.
    pub fn check(&self) -> Result<Vec<Error>> {
        let problems = self.store.check()?;
        if problems.is_empty() { self.views.check() } else { Ok(problems) }
    }

    /// Publishes the tables with these names, or else all, as Delta Lake tables.
    pub fn publish(&self, names: &[String]) -> Result<Publication> {
        self.store.publish(names, &|epoch| self.ltm.await_close(AsOf::Epoch(epoch)).map(drop))
    }

    /// What has been recorded, in a cluster by all its nodes.
    pub fn workload(&self) -> Result<Workload> {
        let record = self.cluster.as_ref().map_or_else(|| self.store.workload(), |cluster| cluster.workload(false))?;
        Ok(record.resolve(&self.store.snapshot()?))
    }

    /// Begins that record anew.
    pub fn forget_workload(&self) -> Result<()> {
        self.cluster.as_ref().map_or_else(|| self.store.forget_workload(), |cluster| cluster.workload(true).map(drop))
    }

    fn remove(&self, def: &Arc<TableDef>, removal: Removal) -> Result<u64> {
        let change = TableChange::new(def.clone(), false, Vec::new(), removal);
        Ok(self.store.apply(vec![change], &*self.ltm).map_err(|refusal| refusal.into_corruption(def))?.iter().sum())
    }

    /// Runs a one-shot, and waits for it.
    pub fn commit(&self, mut commit: OneShot) -> Result<Outcome> {
        commit.record(self.store.recorder());
        self.ltm.commit(commit)
    }

    /// Deletes the rows that meet a condition, however many, as one transaction. It fails with a conflict only if
    /// the table has been altered since `def`.
    pub fn delete_where(&self, def: &Arc<TableDef>, predicate: Predicate) -> Result<u64> {
        self.store
            .recorder()
            .into_iter()
            .for_each(|recorder| Step::DeleteWhere(Some(&predicate)).record(recorder, def));
        self.delete_described(def, predicate)
    }

    /// The same, for a caller that enters its statement in the workload record itself.
    pub fn delete_described(&self, def: &Arc<TableDef>, predicate: Predicate) -> Result<u64> {
        self.store.check_writable().and_then(|()| def.check_writable())?;
        // In a write cache, a key takes some thirty times its own size.
        let most_bytes = self.store.config().write_cache_bytes / 256;
        for _ in 0..OPTIMISTIC_ATTEMPTS {
            let mut transaction = self.begin(self.store.snapshot()?, Isolation::Serializable).described();
            transaction.snapshot().check_version(def)?;
            let Some(keys) = transaction.keys_where(def, predicate.clone(), most_bytes)? else { break };
            let deleted = transaction.write(def, keys, &Action::Delete)?;
            match self.commit(transaction.into_one_shot()?) {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                outcome => return outcome.map(|_| deleted),
            }
        }
        self.remove(def, Removal::Where(predicate))
    }
}

fn check_kind(defs: &[Arc<TableDef>], are_views: bool) -> Result<()> {
    let Some(def) = defs.iter().find(|def| def.view.is_some() != are_views) else { return Ok(()) };
    let (kind, statement) = if are_views { ("table", "TABLE") } else { ("view", "MATERIALIZED VIEW") };
    Err(err!(InvalidInput, "{} is a {kind}; drop it as one, with DROP {statement}", excerpt(&def.name)))
}
