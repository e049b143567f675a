//! Imports, exports and backups. Only the client opens the files that they name.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use arrow::array::RecordBatch;
use es2_access::block_on;
use es2_import::export::{Destination, ExportRequest, Reader};
use es2_import::{Input, Outgoing, Rejects, Request, Sources};
use es2_remote::{ByteBuf, Call, Client, Held, Loading, Reading};
use es2_storage::{Config, Mode, Store};
use es2_types::err;

use super::RemoteScan;
use crate::runner::Runner;
use crate::{ExportReport, FollowEvent, ImportReport, Isolation, Result};

const PIECE_BYTES: usize = 4 << 20;

/// An import whose files are on the server.
struct Uploaded {
    loading: Box<Loading>,
    held: Held,
    notices: Vec<String>,
    rejects: Option<Rejects>,
}

fn upload(client: &Arc<Client>, inputs: Vec<Input>, request: Request) -> Result<Uploaded> {
    if client.is_read_only && !request.is_dry_run {
        return Err(err!(InvalidInput as ReadOnly, "the database is open for reading only"));
    }
    let held = client.hold(block_on(client.call(Call::Upload))?);
    let Sources { files, logins, notices, rejects } = Sources::find(inputs, &request)?;
    let (total_bytes, mut sent_bytes) = (files.iter().map(Outgoing::size_bytes).sum::<Result<u64>>()?, 0);
    let piece_bytes = PIECE_BYTES.min(client.message_bytes / 2);
    for (number, file) in files.iter().enumerate() {
        let send = |is_sidecar, bytes: Vec<u8>| {
            let call = Call::Append { upload: held.handle(), file: number, is_sidecar, bytes: bytes.into() };
            request.go_on().and_then(|()| block_on(client.call::<()>(call)))
        };
        file.sidecar()?.iter().flat_map(|all| all.chunks(piece_bytes)).try_for_each(|it| send(true, it.into()))?;
        for piece in file.pieces(piece_bytes)? {
            send(false, piece.inspect(|piece| sent_bytes += piece.len() as u64)?)?;
            request.progress.iter().for_each(|progress| progress(sent_bytes.min(total_bytes), total_bytes));
        }
    }
    let (files, rejects_in_json) =
        (files.iter().map(Outgoing::label).collect(), rejects.as_ref().map(Rejects::is_json));
    Ok(Uploaded {
        loading: Box::new(Loading { upload: held.handle(), files, logins, request, rejects_in_json }),
        held,
        notices,
        rejects,
    })
}

fn download(upload: &Held, mut rejects: Rejects) -> Result<()> {
    let mut offset = 0;
    while let Some(piece) =
        block_on(upload.client.call::<Option<ByteBuf>>(Call::Rejects { upload: upload.handle(), offset }))?
    {
        if piece.is_empty() {
            return rejects.finish();
        }
        offset += piece.len() as u64;
        rejects.write(&piece)?;
    }
    Ok(())
}

pub(crate) async fn import(
    client: Arc<Client>,
    runner: Runner,
    inputs: Vec<Input>,
    request: Request,
) -> Result<ImportReport> {
    let Uploaded { loading, held, mut notices, rejects } = runner.run(move || upload(&client, inputs, request)).await?;
    let report = held.client.call::<ImportReport>(Call::Import(loading)).await;
    let downloaded = runner.run(move || rejects.map_or(Ok(()), |rejects| download(&held, rejects))).await;
    let mut report = report?;
    notices.append(&mut report.notices);
    // The rows are in, so this is no failure of the import.
    notices.extend(downloaded.err().map(|error| format!("the bad rows were left out, but could not be kept: {error}")));
    report.notices = notices;
    Ok(report)
}

pub(crate) fn follow(
    client: &Arc<Client>,
    inputs: Vec<Input>,
    request: Request,
    observe: &mut dyn FnMut(FollowEvent) -> ControlFlow<()>,
) -> Result<()> {
    let cancelled = request.cancelled.clone();
    let Uploaded { loading, held: _upload, .. } = upload(client, inputs, request)?;
    let follower = client.hold(block_on(client.call(Call::Follow(loading)))?);
    while let Some(event) = block_on(client.call(Call::NextEvent(follower.handle())))? {
        if cancelled.load(Ordering::Relaxed) || observe(event).is_break() {
            break;
        }
    }
    block_on(follower.spend(Call::Release))
}

pub(crate) fn export(
    client: &Arc<Client>,
    table: String,
    destination: Destination,
    request: &ExportRequest,
    config: &Config,
) -> Result<ExportReport> {
    // It reads no row by key and never commits, so it is only a snapshot.
    let snapshot = client.hold(block_on(client.call(Call::Begin(Isolation::Snapshot)))?);
    let outline = Call::Outline { transaction: snapshot.handle(), table, columns: request.columns.clone() };
    let reader: Reader<'_> = &|request| {
        let scan =
            block_on(RemoteScan::open(client, Reading { request, as_of: None, transaction: Some(snapshot.handle()) }))?;
        let next = move || {
            let rows = block_on(scan.next_rows())?;
            rows.map(|(_, columns)| Ok(RecordBatch::try_new(scan.schema.clone(), columns)?)).transpose()
        };
        Ok(Box::new(std::iter::from_fn(move || next().transpose())))
    };
    es2_import::export::write(block_on(client.call(outline))?, reader, destination, request, config.work_bytes)
}

/// The server's database, open for reading in this process.
pub(crate) fn open_store(client: &Arc<Client>, config: Config) -> Result<Store> {
    Store::open(es2_remote::environment(client)?, config, &es2_index::Builder, Mode::Read)
}
