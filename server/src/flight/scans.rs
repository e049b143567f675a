//! Scans and bulk loads, which a client describes in JSON.

use arrow::datatypes::SchemaRef;
use es2_access::ScanRequest;
use es2_import::{ImportMode, Request};
use es2_remote::{Handle, Reading};
use es2_types::{Result, err};
use serde::Deserialize;
use serde_json::Value;

use super::{Incoming, unreadable};
use crate::auth::Caller;
use crate::monitor::Work;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Scan {
    table: String,
    #[serde(default)]
    columns: Vec<String>,
    r#where: Option<String>,
    limit: Option<u64>,
    as_of: Option<Value>,
    parts: Option<Value>,
    transaction: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Load {
    table: String,
    #[serde(default)]
    key: Vec<String>,
    mode: Option<Mode>,
    rows: Option<u64>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Mode {
    Append,
    Upsert,
    Replace,
}

/// The scan, and its parts: none for one, and no number for one to each partition.
fn read(json: Value) -> Result<(Reading, Option<Option<usize>>)> {
    let Scan { table, columns, r#where, limit, as_of, parts, transaction } =
        serde_json::from_value(json).map_err(unreadable)?;
    let as_of = as_of.map(|it| it.as_str().map_or_else(|| it.to_string().parse(), str::parse)).transpose()?;
    let parts = parts.map(|parts| match parts.as_u64() {
        None if parts != "partitions" => Err(err!(InvalidInput, "\"parts\" is a number, or \"partitions\"")),
        count => Ok(count.map(|count| count as usize)),
    });
    let request =
        ScanRequest { table, columns, filter: r#where.map(|it| it.parse()).transpose()?, limit, ..Default::default() };
    Ok((Reading { request, as_of, transaction: transaction.map(Handle) }, parts.transpose()?))
}

pub(super) async fn open(caller: &Caller, json: Value) -> Result<Vec<Handle>> {
    let open = move |caller: &Caller| {
        let (reading, parts) = read(json)?;
        let whole = caller.hold_scan(caller.scan(&reading)?, reading.transaction.as_ref())?;
        parts.map_or_else(|| Ok(vec![whole.clone()]), |parts| caller.split(&whole, parts))
    };
    caller.run(Work::Scan, open).await
}

pub(super) async fn open_whole(caller: &Caller, json: Value) -> Result<Handle> {
    let in_parts = || err!(InvalidInput, "a ticket is read whole; \"parts\" is for GetFlightInfo");
    json.get("parts").is_none().then_some(()).ok_or_else(in_parts)?;
    open(caller, json).await?.pop().ok_or_else(in_parts)
}

pub(super) async fn schema(caller: &Caller, json: Value) -> Result<SchemaRef> {
    caller.run(Work::Other, move |caller| Ok(caller.scan(&read(json)?.0)?.schema())).await
}

/// Imports the stream, and gives the report in JSON.
pub(super) async fn load(caller: &Caller, json: Value, incoming: Incoming) -> Result<Vec<u8>> {
    let Load { table, key, mode, rows } = serde_json::from_value(json).map_err(unreadable)?;
    let mode = match mode {
        None | Some(Mode::Append) => ImportMode::Append,
        Some(Mode::Upsert) => ImportMode::Upsert,
        Some(Mode::Replace) => ImportMode::Replace,
    };
    let report = incoming.import(caller, Request { table: Some(table), key, mode, ..Request::default() }, rows).await?;
    let rows: u64 = report.tables.iter().map(|table| table.rows).sum();
    Ok(serde_json::json!({ "rows": rows, "notices": report.notices }).to_string().into())
}
