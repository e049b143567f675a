//! A parsed statement, with the plans that it keeps.

use std::ops::ControlFlow;
use std::sync::Arc;

use es2_types::{Result, err};
use sqlparser::ast::{self, DescribeAlias, SetExpr, Statement, Visit, Visitor};

use crate::commands::{self, Command, CopyOptions, Own};
use crate::direct::Select;
use crate::errors::{point, refuse, unsupported};
use crate::query::Query;
use crate::run::{Kept, Run, is_current};
use crate::template::Template;
use crate::write::Write;
use crate::{Answer, Shape, syntax};

/// A statement that is parsed once and run many times, by any session.
pub struct Prepared {
    pub(crate) text: String,
    pub(crate) kind: Kind,
    pub(crate) parameters: usize,
    pub(crate) is_deep: bool,
    /// It has FOR UPDATE or FOR SHARE.
    pub(crate) locks: bool,
    /// It is a COPY, and `kind` is its query or its INSERT.
    pub(crate) copy: Option<CopyOptions>,
    pub(crate) template: Option<Arc<Template>>,
}

pub(crate) enum Kind {
    Read(Box<Read>),
    Write(Box<Write>),
    /// A cursor.
    Declare(String, Box<Read>),
    Explain {
        analyzes: bool,
        inner: Box<Kind>,
    },
    /// Creates, alters or drops.
    Define(Box<Statement>),
    Truncate(ast::Truncate),
    Command(Command),
    Prepare(String, Vec<es2_types::Type>, Arc<Prepared>),
    /// It is about the session, or is not supported.
    Other(Box<Statement>),
}

pub(crate) struct Read {
    pub direct: Kept<Select>,
    pub query: Query,
}

impl Read {
    fn new(query: ast::Query) -> Box<Self> {
        Self { direct: Kept::default(), query: Query::alone(query) }.into()
    }

    pub fn select(&self, run: &Run<'_>) -> Option<Arc<Select>> {
        let bind = || Select::bind(&self.query.tree, &run.snapshot).ok_or_else(|| unsupported("this on the fast path"));
        self.direct.get(|select| select.tables().all(|def| is_current(&run.snapshot, def)), bind).ok()
    }

    pub fn shape(&self, run: &Run<'_>) -> Result<Arc<Shape>> {
        self.select(run)
            .filter(|it| it.may_scan)
            .map_or_else(|| self.query.shape(run), |select| Ok(select.shape.clone()))
    }

    pub fn run(&self, run: &Run<'_>) -> Result<Answer> {
        match self.select(run).map(|select| select.run(run)).transpose()?.flatten() {
            Some(answer) => Ok(answer),
            None => self.query.run(run, None).map(|(shape, batches)| Answer::of_batches(shape, batches)),
        }
    }
}

struct FindLocks;

impl Visitor for FindLocks {
    type Break = ();

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<()> {
        if query.locks.is_empty() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    }
}

impl Prepared {
    /// Parses a statement. Its names are resolved when it is run.
    pub fn new(text: &str) -> Result<Self> {
        match commands::parse(text)? {
            None => Self::of_parser(text),
            Some(Own::Command(command)) => {
                let kind = Kind::Command(command);
                Ok(Self {
                    text: text.into(),
                    kind,
                    parameters: 0,
                    is_deep: false,
                    locks: false,
                    copy: None,
                    template: None,
                })
            }
            Some(Own::Copy(options, inner)) => {
                let inner = Self::of_parser(&inner).map_err(|error| error.at(1, 1))?;
                refuse([
                    (!options.is_in && !matches!(inner.kind, Kind::Read(_)), "COPY of more than a query"),
                    (inner.parameters > 0, "a parameter in COPY"),
                ])?;
                Ok(Self { text: text.into(), copy: Some(options), ..inner })
            }
        }
    }

    fn of_parser(text: &str) -> Result<Self> {
        let syntax::Parsed { statement, parameters, is_deep, template } = syntax::parse(text)?;
        let locks = statement.visit(&mut FindLocks).is_break();
        let of =
            |kind| Self { text: text.into(), kind, parameters, is_deep, locks, copy: None, template: template.clone() };
        let prepared = || match statement {
            Statement::Prepare { name, data_types, statement } => {
                let types = data_types.iter().map(crate::schema::value_type).collect::<Result<_>>()?;
                let kind = Kind::new(*statement)?;
                refuse([(!matches!(kind, Kind::Read(_) | Kind::Write(_)), "PREPARE of more than a query or a write")])?;
                Ok(Self { parameters: 0, ..of(Kind::Prepare(crate::names::spelled(&name), types, of(kind).into())) })
            }
            statement => Kind::new(statement).map(of),
        };
        prepared().map_err(|error| point(error, text))
    }

