//! JSON objects to rows, with every digit of their numbers.

use std::io::{self, BufRead, Read};

use es2::blocking::Db;
use es2::{Result, Row, Value};
use es2_import::json_members;
use es2_types::coerce::number_literal;
use es2_types::{err, excerpt, limits};

/// Binary is twice as long in hex.
const MOST_OBJECT_BYTES: usize = 2 * limits::ROW_BYTES;

/// Puts the object `json`, or for `-` those on standard input, as one transaction. Returns how many there were.
pub fn put(db: &Db, table: &str, json: &str) -> Result<u64> {
    let table = db.table(table)?;
    if json != "-" {
        let object = json_members(json.as_bytes())
            .map_err(|error| err!(InvalidInput, "the row is not a JSON object: {error}"))?;
        return table.put(to_row(object)?).map(|()| 1);
    }
    let (mut transaction, mut input) = (db.begin()?, io::stdin().lock());
    // An object usually has one line, but may have several.
    let (mut text, mut count, mut line, mut first_line) = (Vec::new(), 0, 0_u64, 1);
    loop {
        let room = (MOST_OBJECT_BYTES - text.len()) as u64;
        let read = (&mut input).take(room).read_until(b'\n', &mut text);
        let is_end = read.map_err(|error| err!(Unavailable, "cannot read standard input: {error}"))? == 0;
        line += 1;
        let place = format!("standard input, line {first_line}");
        if text.len() >= MOST_OBJECT_BYTES {
            return Err(err!(InvalidInput, "{place}: an object may take {} MiB at most", MOST_OBJECT_BYTES >> 20));
        }
        if text.starts_with(b"\xff\xfe") || text.starts_with(b"\xfe\xff") {
            return Err(err!(InvalidInput, "standard input is in UTF-16; JSON must be in UTF-8"));
        }
        let object = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text).trim_ascii();
        if !object.is_empty() {
            if !is_end && object.starts_with(b"{") && !object.ends_with(b"}") {
                continue;
            }
            let not_json = |error| err!(InvalidInput, "not a JSON object: {error} of the object");
            let row = json_members(object).map_err(not_json).and_then(to_row);
            row.and_then(|row| transaction.put(table.name(), row)).map_err(|error| error.context(place))?;
            count += 1;
        }
        if is_end {
            return transaction.commit().map(|()| count);
        }
        text.clear();
        first_line = line + 1;
    }
}

/// A member that comes twice is kept, for the engine to refuse.
fn to_row(members: Vec<(String, &str)>) -> Result<Row> {
    let member = |(name, json): (String, &str)| match to_value(json) {
        Ok(value) => Ok((name, value)),
        Err(error) => Err(error.context(format_args!("column {}", excerpt(&name)))),
    };
    members.into_iter().map(member).collect()
}

fn to_value(json: &str) -> Result<Value> {
    match json.as_bytes().first() {
        Some(b'n') => Ok(Value::Null),
        Some(b't' | b'f') => Ok((json == "true").into()),
        Some(b'"') => serde_json::from_str(json)
            .map(Value::Text)
            .map_err(|error| err!(InvalidInput, "{}: {error}", excerpt(json))),
        Some(b'[' | b'{') => Err(err!(InvalidInput, "{} is not a plain value; put it in a string", excerpt(json))),
        _ => Ok(number_literal(json)),
    }
}
