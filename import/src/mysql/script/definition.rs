//! The parts of a table's definition: columns, indexes, foreign keys and options.

use es2_types::{Result, Type, excerpt, limits};

use super::grammar::Literal;
use super::lexer::Lexer;
use super::session::Session;
use super::token::Kind as TokenKind;
use crate::mysql::charset::Charset;
use crate::mysql::table::{Action, Column, Fill, Kind, MyIndex, Reference, TYPE_COMMENT, Table};

/// The words with which anything but a column begins.
pub(super) const CONSTRAINTS: [&str; 8] =
    ["CONSTRAINT", "PRIMARY", "UNIQUE", "KEY", "INDEX", "FULLTEXT", "SPATIAL", "FOREIGN"];
const SHAPES: [&str; 9] = [
    "GEOMETRY",
    "POINT",
    "LINESTRING",
    "POLYGON",
    "MULTIPOINT",
    "MULTILINESTRING",
    "MULTIPOLYGON",
    "GEOMETRYCOLLECTION",
    "GEOMCOLLECTION",
];
const LONG_BYTES: u64 = u32::MAX as u64;

fn kind(lexer: &mut Lexer<'_>, word: &str) -> Result<Kind> {
    if matches!(word, "ENUM" | "SET") {
        let label = |lexer: &mut Lexer<'_>| match lexer.literal()? {
            Literal::Text(text, _) | Literal::Bytes(text) => {
                lexer.charset.decode(&text).map(|it| it.trim_end_matches(' ').to_owned()).map_err(|it| lexer.fault(it))
            }
            _ => Err(lexer.fault(format_args!("a value of an {word} must be a string"))),
        };
        let labels = lexer.expect(b'(').and_then(|()| lexer.list(label))?;
        return Ok(if word == "ENUM" { Kind::Enum(labels) } else { Kind::Set(labels) });
    }
    let is_long_binary = word == "LONG" && lexer.eat("VARBINARY")?;
    lexer.eat_any(&["PRECISION", "VARYING", "VARCHAR", "CHAR"])?;
    if word == "NATIONAL" {
        lexer.eat_any(&["CHARACTER", "VARYING"])?;
    }
    let sizes: Vec<u64> = if lexer.eat_symbol(b'(')? { lexer.list(Lexer::number)? } else { Vec::new() };
    let size = |index: usize, usual: u64, most: u64| {
        let size = sizes.get(index).copied().unwrap_or(usual);
        if size <= most { Ok(size as u8) } else { Err(lexer.fault(format_args!("{word} cannot have the size {size}"))) }
    };
    let (integer, length) = (|bytes| Kind::Integer { bytes, is_unsigned: word == "SERIAL" }, sizes.first().copied());
    let binary = |most_bytes| Kind::Binary { most_bytes, is_padded: false };
    Ok(match word {
        "TINYINT" | "INT1" | "BOOL" | "BOOLEAN" => integer(1),
        "SMALLINT" | "INT2" => integer(2),
        "MEDIUMINT" | "MIDDLEINT" | "INT3" => integer(3),
        "INT" | "INTEGER" | "INT4" => integer(4),
        "BIGINT" | "INT8" | "SERIAL" => integer(8),
        "FLOAT" | "FLOAT4" if !matches!(sizes[..], [bits] if bits > 24) => Kind::Float,
        "FLOAT" | "FLOAT4" | "FLOAT8" | "DOUBLE" | "REAL" => Kind::Double,
        "DECIMAL" | "DEC" | "NUMERIC" | "FIXED" => {
            let precision = Some(size(0, 10, 65)?).filter(|&precision| precision > 0).unwrap_or(10);
            Kind::Decimal { precision, scale: size(1, 0, precision.into())? }
        }
        "BIT" => Kind::Bit(size(0, 1, 64)?.max(1)),
        "YEAR" => Kind::Year,
        "DATE" => Kind::Date,
        "DATETIME" => Kind::DateTime(size(0, 0, 6)?),
        "TIMESTAMP" => Kind::Timestamp(size(0, 0, 6)?),
        "TIME" => Kind::Time(size(0, 0, 6)?),
        "CHAR" | "CHARACTER" | "NCHAR" | "VARCHAR" | "NVARCHAR" | "NATIONAL" | "VARCHAR2" => {
            Kind::Text(length.unwrap_or(1))
        }
        "TINYTEXT" => Kind::Text(255),
        "LONG" if is_long_binary => binary(LONG_BYTES),
        "TEXT" | "MEDIUMTEXT" | "LONGTEXT" | "LONG" => Kind::Text(LONG_BYTES),
        "BINARY" => Kind::Binary { most_bytes: size(0, 1, 255)?.into(), is_padded: true },
        "VARBINARY" => binary(length.unwrap_or(1)),
        "TINYBLOB" => binary(255),
        "BLOB" | "MEDIUMBLOB" | "LONGBLOB" | "VECTOR" => binary(LONG_BYTES),
        _ if SHAPES.contains(&word) => binary(LONG_BYTES),
        "JSON" => Kind::Json,
        "UUID" => Kind::Uuid,
        "INET4" => Kind::Inet4,
        "INET6" => Kind::Inet6,
        _ => return Err(lexer.fault(format_args!("{} is not a type of MySQL's", excerpt(word)))),
    })
}

