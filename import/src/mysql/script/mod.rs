//! Dumps and other scripts.
//!
//! A script is read once, as a stream. Its definitions are applied to a catalog, its rows go to a spool, and whatever
//! else could change a row is refused. The tables are made at the end, since keys often come after the rows.
//!
//! `sqlparser` cannot serve here. It wants a whole statement as UTF-8, and knows neither `DELIMITER` nor the modes.

mod alter;
mod catalog;
mod definition;
mod grammar;
mod insert;
mod lexer;
mod session;
mod token;

use std::collections::BTreeMap;
use std::io::Read;

use arrow::array::ArrayRef;
pub(super) use catalog::{Catalog, Effect};
use es2_types::cell::Cell;
use es2_types::{Result, Type, err, excerpt};
use insert::{Insert, default_of};
pub(super) use lexer::Lexer;
pub(super) use session::{Customs, Session};
pub(super) use token::Kind as TokenKind;

use super::charset::Charset;
use super::table::{self, Kind, Table};
use super::{choose, listed, values};
use crate::adaptors::spool::{Records, Spooled};
use crate::adaptors::{Opening, Part};
use crate::block::{Block, Cells, Head, Manner, Texts, Typed};
use crate::collect::Collector;
use crate::decode;
use crate::source::Source;

const SYSTEM_DATABASES: [&str; 4] = ["mysql", "sys", "information_schema", "performance_schema"];
/// Statements that change no row.
const IDLE: [&str; 17] = [
    "LOCK",
    "UNLOCK",
    "START",
    "BEGIN",
    "COMMIT",
    "SAVEPOINT",
    "RELEASE",
    "FLUSH",
    "GRANT",
    "REVOKE",
    "SHOW",
    "DESCRIBE",
    "ANALYZE",
    "OPTIMIZE",
    "CHANGE",
    "STOP",
    "DESC",
];
/// The most tables whose latest rows stay in memory.
const MOST_BUFFERS: usize = 16;

/// What has been read of one table.
#[derive(Default)]
struct Contents {
    /// For each file that has rows of it.
    records: BTreeMap<usize, Records>,
    omitted: Vec<usize>,
    /// For each slot, its value in the rows that came before its column.
    initial: Vec<Option<Vec<u8>>>,
    /// The file that created it.
    file: usize,
    /// It is es2's own.
    is_borrowed: bool,
}

struct Script<'a> {
    opening: &'a Opening<'a>,
    catalog: Catalog,
    contents: BTreeMap<usize, Contents>,
    /// The tables and files whose records have rows in memory.
    buffered: Vec<(usize, usize)>,
    skipped: Vec<String>,
    assumes_utc: bool,
}

/// Whether a script uses a table before it creates any.
fn needs_tables(lexer: &mut Lexer<'_>) -> bool {
    while let Ok(first) = lexer.next() {
        match &*first.word() {
            "INSERT" | "REPLACE" | "ALTER" if !lexer.eat("DATABASE").unwrap_or(false) => return true,
            "CREATE" if lexer.eat_any(&["OR", "REPLACE"]).and_then(|_| lexer.eat("TABLE")).unwrap_or(false) => {
                return false;
            }
            _ if lexer.finish().is_err() => break,
            _ => {}
        }
    }
    false
}

/// Reads the files as one script, those that define tables first.
pub(crate) fn read_dumps(sources: Vec<Source>, opening: &Opening<'_>) -> Result<Vec<Part>> {
    let mut ordered = Vec::new();
    for source in sources {
        let top = decode::roughly(&source.start(source.open()?, 1 << 20)?);
        ordered.push((needs_tables(&mut Lexer::new(top.as_bytes(), "")), source));
    }
    ordered.sort_by_key(|(needs_tables, _)| *needs_tables);
    let sources: Vec<_> = ordered.into_iter().map(|(_, source)| source).collect();
    let (catalog, contents, buffered, skipped, assumes_utc) = Default::default();
    let mut script = Script { opening, catalog, contents, buffered, skipped, assumes_utc };
    sources.iter().enumerate().try_for_each(|(file, source)| script.read(file, source))?;
    if sources.is_empty() { Ok(Vec::new()) } else { script.into_parts(&sources) }
}

