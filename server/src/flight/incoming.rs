//! The batches that a client puts. None counts unless their stream is ended in the proper way.

use std::time::Duration;

use arrow::array::ArrayRef;
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::DataType;
use arrow::ipc::reader::StreamReader;
use arrow_flight::{FlightData, FlightDescriptor};
use es2_catalog::Privilege;
use es2_import::{ImportReport, Request};
use es2_types::column::{ColumnView, arrow_type, logical_type};
use es2_types::{Result, Type, Value, err};
use tonic::Streaming;

use crate::auth::Caller;
use crate::node::blocking;

const END_OF_STREAM: [u8; 8] = [0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0];
/// A compressed message may unpack to this many times the limit of a message.
const MOST_EXPANSION: usize = 16;
/// Values in all the rows of a statement's parameters.
const MOST_PARAMETERS: usize = 1 << 22;

pub(super) struct Incoming {
    stream: Streaming<FlightData>,
    first: Option<FlightData>,
    patience: Duration,
    most_bytes: usize,
}

/// A message as it is in an Arrow stream. Arrow would take the memory that its sizes ask for, so those are checked.
fn framed(data: &FlightData, most_bytes: usize) -> Result<Vec<u8>> {
    let (header, body, unsound) =
        (&data.data_header, &data.data_body, || err!(InvalidInput, "a message is not sound Arrow IPC"));
    let message = arrow::ipc::root_as_message(header).map_err(|_| unsound())?;
    let body_bytes = usize::try_from(message.bodyLength())
        .ok()
        .filter(|&it| it <= body.len().next_multiple_of(64))
        .ok_or_else(unsound)?;
    let batch = message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data());
    let buffers = batch.filter(|it| it.compression().is_some()).and_then(|it| it.buffers()).into_iter().flatten();
    let unpacked = buffers.filter(|it| it.length() > 0).map(|buffer| {
        let prefix = body.get(usize::try_from(buffer.offset()).ok()?..)?.first_chunk()?;
        Some(i64::from_le_bytes(*prefix).max(0) as u128)
    });
    let rows = batch.and_then(|it| it.nodes()).into_iter().flatten().map(|node| node.length().unsigned_abs().into());
    if rows
        .chain([unpacked.sum::<Option<u128>>().ok_or_else(unsound)?])
        .any(|size| size > (MOST_EXPANSION * most_bytes) as u128)
    {
        return Err(err!(InvalidInput as TooLarge, "a batch unpacks to too much; send smaller ones"));
    }
    let header_bytes = header.len().next_multiple_of(8);
    let mut framed = [&END_OF_STREAM[..4], &(header_bytes as u32).to_le_bytes(), header].concat();
    framed.resize(8 + header_bytes, 0);
    framed.extend_from_slice(body);
    framed.resize(8 + header_bytes + body_bytes, 0);
    Ok(framed)
}

fn values(array: &ArrayRef) -> Result<Vec<Value>> {
    let ty = match array.data_type() {
        DataType::Null => return Ok(vec![Value::Null; array.len()]),
        DataType::UInt64 => Type::Decimal { precision: 20, scale: 0 },
        other if other.is_integer() => Type::BigInt,
        DataType::Timestamp(_, zone) => {
            if zone.is_some() {
                Type::TimestampTz
            } else {
                Type::Timestamp
            }
        }
        other if other.is_nested() => return Err(err!(InvalidInput as Unsupported, "a parameter cannot be a {other}")),
        DataType::Date64 => Type::Date,
        DataType::LargeBinary | DataType::BinaryView | DataType::FixedSizeBinary(_) => Type::Binary,
        other => logical_type(other).unwrap_or(Type::Text),
    };
    let array = cast_with_options(array, &arrow_type(ty), &CastOptions { safe: false, ..CastOptions::default() })?;
    let view = ColumnView::new(&array)?;
    Ok((0..array.len()).map(|row| view.cell(row).to_value(ty)).collect())
}

fn value_bytes(value: &Value) -> usize {
    match value {
        Value::Text(text) => text.len(),
        Value::Binary(bytes) => bytes.len(),
        _ => 0,
    }
}

impl Incoming {
    pub async fn open(caller: &Caller, stream: Streaming<FlightData>) -> Result<(FlightDescriptor, Self)> {
        let (patience, most_bytes) = (caller.node.config.limits.idle_timeout, caller.node.message_bytes());
        let mut incoming = Self { stream, first: None, patience, most_bytes };
        incoming.first = incoming.receive().await?;
        let descriptor = incoming.first.as_mut().and_then(|first| first.flight_descriptor.take());
        Ok((descriptor.ok_or_else(|| err!(InvalidInput, "the stream is empty, or lacks a descriptor"))?, incoming))
    }

