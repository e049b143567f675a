//! What a statement in the log means for the tables that are followed.

use es2_storage::{Removal, Store, TableChange};
use es2_types::{Result, err, excerpt};

use super::apply::refers_to;
use crate::mysql::quoted;
use crate::mysql::script::{Catalog, Customs, Effect, Lexer, Session, TokenKind};
use crate::mysql::table::{Action, Column, Kind, Table, may_hide};

/// Statements that are logged and change no row.
const IDLE: [&str; 10] =
    ["REPAIR", "GRANT", "REVOKE", "FLUSH", "ANALYZE", "OPTIMIZE", "SET", "INSTALL", "UNINSTALL", ""];

/// Fails unless every change of the tables is in the log, or can be worked out from it.
pub(super) fn check_tables(catalog: &Catalog) -> Result<()> {
    for table in &catalog.tables {
        let is_followed =
            |it| catalog.tables.iter().any(|parent| refers_to(table, it, parent.database.as_deref(), &parent.name));
        let mut acting =
            table.references.iter().filter(|it| it.on_delete != Action::Nothing || it.on_update != Action::Nothing);
        let cause = if table.is_versioned {
            "it is system-versioned".into()
        } else if let Some(column) = table
            .columns
            .iter()
            .find(|it| matches!(&it.kind, Kind::Enum(labels) | Kind::Set(labels) if may_hide(labels)))
        {
            format!(
                "a value of {} has a ?, which is also how the server prints an emoji in a definition",
                excerpt(&column.name)
            )
        } else if table.key.is_empty() && !table.is_transactional() {
            "it has neither a key nor snapshots".into()
        } else if let Some(reference) = acting.find(|it| !is_followed(it)) {
            format!(
                "changes of {} cascade to it without being logged; follow that table too",
                excerpt(&reference.table)
            )
        } else {
            continue;
        };
        return Err(err!(InvalidInput, "table {} cannot be followed: {cause}", excerpt(&table.name)));
    }
    Ok(())
}

/// Whether every value that a column had stays what it was.
fn keeps_values(before: &Column, after: &Column) -> bool {
    let is_wider = match (&before.kind, &after.kind) {
        (Kind::Text(before), Kind::Text(after)) => before <= after,
        (Kind::Enum(before), Kind::Enum(after)) | (Kind::Set(before), Kind::Set(after)) => after.starts_with(before),
        (before, after) => before == after,
    };
    let is_text = matches!(after.kind, Kind::Text(_));
    is_wider
        && (before.name == after.name && before.slot == after.slot && !before.is_generated && !after.is_generated
            || before == after)
        && (after.is_nullable || !before.is_nullable)
        && (before.is_auto || !after.is_auto)
        && (!is_text || before.charset == after.charset)
}

fn keeps_rows(before: &Table, after: &Table) -> bool {
    (&before.database, &before.name, &before.key, before.columns.len())
        == (&after.database, &after.name, &after.key, after.columns.len())
        && before.is_transactional() == after.is_transactional()
        && before.columns.iter().zip(&after.columns).all(|(before, after)| keeps_values(before, after))
}

/// What must be done for a statement.
#[derive(Default)]
pub(super) struct Outcome {
    pub changes: Vec<TableChange>,
    pub notices: Vec<String>,
    /// Unique ones, which would refuse the source's next rows, each with its table.
    pub dropped_indexes: Vec<(String, String)>,
    /// The catalog after it, if that differs.
    pub catalog: Option<Catalog>,
}

pub(super) struct Statement<'a> {
    /// The database of its session.
    pub database: &'a str,
    pub text: &'a [u8],
    pub has_escapes: bool,
    pub customs: Customs,
}

