//! A scan on a server, which gives a batch for each call.

use std::sync::{Arc, OnceLock};

use arrow::datatypes::SchemaRef;
use es2_access::Projection;
use es2_remote::{Call, Client, Handle, Held, Opened, Packed, Reading};
use es2_storage::Rows;

use crate::{Error, Result};

pub(crate) struct RemoteScan {
    pub held: Held,
    pub projection: Projection,
    pub schema: SchemaRef,
    /// A batch may have been lost with an answer, so the error is given again.
    failure: OnceLock<Error>,
}

impl RemoteScan {
    pub async fn open(client: &Arc<Client>, reading: Reading) -> Result<Self> {
        let columns = reading.request.columns.clone();
        let Opened { scan, table, empty } = client.call(Call::Scan(reading)).await?;
        let (held, schema) = (client.hold(scan), empty.batch()?.schema());
        Ok(Self { held, projection: Projection::new(&table.into_def()?, columns)?, schema, failure: OnceLock::new() })
    }

    fn check(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    pub async fn next_rows(&self) -> Result<Option<Rows>> {
        self.check()?;
        let packed: Result<Option<Packed>> = self.held.client.call(Call::Next(self.held.handle())).await;
        let batch = packed.and_then(|packed| packed.as_ref().map(Packed::batch).transpose());
        let batch = batch.inspect_err(|error| _ = self.failure.set(error.clone()))?;
        Ok(batch.map(|batch| (batch.num_rows(), batch.columns().to_vec())))
    }

    /// By partition, without a number of parts.
    pub async fn split(&self, parts: Option<usize>) -> Result<Vec<Self>> {
        self.check()?;
        let handles: Vec<Handle> = self.held.client.call(Call::Split(self.held.handle(), parts)).await?;
        let part = |handle| {
            let (projection, schema) = (self.projection.clone(), self.schema.clone());
            Self { held: self.held.client.hold(handle), projection, schema, failure: OnceLock::new() }
        };
        Ok(handles.into_iter().map(part).collect())
    }
}
