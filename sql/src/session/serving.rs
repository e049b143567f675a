//! What a server needs of a session besides: statements that do not block, descriptions, and COPY.

use std::sync::Arc;
use std::time::Duration;

use es2_catalog::UserId;
use es2_txn::OneShot;
use es2_types::cause::Cause;
use es2_types::{Result, Type, Value, cause_of};
use sqlparser::ast::Statement;

use super::{Block, Session, Stage};
use crate::commands::{COMMITTED, Command};
use crate::errors::point;
use crate::run::{Copied, Manner};
use crate::statement::Kind;
use crate::{Answer, Engine, Parameter, Prepared, Shape, names, parameters};

/// A longer statement takes too long even to parse or bind, for a thread that others share.
pub const QUICK_BYTES: usize = 4096;

/// How far a statement has come without blocking.
pub enum Step {
    /// To its end.
    Done(Result<Answer>),
    /// To its commit, after which this is its answer. The session is outside a transaction.
    Commit(OneShot, Answer),
    /// Nowhere: it is for [`Session::execute`].
    Blocks {
        /// It needs the planner, and may run for long.
        is_query: bool,
    },
}

impl Session {
    /// A session of a server's user, who has every right if it has no identity.
    pub fn served(engine: Arc<Engine>, user: Option<UserId>, name: &str, is_read_only: bool) -> Self {
        let mut session = Self { user, is_read_only, ..Self::new(engine) };
        session.settings.user = Some(name.into());
        session
    }

    /// Whether its transaction can only be rolled back.
    pub fn has_failed(&self) -> bool {
        matches!(self.stage, Stage::Failed(_))
    }

    /// Whether it may have a snapshot or writes.
    pub fn holds_transaction(&self) -> bool {
        matches!(self.stage, Stage::Open(_) | Stage::Failed(Some(_)))
    }

    /// Gives those up. The transaction can then only be rolled back as a whole.
    pub fn abandon(&mut self) {
        if self.in_transaction() {
            self.stage = Stage::Failed(None);
        }
    }

    /// Does what BEGIN does, unless a transaction is open.
    pub fn begin(&mut self) {
        if !self.in_transaction() {
            self.stage = Stage::Open(Block::new(self.settings.isolation));
        }
    }

    /// Gives it the number that `pg_backend_pid()` tells.
    pub fn number(&mut self, backend: i32) {
        self.settings.backend = backend;
    }

