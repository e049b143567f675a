//! The tables that a run of statements has defined.

use es2_types::{Result, excerpt};

use super::definition::{self, CONSTRAINTS, add_index, index_columns, options, position};
use super::grammar::Literal;
use super::lexer::{Kind, Lexer};
use super::session::Session;
use crate::mysql::charset::Charset;
use crate::mysql::table::{Fill, MyIndex, Table};

const OBJECTS: [&str; 14] = [
    "TABLE",
    "INDEX",
    "VIEW",
    "TRIGGER",
    "PROCEDURE",
    "FUNCTION",
    "EVENT",
    "SEQUENCE",
    "PACKAGE",
    "DATABASE",
    "SCHEMA",
    "USER",
    "ROLE",
    "SERVER",
];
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

/// What a statement did. Tables are named by their ids.
pub(in crate::mysql) enum Effect {
    Created(usize),
    /// With the table as it was.
    Altered(Table),
    Emptied(usize),
    Dropped(Table),
    /// It defines something that is no table, or changes a table that is not known.
    Skipped(String),
}

/// Whether a table in a database is of interest.
pub(in crate::mysql) type Wanted<'a> = &'a dyn Fn(Option<&str>, &str) -> bool;

#[derive(Clone, Default)]
pub(in crate::mysql) struct Catalog {
    pub tables: Vec<Table>,
    /// The database of a name that has none.
    pub database: Option<String>,
    /// The character set of a table that names none.
    pub charset: Option<Charset>,
    last_id: usize,
}

impl Catalog {
    /// A script's files need not all name their database.
    pub fn find(&self, database: Option<&str>, name: &str) -> Option<usize> {
        let database = database.or(self.database.as_deref());
        let is_there =
            |table: &Table| table.database.is_none() || database.is_none() || table.database.as_deref() == database;
        self.tables.iter().rposition(|table| table.name == name && is_there(table))
    }

    /// The same in any letter case, as some servers have it, if only one table fits.
    pub fn find_loosely(&self, database: Option<&str>, name: &str) -> Option<usize> {
        let mut alike = self.tables.iter().filter(|table| table.name.eq_ignore_ascii_case(name));
        self.find(database, name)
            .or_else(|| self.find(database, &alike.next().filter(|_| alike.next().is_none())?.name))
    }

    pub fn add(&mut self, table: Table) -> usize {
        self.last_id += 1;
        self.tables.push(Table { id: self.last_id, ..table });
        self.last_id
    }

    /// Reads the rest of a statement that began with `verb`, if that is one which defines things.
    pub fn apply(
        &mut self,
        verb: &str,
        lexer: &mut Lexer<'_>,
        session: &Session,
        wanted: Wanted<'_>,
    ) -> Result<Option<Vec<Effect>>> {
        if !matches!(verb, "CREATE" | "ALTER" | "DROP" | "RENAME" | "TRUNCATE") {
            return Ok(None);
        }
        let mut words = Vec::new();
        if verb == "TRUNCATE" {
            lexer.eat("TABLE")?;
        }
        let object = loop {
            let token = if verb == "TRUNCATE" { break "TABLE".into() } else { lexer.next()? };
            match token.word() {
                word if word == "TABLES" => break "TABLE".into(),
                word if OBJECTS.contains(&&*word) || token.kind == Kind::End || words.len() > 16 => break word,
                word => words.push(word),
            }
        };
        let has = |word: &str| words.iter().any(|own| own == word);
        let is_conditional = lexer.eat_any(&["IF", "NOT", "EXISTS"])?;
        let mut effects = Vec::new();
        match (verb, &*object) {
            (_, "TABLE") if has("TEMPORARY") => {}
            ("CREATE", "TABLE") => {
                let (database, name) = lexer.table_name()?;
                let (found, database) = (self.find(database.as_deref(), &name), database.or(self.database.clone()));
                match found {
                    Some(_) if is_conditional => return Ok(Some(effects)),
                    Some(index) if has("REPLACE") => effects.push(Effect::Dropped(self.tables.remove(index))),
                    Some(_) => return Err(lexer.fault(format_args!("table {} is created twice", excerpt(&name)))),
                    None => {}
                }
                if wanted(database.as_deref(), &name) {
                    let table = self.create(lexer, session, Table { database, name, ..Table::default() })?;
                    effects.push(Effect::Created(self.add(table)));
                }
            }
            ("DROP" | "TRUNCATE" | "RENAME", "TABLE") => loop {
                let (database, name) = lexer.table_name()?;
                let found = self.find_loosely(database.as_deref(), &name).filter(|&it| {
                    self.tables[it].name == name || !wanted(database.as_deref().or(self.database.as_deref()), &name)
                });
                match (verb, found) {
                    ("RENAME", _) => {
                        let (database, name) = lexer.eat("TO").and_then(|_| lexer.table_name())?;
                        effects.extend(found.map(|index| Effect::Altered(self.tables[index].clone())));
                        if let Some(index) = found {
                            (self.tables[index].database, self.tables[index].name) =
                                (database.or(self.database.clone()), name);
                        }
                    }
                    ("DROP", Some(index)) => effects.push(Effect::Dropped(self.tables.remove(index))),
                    (_, found) => effects.extend(found.map(|index| Effect::Emptied(self.tables[index].id))),
                }
                if !lexer.eat_symbol(b',')? {
                    break;
                }
            },
            ("DROP", "DATABASE" | "SCHEMA") | ("CREATE", "DATABASE" | "SCHEMA") if verb == "DROP" || has("REPLACE") => {
                let name = Some(lexer.name()?);
                effects.extend(self.tables.extract_if(.., |table| table.database == name).map(Effect::Dropped));
            }
            ("ALTER", "TABLE") | ("CREATE" | "DROP", "INDEX") => {
                let index = (object == "INDEX").then(|| lexer.name()).transpose()?;
                lexer.eat_any(if index.is_some() { &["USING", "BTREE", "HASH", "ON"] } else { &[] })?;
                let (database, name) = lexer.table_name()?;
                let Some(found) = self.find(database.as_deref(), &name) else {
                    let is_idle = lexer.eat_any(&["DISABLE", "ENABLE"])?
                        || !wanted(database.as_deref().or(self.database.as_deref()), &name);
                    return Ok(Some(if is_idle {
                        effects
                    } else {
                        vec![Effect::Skipped(format!("{verb} {object} of {}", excerpt(&name)))]
                    }));
                };
                let table = &mut self.tables[found];
                effects.push(Effect::Altered(table.clone()));
                match index {
                    _ if has("IGNORE") => {
                        return Err(lexer.fault("ALTER IGNORE TABLE may delete rows, and cannot be run"));
                    }
                    Some(name) if verb == "DROP" && name.eq_ignore_ascii_case("PRIMARY") => table.key.clear(),
                    Some(name) if verb == "DROP" => {
                        table.indexes.retain(|index| !index.name.eq_ignore_ascii_case(&name))
                    }
                    Some(name) => {
                        let mut index = MyIndex {
                            name,
                            is_unique: has("UNIQUE"),
                            is_special: has("FULLTEXT") || has("SPATIAL"),
                            ..MyIndex::default()
                        };
                        index_columns(lexer, &mut index).map(|()| add_index(table, index))?;
                    }
                    None => while alter(lexer, session, table).and_then(|()| lexer.eat_symbol(b','))? {},
                }
                settle(lexer, table)?;
            }
            ("CREATE", "VIEW" | "TRIGGER" | "PROCEDURE" | "FUNCTION" | "EVENT" | "SEQUENCE" | "PACKAGE") => {
                effects.push(Effect::Skipped(format!("{} {}", object.to_lowercase(), excerpt(&lexer.table_name()?.1))));
                if object != "VIEW" && !lexer.has_own_delimiter() {
                    skip_body(lexer)?;
                }
            }
            _ => {}
        }
        Ok(Some(effects))
    }