    async fn receive(&mut self) -> Result<Option<FlightData>> {
        let next = tokio::time::timeout(self.patience, self.stream.message()).await;
        let next = next.map_err(|_| {
            err!(Unavailable as Stalled, "the stream was idle for too long, and nothing of it is stored")
        })?;
        next.map_err(|status| match status.code() {
            tonic::Code::OutOfRange => {
                err!(
                    InvalidInput as TooLarge,
                    "a message may take {} bytes at most; send smaller batches",
                    self.most_bytes
                )
            }
            _ => err!(Unavailable, "the stream broke off, and nothing of it is stored: {}", status.message()),
        })
    }

    /// The next message with a schema or with rows.
    async fn next(&mut self) -> Result<Option<FlightData>> {
        while let Some(data) = if self.first.is_some() { self.first.take() } else { self.receive().await? } {
            if !data.data_header.is_empty() {
                return Ok(Some(data));
            }
        }
        // A stream that its client has cancelled seems to end. The connection learns better while this yields, and drops it.
        tokio::task::yield_now().await;
        Ok(None)
    }

    /// Imports it, unless it has another number of rows than `wanted`.
    pub async fn import(mut self, caller: &Caller, request: Request, wanted: Option<u64>) -> Result<ImportReport> {
        // It is checked again at the import, and here only so that nothing is uploaded in vain.
        let (snapshot, rights) = (caller.catalog()?, caller.rights()?);
        let existing = request.table.iter().filter_map(|name| snapshot.table_named(name).ok());
        existing.into_iter().try_for_each(|table| rights.check(&table.def, Privilege::Write))?;
        drop(snapshot);
        let (owner, most_bytes) = (caller.clone(), self.most_bytes);
        let mut upload = blocking(move || owner.upload()).await?;
        let mut rows = 0_u64;
        loop {
            let data = self.next().await?;
            let is_last = data.is_none();
            let header = data
                .as_ref()
                .and_then(|it| arrow::ipc::root_as_message(&it.data_header).ok()?.header_as_record_batch());
            rows = rows.saturating_add(header.map_or(0, |batch| batch.length().unsigned_abs()));
            if let Some(wanted) = wanted.filter(|&wanted| is_last && wanted != rows) {
                return Err(err!(
                    InvalidInput,
                    "the stream has {rows} rows and not {wanted}, so nothing of it is stored"
                ));
            }
            upload = blocking(move || {
                let bytes = data.map_or(Ok(END_OF_STREAM.into()), |data| framed(&data, most_bytes))?;
                upload.append(&upload.path(0), &bytes).map(|()| upload)
            })
            .await?;
            if is_last {
                return caller.import_arrow(upload, request).await;
            }
        }
    }

    /// Its rows, as the parameters of a statement.
    pub async fn parameters(mut self) -> Result<Vec<Vec<Value>>> {
        let (mut bytes, too_many) =
            (Vec::new(), || err!(InvalidInput as TooLarge, "there are too many parameters; use a bulk load"));
        while let Some(data) = self.next().await? {
            bytes.append(&mut framed(&data, self.most_bytes / MOST_EXPANSION)?);
            (bytes.len() <= self.most_bytes).then_some(()).ok_or_else(too_many)?;
        }
        let most_bytes = self.most_bytes;
        blocking(move || {
            let (mut rows, mut size_bytes) = (Vec::new(), 0);
            let reader = (!bytes.is_empty()).then(|| StreamReader::try_new(&bytes[..], None)).transpose()?;
            for batch in reader.into_iter().flatten() {
                let batch = batch?;
                let count = rows.len().saturating_add(batch.num_rows()).saturating_mul(batch.num_columns().max(1));
                (count <= MOST_PARAMETERS).then_some(()).ok_or_else(too_many)?;
                // Each row of a dictionary or of views may unpack to as much as the whole batch has.
                let step = (most_bytes / batch.get_array_memory_size().max(1)).max(1);
                for start in (0..batch.num_rows()).step_by(step) {
                    let part = batch.slice(start, step.min(batch.num_rows() - start));
                    let columns = part.columns().iter().map(values).collect::<Result<Vec<_>>>()?;
                    size_bytes += columns.iter().flatten().map(value_bytes).sum::<usize>();
                    (size_bytes <= most_bytes).then_some(()).ok_or_else(too_many)?;
                    rows.extend((0..part.num_rows()).map(|row| columns.iter().map(|it| it[row].clone()).collect()));
                }
            }
            Ok(rows)
        })
        .await
    }
}