impl Script<'_> {
    fn read(&mut self, file: usize, source: &Source) -> Result<()> {
        let (opening, mut session) = (self.opening, Session::default());
        let given = opening.request.csv.encoding.as_deref().map(decode::named).transpose()?.map(Charset::Known);
        let marked = decode::marked(&source.start(source.open()?, 4)?).map(|(encoding, _)| Charset::Known(encoding));
        session.is_transcoded = marked.or(given).is_some_and(Charset::hides_ascii);
        session.fixed_charset = if session.is_transcoded { Some(Charset::UTF_8) } else { given };
        let label = if session.is_transcoded { opening.request.csv.encoding.as_deref() } else { Some("utf-8") };
        let input: Box<dyn Read> = Box::new(opening.meter.watch(decode::open(source, label)?, source.size_bytes));
        let mut lexer = Lexer::new(input, &source.name);
        lexer.charset = session.fixed_charset.unwrap_or(Charset::UTF_8);
        while lexer.peek()?.kind != TokenKind::Eof {
            if lexer.eat("DELIMITER")? {
                lexer.change_delimiter()?;
            } else {
                self.statement(file, &mut lexer, &mut session).and_then(|()| lexer.finish())?;
            }
        }
        if lexer.lacks_trailer {
            opening.tell(format!(
                "{} lacks the line \"Dump completed\" with which a dump ends; it may be cut off",
                source.name
            ));
        }
        Ok(())
    }

    fn is_wanted(opening: &Opening<'_>, database: Option<&str>, name: &str) -> bool {
        let mut tables = opening.request.tables.iter();
        let is_named = tables.len() == 0
            || tables
                .any(|it| it.eq_ignore_ascii_case(name) || it.strip_suffix(name).is_some_and(|it| it.ends_with('.')));
        is_named && database.is_none_or(|database| !SYSTEM_DATABASES.contains(&database))
    }

    fn statement(&mut self, file: usize, lexer: &mut Lexer<'_>, session: &mut Session) -> Result<()> {
        let (first, opening) = (lexer.verb()?, self.opening);
        let (verb, is_in_comment) = (first.word(), lexer.is_in_code);
        lexer.is_simple = !matches!(&*verb, "GRANT" | "REVOKE");
        if let Some(effects) =
            self.catalog.apply(&verb, lexer, session, &|database, name| Self::is_wanted(opening, database, name))?
        {
            return effects.into_iter().try_for_each(|effect| self.note(effect, file, lexer, session));
        }
        match &*verb {
            _ if first.kind == TokenKind::End || IDLE.contains(&&*verb) => Ok(()),
            "SET" => session.set(lexer),
            "SELECT" | "DO" => session.skip_query(lexer),
            // Dumps use these to try settings that a server may lack.
            "PREPARE" | "EXECUTE" | "DEALLOCATE" if is_in_comment => Ok(()),
            "USE" => {
                let name = lexer.name()?;
                self.skipped.extend(SYSTEM_DATABASES.contains(&&*name).then(|| format!("database {name}")));
                self.catalog.database = Some(name);
                lexer.expect_end()
            }
            "INSERT" | "REPLACE" => self.insert(file, lexer, session),
            "DELETE" if lexer.eat("FROM")? && let (database, name) = lexer.table_name()? && lexer.peek()?.kind == TokenKind::End => {
                let id = self.catalog.find_loosely(database.as_deref(), &name).map(|index| self.catalog.tables[index].id);
                id.into_iter().try_for_each(|id| self.note(Effect::Emptied(id), file, lexer, session))
            }
            _ if lexer.peek()?.kind == TokenKind::Eof => Err(lexer.cut_off()),
            _ => Err(lexer.fault(format_args!(
                "a statement that begins with {} cannot be imported; only tables and the rows that INSERT gives are read",
                first.shown()
            ))),
        }
    }

    fn note(&mut self, effect: Effect, file: usize, lexer: &Lexer<'_>, session: &Session) -> Result<()> {
        match effect {
            Effect::Created(id) => _ = self.contents.insert(id, Contents { file, ..Contents::default() }),
            Effect::Dropped(table) => {
                if self.contents.remove(&table.id).is_some_and(|it| it.records.keys().any(|&other| other != file)) {
                    let name = excerpt(&table.name);
                    return Err(lexer.fault(format_args!(
                        "it drops table {name}, which has another file's rows; import the files one at a time"
                    )));
                }
            }
            Effect::Refilled(name) => {
                return Err(lexer.fault(format_args!("table {} gets the rows of one that is not read", excerpt(&name))));
            }
            Effect::Emptied(id) => self.contents.entry(id).or_default().records.clear(),
            Effect::Skipped(what) if self.skipped.len() < 10_000 && !self.skipped.contains(&what) => {
                self.skipped.push(what)
            }
            Effect::Skipped(_) => {}
            Effect::Altered(before) => {
                let (contents, after) = (
                    self.contents.entry(before.id).or_default(),
                    self.catalog.tables.iter().find(|it| it.id == before.id),
                );
                let has_rows = !contents.records.is_empty();
                for column in after
                    .iter()
                    .flat_map(|table| &table.columns)
                    .filter(|column| has_rows && column.slot >= before.slots)
                {
                    let computed = || {
                        lexer.fault(format_args!(
                            "the new column {} must be computed for the rows above",
                            excerpt(&column.name)
                        ))
                    };
                    contents.initial.resize(contents.initial.len().max(column.slot + 1), None);
                    contents.initial[column.slot] =
                        default_of(column, session).ok().filter(|_| !column.is_auto).ok_or_else(computed)?;
                    contents.omitted.extend(column.is_generated.then_some(column.slot));
                }
            }
        }
        Ok(())
    }

    fn insert(&mut self, file: usize, lexer: &mut Lexer<'_>, session: &Session) -> Result<()> {
        lexer.check_charset()?;
        lexer.eat_any(&["LOW_PRIORITY", "DELAYED", "HIGH_PRIORITY", "IGNORE", "INTO"])?;
        let ((database, name), opening) = (lexer.table_name()?, self.opening);
        let index = match self.catalog.find_loosely(database.as_deref(), &name) {
            Some(index) => index,
            None if !Self::is_wanted(opening, database.as_deref().or(self.catalog.database.as_deref()), &name) => {
                return Ok(());
            }
            None => {
                let snapshot = opening.store.snapshot()?;
                let found = snapshot
                    .table_named(&name)
                    .or_else(|error| opening.request.table.as_ref().map_or(Err(error), |it| snapshot.table_named(it)));
                let Ok(own) = found else {
                    lexer.finish()?;
                    let place = format!("{}, line {}", lexer.name, lexer.first_line);
                    return Err(err!(
                        NotFound,
                        "{place}: there is no CREATE TABLE for {}; name the file with the schema too",
                        excerpt(&name)
                    ));
                };
                let id = self.catalog.add(Table { name, ..Table::of(&own.def, own.greatest_key()) });
                self.contents.insert(id, Contents { file, is_borrowed: true, ..Contents::default() });
                self.catalog.tables.len() - 1
            }
        };
        let table = &mut self.catalog.tables[index];
        if !self.buffered.contains(&(table.id, file)) {
            self.buffered.insert(0, (table.id, file));
            for (id, file) in self.buffered.drain(self.buffered.len().min(MOST_BUFFERS)..) {
                self.contents.get_mut(&id).and_then(|it| it.records.get_mut(&file)).map_or(Ok(()), Records::flush)?;
            }
        }
        self.assumes_utc |=
            !session.has_named_zone && table.columns.iter().any(|it| matches!(it.kind, Kind::Timestamp(_)));
        let Contents { records, omitted, .. } = self.contents.entry(table.id).or_default();
        let records = records.entry(file).or_insert_with(|| Records::new(opening.spool));
        Insert { session, table, records, sets_aside: opening.request.rejects.is_some(), omitted }.run(lexer)
    }

    fn into_parts(mut self, sources: &[Source]) -> Result<Vec<Part>> {
        let (opening, tables, mut parts) = (self.opening, &self.catalog.tables, Vec::new());
        let full_name = |table: &Table| match &table.database {
            Some(database) if tables.iter().any(|other| other.name == table.name && other.id != table.id) => {
                format!("{database}.{}", table.name)
            }
            _ => table.name.clone(),
        };
        let names: Vec<_> = tables.iter().map(full_name).collect();
        let chosen = choose(opening.request, names.iter().map(|name| &**name))
            .map_err(|error| error.context(&sources[0].name))?;
        let mut notices = table::notices(chosen.iter().map(|&index| &tables[index]));
        notices.extend((!self.skipped.is_empty()).then(|| format!("these were skipped: {}", listed(&self.skipped))));
        notices.extend(
            self.assumes_utc.then(|| "the script sets no time zone, so its TIMESTAMP values were taken as UTC".into()),
        );
        for index in chosen {
            let (mut table, mut contents) =
                (tables[index].clone(), self.contents.remove(&tables[index].id).unwrap_or_default());
            for column in table.columns.extract_if(.., |column| contents.omitted.contains(&column.slot)) {
                let (table, column) = (excerpt(&names[index]), excerpt(&column.name));
                notices.push(format!("table {table}: the column {column} was left out, since it is computed and the dump lacks its values"));
            }
            if table.columns.is_empty() {
                return Err(err!(
                    InvalidInput,
                    "{}: table {} has no column",
                    sources[contents.file].name,
                    excerpt(&names[index])
                ));
            }
            let template = (!contents.is_borrowed).then(|| table.template(&mut notices)).transpose()?;
            contents.initial.resize(table.slots, None);
            if contents.records.is_empty() {
                contents.records.insert(contents.file, Records::new(opening.spool));
            }
            for (file, records) in contents.records {
                let head = Head::new(
                    sources[file].name.clone(),
                    Manner::Typed,
                    0,
                    table.columns.iter().map(table::Column::offer).collect(),
                );
                let columns: Vec<_> = table.columns.iter().map(|column| (column.slot, column.own_type())).collect();
                let mut spooled = Spooled::new(Head { template: template.clone(), ..head }, records)?;
                spooled.absent.clone_from(&contents.initial);
                spooled.wrap = Box::new(move |block, visit| match block.cells {
                    Cells::Text(texts) => {
                        visit(&Block { cells: Cells::Typed(&Printed { texts, columns: &columns }), ..*block })
                    }
                    Cells::Typed(_) => visit(block),
                });
                parts.push(Part { table: Some(names[index].clone()), adaptor: Box::new(spooled) });
            }
        }
        opening.notices.lock().extend(notices);
        Ok(parts)
    }
}

/// Rows as the server would print them.
struct Printed<'a> {
    texts: Texts<'a>,
    /// Each column's slot and type.
    columns: &'a [(usize, Type)],
}

impl Typed for Printed<'_> {
    fn column(&self, cell: usize, collector: &mut Collector) -> Result<Option<ArrayRef>> {
        let (slot, own) = self.columns[cell];
        for text in self.texts.column(slot) {
            match text {
                Some(text) => values::collect_text(text, own, collector),
                None => collector.push(Cell::Null),
            }
        }
        Ok(None)
    }
}
