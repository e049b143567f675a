//! The clauses of ALTER TABLE. One that may change rows otherwise than through its columns is refused.

use es2_types::{Result, excerpt};

use super::definition::{self, CONSTRAINTS, options, position};
use super::grammar::Literal;
use super::lexer::Lexer;
use super::session::Session;
use crate::mysql::table::{Action, Fill, Table};

/// How clauses of ALTER TABLE begin that change no row and no column.
const OPTIONS: [&str; 20] = [
    "AUTO_INCREMENT",
    "ENGINE",
    "DEFAULT",
    "CHARACTER",
    "CHARSET",
    "COLLATE",
    "COMMENT",
    "ROW_FORMAT",
    "ALGORITHM",
    "LOCK",
    "FORCE",
    "DISABLE",
    "ENABLE",
    "KEY_BLOCK_SIZE",
    "STATS_PERSISTENT",
    "STATS_AUTO_RECALC",
    "STATS_SAMPLE_PAGES",
    "MAX_ROWS",
    "ANALYZE",
    "OPTIMIZE",
];

fn rename_column(table: &mut Table, index: usize, to: &str) {
    let from = std::mem::replace(&mut table.columns[index].name, to.into());
    let lists =
        table.indexes.iter_mut().map(|it| &mut it.columns).chain(table.references.iter_mut().map(|it| &mut it.columns));
    lists
        .chain([&mut table.key])
        .flatten()
        .filter(|name| name.eq_ignore_ascii_case(&from))
        .for_each(|name| *name = to.into());
}

/// Reads one clause of ALTER TABLE.
pub(super) fn alter(lexer: &mut Lexer<'_>, session: &Session, table: &mut Table) -> Result<()> {
    let verb = lexer.peek()?.word();
    if OPTIONS.contains(&&*verb) {
        return options(lexer, table);
    }
    let shown = lexer.next()?.shown();
    let object = lexer.peek()?.word();
    let refused = lexer.fault(format_args!("ALTER TABLE with {shown} {object} cannot be run"));
    let is_constraint = CONSTRAINTS.contains(&&*object) || object == "CHECK";
    let column = |lexer: &mut Lexer<'_>, table: &Table| {
        let name = lexer.eat_any(&["COLUMN", "IF", "EXISTS"]).and_then(|_| lexer.name())?;
        position(lexer, table, &name)
    };
    if matches!(&*verb, "DROP" | "MODIFY" | "CHANGE")
        && !is_constraint
        && lexer.eat("COLUMN").and_then(|_| lexer.eat_any(&["IF", "EXISTS"]))?
        && table.position(&String::from_utf8_lossy(&lexer.peek()?.text)).is_none()
    {
        return lexer.skip_item().map(drop);
    }
    match &*verb {
        "ADD" if object == "PARTITION" => {}
        _ if object == "PARTITION" => return Err(refused),
        "ADD" => {
            if lexer.eat("COLUMN").and_then(|_| lexer.eat_any(&["IF", "NOT", "EXISTS"]))?
                && table.position(&String::from_utf8_lossy(&lexer.peek()?.text)).is_some()
            {
                return lexer.skip_item().map(drop);
            }
            let has_bracket = lexer.eat_symbol(b'(')?;
            let mut item = |lexer: &mut Lexer<'_>| definition::item(lexer, session, table);
            if has_bracket { lexer.list(item).map(drop) } else { item(lexer) }?;
        }
        "MODIFY" | "CHANGE" => {
            let index = column(lexer, table)?;
            let name = if verb == "CHANGE" { lexer.name()? } else { table.columns[index].name.clone() };
            rename_column(table, index, &name);
            definition::column(lexer, session, table, name, Some(index))?;
        }
        "DROP" if object == "PRIMARY" => table.key.clear(),
        "DROP" if is_constraint => {
            let name = lexer.next().and_then(|_| lexer.eat_any(&["KEY", "IF", "EXISTS"])).and_then(|_| lexer.name())?;
            let is_known = table.references.iter().any(|it| it.name.eq_ignore_ascii_case(&name));
            if object == "FOREIGN"
                && !is_known
                && table.references.iter().any(|it| (it.on_delete, it.on_update) != (Action::Nothing, Action::Nothing))
            {
                return Err(lexer.fault(format_args!("the foreign key {} is not known by that name", excerpt(&name))));
            }
            table.indexes.retain(|it| object == "FOREIGN" || !it.name.eq_ignore_ascii_case(&name));
            table
                .references
                .retain(|it| !matches!(&*object, "FOREIGN" | "CONSTRAINT") || !it.name.eq_ignore_ascii_case(&name));
        }
        "DROP" => _ = table.columns.remove(column(lexer, table)?),
        "RENAME" if object == "COLUMN" => {
            let index = column(lexer, table)?;
            rename_column(table, index, &lexer.eat("TO").and_then(|_| lexer.name())?);
        }
        "RENAME" if is_constraint => {
            let (from, to) = (lexer.next().and_then(|_| lexer.name())?, lexer.eat("TO").and_then(|_| lexer.name())?);
            table
                .indexes
                .iter_mut()
                .filter(|it| it.name.eq_ignore_ascii_case(&from))
                .for_each(|it| it.name.clone_from(&to));
        }
        "ALTER" if is_constraint => {}
        "RENAME" => {
            let (database, name) = lexer.eat_any(&["TO", "AS"]).and_then(|_| lexer.table_name())?;
            (table.database, table.name) = (database.or(table.database.take()), name);
        }
        "ALTER" => {
            let index = column(lexer, table)?;
            let is_set = lexer.next()?.is("SET");
            if lexer.eat("DEFAULT")? {
                let (default, column) =
                    (if is_set { lexer.literal()? } else { Literal::Null }, &mut table.columns[index]);
                let stored = session.store_literal(default.clone(), column, lexer.charset);
                column.fill = if default == Literal::Now {
                    Fill::Now
                } else {
                    stored.map_or(Fill::Expression, |it| it.map_or(Fill::Nothing, Fill::Value))
                };
            }
        }
        "CONVERT" if object == "TO" => {
            options(lexer, table)?;
            table.columns.iter_mut().for_each(|column| column.charset = None);
        }
        _ => return Err(refused),
    }
    lexer.skip_item().map(drop)
}
