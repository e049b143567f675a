//! `es2 sql`: statements from the command line, from standard input or from the shell.

use std::io::{self, BufRead, IsTerminal, Read};
use std::path::PathBuf;
use std::time::Instant;

use es2::blocking::{Db, Session};
use es2::{ErrorKind, Options, Statement};
use es2_sql::{Piece, Prepared, Script};
use es2_types::{err, limits};

use crate::args::{Format, SqlArgs};
use crate::print::{Printer, counted, printable};
use crate::{Failure, Outcome, shell, tell};

/// How the database is open. It is for reading until a statement may write, so that queries run beside a writer.
enum Access {
    /// There is none yet, and an empty one stands in for it.
    Absent {
        _folder: tempfile::TempDir,
    },
    Read,
    Write,
}

/// Runs statements and prints their answers.
pub struct Runner {
    folder: PathBuf,
    options: Options,
    format: Option<Format>,
    pub timing: bool,
    access: Access,
    pub db: Db,
    pub session: Session,
    /// The statements that have changed the session, to be run again in the next.
    settings: Vec<Statement>,
}

pub fn run(args: SqlArgs, options: Options, format: Option<Format>) -> Outcome {
    let folder = args.db.folder;
    let is_absent = || {
        !folder.to_string_lossy().contains("://")
            && folder.read_dir().map_or(!folder.exists(), |mut it| it.next().is_none())
    };
    let is_server = folder.to_string_lossy().starts_with("es2://");
    let (db, access) = match Db::open_with(&folder, options.clone().read_only(!is_server).record_workload(true)) {
        db if is_server => (db?, Access::Write),
        Err(error) if error.kind() == ErrorKind::NotFound && is_absent() => {
            let folder =
                tempfile::tempdir().map_err(|error| err!(Unavailable, "cannot make a temporary folder: {error}"))?;
            (Db::open_with(folder.path(), options.clone())?, Access::Absent { _folder: folder })
        }
        db => (db?, Access::Read),
    };
    let mut runner = Runner {
        folder,
        options,
        format,
        timing: args.timing,
        access,
        session: db.session(),
        db,
        settings: Vec::new(),
    };
    let outcome = match args.statements {
        Some(text) => runner.script(text.as_bytes()),
        None if io::stdin().is_terminal() => shell::run(&mut runner),
        None => runner.script(io::stdin().lock()),
    };
    if runner.session.in_transaction() {
        tell("warning: the transaction was not committed, and is rolled back");
    }
    drop(runner.session);
    if let Err(error) = runner.db.close() {
        tell(format_args!("warning: {error}"));
    }
    outcome
}

/// The line of a statement that an error is in, with a mark under its place.
fn marked(statement: &str, (line, column): (u32, u32)) -> Option<String> {
    const AROUND_CHARS: usize = 50;
    let (line, column) =
        (statement.lines().nth(line.checked_sub(1)? as usize)?.replace('\t', " "), column.checked_sub(1)? as usize);
    let part = |start: usize, end: usize| printable(&line.chars().take(end).skip(start).collect::<String>());
    let (before, after) = (part(column.saturating_sub(AROUND_CHARS), column), part(column, column + AROUND_CHARS));
    Some(format!("  {before}{after}\n  {}^", " ".repeat(unicode_width::UnicodeWidthStr::width(&*before))))
}

impl Runner {
    /// Runs each statement as soon as it has come, up to the first that fails.
    fn script(&mut self, mut input: impl BufRead) -> Outcome {
        let (mut script, mut line) = (Script::default(), Vec::new());
        for number in 1_u64.. {
            line.clear();
            let read = input.by_ref().take(limits::STATEMENT_BYTES as u64 + 1).read_until(b'\n', &mut line);
            let is_end = read.map_err(|error| err!(Unavailable, "cannot read the statements: {error}"))? == 0;
            if line.len() > limits::STATEMENT_BYTES {
                return Err(
                    err!(InvalidInput, "line {number} is longer than {} MiB", limits::STATEMENT_BYTES >> 20).into()
                );
            }
            if line.starts_with(b"\xff\xfe") || line.starts_with(b"\xfe\xff") {
                return Err(err!(InvalidInput, "standard input is in UTF-16; statements must be in UTF-8").into());
            }
            let text = std::str::from_utf8(&line).map_err(|_| err!(InvalidInput, "line {number} is not UTF-8"))?;
            script.push(text.strip_prefix('\u{feff}').filter(|_| number == 1).unwrap_or(text))?;
            while let Some(piece) = script.next_piece(is_end) {
                self.run(&piece)?;
            }
            if is_end {
                break;
            }
        }
        Ok(())
    }

    pub fn run(&mut self, piece: &Piece) -> Outcome {
        self.answer(&piece.text).map_err(|failure| match failure {
            Failure::Engine(error) => {
                let (shown, error) = (error.position().and_then(|it| marked(&piece.text, it)), piece.locate(error));
                let is_absent = matches!(self.access, Access::Absent { .. }) && error.kind() == ErrorKind::NotFound;
                let hint = if is_absent {
                    format!(" (there is no database at {})", self.folder.display())
                } else {
                    String::new()
                };
                Failure::Engine(es2::Error::new(
                    error.kind(),
                    format!("{error}{hint}{}", shown.map_or(String::new(), |it| format!("\n{it}"))),
                ))
            }
            other => other,
        })
    }

    fn open_for_writing(&mut self) -> es2::Result<()> {
        let db = Db::open_with(&self.folder, self.options.clone())?;
        let mut session = db.session();
        self.settings.iter().try_for_each(|statement| session.execute(statement, &[]).map(drop))?;
        (self.session, self.db, self.access) = (session, db, Access::Write);
        Ok(())
    }

    fn answer(&mut self, text: &str) -> Outcome {
        let mut is_setting = false;
        if let Some(parsed) = (!matches!(self.access, Access::Write)).then(|| Prepared::new(text).ok()).flatten() {
            is_setting = parsed.is_setting();
            match (parsed.may_write() && !self.session.in_transaction()).then(|| self.open_for_writing()) {
                // Until it writes, a transaction does not need to.
                Some(Err(_)) if parsed.begins() && matches!(self.access, Access::Read) => {}
                outcome => outcome.transpose().map(drop)?,
            }
        }
        shell::watch(self.session.canceller());
        let started = Instant::now();
        let mut answer = self.session.sql(text, &[])?;
        self.settings.extend(is_setting.then(|| Statement::new(text)).transpose()?);
        answer.notices().iter().for_each(|notice| tell(format_args!("note: {}", printable(notice))));
        if let Some(schema) = answer.schema() {
            let mut printer = Printer::new(schema, self.format)?;
            while let Some(batch) = answer.next()? {
                printer.print(&batch)?;
            }
            printer.finish()?;
        }
        answer.changed().into_iter().for_each(|count| tell(format_args!("changed {}", counted(count, "row"))));
        if self.timing {
            tell(format_args!("time: {:.1} ms", started.elapsed().as_secs_f64() * 1000.0));
        }
        Ok(())
    }
}
