//! The record of what a database is asked to do.

use es2_remote::Call;

use crate::{Db, Result, Workload};

impl Db {
    /// What has been recorded since it was last forgotten, in a cluster by all the nodes that are up. Another process
    /// that has the folder open adds to it once a minute, and as it closes.
    pub async fn workload(&self) -> Result<Workload> {
        if let Some(client) = self.client() {
            return client.call(Call::Workload).await;
        }
        self.work(|database| database.workload()).await
    }

    /// Begins the record anew.
    pub async fn forget_workload(&self) -> Result<()> {
        if let Some(client) = self.client() {
            return client.call(Call::ForgetWorkload).await;
        }
        self.work(|database| database.store.check_writable().and_then(|()| database.forget_workload())).await
    }
}
