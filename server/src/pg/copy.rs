//! COPY's exchange. Rows that come in wait in a file until they are whole, so a slow client holds no one up, and the
//! statement can be run again after a conflict.

use std::io::Write;
use std::sync::Arc;

use bytes::{BufMut, BytesMut};
use es2_sql::{CopyFormat, CopyOptions, Prepared, Token};
use es2_types::{Value, err, excerpt};
use pgwire::messages::PgWireFrontendMessage as Message;
use pgwire::messages::copy::{CopyData, CopyDone, CopyInResponse, CopyOutResponse};

use super::copy_rows::{self, SIGNATURE};
use super::results::Cursor;
use super::{Connection, Flow, Halt};
use crate::node::{blocking, no_room};

const PIECE_BYTES: usize = 256 << 10;

impl Connection {
    /// Tells how many rows it copied.
    pub(super) async fn copy(&mut self, prepared: &Arc<Prepared>, options: &CopyOptions, has_more: bool) -> Flow<u64> {
        let (sql, own, is_binary) = (self.sql.clone(), prepared.clone(), options.format == CopyFormat::Binary);
        self.link.flush_if_due().await?;
        self.arrange(prepared, has_more).await?;
        if options.is_in {
            let columns = sql.shape(prepared, Vec::new()).await?.map_or(0, |shape| shape.types.len());
            self.link.send(&CopyInResponse::new(is_binary.into(), columns as i16, vec![is_binary.into(); columns]))?;
            let (file, options) = (Arc::new(self.receive_rows().await?), options.clone());
            let copy = move |session: &mut es2_sql::Session| {
                session.copy(&own, &|shape| copy_rows::read(&file, shape, &options))
            };
            return Ok(sql.aside(false, copy).await?.changed.unwrap_or(0));
        }
        let answer = tokio::select! {
            biased;
            answer = sql.aside(true, move |session| session.copy(&own, &|_| Box::new(std::iter::empty()))) => answer?,
            () = self.link.attend(true) => return Err(Halt::Gone),
        };
        let names: Vec<Value> =
            answer.shape().iter().flat_map(|shape| shape.names.iter()).map(|name| Value::from(&**name)).collect();
        self.link.send(&CopyOutResponse::new(
            is_binary.into(),
            names.len() as i16,
            vec![is_binary.into(); names.len()],
        ))?;
        let mut head = BytesMut::new();
        if is_binary {
            head.put_slice(SIGNATURE);
            head.put_u64(0);
        } else if options.has_header {
            copy_rows::put_row(&mut head, &names, options);
        }
        let mut cursor = Cursor::of_copy(answer, options);
        // Clients look for a binary stream's signature in front of its first row, or of its end, in one message.
        if !is_binary && !head.is_empty() {
            self.link.send(&CopyData::new(head.split().freeze()))?;
        }
        cursor.prefix_first(&mut self.link, &mut head).await?;
        let (rows, _) = cursor.send(&mut self.link, u64::MAX, &sql).await?;
        if is_binary {
            head.put_i16(-1);
            self.link.send(&CopyData::new(head.freeze()))?;
        }
        self.link.send(&CopyDone::new()).map(|()| rows)
    }

    async fn receive_rows(&mut self) -> Flow<std::fs::File> {
        let (database, token) = (self.sql.caller.node.database.clone(), Token::of(&self.sql.canceller));
        let mut file =
            blocking(move || tempfile::tempfile_in(database.store.scratch_folder()).map_err(no_room)).await?;
        let mut piece = Vec::new();
        loop {
            let message = tokio::select! {
                biased;
                error = token.cancelled() => return Err(error.into()),
                message = self.link.receive(true) => message?,
            };
            let is_done = match message {
                Ok(Message::CopyData(data)) => {
                    piece.extend_from_slice(&data.data);
                    false
                }
                Ok(Message::CopyDone(_)) => true,
                Ok(Message::Flush(_) | Message::Sync(_)) => false,
                Ok(Message::CopyFail(fail)) => {
                    return Err(err!(
                        InvalidInput as Cancelled,
                        "the client gave the COPY up: {}",
                        excerpt(&fail.message)
                    )
                    .into());
                }
                _ => {
                    return Err(Halt::Fatal(err!(
                        InvalidInput as Protocol,
                        "that message is not expected within a COPY"
                    )));
                }
            };
            if is_done || piece.len() >= PIECE_BYTES {
                let piece = std::mem::take(&mut piece);
                file = blocking(move || file.write_all(&piece).map(|()| file).map_err(no_room)).await?;
            }
            if is_done {
                return Ok(file);
            }
        }
    }
}
