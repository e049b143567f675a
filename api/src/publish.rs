//! Tables as Delta Lake tables, for other engines.

use es2_remote::Call;

use crate::import::owned;
use crate::{Db, Publication, Result};

impl Db {
    /// Writes a Delta Lake log beside the files of some tables and views, or of [`ALL`](crate::ALL), so that other
    /// engines read them in place. All show one epoch, which has every commit acknowledged before the call, so it may
    /// wait for that to close. A version stays readable until the next, and then for the
    /// [retention](crate::Options::publication_retention).
    pub async fn publish(&self, tables: impl IntoIterator<Item: AsRef<str>>) -> Result<Publication> {
        let tables = owned(tables);
        if let Some(client) = self.client() {
            return client.call(Call::Publish(tables)).await;
        }
        self.work(move |database| database.publish(&tables)).await
    }

    /// Removes the Delta logs of some tables, or of [`ALL`](crate::ALL). The files that only those needed go after the
    /// retention.
    pub async fn withdraw(&self, tables: impl IntoIterator<Item: AsRef<str>>) -> Result<()> {
        let tables = owned(tables);
        if let Some(client) = self.client() {
            return client.call(Call::Withdraw(tables)).await;
        }
        self.work(move |database| database.store.withdraw(&tables)).await
    }
}
