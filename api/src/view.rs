use std::time::Duration;

use es2_catalog::Rights;
use es2_remote::{Call, Head};

use crate::{Db, Result, Table};

/// An aggregate view: a table with a row for each group of a query, which the engine keeps up with the query's tables.
#[derive(Clone, Debug)]
pub struct View {
    query: String,
    refresh: Option<Duration>,
}

impl View {
    /// A view that is current at every commit. Its query has COUNT, SUM, AVG, MIN and MAX over one table or over inner
    /// equi-joins, with any WHERE, GROUP BY and HAVING.
    pub fn new(query: impl Into<String>) -> Self {
        Self { query: query.into(), refresh: None }
    }

    /// Has commits only record their changes, which are applied at this interval, of a millisecond or more.
    #[must_use]
    pub fn refresh_every(self, interval: Duration) -> Self {
        Self { refresh: Some(interval), ..self }
    }
}

impl Db {
    /// Creates a view, and the indexes that its joins need, while its tables are in use. It is read as a table is, and
    /// its key is its groups.
    ///
    /// ```
    /// # async fn example(db: es2::Db) -> es2::Result<()> {
    /// let query = "SELECT status, count(*) AS orders, sum(total) AS total FROM orders GROUP BY status";
    /// db.create_view("by_status", es2::View::new(query)).await?;
    /// let open = db.get("by_status", "open", ["total"]).await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn create_view(&self, name: &str, View { query, refresh }: View) -> Result<Table> {
        let name = name.to_owned();
        let created = match self.client() {
            Some(client) => client.call::<Head>(Call::CreateView { name, query, refresh }).await?.into_def(),
            None => self.work(move |database| database.create_view(&Rights::default(), &name, &query, refresh)).await,
        };
        Ok(Table::new(self.clone(), created?))
    }

    /// Gives a view every commit that was acknowledged so far. One without an interval has them already.
    pub async fn refresh_view(&self, view: &str) -> Result<()> {
        if let Some(client) = self.client() {
            return client.call(Call::Refresh(view.into())).await;
        }
        let view = view.to_owned();
        self.work(move |database| database.refresh_view(&Rights::default(), &view)).await
    }

    /// Drops a view, and the indexes that were made for it unless another view needs them.
    pub async fn drop_view(&self, view: &str) -> Result<()> {
        if let Some(client) = self.client() {
            return client.call(Call::Drop { name: view.into(), is_view: true }).await;
        }
        let view = view.to_owned();
        self.work(move |database| database.drop_one(&Rights::default(), &view, true)).await
    }
}