/// Reads a column's type and attributes, and puts it in the table: in place of the one at `replaced`, or at the end.
pub(super) fn column(
    lexer: &mut Lexer<'_>,
    session: &Session,
    table: &mut Table,
    name: String,
    replaced: Option<usize>,
) -> Result<()> {
    let word = lexer.peek()?.word();
    if word.is_empty() {
        return Err(lexer.unexpected("a type"));
    }
    lexer.next()?;
    let (mut column, mut default, mut place) = (Column::new(name.clone(), kind(lexer, &word)?), Literal::Null, None);
    let mut is_unique = word == "SERIAL";
    (column.is_auto, column.is_nullable) = (is_unique, !is_unique);
    column.charset =
        (word.starts_with('N') && matches!(column.kind, Kind::Text(_)) || word == "JSON").then_some(Charset::UTF_8);
    while !lexer.is_at_break()? {
        let word = lexer.peek()?.word();
        lexer.skip_one()?;
        match (&*word, &mut column.kind) {
            ("UNSIGNED" | "ZEROFILL", Kind::Integer { is_unsigned, .. }) => *is_unsigned = true,
            ("NOT", _) => column.is_nullable &= !lexer.eat("NULL")?,
            ("DEFAULT", _) => default = lexer.literal()?,
            ("AUTO_INCREMENT", _) => (column.is_auto, column.is_nullable) = (true, false),
            ("PRIMARY" | "KEY", _) => table.key = vec![name.clone()],
            ("UNIQUE", _) => is_unique = lexer.eat_any(&["KEY", "INDEX"]).map(|_| true)?,
            ("CHARACTER" | "CHAR" | "CHARSET" | "COLLATE", kind) => {
                let charset = lexer.eat("SET").and_then(|_| lexer.name())?;
                if let (&mut Kind::Text(most_bytes), true) = (&mut *kind, charset.eq_ignore_ascii_case("binary")) {
                    *kind = Kind::Binary { most_bytes, is_padded: false };
                }
                // Newer collations belong to no one set.
                if word != "COLLATE" || Charset::named(&charset) != Charset::Unknown {
                    column.charset = Some(Charset::named(&charset));
                }
            }
            ("ASCII", _) => column.charset = Some(Charset::named("latin1")),
            ("UNICODE", _) => column.charset = Some(Charset::named("ucs2")),
            ("ON", _) => column.stamps_updates = lexer.eat("UPDATE")? && lexer.literal()? == Literal::Now,
            ("AS", _) => column.is_generated = true,
            ("INVISIBLE", _) => column.is_invisible = true,
            // MariaDB's JSON is text with such a check.
            ("CHECK", kind) => table.has_checks |= *kind != Kind::Text(LONG_BYTES),
            ("WITH", _) => table.is_versioned |= lexer.eat("SYSTEM")?,
            ("COMMENT", kind) => {
                let meant = String::from_utf8_lossy(&lexer.next()?.text)
                    .strip_prefix(TYPE_COMMENT)
                    .and_then(|ty| ty.parse().ok());
                column.meant = meant.filter(|ty| {
                    matches!((ty, kind), (Type::Boolean, Kind::Integer { .. }) | (Type::TimestampTz, Kind::DateTime(_)))
                });
            }
            ("REFERENCES", _) if session.customs.ignores_inline_references => {
                reference(lexer, &mut Table::default(), None, Vec::new())?
            }
            ("REFERENCES", _) => reference(lexer, table, None, vec![name.clone()])?,
            ("FIRST", _) => place = Some(None),
            ("AFTER", _) => place = Some(Some(lexer.name()?)),
            _ => {}
        }
    }
    column.fill = match default {
        Literal::Now => Fill::Now,
        Literal::Other(_) | Literal::Variable(_) => Fill::Expression,
        default => session
            .store_literal(default, &column, lexer.charset)
            .map_or(Fill::Expression, |it| it.map_or(Fill::Nothing, Fill::Value)),
    };
    column.slot = replaced.map_or(table.slots, |index| table.columns.remove(index).slot);
    table.slots = table.slots.max(column.slot + 1);
    if table.slots > limits::COLUMNS {
        return Err(lexer.fault(format_args!("a table may have {} columns at most", limits::COLUMNS)));
    }
    if table.columns.iter().any(|other| other.name.eq_ignore_ascii_case(&name)) {
        return Err(lexer.fault(format_args!("two columns are named {}", excerpt(&name))));
    }
    let index = match place {
        Some(Some(after)) => position(lexer, table, &after)? + 1,
        Some(None) => 0,
        None => replaced.unwrap_or(table.columns.len()),
    };
    table.columns.insert(index, column);
    if is_unique && table.key != [&*name] {
        add_index(table, MyIndex { columns: vec![name], is_unique, ..MyIndex::default() });
    }
    Ok(())
}

