//! A statement's rows on their way to the client.

use std::sync::Arc;

use bytes::{Buf, BufMut, BytesMut};
use es2_sql::{Answer, CopyOptions, PgType, Shape, Token};
use es2_types::coerce::{coerce, is_number};
use es2_types::{Error, Result, Row, Type, Value, err};
use pgwire::messages::data::{FieldDescription, RowDescription};

use super::{Flow, Halt, Link, copy_rows, values};
use crate::node::analytic;
use crate::statements::Sql;

/// More rows than these are encoded on a thread for analytics.
const QUICK_ROWS: usize = 64;
/// PostgreSQL's words, which drivers know.
pub(super) const CHANGED: &str = "cached plan must not change result type";

/// Which values are binary: none, all as the one, or each as its own.
#[derive(Clone)]
pub(super) struct Formats(Vec<i16>);

impl Formats {
    pub const TEXT: Self = Self(Vec::new());

    pub fn new(codes: Vec<i16>) -> Result<Self> {
        let is_known = codes.iter().all(|code| (0..=1).contains(code));
        is_known
            .then_some(Self(codes))
            .ok_or_else(|| err!(InvalidInput as Protocol, "a format is 0 for text or 1 for binary"))
    }

    pub fn suits(&self, count: usize) -> bool {
        self.0.len() <= 1 || self.0.len() == count
    }

    /// Fails unless rows of these columns can be sent to a client that may have been `told` of others.
    pub fn check(&self, own: &Shape, told: Option<&Shape>) -> Result<()> {
        if told.is_some_and(|told| told.types.len() != own.types.len()) {
            return Err(changed());
        }
        let unsuited = || err!(InvalidInput as Protocol, "there are not as many formats as the result has columns");
        self.suits(own.types.len()).then_some(()).ok_or_else(unsuited)
    }

    pub fn is_binary(&self, at: usize) -> bool {
        self.0.get(at).or(self.0.first()) == Some(&1)
    }

    pub fn describe(&self, shape: &Shape) -> RowDescription {
        let field = |(at, (name, &ty)): (usize, (&Arc<str>, &Type))| {
            let (own, format) = (PgType::of(ty), self.is_binary(at).into());
            FieldDescription::new(name.replace('\0', " "), 0, 0, own.oid, own.size_bytes, PgType::modifier(ty), format)
        };
        RowDescription::new(shape.names.iter().zip(&shape.types).enumerate().map(field).collect())
    }
}

/// How rows become messages.
#[derive(Clone)]
enum Encoding {
    Rows(Formats),
    Copy(Arc<CopyOptions>),
}

/// Writes what `body` adds behind its length, which `counts_itself` or not.
pub(super) fn with_length(out: &mut BytesMut, counts_itself: bool, body: impl FnOnce(&mut BytesMut)) {
    let start = out.len();
    out.put_i32(0);
    body(out);
    let length = (out.len() - start - if counts_itself { 0 } else { 4 }) as u32;
    out[start..start + 4].copy_from_slice(&length.to_be_bytes());
}

pub(super) fn put_fields(out: &mut BytesMut, values: &[Value], is_binary: impl Fn(usize) -> bool) {
    out.put_u16(values.len() as u16);
    for (at, value) in values.iter().enumerate() {
        match value {
            Value::Null => out.put_i32(-1),
            _ if is_binary(at) => with_length(out, false, |out| values::put_binary(out, value)),
            _ => with_length(out, false, |out| values::put_text(out, value)),
        }
    }
}

/// A value in the type that the client was told of, which a parameter or a change of its table may have made another.
fn as_told(value: Value, ty: Type) -> Result<Value> {
    let converted = match (&value, ty) {
        (Value::Null, _) | (Value::Decimal(_), Type::Decimal { .. }) => return Ok(value),
        (_, Type::Decimal { .. }) if let Some(whole) = value.as_i64() => {
            es2_types::Decimal::new(whole.into(), 0).map(Value::Decimal)
        }
        (Value::Text(_), _) if !is_number(ty) && ty != Type::Text => Err(err!(InvalidInput, "")),
        _ => coerce(value, ty),
    };
    converted.map_err(|_| changed())
}

fn changed() -> Error {
    err!(InvalidInput as Unsupported, "{CHANGED}; prepare the statement again")
}

/// A write may have been committed before its rows are sent, and a driver must then not run it again.
fn late(error: Error, answer: &Answer) -> Error {
    match answer.changed {
        Some(_) => err!(OutcomeUnknown, "the write may be stored, but its rows cannot be sent: {error}"),
        None => error,
    }
}