    /// How many parameters it takes.
    pub fn parameters(&self) -> usize {
        self.parameters
    }

    /// Its text.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Its text, unless that may have a password.
    pub fn shown(&self) -> &str {
        if let Kind::Command(command @ Command::User { .. }) = &self.kind { command.tag() } else { &self.text }
    }

    /// What it says of its rows, if it is a COPY.
    pub fn copy(&self) -> Option<&CopyOptions> {
        self.copy.as_ref()
    }

    /// What PostgreSQL calls its kind.
    pub fn tag(&self) -> &'static str {
        use ast::ObjectType;
        let statement = match &self.kind {
            _ if self.copy.is_some() => return "COPY",
            Kind::Read(_) => return "SELECT",
            Kind::Declare(..) => return "DECLARE CURSOR",
            Kind::Explain { .. } => return "EXPLAIN",
            Kind::Truncate(_) => return "TRUNCATE TABLE",
            Kind::Command(command) => return command.tag(),
            Kind::Prepare(..) => return "PREPARE",
            Kind::Write(write) => &write.statement,
            Kind::Define(statement) | Kind::Other(statement) => statement,
        };
        match statement {
            Statement::Insert(_) => "INSERT",
            Statement::Update(_) => "UPDATE",
            Statement::Delete(_) => "DELETE",
            Statement::CreateTable(_) => "CREATE TABLE",
            Statement::CreateIndex(_) => "CREATE INDEX",
            Statement::CreateView(_) => "CREATE MATERIALIZED VIEW",
            Statement::AlterTable(alter) if alter.table_type.is_some() => "ALTER MATERIALIZED VIEW",
            Statement::AlterTable(_) => "ALTER TABLE",
            Statement::Drop { object_type: ObjectType::Table, .. } => "DROP TABLE",
            Statement::Drop { object_type: ObjectType::Index, .. } => "DROP INDEX",
            Statement::Drop { .. } => "DROP MATERIALIZED VIEW",
            Statement::StartTransaction { begin: false, .. } => "START TRANSACTION",
            Statement::StartTransaction { .. } => "BEGIN",
            Statement::Commit { .. } => "COMMIT",
            Statement::Rollback { .. } => "ROLLBACK",
            Statement::Savepoint { .. } => "SAVEPOINT",
            Statement::ReleaseSavepoint { .. } => "RELEASE",
            Statement::Fetch { .. } => "FETCH",
            Statement::Close { .. } => "CLOSE CURSOR",
            Statement::UNLISTEN { .. } => "UNLISTEN",
            Statement::Reset(_) => "RESET",
            Statement::ShowVariable { .. } | Statement::ExplainTable { .. } => "SHOW",
            Statement::Analyze(_) => "ANALYZE",
            Statement::Execute { .. } => "EXECUTE",
            Statement::Deallocate { name, .. } if name.value.eq_ignore_ascii_case("all") => "DEALLOCATE ALL",
            Statement::Deallocate { .. } => "DEALLOCATE",
            Statement::Discard { .. } => "DISCARD ALL",
            _ => "SET",
        }
    }

    /// Whether it is a BEGIN that asks for nothing.
    pub fn has_no_mode(&self) -> bool {
        matches!(&self.kind, Kind::Other(it) if matches!(&**it, Statement::StartTransaction { modes, .. } if modes.is_empty()))
    }

    /// Whether it is a ROLLBACK that leaves its transaction open.
    pub fn has_savepoint(&self) -> bool {
        matches!(&self.kind, Kind::Other(it) if matches!(**it, Statement::Rollback { savepoint: Some(_), .. }))
    }

    /// Whether it changes tables or users in a commit of its own.
    pub fn commits_itself(&self) -> bool {
        matches!(&self.kind, Kind::Define(_)) || matches!(&self.kind, Kind::Command(it) if !it.only_reads())
    }

    /// The name that it deallocates or executes, if it does one of those.
    pub fn statement_named(&self) -> Option<String> {
        match &self.kind {
            Kind::Other(it) if let Statement::Deallocate { name, .. } = &**it => Some(crate::names::spelled(name)),
            Kind::Other(it) if let Statement::Execute { name: Some(name), .. } = &**it => {
                crate::names::own(name).ok().map(crate::names::spelled)
            }
            _ => None,
        }
    }

    /// Runs `work` on a stack that has room for it.
    pub(crate) fn with_room<T>(&self, work: impl FnOnce() -> T) -> T {
        if self.is_deep { syntax::on_large_stack(work) } else { work() }
    }

    /// Whether it may need a database that is open for writing.
    pub fn may_write(&self) -> bool {
        match &self.kind {
            Kind::Write(_) | Kind::Define(_) | Kind::Truncate(_) => true,
            Kind::Command(command) => !command.only_reads(),
            Kind::Prepare(.., inner) => inner.may_write(),
            _ => self.begins(),
        }
    }

    /// Whether it changes the session beyond a transaction.
    pub fn is_setting(&self) -> bool {
        match &self.kind {
            Kind::Other(it) if matches!(**it, Statement::Set(ast::Set::SetTransaction { session: false, .. })) => false,
            Kind::Other(it) => matches!(
                **it,
                Statement::Set(_) | Statement::Reset(_) | Statement::Deallocate { .. } | Statement::Discard { .. }
            ),
            kind => matches!(kind, Kind::Prepare(..)),
        }
    }

    /// Whether it begins a transaction that may write.
    pub fn begins(&self) -> bool {
        let is_read_only = |mode: &_| *mode == ast::TransactionMode::AccessMode(ast::TransactionAccessMode::ReadOnly);
        matches!(&self.kind, Kind::Other(it) if matches!(&**it, Statement::StartTransaction { modes, .. } if !modes.iter().any(is_read_only)))
    }
}

