//! One connection to each kind of system. Each prepares a transaction's statement once.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail};
use es2::Value;
use rusqlite::types::{Value as Stored, ValueRef};
use serde_json::Value as Json;
use tokio_postgres::types::{FromSql, ToSql, Type};
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use super::data::time_text;
use crate::sql::{Rows, text_of};

pub const BEGIN: &str = "BEGIN";
pub const BEGIN_READING: &str = "BEGIN READ ONLY";
pub const COMMIT: &str = "COMMIT";
pub const ROLLBACK: &str = "ROLLBACK";

/// A statement with its parameters, which are integers, text and times.
pub type Call = (&'static str, Vec<Value>);
pub type Found = Vec<Vec<Value>>;

/// The transaction is to be run again.
#[derive(Debug)]
pub struct Conflict;

impl std::fmt::Display for Conflict {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("a conflict")
    }
}

pub trait Link: Send {
    /// The rows of each call. Over a socket they are sent together.
    fn run(&mut self, calls: Vec<Call>) -> Result<Vec<Found>>;
    /// Rolls back the transaction, if one is open.
    fn abandon(&mut self) -> Result<()>;
    fn query(&mut self, text: &str) -> Result<Rows>;
}

/// What was made of each statement, by its address.
struct Prepared<T>(HashMap<(usize, usize), T>);

impl<T> Prepared<T> {
    fn of(&mut self, text: &'static str, make: impl FnOnce() -> Result<T>) -> Result<&T> {
        Ok(match self.0.entry((text.as_ptr().addr(), text.len())) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(make()?),
        })
    }
}

pub struct Embedded(es2::blocking::Session, Prepared<es2::Statement>);

impl Embedded {
    pub fn new(db: &es2::blocking::Db) -> Self {
        Self(db.session(), Prepared(HashMap::new()))
    }
}

impl Link for Embedded {
    fn run(&mut self, calls: Vec<Call>) -> Result<Vec<Found>> {
        let run = |(text, parameters): Call| {
            let statement = self.1.of(text, || Ok(es2::Statement::new(text)?))?;
            match self.0.execute(statement, &parameters).and_then(es2::blocking::Answer::rows) {
                Err(error) if error.kind() == es2::ErrorKind::Conflict => Err(anyhow!(Conflict)),
                rows => Ok(rows?.into_iter().map(es2::Row::into_values).collect()),
            }
        };
        calls.into_iter().map(run).collect()
    }

    fn abandon(&mut self) -> Result<()> {
        if self.0.in_transaction() { self.run(vec![(ROLLBACK, Vec::new())]).map(drop) } else { Ok(()) }
    }

    fn query(&mut self, text: &str) -> Result<Rows> {
        Ok(text_of(&self.0.sql(text, &[])?.rows()?))
    }
}

pub struct Sqlite(rusqlite::Connection, Prepared<String>);

impl Sqlite {
    pub fn new(folder: &Path) -> Result<Self> {
        let connection = crate::peers::sqlite(folder)?;
        connection.execute_batch("PRAGMA case_sensitive_like = ON; PRAGMA temp_store = MEMORY")?;
        connection.busy_timeout(Duration::from_secs(60))?;
        connection.set_prepared_statement_cache_capacity(64);
        Ok(Self(connection, Prepared(HashMap::new())))
    }

    fn rows(connection: &rusqlite::Connection, text: &str, parameters: Vec<Value>) -> Result<Found> {
        let stored = |value| match value {
            Value::Text(text) => Stored::Text(text),
            Value::Timestamp(micros) => Stored::Text(time_text(micros)),
            other => other.as_i64().map_or(Stored::Null, Stored::Integer),
        };
        let value = |stored: ValueRef<'_>| match stored {
            ValueRef::Integer(number) => Value::BigInt(number),
            ValueRef::Real(number) => Value::Double(number),
            other => other.as_str().map_or(Value::Null, Value::from),
        };
        let mut statement = connection.prepare_cached(text)?;
        let (width, parameters) = (statement.column_count(), parameters.into_iter().map(stored));
        let row = |row: &rusqlite::Row<'_>| (0..width).map(|column| row.get_ref(column).map(value)).collect();
        Ok(statement.query_map(rusqlite::params_from_iter(parameters), row)?.collect::<Result<_, _>>()?)
    }
}

impl Link for Sqlite {
    fn run(&mut self, calls: Vec<Call>) -> Result<Vec<Found>> {
        let own = |text| match text {
            BEGIN => "BEGIN IMMEDIATE".into(),
            BEGIN_READING => BEGIN.into(),
            _ => text.replace(" FOR UPDATE", "").replace('$', "?"),
        };
        let run = |(text, parameters): Call| Self::rows(&self.0, self.1.of(text, || Ok(own(text)))?, parameters);
        calls.into_iter().map(run).collect()
    }

    fn abandon(&mut self) -> Result<()> {
        bail!("SQLite has one writer at a time, and so no conflict")
    }

    fn query(&mut self, text: &str) -> Result<Rows> {
        let year = "CAST(substr(o_entry_d, 1, 4) AS INT)";
        let text = text.replace("ascii(", "unicode(").replace("extract(year FROM o_entry_d)", year);
        let rows = Self::rows(&self.0, &text, Vec::new())?;
        Ok(rows.iter().map(|row| row.iter().map(Value::to_string).collect()).collect())
    }
}

/// PostgreSQL, or es2 over its protocol.
pub struct Wire {
    runtime: tokio::runtime::Runtime,
    client: Client,
    prepared: Prepared<tokio_postgres::Statement>,
}

struct Received(Value);

