//! Export to a table of MySQL's, in one transaction. Every name is quoted, and every value is bound or in hex.

use es2_catalog::TableDef;
use es2_types::cell::Cell;
use es2_types::column::ColumnView;
use es2_types::{Error, ErrorKind, IndexKind, Result, Type, Value, err, excerpt};
use mysql::Conn;
use mysql::prelude::Queryable;

use super::Selection;
use crate::ImportMode;
use crate::mysql::address::{Address, PATIENCE};
use crate::mysql::{TYPE_COMMENT, Target, quoted, rows};

/// InnoDB's limit on an index's values.
const INDEX_BYTES: usize = 3072;
const STATEMENT_ROWS: usize = 1000;
const STATEMENT_BYTES: usize = 1 << 20;
const STATEMENT_VALUES: usize = u16::MAX as usize;

fn has_length(ty: Type) -> bool {
    matches!(ty, Type::Text | Type::Binary)
}

/// For each column, its longest value in the units of MySQL's lengths.
fn longest(selection: &Selection<'_>) -> Result<Vec<usize>> {
    let def = &selection.definition.table;
    let mut longest = vec![0; def.names.len()];
    if def
        .key
        .iter()
        .chain(def.indexes.iter().flat_map(|index| &index.columns))
        .any(|&column| has_length(def.types[column]))
    {
        selection.read(|batch| {
            for ((longest, column), ty) in longest.iter_mut().zip(batch.columns()).zip(&def.types) {
                let length = |bytes: &[u8]| {
                    if *ty == Type::Text {
                        bytes.iter().filter(|&&byte| byte & 0xc0 != 0x80).count()
                    } else {
                        bytes.len()
                    }
                };
                ColumnView::new(column)?.for_each(|cell| {
                    *longest = if let Cell::Bytes(bytes) = cell { length(bytes).max(*longest) } else { 0 }
                });
            }
            Ok(())
        })?;
    }
    Ok(longest)
}

/// A constant for a default, which cannot be bound.
fn constant(value: &Value) -> Option<String> {
    Some(match value {
        Value::Text(text) => format!("_utf8mb4 X'{}'", hex::encode(text)),
        Value::Binary(bytes) => format!("X'{}'", hex::encode(bytes)),
        Value::Date(_) => format!("'{value}'"),
        Value::Timestamp(micros) | Value::TimestampTz(micros) => format!("'{}'", Value::Timestamp(*micros)),
        _ if matches!(Cell::of(value), Cell::Float(float) if !float.is_finite()) => return None,
        _ => value.to_string(),
    })
}

