//! The tables that a run of statements has defined.

use es2_types::{Result, excerpt};

use super::alter::alter;
use super::definition::{self, add_index, index_columns, options, position};
use super::lexer::Lexer;
use super::session::Session;
use super::token::Kind;
use crate::mysql::charset::Charset;
use crate::mysql::table::{MyIndex, Table};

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
/// What a statement did. Tables are named by their ids.
pub(in crate::mysql) enum Effect {
    Created(usize),
    /// With the table as it was.
    Altered(Table),
    Emptied(usize),
    Dropped(Table),
    /// A table of this name has the rows of one that is not known.
    Refilled(String),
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
        lexer.folds_names = session.customs.folds_names;
        if verb == "TRUNCATE" {
            lexer.eat("TABLE")?;
        }
        let object = loop {
            let token = if verb == "TRUNCATE" { break "TABLE".into() } else { lexer.next()? };
            match token.word() {
                // The definer may be called anything.
                _ if token.kind == Kind::Symbol(b'=') => _ = lexer.next()?,
                word if word == "TABLES" => break "TABLE".into(),
                word if OBJECTS.contains(&&*word) || token.kind == Kind::End || words.len() > 16 => break word,
                word => words.push(word),
            }
        };
        lexer.is_simple &=
            verb == "DROP" || !matches!(&*object, "TRIGGER" | "PROCEDURE" | "FUNCTION" | "EVENT" | "PACKAGE");
        let has = |word: &str| words.iter().any(|own| own == word);
        let is_conditional = lexer.eat_any(&["IF", "NOT", "EXISTS"])?;
        let mut effects = Vec::new();
        match (verb, &*object) {
            ("CREATE", "TABLE")
                if has("TEMPORARY")
                    && let (database, name) = lexer.table_name()?
                    && self.find(database.as_deref(), &name).is_some() =>
            {
                return Err(lexer.fault(format_args!("a temporary table hides table {}", excerpt(&name))));
            }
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
                let found = self.find(database.as_deref(), &name);
                match (verb, found) {
                    ("RENAME", _) => {
                        let (database, name) = lexer.eat("TO").and_then(|_| lexer.table_name())?;
                        effects.extend(found.map(|index| Effect::Altered(self.tables[index].clone())));
                        effects.extend(
                            (found.is_none() && wanted(database.as_deref().or(self.database.as_deref()), &name))
                                .then(|| Effect::Refilled(name.clone())),
                        );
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
                let name = Some(lexer.folded_name()?);
                effects.extend(self.tables.extract_if(.., |table| table.database == name).map(Effect::Dropped));
            }
            ("ALTER", "DATABASE" | "SCHEMA") => {
                let is_named = !matches!(&*lexer.peek()?.word(), "DEFAULT" | "CHARACTER" | "CHARSET" | "COLLATE");
                let (name, mut model) =
                    (is_named.then(|| lexer.folded_name()).transpose()?.or(self.database.clone()), Table::default());
                options(lexer, &mut model)?;
                self.charset = model.charset.filter(|_| wanted(name.as_deref(), "")).or(self.charset);
            }
            ("ALTER", "TABLE") | ("CREATE" | "DROP", "INDEX") => {
                let index = (object == "INDEX").then(|| lexer.name()).transpose()?;
                lexer.eat_any(if index.is_some() { &["USING", "BTREE", "HASH", "ON"] } else { &[] })?;
                let (database, name) = lexer.table_name()?;
                let Some(found) = self.find(database.as_deref(), &name) else {
                    let is_idle = lexer.eat_any(&["DISABLE", "ENABLE"])?
                        || !wanted(database.as_deref().or(self.database.as_deref()), &name);
                    effects
                        .extend((!is_idle).then(|| Effect::Skipped(format!("{verb} {object} of {}", excerpt(&name)))));
                    return self.targets(lexer, wanted, effects).map(Some);
                };
                if lexer.eat("NOWAIT").and_then(|_| lexer.eat("WAIT"))? {
                    lexer.next()?;
                }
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

    /// Reads the rest of a change of a table that is not known, for any other table that gets its rows.
    fn targets(&self, lexer: &mut Lexer<'_>, wanted: Wanted<'_>, mut effects: Vec<Effect>) -> Result<Vec<Effect>> {
        loop {
            let token = lexer.next()?;
            let is_rename = token.is("RENAME") && !lexer.eat_any(&["COLUMN", "INDEX", "KEY"])?;
            if is_rename || token.is("TABLE") {
                let (database, name) = lexer.eat_any(&["TO", "AS"]).and_then(|_| lexer.table_name())?;
                effects.extend(
                    wanted(database.as_deref().or(self.database.as_deref()), &name).then_some(Effect::Refilled(name)),
                );
            } else if token.kind == Kind::End {
                return Ok(effects);
            }
        }
    }

    fn create(&self, lexer: &mut Lexer<'_>, session: &Session, mut table: Table) -> Result<Table> {
        lexer.check_charset()?;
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
    // Such engines read foreign keys and forget them.
    if !table.is_transactional() {
        table.references.clear();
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
            _ if token.kind == Kind::Symbol(b'.') => _ = lexer.next()?,
            "BEGIN" | "CASE" => depth += 1,
            "END" if !lexer.eat_any(&["IF", "LOOP", "WHILE", "REPEAT", "FOR"])? => {
                depth = lexer.eat("CASE").map(|_| depth.saturating_sub(1))?
            }
            _ => {}
        }
    }
}