pub(super) fn position(lexer: &Lexer<'_>, table: &Table, name: &str) -> Result<usize> {
    table
        .position(name)
        .ok_or_else(|| lexer.fault(format_args!("table {} has no column {}", excerpt(&table.name), excerpt(name))))
}

/// As in MySQL, an index without a name takes that of its first column.
pub(super) fn add_index(table: &mut Table, mut index: MyIndex) {
    let stem = if index.name.is_empty() {
        index.columns.first().cloned().unwrap_or("index".into())
    } else {
        index.name.clone()
    };
    let names = (1..).map(|nth| if nth == 1 { stem.clone() } else { format!("{stem}_{nth}") });
    index.name = names
        .take(table.indexes.len() + 1)
        .find(|name| table.indexes.iter().all(|other| other.name != *name))
        .unwrap_or(stem);
    // MySQL allows no more than this, and the search for a name must stay short.
    if table.indexes.len() < 4 * limits::INDEXES {
        table.indexes.push(index);
    }
}

/// Reads an index's columns in brackets, and its options.
pub(super) fn index_columns(lexer: &mut Lexer<'_>, index: &mut MyIndex) -> Result<()> {
    lexer.expect(b'(')?;
    let part = |lexer: &mut Lexer<'_>| {
        let name = if lexer.peek()?.kind == TokenKind::Symbol(b'(') { None } else { Some(lexer.name()?) };
        lexer.skip_item().map(|_| name)
    };
    let parts = lexer.list(part)?;
    index.is_special |= parts.contains(&None) || parts.is_empty();
    index.columns = parts.into_iter().flatten().collect();
    while !lexer.is_at_break()? && !lexer.peek()?.is("REFERENCES") {
        lexer.skip_one()?;
    }
    Ok(())
}

fn reference(lexer: &mut Lexer<'_>, table: &mut Table, name: Option<String>, columns: Vec<String>) -> Result<()> {
    let (database, parent) = lexer.table_name()?;
    let referenced = if lexer.eat_symbol(b'(')? { lexer.list(Lexer::name)? } else { Vec::new() };
    // As the server numbers them, since a later statement may drop one by that name.
    let stem = format!("{}_ibfk_", table.name);
    let last = table.references.iter().filter_map(|it| it.name.strip_prefix(&stem)?.parse::<u32>().ok()).max();
    let numbered = [format!("{stem}{}", u64::from(last.unwrap_or(0)) + 1)];
    let name = name
        .into_iter()
        .chain(numbered)
        .find(|name| table.references.iter().all(|other| other.name != *name))
        .unwrap_or_default();
    let mut reference = Reference { name, columns, database, table: parent, referenced, ..Reference::default() };
    lexer.eat_any(&["MATCH", "FULL", "PARTIAL", "SIMPLE"])?;
    while lexer.eat("ON")? {
        let action = if lexer.next()?.is("DELETE") { &mut reference.on_delete } else { &mut reference.on_update };
        *action = match &*lexer.next()?.word() {
            "CASCADE" => Action::Cascade,
            "SET" if lexer.next()?.is("NULL") => Action::SetNull,
            _ => lexer.eat("ACTION").map(|_| Action::Nothing)?,
        };
    }
    if table.references.len() < 4 * limits::INDEXES {
        table.references.push(reference);
    }
    Ok(())
}

