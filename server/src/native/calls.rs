//! The Rust client's calls.

use arrow::array::RecordBatch;
use es2_access::Database;
use es2_catalog::{Privilege, Rights};
use es2_cluster::{CommitId, under_commit_id};
use es2_import::FileLabel;
use es2_remote::{Answered, Call, Handle, Head, Membership, Opened, Packed, Said, Welcome, Which, encode};
use es2_types::selector::Target;
use es2_types::{Result, Value, err};
use serde::Serialize;

use super::transfer::Follower;
use super::{Rows, Upload};
use crate::auth::Caller;
use crate::handles::InUse;
use crate::monitor::Work;
use crate::node::{OnDrop, blocking};
use crate::statements::Sql;

fn reply<T: Serialize>(outcome: Result<T>) -> Result<Vec<u8>> {
    outcome.map(|value| encode(&Ok::<_, ()>(value)))
}

impl Caller {
    async fn reply<T: Serialize>(
        &self,
        kind: Work,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<Vec<u8>> {
        self.run(kind, move |caller| reply(work(caller))).await
    }

    async fn manage<T: Serialize>(
        &self,
        work: impl FnOnce(&Database, &Rights) -> Result<T> + Send + 'static,
    ) -> Result<Vec<u8>> {
        self.reply(Work::Other, move |it| work(&it.node.database, &it.rights()?)).await
    }

    async fn administer<T: Serialize>(
        &self,
        verb: &'static str,
        work: impl FnOnce(&Database) -> Result<T> + Send + 'static,
    ) -> Result<Vec<u8>> {
        self.manage(move |database, rights| rights.check_admin(verb).and_then(|()| work(database))).await
    }

    /// The same as [`Self::answer`], if a node of a cluster can give that without holding up a thread.
    pub async fn try_answer(&self, call: &Call, id: Option<CommitId>) -> Option<Result<Vec<u8>>> {
        match call {
            Call::Get { transaction: None, table, rows: Target::Key(key), columns } => {
                self.try_get(table, key, columns).await.map(reply)
            }
            Call::Write { transaction: None, table, write } => self.try_write(table, write, id).await.map(reply),
            Call::Apply(batch) => self.try_apply(batch, id).await.map(reply),
            _ => None,
        }
    }

    /// The answer, encoded.
    pub async fn answer(&self, call: Call, mut id: Option<CommitId>) -> Result<Vec<u8>> {
        let database = &self.node.database;
        match call {
            Call::Hello => {
                let node = database.cluster.as_ref();
                let node = node.map(|it| Membership {
                    cluster: it.identity(),
                    address: it.address().into(),
                    routes: it.routes(),
                });
                reply(Ok(Welcome { message_bytes: self.node.message_bytes(), node }))
            }
            Call::InCluster { .. } => Err(err!(Unavailable as Elsewhere, "the server is not of the client's cluster")),
            Call::Routes(table) => {
                let def = table.and_then(|it| self.table(&self.catalog().ok()?, &it, Privilege::Read).ok());
                reply(Ok((database.node()?.routes(), def.map(|table| table.def.clone()))))
            }
            Call::ClusterStatus => {
                self.manage(|it, rights| it.node()?.status(|def| rights.check(def, Privilege::Read).is_ok())).await
            }
            Call::Drain(node) => self.administer("drain a node", move |it| it.node()?.drain(node)).await,
            Call::Pin(pins) => self.administer("pin virtual nodes", move |it| it.node()?.pin(&pins)).await,
            Call::Workload => self.administer("read the workload", Database::workload).await,
            Call::ForgetWorkload => self.administer("forget the workload", Database::forget_workload).await,
            Call::HasCommitted(id) => self.manage(move |it, _| it.node()?.has_committed(id)).await,
            Call::Table(table) => reply(Ok(Head::of(&self.table(&self.catalog()?, &table, Privilege::Read)?.def))),
            Call::Get { transaction, table, rows, columns } => {
                self.reply(Work::Get, move |it| it.get(transaction.as_ref(), &table, rows, &columns)).await
            }
            Call::Write { transaction, table, write } => {
                self.reply(Work::Write, move |it| {
                    under_commit_id(&mut id, || it.write(transaction.as_ref(), &table, &write))
                })
                .await
            }
            Call::Apply(batch) => {
                self.reply(Work::Commit, move |it| under_commit_id(&mut id, || it.apply(&batch))).await
            }
            Call::Begin(isolation) => reply(self.begin(isolation).await),
            Call::Commit(transaction) => {
                self.reply(Work::Commit, move |it| under_commit_id(&mut id, || it.commit(&transaction))).await
            }
            Call::Release(handle) => {
                let released = self.release(&handle);
                blocking(move || {
                    drop(released);
                    reply(Ok(()))
                })
                .await
            }
            Call::Scan(reading) => {
                let open = move |it: &Self| {
                    let scan = it.scan(&reading)?;
                    let (table, empty) =
                        (Head::of(scan.projection().table()), Packed::of(&RecordBatch::new_empty(scan.schema()))?);
                    Ok(Opened { scan: it.hold_scan(scan, reading.transaction.as_ref())?, table, empty })
                };
                self.reply(Work::Scan, open).await
            }
            Call::Count(reading) => self.reply(Work::Scan, move |it| it.scan(&reading)?.count()).await,
            Call::Explain(reading) => self.reply(Work::Scan, move |it| it.scan(&reading)?.explain()).await,
            Call::Next(rows) => {
                let packed = self.next(&rows, |batch| reply(Packed::of(&batch).map(Some))).await?;
                packed.map_or_else(|| reply(Ok(None::<Packed>)), Ok)
            }
            Call::Split(scan, parts) => self.reply(Work::Other, move |it| it.split(&scan, parts)).await,
            Call::CreateTable(name, schema) => {
                self.manage(move |database, rights| Ok(Head::of(&*database.create_table(rights, &name, &schema)?)))
                    .await
            }
            Call::CreateView { name, query, refresh } => {
                self.manage(move |database, rights| {
                    Ok(Head::of(&*database.create_view(rights, &name, &query, refresh)?))
                })
                .await
            }
            Call::Alter(name, alter) => self.manage(move |it, rights| it.alter_table(rights, &name, &alter)).await,
            Call::Truncate(name) => self.manage(move |it, rights| it.truncate_table(rights, &name)).await,
            Call::Refresh(name) => self.manage(move |it, rights| it.refresh_view(rights, &name)).await,
            Call::Drop { name, is_view } => self.manage(move |it, rights| it.drop_one(rights, &name, is_view)).await,
            Call::Describe(name) => self.manage(move |it, rights| it.describe(rights, name.as_deref())).await,
            Call::Compact => self.administer("compact", |it| it.store.compact()).await,
            Call::Checkpoint => self.administer("checkpoint", |it| it.store.checkpoint()).await,
            Call::DiscardHistory => self.administer("discard history", |it| it.store.discard_history()).await,
            Call::Publish(tables) => self.administer("publish", move |it| it.publish(&tables)).await,
            Call::Withdraw(tables) => self.administer("withdraw", move |it| it.store.withdraw(&tables)).await,
            Call::Check => self.administer("check the database", Database::check).await,
            Call::Adjust(adjustment) => self.administer("change settings", move |it| adjustment.apply(&it.store)).await,
            Call::Session { is_read_only } => reply(self.hold(Sql::new(self.clone(), is_read_only), None)),
            Call::Sql { session, text, parameters } => {
                let sql = self.using::<Sql>(&session)?;
                if let Some(id) = id {
                    sql.session().await.give_commit_id(id);
                }
                let outcome =
                    self.say(&sql, &text, parameters).await.inspect_err(|error| self.node.metrics.fail(error));
                if outcome.is_err() {
                    sql.fail().await;
                }
                reply(Ok(Said { outcome, in_transaction: sql.session().await.in_transaction() }))
            }
            Call::Cancel(session) => reply(self.using::<Sql>(&session).map(|sql| sql.canceller.cancel())),
            Call::Outline { transaction, table, columns } => {
                self.reply(Work::Other, move |it| it.outline(&transaction, table, &columns)).await
            }
            Call::Upload => self.reply(Work::Other, |it| it.hold(it.upload()?, None)).await,
            Call::Append { upload, file, is_sidecar, bytes } => {
                let upload = self.using::<Upload>(&upload)?;
                let path = if is_sidecar { FileLabel::sidecar_path(&upload.path(file)) } else { upload.path(file) };
                blocking(move || reply(upload.append(&path, &bytes))).await
            }
            Call::Import(loading) => reply(self.import(*loading).await),
            Call::Rejects { upload, offset } => {
                self.reply(Work::Other, move |it| it.using::<Upload>(&upload)?.rejects(offset)).await
            }
            Call::Follow(loading) => self.reply(Work::Other, move |it| it.follow(*loading)).await,
            Call::NextEvent(handle) => {
                let (follower, own) = (self.using::<Follower>(&handle)?, self.using::<Follower>(&handle)?);
                // The first event comes only after the copy, which must stop if the client goes.
                let cancel = OnDrop(|| own.cancel());
                let event = blocking(move || reply(follower.next_event())).await;
                std::mem::forget(cancel);
                event
            }
            Call::Files => {
                let open = |it: &Self| {
                    let store = &it.node.database.store;
                    let files = it.rights()?.check_admin("back up").map(|()| store.own_files())?;
                    store.is_node().then(|| store.checkpoint()).transpose()?;
                    let sharing = files.sharing();
                    Ok((it.hold(files, None)?, sharing))
                };
                self.reply(Work::Other, open).await
            }
            Call::File { files, place, path, call } => {
                self.run(Work::Other, move |it| it.file(&files, place, &path, call)).await
            }
        }
    }

    fn outline(&self, transaction: &Handle, table: String, columns: &[String]) -> Result<es2_import::export::Outline> {
        let snapshot = self.within(Some(transaction), |open| Ok(open.map(|open| open.snapshot().clone())))?;
        let snapshot = snapshot.ok_or_else(|| err!(InvalidInput, "an export needs a snapshot"))?;
        let table = self.table(&snapshot, &Which::Named(table), Privilege::Read)?;
        es2_import::export::outline(&self.node.database, &snapshot, &table, columns)
    }

    async fn say(&self, sql: &InUse<Sql>, text: &str, parameters: Vec<Value>) -> Result<Answered> {
        let (prepared, in_transaction) = (sql.prepare(text).await?, sql.session().await.in_transaction());
        (!in_transaction).then(|| self.check_not_draining()).transpose()?;
        let _running = sql.start(&prepared).await;
        let mut answer = sql.execute(&prepared, parameters).await?;
        let columns = answer.shape().map(|it| it.names.iter().map(ToString::to_string).zip(it.types.clone()).collect());
        let first = answer.next_batch().await?.as_ref().map(Packed::of).transpose()?;
        let (changed, notices) = (answer.changed, std::mem::take(&mut answer.notices));
        let has_more = first.is_some() && answer.rows_left() != Some(0);
        let rest =
            has_more.then(|| self.hold(Rows::of_answer(answer), in_transaction.then_some(&sql.usage))).transpose()?;
        Ok(Answered { changed, notices, columns, first, rest })
    }
}