impl Statement<'_> {
    pub fn shown(&self) -> String {
        excerpt(&String::from_utf8_lossy(self.text).split_whitespace().take(40).collect::<Vec<_>>().join(" "))
    }

    /// Its first words, in capitals.
    pub fn words(&self) -> [String; 3] {
        let mut lexer = Lexer::new(self.text, "");
        [(); 3]
            .map(|()| lexer.next().map(|token| String::from_utf8_lossy(&token.text).to_uppercase()).unwrap_or_default())
    }

    /// As it is replayed when the follower resumes.
    pub fn stored(&self) -> Vec<u8> {
        let modes = if self.has_escapes { "" } else { "NO_BACKSLASH_ESCAPES" };
        [format!("USE {}; SET sql_mode = '{modes}';\n", quoted(self.database)).as_bytes(), self.text, b"\n;\n"].concat()
    }

    /// Whether a database's name is among its tokens, or they cannot be read.
    fn names(&self, database: &str, ended: &[u8]) -> bool {
        let mut lexer = Lexer::new(ended, "");
        lexer.has_escapes = self.has_escapes;
        loop {
            match lexer.next() {
                Ok(token) if token.kind == TokenKind::End => return false,
                Ok(token) if self.customs.fold(String::from_utf8_lossy(&token.text).into()) != database => {}
                Ok(token)
                    if token.kind == TokenKind::Text
                        && lexer.peek().is_ok_and(|it| it.kind != TokenKind::Symbol(b'.')) => {}
                _ => return true,
            }
        }
    }

    /// Works out a statement that neither begins nor ends a transaction.
    pub fn interpret(&self, store: &Store, catalog: &Catalog, is_whole: bool) -> Result<Outcome> {
        let (followed, mut outcome) = (catalog.database.as_deref().unwrap_or_default(), Outcome::default());
        let (ended, mut next) = ([self.text, b"\n;"].concat(), catalog.clone());
        if self.database != followed && !self.names(followed, &ended) {
            return Ok(outcome);
        }
        let mut lexer = Lexer::new(&ended[..], "the statement");
        (lexer.has_escapes, next.database) = (self.has_escapes, Some(self.database.into()));
        let verb = lexer.verb()?.word();
        let is_wanted = |database: Option<&str>, name: &str| {
            database == Some(followed) && (is_whole || catalog.find(database, name).is_some())
        };
        let Some(effects) = next.apply(&verb, &mut lexer, &Session::new(self.customs), &is_wanted)? else {
            let as_rows = "it is logged as a statement, and not as rows; every session needs binlog_format = ROW";
            return if IDLE.contains(&&*verb) { Ok(outcome) } else { Err(err!(InvalidInput, "{as_rows}")) };
        };
        next.database.clone_from(&catalog.database);
        let (snapshot, by_id) = (store.snapshot()?, |id: usize| next.tables.iter().find(|table| table.id == id));
        for effect in effects {
            match effect {
                Effect::Created(id) if let Some(table) = by_id(id) => {
                    if snapshot.table_named(&table.name).is_ok_and(|it| it.def.name == table.name) {
                        return Err(err!(
                            Constraint,
                            "es2 has a table {} already; rename or drop that",
                            excerpt(&table.name)
                        ));
                    }
                    let template = table.template(&mut outcome.notices)?;
                    let def = store.define(&table.name, &template.schema)?;
                    outcome.changes.push(TableChange::new(def, true, Vec::new(), Removal::Nothing));
                    outcome.notices.push(format!("the new table {} is followed too", excerpt(&table.name)));
                }
                Effect::Emptied(id) if let Some(table) = by_id(id) => {
                    outcome.changes.push(TableChange::new(
                        snapshot.table_named(&table.name)?.def.clone(),
                        false,
                        Vec::new(),
                        Removal::All,
                    ));
                }
                Effect::Altered(before)
                    if let Some(after) = by_id(before.id).filter(|after| keeps_rows(&before, after)) =>
                {
                    let dropped =
                        before.indexes.into_iter().filter(|index| index.is_unique && !after.indexes.contains(index));
                    outcome.dropped_indexes.extend(dropped.map(|index| (after.name.clone(), index.name)));
                    let rest = if outcome.dropped_indexes.is_empty() {
                        "was not repeated in es2"
                    } else {
                        "only dropped its unique index in es2"
                    };
                    outcome.notices.push(format!("{} changes no row, and {rest}", self.shown()));
                }
                Effect::Refilled(name) => {
                    return Err(err!(
                        InvalidInput,
                        "it gives table {} the rows of one that is not followed",
                        excerpt(&name)
                    ));
                }
                Effect::Altered(table) => {
                    return Err(err!(
                        InvalidInput,
                        "it changes the name, the columns or the key of table {}",
                        excerpt(&table.name)
                    ));
                }
                Effect::Dropped(table) => return Err(err!(InvalidInput, "it drops table {}", excerpt(&table.name))),
                Effect::Created(_) | Effect::Emptied(_) | Effect::Skipped(_) => {}
            }
        }
        if (&next.tables, next.charset) != (&catalog.tables, catalog.charset) {
            check_tables(&next)?;
            outcome.catalog = Some(next);
        }
        Ok(outcome)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mysql::live::define;

    #[test]
    fn a_server_may_fold_names_and_ignore_references_in_columns() {
        let script = b"USE `shop`; CREATE TABLE Items (id int REFERENCES p (id) ON DELETE CASCADE); ALTER TABLE SHOP.ITEMS ADD n int;";
        let (mut catalog, customs) =
            (Catalog::default(), Customs { folds_names: true, ignores_inline_references: true });
        define(&mut catalog, script, "test", customs).unwrap();
        let table = &catalog.tables[catalog.find(Some("shop"), "items").unwrap()];
        assert_eq!((table.columns.len(), table.references.len()), (2, 0));
    }
}
