//! The work of a [`Db`](crate::Db) whose database is on a server, where that takes more than one call.

mod scan;
#[cfg(feature = "sql")]
mod session;
mod transfer;

use std::sync::Arc;

use es2_access::ScanRequest;
use es2_remote::{Call, Client, Handle, Pending, Reading, Which, Write, Written};
use es2_types::cause::Cause;
use es2_types::selector::{Found, Target};
pub(crate) use scan::RemoteScan;
#[cfg(feature = "sql")]
pub(crate) use session::RemoteSession;
pub(crate) use transfer::{export, follow, import, open_store};

use crate::{Key, Result, Row, Value};

pub(crate) fn write(client: &Client, transaction: Option<Handle>, table: Which, write: Write) -> Pending<Written> {
    client.call(Call::Write { transaction, table, write }).detached()
}

pub(crate) fn key_of(written: Written) -> Key {
    written.key.unwrap_or_else(|| Vec::<Value>::new().into())
}

pub(crate) async fn get<F: Found>(
    client: &Arc<Client>,
    transaction: Option<Handle>,
    table: Which,
    rows: Target,
    columns: Vec<String>,
) -> Result<F> {
    let call = Call::Get {
        transaction: transaction.clone(),
        table: table.clone(),
        rows: rows.clone(),
        columns: columns.clone(),
    };
    let condition = match (client.call::<Vec<Row>>(call).await, rows) {
        (Err(error), Target::Where(condition)) if es2_types::cause_of(&error) == Cause::TooLarge => condition,
        (found, _) => return found.map(F::from_rows),
    };
    let request = ScanRequest { columns, filter: Some(condition), ..ScanRequest::default() };
    let request = match table {
        Which::Named(table) => ScanRequest { table, ..request },
        Which::Known(id) => ScanRequest { id: Some(id), ..request },
    };
    let (scan, mut all) = (RemoteScan::open(client, Reading { request, as_of: None, transaction }).await?, Vec::new());
    while let Some(rows) = scan.next_rows().await? {
        all.append(&mut es2_access::rows(&scan.projection, &rows)?);
    }
    Ok(F::from_rows(all))
}