/// Reads a column, a key, an index or a constraint.
pub(super) fn item(lexer: &mut Lexer<'_>, session: &Session, table: &mut Table) -> Result<()> {
    let mut word = lexer.peek()?.word();
    if !CONSTRAINTS.contains(&&*word) && word != "CHECK" {
        let name = lexer.name()?;
        if word == "PERIOD" && lexer.eat("FOR")? || word == "VECTOR" && lexer.eat_any(&["KEY", "INDEX"])? {
            return lexer.skip_item().map(drop);
        }
        return column(lexer, session, table, name, None);
    }
    let mut name = None;
    if lexer.eat("CONSTRAINT")? {
        name = (!["PRIMARY", "UNIQUE", "FOREIGN", "CHECK"].contains(&&*lexer.peek()?.word()))
            .then(|| lexer.name())
            .transpose()?;
        word = lexer.peek()?.word();
    }
    lexer.next()?;
    if word == "CHECK" {
        table.has_checks = true;
        return lexer.skip_item().map(drop);
    }
    lexer.eat_any(&["KEY", "INDEX", "IF", "NOT", "EXISTS"])?;
    if lexer.peek()?.kind != TokenKind::Symbol(b'(') && !lexer.peek()?.is("USING") {
        let own = Some(lexer.name()?);
        name = if word == "FOREIGN" { name.or(own) } else { own };
    }
    lexer.eat_any(&["USING", "BTREE", "HASH", "RTREE"])?;
    let mut index = MyIndex {
        is_unique: word == "UNIQUE",
        is_special: matches!(&*word, "FULLTEXT" | "SPATIAL"),
        ..MyIndex::default()
    };
    index_columns(lexer, &mut index)?;
    match &*word {
        "PRIMARY" => table.key = index.columns,
        "FOREIGN" if lexer.eat("REFERENCES")? => reference(lexer, table, name, index.columns)?,
        "FOREIGN" => return Err(lexer.unexpected("REFERENCES")),
        _ => add_index(table, MyIndex { name: name.unwrap_or_default(), ..index }),
    }
    lexer.skip_item().map(drop)
}

/// Reads a table's options up to a comma or the end.
pub(super) fn options(lexer: &mut Lexer<'_>, table: &mut Table) -> Result<()> {
    while !lexer.is_at_break()? {
        let has_bracket = lexer.eat_symbol(b'(')?;
        let word = lexer.peek()?.word();
        if has_bracket && !matches!(&*word, "SELECT" | "WITH") {
            lexer.list(Lexer::skip_item)?;
            continue;
        }
        lexer.skip_one()?;
        if word == "CHARACTER" {
            lexer.eat("SET")?;
        }
        lexer.eat_symbol(b'=')?;
        match &*word {
            "AUTO_INCREMENT" => table.last_key = table.last_key.max(i128::from(lexer.number::<u64>()?) - 1),
            "ENGINE" | "TYPE" => table.engine = Some(lexer.name()?.to_lowercase()),
            "CHARACTER" | "CHARSET" => table.charset = Some(Charset::named(&lexer.name()?)),
            "COLLATE" => {
                table.charset =
                    Some(Charset::named(&lexer.name()?)).filter(|it| *it != Charset::Unknown).or(table.charset)
            }
            "VERSIONING" => table.is_versioned = true,
            "SELECT" | "AS" | "RECURSIVE" => {
                return Err(lexer.fault("CREATE TABLE ... SELECT cannot be run; dump the table that it makes"));
            }
            _ => {}
        }
    }
    Ok(())
}
