//! A parsed statement, with the plans that it keeps.

use std::ops::ControlFlow;
use std::sync::Arc;

use es2_types::{Result, err};
use sqlparser::ast::{self, DescribeAlias, SetExpr, Statement, Visit, Visitor};

use crate::direct::Select;
use crate::errors::{point, refuse, unsupported};
use crate::query::Query;
use crate::run::{Kept, Run, is_current};
use crate::write::Write;
use crate::{Answer, syntax};

/// A statement that is parsed once and run many times, by any session.
pub struct Prepared {
    pub(crate) text: String,
    pub(crate) kind: Kind,
    pub(crate) parameters: usize,
    pub(crate) is_deep: bool,
    /// It has FOR UPDATE or FOR SHARE.
    pub(crate) locks: bool,
}

pub(crate) enum Kind {
    Read(Box<Read>),
    Write(Box<Write>),
    Explain {
        analyzes: bool,
        inner: Box<Kind>,
    },
    /// Creates, alters or drops.
    Define(Box<Statement>),
    Truncate(ast::Truncate),
    Refresh(ast::ObjectName),
    Prepare(String, Vec<es2_types::Type>, Arc<Prepared>),
    /// It is about the session, or is not supported.
    Other(Box<Statement>),
}

pub(crate) struct Read {
    pub direct: Kept<Select>,
    pub query: Query,
}

impl Read {
    pub fn select(&self, run: &Run<'_>) -> Option<Arc<Select>> {
        let bind = || Select::bind(&self.query.tree, &run.snapshot).ok_or_else(|| unsupported("this on the fast path"));
        self.direct.get(|select| is_current(&run.snapshot, &select.scope.def), bind).ok()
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
        if let Some(view) = syntax::parse_refresh(text)? {
            return Ok(Self {
                text: text.into(),
                kind: Kind::Refresh(view),
                parameters: 0,
                is_deep: false,
                locks: false,
            });
        }
        let syntax::Parsed { statement, parameters, is_deep } = syntax::parse(text)?;
        let locks = statement.visit(&mut FindLocks).is_break();
        let of = |kind| Self { text: text.into(), kind, parameters, is_deep, locks };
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

    /// Whether it may need a database that is open for writing.
    pub fn may_write(&self) -> bool {
        match &self.kind {
            Kind::Write(_) | Kind::Define(_) | Kind::Truncate(_) | Kind::Refresh(_) => true,
            Kind::Prepare(.., inner) => inner.may_write(),
            _ => self.begins(),
        }
    }

    /// Whether it changes the session beyond a transaction.
    pub fn is_setting(&self) -> bool {
        match &self.kind {
            Kind::Other(it) if matches!(**it, Statement::Set(ast::Set::SetTransaction { session: false, .. })) => false,
            Kind::Other(it) => matches!(**it, Statement::Set(_) | Statement::Reset(_) | Statement::Deallocate { .. }),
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
        Self::Read(Read { direct: Kept::default(), query: Query::alone(query) }.into())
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
            Statement::Truncate(truncate) => Self::Truncate(truncate),
            other => Self::Other(other.into()),
        })
    }
}
