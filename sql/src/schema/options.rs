//! A table's options: `WITH (partition_by = 'hash(w)', ...)`, and those that MySQL has after the columns.

use es2_types::coerce::assign;
use es2_types::{Partitioning, Result, Type, Value, err, excerpt, layout};
use sqlparser::ast::{Expr, SqlOption};

use crate::direct::Operand;
use crate::errors::{Placed, unsupported};

pub(super) const BYTEWISE: &str =
    "character sets and collations have no effect: text is UTF-8, and is compared byte by byte";
const NAMES: [&str; 5] = ["partition_by", "partitions", "collocate_with", "column_groups", "replicated"];

#[derive(Default)]
pub(super) struct Options {
    pub partitioning: Option<Partitioning>,
    pub groups: Option<Vec<Vec<String>>>,
    pub replicated: Option<bool>,
}

impl Options {
    pub fn read(options: &[SqlOption], parameters: &[Value], notices: &mut Vec<String>) -> Result<Self> {
        let mut values = [const { None::<Value> }; NAMES.len()];
        for option in options {
            let (key, tree) = match option {
                SqlOption::KeyValue { key, value } => (key, value),
                SqlOption::Comment(_) => {
                    notices.push("comments are not kept".into());
                    continue;
                }
                SqlOption::NamedParenthesizedList(it) if it.key.value.eq_ignore_ascii_case("engine") => {
                    notices.push("ENGINE has no effect".into());
                    continue;
                }
                other => return Err(unsupported(other)),
            };
            let name = key.value.to_lowercase();
            let value = match tree {
                Expr::Identifier(word) => Some(word.value.as_str().into()),
                tree => Operand::of(tree).map(|operand| operand.value(parameters).clone()),
            };
            match NAMES.iter().position(|known| *known == name) {
                Some(at) if values[at].is_some() => {
                    return Err(err!(InvalidInput, "{} is given twice", excerpt(&name)).placed(key.span));
                }
                Some(at) => {
                    let ty = [Type::Text, Type::Integer, Type::Text, Type::Text, Type::Boolean][at];
                    values[at] =
                        Some(value.ok_or_else(|| unsupported(tree)).and_then(|it| assign(it, ty)).placed(key.span)?);
                }
                None if ["charset", "character set", "collate"].iter().any(|it| name.ends_with(it)) => {
                    notices.push(BYTEWISE.into())
                }
                None if matches!(&*name, "fillfactor" | "row_format") => notices.push(format!("{name} has no effect")),
                None if name == "auto_increment" => {
                    return Err(unsupported("a first value for AUTO_INCREMENT").placed(key.span));
                }
                None => return Err(es2_types::names::unknown("option", &name, NAMES.into_iter()).placed(key.span)),
            }
        }
        let text = |at: usize| values[at].as_ref().and_then(Value::as_str);
        let count = values[1].as_ref().and_then(Value::as_i64).map(|count| u32::try_from(count).unwrap_or(0));
        Ok(Self {
            partitioning: layout::partitioning(text(0), count, text(2))?,
            groups: text(3).map(layout::column_groups),
            replicated: values[4].as_ref().map(|value| *value == Value::Boolean(true)),
        })
    }
}
