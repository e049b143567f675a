//! The binary log as a stream of events, with the position after each.

use std::borrow::Cow;
use std::hash::{BuildHasher, RandomState};
use std::io::Read;
use std::time::Duration;

use es2_types::{Result, err, excerpt};
use mysql::binlog::events::TransactionPayloadEvent;
use mysql::prelude::Queryable;
use mysql::{BinlogRequest, BinlogStream, Conn, Row};

use super::image::{self, Bytes, Form, damaged};
use crate::mysql::address::Address;
use crate::mysql::rows;
use crate::mysql::script::Customs;

/// An idle server says so this often, which is how long a commit or a stop may have to wait.
const HEARTBEAT: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(30);
const HEADER_BYTES: usize = 19;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::mysql) struct Position {
    pub file: String,
    pub offset: u64,
    /// When the file was begun, which tells it from another of its name; 0 until that is known.
    pub begun: u32,
}

fn variables(connection: &mut Conn, query: &str) -> mysql::Result<impl Fn(&str) -> Option<String> + use<>> {
    let found = rows::<(String, String)>(connection, query, Vec::new())?;
    Ok(move |name: &str| {
        found.iter().find(|it| it.0.eq_ignore_ascii_case(name)).map(|it| it.1.clone()).filter(|it| !it.is_empty())
    })
}

/// The file, the offset, and the databases that are logged or left out.
fn status(connection: &mut Conn) -> mysql::Result<Option<[String; 4]>> {
    let status = connection
        .query_first::<Row, _>("SHOW MASTER STATUS")
        .or_else(|error| connection.query_first("SHOW BINARY LOG STATUS").map_err(|_| error));
    Ok(status?.map(|row| [0, 1, 2, 3].map(|column| row.get_opt(column).and_then(Result::ok).unwrap_or_default())))
}

impl Position {
    /// Where the log stood at a connection's snapshot. Only MariaDB can tell without the global lock.
    pub fn of_snapshot(connection: &mut Conn, is_locked: bool) -> mysql::Result<Option<Self>> {
        let own = variables(connection, "SHOW STATUS LIKE 'binlog_snapshot_%'")?;
        let found = match own("binlog_snapshot_file").zip(own("binlog_snapshot_position")) {
            None if is_locked => status(connection)?.map(|[file, offset, ..]| (file, offset)),
            found => found,
        };
        Ok(found.and_then(|(file, offset)| {
            Some(Self { file: file.rsplit('/').next()?.into(), offset: offset.parse().ok()?, begun: 0 })
        }))
    }
}

impl std::fmt::Display for Position {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.file.escape_debug(), self.offset)
    }
}

/// Fails unless the server logs every change of the database as whole rows. Gives the database's character set and the server's customs.
pub(super) fn check_server(address: &Address, is_first: bool) -> Result<(String, Customs)> {
    let (mut connection, failed) = (address.connect(PATIENCE)?, |error| address.failed(error));
    let refused = |cause: String| Err(err!(InvalidInput, "mysql://{} cannot be followed: {cause}", address.name));
    let own = variables(
        &mut connection,
        "SHOW GLOBAL VARIABLES WHERE Variable_name IN ('log_bin', 'binlog_format', 'binlog_row_image', 'lower_case_table_names')",
    );
    let own = own.map_err(failed)?;
    for (name, needed) in [("log_bin", "ON"), ("binlog_format", "ROW"), ("binlog_row_image", "FULL")] {
        if let Some(value) = own(name).filter(|value| !value.starts_with(needed)) {
            return refused(format!("its {name} is {}, and must be {needed}", value.escape_debug()));
        }
    }
    // Not every account may ask these, and the rest does not depend on them.
    if let Ok(Some([_, _, logged, left_out])) = status(&mut connection) {
        let has = |list: &str| list.split(',').any(|name| name.eq_ignore_ascii_case(&address.database));
        if has(&left_out) || !logged.is_empty() && !has(&logged) {
            return refused("binlog_do_db or binlog_ignore_db keeps the database out of the log".into());
        }
    }
    if is_first && connection.query::<Row, _>("XA RECOVER").is_ok_and(|prepared| !prepared.is_empty()) {
        return refused("an XA transaction is prepared, and would be in neither the copy nor the log after it".into());
    }
    // MariaDB's versions begin at 10.
    let ignores_inline_references = !matches!(connection.server_version(), (9, ..) | (10, 5.., _) | (11.., ..));
    let customs =
        Customs { folds_names: own("lower_case_table_names").is_some_and(|it| it != "0"), ignores_inline_references };
    Ok((
        rows::<String>(&mut connection, "SELECT @@character_set_database", Vec::new()).map_err(failed)?.concat(),
        customs,
    ))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verb {
    Insert,
    Update,
    Delete,
}

pub(super) enum Event {
    /// The server has nothing more for now.
    Idle,
    /// One that changes nothing.
    Other,
    Begin,
    Commit,
    /// An XA transaction is prepared.
    Prepare,
    Statement {
        database: String,
        text: Vec<u8>,
        has_escapes: bool,
    },
    TableMap {
        id: u64,
        database: String,
        table: String,
        forms: Result<Vec<Form>>,
    },
    /// With `images` not yet unpacked if it `is_packed`.
    Rows {
        id: u64,
        verb: Verb,
        is_whole: bool,
        cascades: bool,
        is_packed: bool,
        images: Vec<u8>,
    },
}

pub(super) struct Log<'a> {
    address: &'a Address,
    stream: BinlogStream,
    /// After the latest event.
    pub position: Position,
    /// Whether one could resume from there.
    pub is_resumable: bool,
    /// When the latest event happened, in seconds.
    pub time: u32,
    has_format: bool,
    /// The rest of a compressed transaction.
    inner: std::collections::VecDeque<Event>,
}