    fn create(&self, lexer: &mut Lexer<'_>, session: &Session, mut table: Table) -> Result<Table> {
        let has_bracket = lexer.eat_symbol(b'(')?;
        if lexer.eat("LIKE")? {
            let (database, name) = lexer.table_name()?;
            let model = self
                .find(database.as_deref(), &name)
                .ok_or_else(|| lexer.fault(format_args!("table {} is not known", excerpt(&name))))?;
            let (database, name, references) = (table.database, table.name, Vec::new());
            return Ok(Table { database, name, references, last_key: 0, ..self.tables[model].clone() });
        }
        if has_bracket {
            lexer.list(|lexer| definition::item(lexer, session, &mut table))?;
        }
        while options(lexer, &mut table).and_then(|()| lexer.eat_symbol(b','))? {}
        table.charset = table.charset.or(self.charset);
        settle(lexer, &mut table).map(|()| table)
    }
}

/// Checks a table at the end of a statement, and gives its new columns its character set.
fn settle(lexer: &mut Lexer<'_>, table: &mut Table) -> Result<()> {
    lexer.expect_end()?;
    if table.columns.is_empty() {
        return Err(lexer.fault(format_args!("table {} has no column", excerpt(&table.name))));
    }
    for name in table.key.clone() {
        let index = position(lexer, table, &name)?;
        table.columns[index].is_nullable = false;
    }
    table.columns.iter_mut().for_each(|column| column.charset = column.charset.or(table.charset));
    Ok(())
}

/// Passes over a routine whose inner statements end as the script's do, up to its last end.
fn skip_body(lexer: &mut Lexer<'_>) -> Result<()> {
    let (mut depth, first_line) = (0_usize, lexer.first_line);
    loop {
        let token = lexer.next()?;
        match &*token.word() {
            _ if token.kind == Kind::End && depth == 0 => return Ok(()),
            _ if token.kind == Kind::End => {
                lexer.finish().and_then(|()| lexer.peek().map(drop)).map(|()| lexer.first_line = first_line)?
            }
            "BEGIN" | "CASE" => depth += 1,
            "END" if !lexer.eat_any(&["IF", "LOOP", "WHILE", "REPEAT", "FOR"])? => {
                depth = lexer.eat("CASE").map(|_| depth.saturating_sub(1))?
            }
            _ => {}
        }
    }
}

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
fn alter(lexer: &mut Lexer<'_>, session: &Session, table: &mut Table) -> Result<()> {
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
    match &*verb {
        "ADD" if object == "PARTITION" => {}
        _ if matches!(&*object, "PARTITION" | "SYSTEM" | "PERIOD") => return Err(refused),
        "ADD" => {
            lexer.eat_any(&["COLUMN", "IF", "NOT", "EXISTS"])?;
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
        "RENAME" | "ALTER" if is_constraint => {}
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