fn create_statement(
    selection: &Selection<'_>,
    table: &str,
    collation: &str,
    notices: &mut Vec<String>,
) -> Result<String> {
    let (def, longest, mut lost) = (&selection.definition.table, longest(selection)?, Vec::new());
    let mut lengths = vec![None; def.names.len()];
    // Text in an index needs a length, and gets the usual one if that is enough.
    let mut make_room = |columns: &[usize]| {
        let (strings, unit) = (columns.iter().copied().filter(|&it| has_length(def.types[it])), |it: usize| {
            if def.types[it] == Type::Text { 4 } else { 1 }
        });
        let fits = |least: usize| {
            let own: Vec<_> = strings.clone().map(|it| (it, lengths[it].unwrap_or(longest[it].max(least)))).collect();
            (own.iter().map(|&(it, length)| length * unit(it)).sum::<usize>() + 17 * (columns.len() - own.len())
                <= INDEX_BYTES)
                .then_some(own)
        };
        [255, 64, 1]
            .into_iter()
            .find_map(fits)
            .map(|own| own.into_iter().for_each(|(it, length)| lengths[it] = Some(length)))
            .is_some()
    };
    let names = |columns: &[usize]| columns.iter().map(|&it| quoted(&def.names[it])).collect::<Vec<_>>().join(", ");
    let mut keys = Vec::new();
    if !def.has_hidden_key() {
        if !make_room(&def.key) {
            return Err(
                def.locate(err!(InvalidInput, "its keys are longer than the {INDEX_BYTES} bytes that MySQL allows"))
            );
        }
        keys.push(format!("PRIMARY KEY ({})", names(&def.key)));
    }
    for index in &def.indexes {
        if index.kind != IndexKind::Kd
            && index.name.chars().count() <= 64
            && index.columns.len() <= 16
            && make_room(&index.columns)
        {
            keys.push(format!(
                "{}KEY {} ({})",
                if index.is_unique { "UNIQUE " } else { "" },
                quoted(&index.name),
                names(&index.columns)
            ));
        } else {
            lost.push(format!("the index {}", excerpt(&index.name)));
        }
    }
    let column = |(index, column): (usize, &es2_types::Column)| {
        let (name, ty) = (column.name(), column.data_type());
        let mut text = match (ty, lengths[index]) {
            (Type::Real, _) => "FLOAT".into(),
            (Type::Text, Some(length)) => format!("VARCHAR({length})"),
            (Type::Text, None) => "LONGTEXT".into(),
            (Type::Binary, Some(length)) => format!("VARBINARY({length})"),
            (Type::Binary, None) => "LONGBLOB".into(),
            // MySQL's TIMESTAMP has only the years 1970 to 2038.
            (Type::Timestamp | Type::TimestampTz, _) => "DATETIME(6)".into(),
            _ => ty.to_string(),
        };
        text += if column.is_nullable() { " NULL" } else { " NOT NULL" };
        text += if def.schema.is_auto_increment() && def.key == [index] { " AUTO_INCREMENT" } else { "" };
        match def.schema.defaults().find(|(own, _)| *own == name).map(|(_, value)| constant(value)) {
            _ if def.schema.defaults_now().iter().any(|own| own == name) => {
                text += if ty == Type::Date { " DEFAULT (UTC_DATE())" } else { " DEFAULT (UTC_TIMESTAMP(6))" };
            }
            Some(Some(constant)) if has_length(ty) && lengths[index].is_none() => {
                text += &format!(" DEFAULT ({constant})")
            }
            Some(Some(constant)) => text += &format!(" DEFAULT {constant}"),
            Some(None) => lost.push(format!("the default of {}", excerpt(name))),
            None => {}
        }
        text.extend(matches!(ty, Type::Boolean | Type::TimestampTz).then(|| format!(" COMMENT '{TYPE_COMMENT}{ty}'")));
        format!("{} {text}", quoted(name))
    };
    let items: Vec<_> = def.schema.columns().iter().enumerate().map(column).chain(keys).collect();
    lost.extend((!def.schema.checks().is_empty()).then(|| "the CHECK constraints".into()));
    lost.extend((!def.schema.foreign_keys().is_empty()).then(|| "the foreign keys".into()));
    notices.extend((!lost.is_empty()).then(|| format!("not carried over: {}", lost.join(", "))));
    let (items, next_key) = (items.join(", "), selection.definition.last_key.max(0).saturating_add(1));
    Ok(format!(
        "CREATE TABLE {table} ({items}) ENGINE = InnoDB CHARSET = utf8mb4 COLLATE = {collation} AUTO_INCREMENT = {next_key}"
    ))
}

fn bound(cell: Cell<'_>, ty: Type) -> Result<mysql::Value> {
    Ok(match (cell, cell.to_value(if has_length(ty) { Type::Binary } else { ty })) {
        (Cell::Null, _) => mysql::Value::NULL,
        (_, Value::Binary(bytes)) => bytes.into(),
        (Cell::Float(float), value) if !float.is_finite() => {
            return Err(err!(InvalidInput, "MySQL has no {value}; leave such rows out with --where"));
        }
        (Cell::Float(float), _) => float.into(),
        (Cell::Int(micros), Value::Timestamp(_) | Value::TimestampTz(_)) => {
            Value::Timestamp(micros).to_string().replace('T', " ").into()
        }
        (Cell::Int(number), _) if ty != Type::Date => number.into(),
        (_, value) => value.to_string().into(),
    })
}

struct Inserter<'a> {
    connection: &'a mut Conn,
    address: &'a Address,
    def: &'a TableDef,
    /// The table, if it was there before.
    target: Option<&'a Target>,
    /// What comes before the rows, and after them.
    head: String,
    tail: String,
    values: Vec<mysql::Value>,
    size_bytes: usize,
}

