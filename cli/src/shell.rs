//! The shell of `es2 sql`: editing, history, completion of names, and Ctrl-C.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use es2::Canceller;
use es2_sql::Script;
use es2_types::{err, excerpt};
use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Context, Editor};

use crate::sql::Runner;
use crate::{Failure, Outcome, tell};

const HISTORY_ENTRIES: usize = 1000;
const HELP: &str = "\
End a statement with a semicolon. Tab completes a name, and Ctrl-C cancels.
  \\d [TABLE]  list the tables, or a table's columns
  \\timing     show the time of each statement, or stop that
  \\q          leave, as Ctrl-D does";
const WORDS: &str = "ALTER ANALYZE BEGIN BETWEEN COMMIT CONFLICT CREATE DELETE DESCRIBE DISTINCT DROP EXISTS EXPLAIN FROM \
    GROUP HAVING INDEX INSERT INTO JOIN LIMIT ORDER PRIMARY RETURNING ROLLBACK SELECT TABLE TRUNCATE UNION UPDATE VALUES WHERE";

/// What Ctrl-C cancels.
static WATCHED: Mutex<Option<Canceller>> = Mutex::new(None);

pub fn watch(canceller: Canceller) {
    *WATCHED.lock().unwrap_or_else(PoisonError::into_inner) = Some(canceller);
}

/// The names of the tables, their columns and their indexes, as a statement has to write them.
#[derive(Default)]
struct Names(BTreeSet<String>);

impl Names {
    fn of(runner: &Runner) -> es2::Result<Self> {
        let query = "SELECT table_name FROM information_schema.tables UNION SELECT column_name FROM information_schema.columns \
            UNION SELECT index_name FROM information_schema.indexes";
        let written = |name: String| {
            let is_plain = name.starts_with(char::is_alphabetic) && name.chars().all(is_word);
            if is_plain { name } else { format!("\"{}\"", name.replace('"', "\"\"")) }
        };
        let names = runner.db.sql(query, &[])?.rows()?.into_iter().map(|row| row.values()[0].to_string());
        // A terminal would obey a control character.
        Ok(Self(names.filter(|name| crate::print::printable(name) == *name).map(written).collect()))
    }
}

fn is_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

impl Completer for Names {
    type Candidate = String;

    fn complete(&self, line: &str, end: usize, _: &Context<'_>) -> rustyline::Result<(usize, Vec<String>)> {
        let before = line[..end].trim_end_matches(is_word);
        let (typed, start) = (line[before.len()..end].to_lowercase(), before.strip_suffix('"').unwrap_or(before).len());
        let begins = |word: &&str| word.trim_start_matches('"').to_lowercase().starts_with(&typed);
        let names: Vec<_> = self.0.iter().map(|name| &**name).filter(begins).map(Into::into).collect();
        Ok((
            start,
            if names.is_empty() { WORDS.split_whitespace().filter(begins).map(Into::into).collect() } else { names },
        ))
    }
}

impl rustyline::hint::Hinter for Names {
    type Hint = String;
}
impl rustyline::highlight::Highlighter for Names {}
impl rustyline::validate::Validator for Names {}
impl rustyline::Helper for Names {}

/// Also if the statement is mistyped.
fn has_password(statement: &str) -> bool {
    let second = statement.split_whitespace().nth(1).unwrap_or_default();
    ["user", "role"].iter().any(|word| word.eq_ignore_ascii_case(second))
        && statement.to_lowercase().contains("password")
}

fn history_file() -> Option<PathBuf> {
    std::env::var_os("ES2_HISTORY").map(Into::into).or_else(|| Some(std::env::home_dir()?.join(".es2_history")))
}

/// The statement that a line which begins with a backslash stands for, if it stands for one.
fn command(runner: &mut Runner, line: &str) -> Option<String> {
    let (word, rest) = line.trim_end_matches(';').split_once(' ').unwrap_or((line.trim_end_matches(';'), ""));
    match (word, rest.trim()) {
        ("\\d" | "\\dt", "") => return Some("SHOW TABLES;".into()),
        ("\\d", table) => return Some(format!("DESCRIBE {table};")),
        ("\\timing", "") => {
            runner.timing = !runner.timing;
            tell(if runner.timing { "timing is on" } else { "timing is off" });
        }
        ("\\?" | "\\h" | "help", "") => tell(HELP),
        _ => tell(format_args!("error: there is no command {}; \\? lists them", excerpt(line))),
    }
    None
}

pub fn run(runner: &mut Runner) -> Outcome {
    let failed = |error: &dyn std::fmt::Display| err!(Unavailable, "cannot use the terminal: {error}");
    let config = Config::builder().completion_type(CompletionType::List).max_history_size(HISTORY_ENTRIES);
    let mut editor =
        config.and_then(|it| Editor::<Names, FileHistory>::with_config(it.build())).map_err(|it| failed(&it))?;
    let cancel = || WATCHED.lock().unwrap_or_else(PoisonError::into_inner).iter().for_each(Canceller::cancel);
    ctrlc::set_handler(cancel).map_err(|error| failed(&error))?;
    // The shell works without a history that cannot be read or kept.
    let history = history_file().inspect(|file| drop(editor.load_history(file)));
    tell(format_args!("es2 {}; \\? shows help", env!("CARGO_PKG_VERSION")));
    let (mut script, mut entry, mut pieces) = (Script::default(), String::new(), Vec::new());
    loop {
        if entry.is_empty() {
            editor.set_helper(Some(Names::of(runner).unwrap_or_default()));
        }
        let prompt = match (entry.is_empty(), runner.session.in_transaction()) {
            (false, _) => "...> ",
            (true, true) => "es2*> ",
            (true, false) => "es2> ",
        };
        let mut line = match editor.readline(prompt) {
            Err(ReadlineError::Eof) => return Ok(()),
            Err(ReadlineError::Interrupted) => {
                (script, entry, pieces) = Default::default();
                continue;
            }
            line => line.map_err(|error| failed(&error))?,
        };
        let (trimmed, is_first) = (line.trim().to_owned(), entry.is_empty());
        entry += &format!("{line}\n");
        if is_first && matches!(trimmed.trim_end_matches(';'), "\\q" | "quit" | "exit") {
            return Ok(());
        } else if is_first && (trimmed.starts_with('\\') || trimmed == "help") {
            line = command(runner, &trimmed).unwrap_or_default();
        }
        script.push(&format!("{line}\n"))?;
        pieces.extend(std::iter::from_fn(|| script.next_piece(false)));
        if script.is_unfinished() {
            continue;
        }
        if !pieces.iter().any(|piece| has_password(&piece.text)) {
            let _ = editor.add_history_entry(entry.trim());
        }
        history.iter().for_each(|file| drop(editor.append_history(file)));
        match pieces.iter().try_for_each(|piece| runner.run(piece)) {
            Err(Failure::Engine(error)) => tell(format_args!("error: {error}")),
            outcome => outcome?,
        }
        (script, entry, pieces) = Default::default();
    }
}