impl Encoding {
    /// `told` has the types to convert to, if they are not the rows' own.
    fn encode(&self, rows: Vec<Row>, told: Option<&Shape>) -> Result<BytesMut> {
        let mut out = BytesMut::new();
        for mut values in rows.into_iter().map(Row::into_values) {
            if let Some(told) = told {
                values = values
                    .into_iter()
                    .zip(&told.types)
                    .map(|(value, &ty)| as_told(value, ty))
                    .collect::<Result<_>>()?;
            }
            out.put_u8(if let Self::Rows(_) = self { b'D' } else { b'd' });
            with_length(&mut out, true, |out| match self {
                Self::Rows(formats) => put_fields(out, &values, |at| formats.is_binary(at)),
                Self::Copy(options) => copy_rows::put_row(out, &values, options),
            });
        }
        Ok(out)
    }
}

pub(super) struct Cursor {
    answer: Answer,
    /// The columns as the client knows them, if those are of other types than the answer's.
    told: Option<Arc<Shape>>,
    encoding: Encoding,
    /// Whole messages that are yet to be sent.
    waiting: BytesMut,
}

impl Cursor {
    pub fn of_rows(answer: Answer, told: Option<Arc<Shape>>, formats: Formats) -> Result<Self> {
        let own = answer.shape();
        own.iter().try_for_each(|own| formats.check(own, told.as_deref())).map_err(|error| late(error, &answer))?;
        let told = told.zip(own.as_ref()).filter(|(told, own)| !Arc::ptr_eq(told, own) && told.types != own.types);
        Ok(Self {
            told: told.map(|(told, _)| told),
            answer,
            encoding: Encoding::Rows(formats),
            waiting: BytesMut::new(),
        })
    }

    pub fn of_copy(answer: Answer, options: &CopyOptions) -> Self {
        Self { answer, told: None, encoding: Encoding::Copy(options.clone().into()), waiting: BytesMut::new() }
    }

    pub fn shape(&self) -> Option<Arc<Shape>> {
        self.told.clone().or_else(|| self.answer.shape())
    }

    /// Encodes more rows, and tells whether there were any.
    async fn refill(&mut self, link: &mut Link) -> Flow<bool> {
        if self.answer.rows_left().is_some_and(|rows| rows <= QUICK_ROWS) {
            let rows = self.answer.next_rows().await?.unwrap_or_default();
            self.waiting = self.encoding.encode(rows, self.told.as_deref()).map_err(|it| late(it, &self.answer))?;
            return Ok(!self.waiting.is_empty());
        }
        let batch = tokio::select! {
            biased;
            batch = self.answer.next_batch() => batch?,
            () = link.attend(true) => return Err(Halt::Gone),
        };
        let Some((batch, shape)) = batch.zip(self.answer.shape()) else { return Ok(false) };
        let (is_small, encoding, told) = (batch.num_rows() <= QUICK_ROWS, self.encoding.clone(), self.told.clone());
        let encode = move || encoding.encode(shape.rows(&batch)?, told.as_deref());
        let encoded = if is_small { encode() } else { analytic(encode).await };
        self.waiting = encoded.map_err(|error| late(error, &self.answer))?;
        Ok(true)
    }

    /// Moves `prefix` to the front of the first row's message, if there is a row.
    pub async fn prefix_first(&mut self, link: &mut Link, prefix: &mut BytesMut) -> Flow {
        if !prefix.is_empty() && self.refill(link).await? {
            let (rest, mut head) = (self.waiting.split_off(5), self.waiting.split());
            let length = (&head[1..]).get_u32() + prefix.len() as u32;
            head[1..].copy_from_slice(&length.to_be_bytes());
            self.waiting = [head, prefix.split(), rest].concat()[..].into();
        }
        Ok(())
    }

    /// Sends up to `most_rows`, and tells how many those were and whether they were the last.
    pub async fn send(&mut self, link: &mut Link, most_rows: u64, sql: &Sql) -> Flow<(u64, bool)> {
        let (mut sent, token) = (0, Token::of(&sql.canceller));
        let is_done = loop {
            if self.waiting.is_empty() && !self.refill(link).await? {
                break true;
            }
            if sent == most_rows {
                break false;
            }
            let mut end = 0;
            while sent < most_rows
                && let Some(length) = self.waiting.get(end + 1..).and_then(|rest| rest.first_chunk())
            {
                (end, sent) = (end + 1 + u32::from_be_bytes(*length) as usize, sent + 1);
            }
            link.output.extend_from_slice(&self.waiting.split_to(end));
            link.flush_if_full().await?;
            // A write has been committed by now, and must not seem to have failed.
            self.answer.changed.is_none().then(|| token.check()).transpose()?;
        };
        (sent > 0).then(|| sql.caller.node.metrics.send_rows(sent as usize));
        Ok((sent, is_done))
    }
}
