//! The .proto's messages as the engine's values, and back.

use std::collections::HashMap;

use es2_access::Batch;
use es2_remote::Handle;
use es2_types::expr::{from_sql, parse_whole};
use es2_types::{Expr, Key, Result, Row, Value, err, lit};
use sqlparser::ast;

use super::proto::step::Action;
use super::proto::value::Kind;
use super::proto::{self};

fn value(message: proto::Value) -> Result<Value> {
    Ok(match message.kind {
        None => Value::Null,
        Some(Kind::Boolean(it)) => it.into(),
        Some(Kind::Integer(it)) => it.into(),
        Some(Kind::Real(it)) => it.into(),
        Some(Kind::Decimal(it)) => Value::Decimal(it.parse()?),
        Some(Kind::Text(it)) => it.into(),
        Some(Kind::Binary(it)) => it.into(),
        Some(Kind::Date(it)) => Value::Date(it),
        Some(Kind::Timestamp(it)) => Value::Timestamp(it),
        Some(Kind::TimestampTz(it)) => Value::TimestampTz(it),
    })
}

fn of_value(value: Value) -> proto::Value {
    let kind = match value {
        Value::Boolean(it) => Some(Kind::Boolean(it)),
        Value::Real(it) => Some(Kind::Real(it.into())),
        Value::Double(it) => Some(Kind::Real(it)),
        Value::Decimal(it) => Some(Kind::Decimal(it.to_string())),
        Value::Text(it) => Some(Kind::Text(it)),
        Value::Binary(it) => Some(Kind::Binary(it)),
        Value::Date(it) => Some(Kind::Date(it)),
        Value::Timestamp(it) => Some(Kind::Timestamp(it)),
        Value::TimestampTz(it) => Some(Kind::TimestampTz(it)),
        other => other.as_i64().map(Kind::Integer),
    };
    proto::Value { kind }
}

pub(super) fn given<T>(field: Option<T>, name: &str) -> Result<T> {
    field.ok_or_else(|| err!(InvalidInput, "the request lacks its {name}"))
}

pub(super) fn row(message: proto::Row) -> Result<Row> {
    message.values.into_iter().map(|(name, it)| Ok((name, value(it)?))).collect()
}

pub(super) fn of_rows(rows: impl IntoIterator<Item = Row>) -> proto::GetResponse {
    let of_row = |row: Row| {
        let names: Vec<_> = row.names().map(String::from).collect();
        proto::Row { values: names.into_iter().zip(row.into_values().into_iter().map(of_value)).collect() }
    };
    proto::GetResponse { rows: rows.into_iter().map(of_row).collect() }
}

pub(super) fn key(message: proto::Key) -> Result<Key> {
    Ok(message.values.into_iter().map(value).collect::<Result<Vec<_>>>()?.into())
}

pub(super) fn of_key(key: Key) -> proto::Key {
    proto::Key { values: key.into_values().into_iter().map(of_value).collect() }
}

pub(super) fn expression(message: proto::Expression) -> Result<Expr> {
    let parameters = message.parameters.into_iter().map(value).collect::<Result<Vec<_>>>()?;
    let parameter = |node: &ast::Expr| {
        let ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Placeholder(name), .. }) = node else {
            return None;
        };
        let found =
            name.strip_prefix('$').and_then(|number| parameters.get(number.parse::<usize>().ok()?.checked_sub(1)?));
        Some(found.map(lit).ok_or_else(|| err!(InvalidInput, "no parameter {} is given", es2_types::excerpt(name))))
    };
    from_sql(&parse_whole(&message.sql, "condition", |parser| parser.parse_expr())?, &parameter)
}

pub(super) fn assignments(set: HashMap<String, proto::Expression>) -> Result<Vec<(String, Expr)>> {
    set.into_iter().map(|(column, it)| Ok((column, expression(it)?))).collect()
}

pub(super) fn transaction(id: String) -> Option<Handle> {
    (!id.is_empty()).then_some(Handle(id))
}

pub(super) fn batch(message: proto::ApplyRequest) -> Result<Batch> {
    message.steps.into_iter().try_fold(Batch::new(), |batch, proto::Step { table, action }| {
        Ok(match given(action, "step's action")? {
            Action::Get(it) => batch.get(&table, key(given(it.key, "key")?)?, it.columns),
            Action::Put(it) => batch.put(&table, row(it)?),
            Action::Insert(it) => batch.insert(&table, row(it)?),
            Action::Update(it) => batch.update(&table, key(given(it.key, "key")?)?, assignments(it.set)?),
            Action::Delete(it) => batch.delete(&table, key(it)?),
            Action::Require(it) => {
                batch.require(&table, key(given(it.key, "key")?)?, it.condition.map_or(Ok(lit(true)), expression)?)
            }
            Action::RequireAbsent(it) => batch.require_absent(&table, key(it)?),
        })
    })
}