impl Kind {
    fn read(query: ast::Query) -> Self {
        Self::Read(Read::new(query))
    }

    fn new(statement: Statement) -> Result<Self> {
        Ok(match statement {
            Statement::Query(query) => match *query {
                ast::Query { with, body, order_by: None, limit_clause: None, fetch: None, locks, .. }
                    if locks.is_empty()
                        && matches!(*body, SetExpr::Insert(_) | SetExpr::Update(_) | SetExpr::Delete(_)) =>
                {
                    let (SetExpr::Insert(write) | SetExpr::Update(write) | SetExpr::Delete(write)) = *body else {
                        return Err(unsupported(body));
                    };
                    Self::Write(Write::new(write, with).into())
                }
                query => Self::read(query),
            },
            Statement::Insert(_) | Statement::Update(_) | Statement::Delete(_) => {
                Self::Write(Write::new(statement, None).into())
            }
            Statement::Explain {
                describe_alias: DescribeAlias::Explain,
                analyze,
                statement,
                format: None,
                options,
                ..
            } => {
                let mut analyzes = analyze;
                for option in options.iter().flatten() {
                    match (&*option.name.value.to_lowercase(), &option.arg) {
                        ("analyze", None) => analyzes = true,
                        _ => return Err(unsupported(option)),
                    }
                }
                match Self::new(*statement)? {
                    Self::Write(_) if analyzes => return Err(unsupported("ANALYZE of a write")),
                    inner @ (Self::Read(_) | Self::Write(_)) => Self::Explain { analyzes, inner: inner.into() },
                    _ => return Err(err!(InvalidInput, "EXPLAIN takes a query, INSERT, UPDATE or DELETE")),
                }
            }
            Statement::ShowTables { .. } if statement.to_string() == "SHOW TABLES" => Self::read(syntax::query(
                "SELECT table_name FROM information_schema.tables WHERE table_schema = 'public' ORDER BY 1",
            )?),
            Statement::CreateTable(_)
            | Statement::CreateIndex(_)
            | Statement::CreateView(_)
            | Statement::AlterTable(_)
            | Statement::Drop { .. } => Self::Define(statement.into()),
            Statement::Declare { ref stmts }
                if let [ast::Declare { names, for_query: Some(query), binary, scroll, hold, .. }] = &stmts[..] =>
            {
                refuse([
                    (*binary == Some(true), "BINARY"),
                    (*scroll == Some(true), "SCROLL"),
                    (*hold == Some(true), "WITH HOLD"),
                ])?;
                Self::Declare(names.iter().map(crate::names::spelled).collect(), Read::new((**query).clone()))
            }
            Statement::Truncate(truncate) => Self::Truncate(truncate),
            other => Self::Other(other.into()),
        })
    }
}