/// Reads what MariaDB has compressed.
pub(super) fn unpack(packed: &[u8]) -> Result<Vec<u8>> {
    let (mut input, mut plain) = (Bytes(packed), Vec::new());
    let length = input.little(1).and_then(|header| input.big(header as usize & 7))?;
    let read = flate2::read::ZlibDecoder::new(input.0).take(length).read_to_end(&mut plain);
    read.ok().filter(|&count| count as u64 == length).map(|_| plain).ok_or_else(damaged)
}

impl<'a> Log<'a> {
    /// Opens the log at a position, whose file it checks or learns.
    pub fn open(address: &'a Address, position: Position) -> Result<Self> {
        let (mut connection, failed) = (address.connect(PATIENCE)?, |error| address.failed(error));
        let period = HEARTBEAT.as_nanos();
        let settings = format!(
            "SET @master_heartbeat_period = {period}, @source_heartbeat_period = {period}, @mariadb_slave_capability = 4"
        );
        connection.query_drop(settings).map_err(failed)?;
        // A server drops a replica when another comes with the same number.
        let replica = RandomState::new().hash_one(()) as u32 | 1 << 30;
        let request = BinlogRequest::new(replica).with_filename(position.file.as_bytes()).with_pos(position.offset);
        let stream = connection.get_binlog_stream(request).map_err(failed)?;
        let mut log = Self {
            address,
            stream,
            position,
            is_resumable: false,
            time: 0,
            has_format: false,
            inner: Default::default(),
        };
        while !log.has_format {
            log.next()?;
        }
        Ok(log)
    }