impl FromSql<'_> for Received {
    fn from_sql(ty: &Type, bytes: &[u8]) -> Result<Self, Box<dyn std::error::Error + Sync + Send>> {
        Ok(Self(match *ty {
            Type::INT4 => i32::from_sql(ty, bytes)?.into(),
            Type::TEXT => <&str>::from_sql(ty, bytes)?.into(),
            // A sum of integers: four words, the second of which is the first digit's place, and digits of base 10,000.
            Type::NUMERIC => {
                let words: Vec<_> =
                    bytes.as_chunks().0.iter().map(|word| i64::from(i16::from_be_bytes(*word))).collect();
                (0..=words[1] as usize).fold(0, |sum, at| sum * 10_000 + words.get(4 + at).unwrap_or(&0)).into()
            }
            _ => i64::from_sql(ty, bytes)?.into(),
        }))
    }

    fn from_sql_null(_: &Type) -> Result<Self, Box<dyn std::error::Error + Sync + Send>> {
        Ok(Self(Value::Null))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

impl Wire {
    pub fn new(url: &str) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (client, connection) = runtime.block_on(tokio_postgres::connect(url, NoTls))?;
        runtime.spawn(connection);
        Ok(Self { runtime, client, prepared: Prepared(HashMap::new()) })
    }
}

impl Link for Wire {
    fn run(&mut self, calls: Vec<Call>) -> Result<Vec<Found>> {
        let sent = |(value, ty): (Value, &Type)| -> Box<dyn ToSql + Sync> {
            match value {
                Value::Text(text) => Box::new(text),
                Value::Timestamp(micros) => Box::new(SystemTime::UNIX_EPOCH + Duration::from_micros(micros as u64)),
                other if *ty == Type::INT4 => Box::new(other.as_i64().map(|number| number as i32)),
                other => Box::new(other.as_i64()),
            }
        };
        let (client, mut answers) = (&self.client, Vec::new());
        for (text, parameters) in calls {
            let statement = self.prepared.of(text, || Ok(self.runtime.block_on(client.prepare(text))?))?.clone();
            let parameters: Vec<_> = parameters.into_iter().zip(statement.params()).map(sent).collect();
            answers.push(async move {
                let rows = client.query(&statement, &parameters.iter().map(|it| &**it).collect::<Vec<_>>()).await?;
                let values =
                    |row: &tokio_postgres::Row| (0..row.len()).map(|at| row.get::<_, Received>(at).0).collect();
                Ok(rows.iter().map(values).collect())
            });
        }
        // They are sent in the order in which they are first polled.
        let answers = self.runtime.block_on(futures::future::join_all(answers));
        answers.into_iter().collect::<Result<_, tokio_postgres::Error>>().map_err(|error| match error.code() {
            Some(code) if code.code().starts_with("40") => anyhow!(Conflict),
            _ => error.into(),
        })
    }

    fn abandon(&mut self) -> Result<()> {
        self.run(vec![(ROLLBACK, Vec::new())]).map(drop)
    }

    fn query(&mut self, text: &str) -> Result<Rows> {
        let row = |message| {
            let SimpleQueryMessage::Row(row) = message else { return None };
            Some((0..row.len()).map(|at| row.get(at).map_or_else(|| Value::Null.to_string(), Into::into)).collect())
        };
        Ok(self.runtime.block_on(self.client.simple_query(text))?.into_iter().filter_map(row).collect())
    }
}

/// A connection of `duckdb_server.py`.
pub struct Duckdb(BufReader<UnixStream>);

impl Duckdb {
    pub fn new(socket: &Path) -> Result<Self> {
        Ok(Self(BufReader::new(UnixStream::connect(socket)?)))
    }

    fn send<'a>(&mut self, calls: impl IntoIterator<Item = (&'a str, Vec<Value>)>) -> Result<Vec<Found>> {
        let literal = |value| match value {
            Value::Text(text) => format!("'{}'", text.replace('\'', "''")),
            Value::Timestamp(micros) => format!("TIMESTAMP '{}'", time_text(micros)),
            number => number.to_string(),
        };
        let call = |(text, parameters): (&str, Vec<_>)| {
            (text.replace(" FOR UPDATE", ""), parameters.into_iter().map(literal).collect::<Vec<_>>().join(", "))
        };
        let (mut line, calls) = (String::new(), calls.into_iter().map(call).collect::<Vec<_>>());
        self.0.get_mut().write_all(format!("{}\n", serde_json::to_string(&calls)?).as_bytes())?;
        self.0.read_line(&mut line)?;
        let answers: Option<Vec<Vec<Vec<Json>>>> = serde_json::from_str(&line).context("DuckDB failed")?;
        let value = |json: Json| {
            json.as_i64()
                .map(Value::from)
                .or(json.as_f64().map(Value::from))
                .or(json.as_str().map(Value::from))
                .unwrap_or(Value::Null)
        };
        let rows = |rows: Vec<Vec<Json>>| rows.into_iter().map(|row| row.into_iter().map(value).collect()).collect();
        Ok(answers.ok_or_else(|| anyhow!(Conflict))?.into_iter().map(rows).collect())
    }
}

impl Link for Duckdb {
    fn run(&mut self, calls: Vec<Call>) -> Result<Vec<Found>> {
        self.send(calls)
    }

    /// Its server has done that.
    fn abandon(&mut self) -> Result<()> {
        Ok(())
    }

    fn query(&mut self, text: &str) -> Result<Rows> {
        let rows = self.send([(text, Vec::new())])?.concat();
        Ok(rows.iter().map(|row| row.iter().map(Value::to_string).collect()).collect())
    }
}