impl Inserter<'_> {
    fn send(&mut self) -> Result<()> {
        let (values, failed) = (std::mem::take(&mut self.values), |error| self.address.failed(error));
        let row = format!("({})", vec!["?"; self.def.names.len()].join(","));
        let statement =
            format!("{} {} {}", self.head, vec![&*row; values.len() / self.def.names.len()].join(","), self.tail);
        self.size_bytes = 0;
        self.connection.exec_drop(statement, values).map_err(failed)?;
        // Even in its strict mode, the server rounds a decimal or cuts spaces off with only a note.
        if self.connection.warnings() > 0 {
            let warnings =
                rows::<(String, u32, String)>(self.connection, "SHOW WARNINGS", Vec::new()).map_err(failed)?;
            if let Some((_, _, message)) =
                warnings.iter().find(|(_, code, _)| matches!(code, 1264 | 1265 | 1292 | 1366))
            {
                return Err(err!(
                    InvalidInput,
                    "mysql://{} would change a value: {}",
                    self.address.name,
                    excerpt(message)
                ));
            }
        }
        Ok(())
    }

    fn insert(&mut self, selection: &Selection<'_>) -> Result<u64> {
        let (def, most_values) =
            (self.def, STATEMENT_ROWS.min(STATEMENT_VALUES / self.def.names.len()) * self.def.names.len());
        let count = selection.read(|batch| {
            let views = batch.columns().iter().map(ColumnView::new).collect::<Result<Vec<_>>>()?;
            for row in 0..batch.num_rows() {
                for (column, view) in views.iter().enumerate() {
                    let in_column = |error: Error| {
                        def.locate(error.context(format_args!("column {}", excerpt(&def.names[column]))))
                    };
                    self.target
                        .map_or(Ok(()), |it| it.check(column, view.cell(row), def.types[column]))
                        .map_err(in_column)?;
                    self.values.push(bound(view.cell(row), def.types[column]).map_err(in_column)?);
                    self.size_bytes += view.size_bytes(row..row + 1);
                }
                if self.values.len() >= most_values || self.size_bytes >= STATEMENT_BYTES {
                    self.send()?;
                }
            }
            Ok(())
        })?;
        if self.values.is_empty() { Ok(count) } else { self.send().map(|()| count) }
    }
}

pub(super) fn write(selection: &Selection<'_>, url: &str, notices: &mut Vec<String>) -> Result<u64> {
    let (address, def, request) = (Address::parse(url)?, &selection.definition.table, selection.request);
    let (mut connection, failed) = (address.connect(10 * PATIENCE)?, |error| address.failed(error));
    let table = quoted(request.table.as_ref().unwrap_or(&def.name));
    let is_new = match connection.query_drop(format!("SELECT 1 FROM {table} LIMIT 0")).map_err(failed) {
        Err(error) if error.kind() == ErrorKind::NotFound => true,
        outcome => outcome.map(|()| false)?,
    };
    if is_new {
        // The first two compare as es2 does, with spaces at the end too.
        let query = "SHOW COLLATION WHERE Collation IN ('utf8mb4_0900_bin', 'utf8mb4_nopad_bin')";
        let found = connection
            .query_first::<mysql::Row, _>(query)
            .map_err(failed)?
            .and_then(|row| row.get_opt::<String, _>(0)?.ok());
        let collation = quoted(found.as_deref().unwrap_or("utf8mb4_bin"));
        connection.query_drop(create_statement(selection, &table, &collation, notices)?).map_err(failed)?;
    }
    let name = request.table.as_ref().unwrap_or(&def.name);
    let target = (!is_new).then(|| Target::open(&mut connection, &address, name, def, request.mode)).transpose()?;
    let names: Vec<_> = def.names.iter().map(|name| quoted(name)).collect();
    let updates: Vec<_> = names.iter().map(|name| format!("{name} = VALUES({name})")).collect();
    let tail = if request.mode == ImportMode::Upsert {
        format!("ON DUPLICATE KEY UPDATE {}", updates.join(", "))
    } else {
        String::new()
    };
    let head = format!("INSERT INTO {table} ({}) VALUES", names.join(", "));
    let mut fill = || {
        connection.query_drop("START TRANSACTION").map_err(failed)?;
        if request.mode == ImportMode::Replace {
            connection.query_drop(format!("DELETE FROM {table}")).map_err(failed)?;
        }
        Inserter {
            connection: &mut connection,
            address: &address,
            def,
            target: target.as_ref(),
            head: head.clone(),
            tail: tail.clone(),
            values: Vec::new(),
            size_bytes: 0,
        }
        .insert(selection)
    };
    let filled = fill();
    let Err(error) = filled else {
        let unknown = |error: Error| {
            if error.kind() == ErrorKind::Unavailable {
                err!(OutcomeUnknown, "{error}; the rows may or may not be there")
            } else {
                error
            }
        };
        return connection.query_drop("COMMIT").map_err(|error| unknown(failed(error))).and(filled);
    };
    drop(connection);
    let undone = if is_new {
        address.connect(PATIENCE).and_then(|mut it| it.query_drop(format!("DROP TABLE {table}")).map_err(failed))
    } else {
        Ok(())
    };
    Err(if undone.is_ok() { error } else { Error::new(error.kind(), format!("{error}; the new table is left, empty")) })
}