    pub fn next(&mut self) -> Result<Event> {
        if let Some(event) = self.inner.pop_front() {
            return Ok(event);
        }
        let closed = || err!(Unavailable, "mysql://{}: the server has closed the connection", self.address.name);
        let event = self.stream.next().ok_or_else(closed)?.map_err(|error| self.address.failed(error))?;
        let (header, mut input) = (event.header(), Bytes(event.data()));
        let (ty, end) = (header.event_type_raw(), u64::from(header.log_pos()));
        if let (Ok(Some(algorithm)), Some(checksum), false) =
            (event.footer().get_checksum_alg(), event.checksum(), ty == 15)
            && self.has_format
            && header.timestamp() != 0
            && event.calc_checksum(algorithm).to_le_bytes() != checksum
        {
            return Err(err!(Corrupt, "an event fails its checksum"));
        }
        match ty {
            27 | 41 => return Ok(Event::Idle),
            // The first only repeats what was asked for.
            4 if !self.has_format => {}
            4 => {
                let offset = input.little(8)?;
                (self.position, self.is_resumable) =
                    (Position { file: String::from_utf8_lossy(input.0).into(), offset, begun: 0 }, false);
            }
            15 if ![0, header.timestamp()].contains(&self.position.begun) => {
                return Err(err!(
                    InvalidInput,
                    "{} is another file than the one that was followed; the log was reset",
                    excerpt(&self.position.file)
                ));
            }
            15 => {
                (self.position.begun, self.position.offset, self.has_format, self.is_resumable) =
                    (header.timestamp(), self.position.offset.max(end), true, true)
            }
            _ if end == 0 || header.timestamp() == 0 => {}
            // Past 4 GiB an offset wraps. The server then begins a new file after the transaction.
            _ => {
                (self.is_resumable, self.position.offset, self.time) =
                    (self.is_resumable && end >= self.position.offset, end, header.timestamp())
            }
        }
        if ty != 40 {
            return parse(ty, header.flags_raw(), event.data());
        }
        let (payload, mut plain) =
            (event.read_event::<TransactionPayloadEvent<'_>>().map_err(|_| damaged())?, Vec::new());
        payload.decompressed().and_then(|mut reader| reader.read_to_end(&mut plain)).map_err(|_| damaged())?;
        let mut input = Bytes(&plain);
        while !input.0.is_empty() {
            let header = input.take(HEADER_BYTES)?;
            let (size, flags) = (Bytes(&header[9..]).little(4)? as usize, Bytes(&header[17..]).little(2)? as u16);
            self.inner.push_back(parse(header[4], flags, input.take(size.saturating_sub(HEADER_BYTES))?)?);
        }
        self.next()
    }
}

/// A statement's modes, and whether its client wrote latin1. They come before whatever is not known here.
fn read_status(mut input: Bytes<'_>) -> Result<(u64, bool)> {
    const LATIN1: [u64; 8] = [5, 8, 15, 31, 47, 48, 49, 94];
    let mut modes = 0;
    loop {
        match input.little(1) {
            Ok(0 | 3) => _ = input.take(4)?,
            Ok(1) => modes = input.little(8)?,
            Ok(6) => _ = input.counted(1)?,
            Ok(4) => return Ok((modes, LATIN1.contains(&input.little(2)?))),
            _ => return Ok((modes, false)),
        }
    }
}

fn parse(ty: u8, flags: u16, body: &[u8]) -> Result<Event> {
    const IGNORABLE: u16 = 0x80;
    const NO_FOREIGN_KEY_CHECKS: u64 = 2;
    const NO_BACKSLASH_ESCAPES: u64 = 1 << 20;
    let (mut input, lossy) = (Bytes(body), |bytes| String::from_utf8_lossy(bytes).into_owned());
    Ok(match ty {
        // 18 is LOAD DATA as a statement.
        2 | 18 | 165 => {
            let name_bytes = input.take(8).and_then(|_| input.little(1))? as usize;
            let status_bytes = input.take(2).and_then(|_| input.little(2))? as usize;
            let status = input.take(if ty == 18 { 13 } else { 0 }).and_then(|_| input.take(status_bytes))?;
            let (modes, is_latin1) = read_status(Bytes(status))?;
            let database = lossy(&input.take(name_bytes + 1)?[..name_bytes]);
            let text = if ty == 165 { Cow::Owned(unpack(input.0)?) } else { input.0.into() };
            let text = if is_latin1 {
                encoding_rs::WINDOWS_1252.decode_without_bom_handling(&text).0.as_bytes().to_vec()
            } else {
                text.into_owned()
            };
            Event::Statement { database, text, has_escapes: modes & NO_BACKSLASH_ESCAPES == 0 }
        }
        16 => Event::Commit,
        38 if body.first() == Some(&1) => Event::Commit,
        38 => Event::Prepare,
        // MariaDB's GTID stands for BEGIN, unless one statement follows by itself.
        162 if body.get(12).is_some_and(|flags| flags & 1 == 0) => Event::Begin,
        19 => {
            let id = input.little(6)?;
            let database = lossy(input.take(2).and_then(|_| input.counted(1))?);
            let table = lossy(input.take(1).and_then(|_| input.counted(1))?);
            Event::TableMap { id, database, table, forms: input.take(1).and_then(|_| image::forms(&mut input)) }
        }
        23..=25 | 30..=32 | 39 | 166..=171 => {
            let first = [23, 30, 166, 169].into_iter().rfind(|&first| first <= ty).unwrap_or(ty);
            let verb = if ty == 39 {
                Verb::Update
            } else {
                [Verb::Insert, Verb::Update, Verb::Delete][usize::from(ty - first)]
            };
            let (id, flags) = (input.little(6)?, input.little(2)?);
            if matches!(first, 30 | 169) {
                input.little(2).and_then(|extra| input.take((extra as usize).saturating_sub(2)))?;
            }
            let (count, mut is_whole) = (input.packed()?, ty != 39);
            for _ in 0..=usize::from(verb == Verb::Update) {
                let present = input.take(count.div_ceil(8))?;
                is_whole &= (0..count).all(|column| present[column / 8] >> (column % 8) & 1 == 1);
            }
            Event::Rows {
                id,
                verb,
                is_whole,
                cascades: flags & NO_FOREIGN_KEY_CHECKS == 0,
                is_packed: ty >= 166,
                images: input.0.into(),
            }
        }
        26 => return Err(err!(InvalidInput, "the server reports an incident: changes are missing from its log")),
        3..=5 | 9 | 11 | 13..=15 | 17 | 28 | 29 | 33..=37 | 42 | 160..=164 => Event::Other,
        _ if flags & IGNORABLE != 0 => Event::Other,
        _ => return Err(err!(InvalidInput, "an event has the type {ty}, which es2 does not know")),
    })
}