    /// Does what SET does.
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        self.change(|settings| settings.set(&name.to_lowercase(), Some(value)))
    }

    /// What `statement_timeout` says.
    pub fn statement_timeout(&self) -> Option<Duration> {
        self.settings.timeout
    }

    /// Runs a statement if that takes neither the disk nor the planner.
    pub fn try_execute(&mut self, prepared: &Prepared, parameters: &[Value]) -> Step {
        if let Some(answer) = self.get(prepared, parameters, false) {
            return Step::Done(answer);
        }
        let is_plain = prepared.text.len() <= QUICK_BYTES && !prepared.is_deep && self.settings.as_of.is_none();
        let has_created = matches!(&self.stage, Stage::Open(block) if !block.created.is_empty());
        // In a cluster, even a snapshot takes a message.
        let begins = matches!(&prepared.kind, Kind::Other(it) if matches!(**it, Statement::StartTransaction { .. }));
        let waits = self.engine.database.cluster.is_some() && !begins;
        if !is_plain || has_created || waits || prepared.copy.is_some() || parameters.len() != prepared.parameters {
            return Step::Blocks { is_query: matches!(prepared.kind, Kind::Read(_) | Kind::Declare(..)) };
        }
        self.step(prepared, parameters).unwrap_or_else(|error| match cause_of(&error) {
            cause @ (Cause::WouldBlock | Cause::WouldPlan) => Step::Blocks { is_query: cause == Cause::WouldPlan },
            _ => {
                self.fail();
                Step::Done(Err(point(error, &prepared.text)))
            }
        })
    }

    fn step(&mut self, prepared: &Prepared, parameters: &[Value]) -> Result<Step> {
        Ok(match (&prepared.kind, &self.stage) {
            (Kind::Write(write), Stage::Idle) => {
                self.check_writable()?;
                let isolation = self.isolation_for(prepared);
                let (commit, answer) =
                    write.stage_alone(self.start(prepared, parameters, Manner::Quick)?, isolation)?;
                self.record(prepared);
                Step::Commit(commit, answer)
            }
            (Kind::Other(it), Stage::Open(block))
                if matches!(**it, Statement::Commit { chain: false, modifier: None, .. })
                    && block.with(|open| Ok(open.as_ref().map(|it| it.commits_quickly()))) == Ok(Some(true)) =>
            {
                block.trail.record(self.engine.database.store.recorder(), true);
                let open = block.take();
                self.stage = Stage::Idle;
                Step::Commit(open?.map_or_else(|| Ok(OneShot::default()), |it| it.into_one_shot())?, Answer::default())
            }
            (Kind::Other(it), _) if !matches!(**it, Statement::StartTransaction { .. }) => {
                Step::Blocks { is_query: matches!(**it, Statement::Execute { .. } | Statement::Analyze(_)) }
            }
            (Kind::Read(_) | Kind::Write(_) | Kind::Other(_), _) => {
                Step::Done(Ok(self.dispatch(prepared, parameters, Manner::Quick).inspect(|_| self.record(prepared))?))
            }
            (kind, _) => Step::Blocks { is_query: matches!(kind, Kind::Explain { .. } | Kind::Declare(..)) },
        })
    }

    /// What a statement shows of its parameters. It does not block.
    pub fn parameters(&self, prepared: &Prepared) -> Result<Vec<Parameter>> {
        Ok(parameters::infer(prepared, &self.engine.database.store.catalog()?))
    }

    /// The columns that a statement would give, or for a COPY take. `None` if it gives no rows.
    pub fn shape(&mut self, prepared: &Prepared, parameters: &[Value]) -> Result<Option<Arc<Shape>>> {
        let shape = prepared.with_room(|| match &prepared.kind {
            Kind::Read(read) => read.shape(&self.start(prepared, parameters, Manner::Apart)?).map(Some),
            Kind::Write(write) => {
                write.shape(&self.start(prepared, parameters, Manner::Apart)?, prepared.copy.is_some())
            }
            Kind::Explain { .. } => Ok(Some(Shape::new([(crate::explain::COLUMN, Type::Text)]))),
            Kind::Other(it) if let Statement::Execute { name: Some(name), .. } = &**it => {
                let (types, inner) = self.named(names::own(name)?)?.clone();
                let inferred = self.parameters(&inner)?.into_iter().enumerate();
                let samples: Vec<_> = inferred.map(|(at, it)| sample(types.get(at).copied().or(it.ty))).collect();
                self.shape(&inner, &samples)
            }
            Kind::Other(it) if let Statement::Fetch { name, .. } = &**it => Ok(self.cursor(name)?.shape()),
            // Running it would settle the commit's outcome.
            Kind::Command(Command::ShowCommit(_)) => Ok(Some(Shape::new([(COMMITTED, Type::Boolean)]))),
            _ if prepared.tag() == "SHOW" => Ok(self.dispatch(prepared, parameters, Manner::Apart)?.shape()),
            _ => Ok(None),
        });
        shape.map_err(|error| point(error, &prepared.text))
    }

    /// Runs a COPY. One that takes rows gets them from `rows`, which may be asked for them more than once.
    pub fn copy(&mut self, prepared: &Prepared, rows: Copied<'_>) -> Result<Answer> {
        let manner = if prepared.copy.as_ref().is_some_and(|it| it.is_in) { Manner::Copy(rows) } else { Manner::Usual };
        prepared
            .with_room(|| self.dispatch(prepared, &[], manner))
            .inspect(|_| self.record(prepared))
            .inspect_err(|_| self.fail())
    }
}

/// A value of a type, or of text, to stand for any in [`Session::shape`].
pub fn sample(ty: Option<Type>) -> Value {
    use es2_types::cell::Cell;
    match ty.unwrap_or(Type::Text) {
        ty @ (Type::Text | Type::Binary) => Cell::Bytes(b"1").to_value(ty),
        ty @ (Type::Real | Type::Double) => Cell::Float(1.0).to_value(ty),
        ty @ Type::Decimal { .. } => Cell::Wide(1).to_value(ty),
        ty => Cell::Int(1).to_value(ty),
    }
}
