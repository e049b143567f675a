//! A session: its settings, its transaction, and which part of the crate each statement goes to.

mod block;
mod control;
mod cursors;
mod serving;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

use block::{Block, Created};
use es2_access::AccessPath;
use es2_catalog::{Privilege, UserId};
use es2_cluster::{CommitId, under_commit_id};
use es2_txn::Isolation;
use es2_types::{Result, Type, Value, err, excerpt};
pub use serving::{QUICK_BYTES, Step, sample};
use sqlparser::ast::{Ident, ObjectType, Statement};

use crate::errors::{point, unsupported};
use crate::run::{Manner, Run};
use crate::settings::Settings;
use crate::statement::Kind;
use crate::{Answer, Canceller, Engine, Prepared, Token, explain, names, schema, write};

const MOST_NAMED: usize = 10_000;

/// Statements in order. Each is a transaction of its own, unless it is between BEGIN and COMMIT.
pub struct Session {
    engine: Arc<Engine>,
    settings: Settings,
    stage: Stage,
    /// What PREPARE has made, with the types of its first parameters.
    named: HashMap<String, (Vec<Type>, Arc<Prepared>)>,
    canceller: Canceller,
    /// `None` for one who may do everything.
    user: Option<UserId>,
    is_read_only: bool,
    /// What its next commit is to be known by in a cluster.
    commit_id: Option<CommitId>,
    is_given_ids: bool,
}

enum Stage {
    Idle,
    Open(Block),
    /// A statement of the transaction has failed, perhaps half-way. It is gone, unless it has a savepoint to go back to.
    Failed(Option<Block>),
}

impl Session {
    /// A session with the default settings.
    pub fn new(engine: Arc<Engine>) -> Self {
        Self {
            engine,
            settings: Settings::default(),
            stage: Stage::Idle,
            named: HashMap::new(),
            canceller: Canceller::default(),
            user: None,
            is_read_only: false,
            commit_id: None,
            is_given_ids: false,
        }
    }

    /// Takes the id for a commit by its next statement from its client.
    pub fn give_commit_id(&mut self, id: CommitId) {
        (self.commit_id, self.is_given_ids) = (Some(id), true);
    }

    /// What cancels its statements.
    pub fn canceller(&self) -> Canceller {
        self.canceller.clone()
    }

    /// Whether it is between BEGIN and COMMIT or ROLLBACK.
    pub fn in_transaction(&self) -> bool {
        !matches!(self.stage, Stage::Idle)
    }

    /// The answer to a read by key that has run before, outside a transaction. Without `may_read`, it touches no disk.
    #[inline]
    pub fn get(&self, prepared: &Prepared, parameters: &[Value], may_read: bool) -> Option<Result<Answer>> {
        let (Kind::Read(read), Stage::Idle, None, AccessPath::Auto) =
            (&prepared.kind, &self.stage, &self.settings.as_of, self.settings.path)
        else {
            return None;
        };
        let store = &self.engine.database.store;
        if parameters.len() != prepared.parameters
            || (store.is_read_only() || store.is_node()) && !may_read
            || prepared.copy.is_some()
        {
            return None;
        }
        read.direct
            .peek(|select| {
                self.user
                    .map_or(Some(()), |id| store.rights(Some(id)).ok()?.check(select.def(), Privilege::Read).ok())?;
                store.snapshot().map_or_else(|error| Some(Err(error)), |now| select.get(&now, parameters, may_read))
            })
            .inspect(|_| self.record_alone(prepared))
    }

    #[inline]
    fn record_alone(&self, prepared: &Prepared) {
        if let Some((template, recorder)) = prepared.template.as_ref().zip(self.engine.database.store.recorder()) {
            template.record(recorder);
        }
    }

    /// Enters a statement that has succeeded in the workload record, at the end of any transaction that it is in.
    fn record(&mut self, prepared: &Prepared) {
        match (&mut self.stage, &prepared.template) {
            _ if matches!(prepared.kind, Kind::Prepare(..)) => {}
            (Stage::Open(block), Some(template)) => block.trail.add(template),
            _ => self.record_alone(prepared),
        }
    }

    /// Parses a statement and runs it.
    pub fn sql(&mut self, text: &str, parameters: &[Value]) -> Result<Answer> {
        let prepared = Prepared::new(text).inspect_err(|_| self.fail())?;
        self.execute(&prepared, parameters)
    }

    /// Runs a statement. A write has been done when it returns, and a query has its first rows.
    pub fn execute(&mut self, prepared: &Prepared, parameters: &[Value]) -> Result<Answer> {
        let outcome = match prepared.copy {
            None => prepared.with_room(|| self.dispatch(prepared, parameters, Manner::Usual)),
            Some(_) => Err(err!(
                InvalidInput as Unsupported,
                "COPY is not supported here, only over the PostgreSQL protocol; use an import or an export"
            )),
        };
        outcome.inspect(|_| self.record(prepared)).map_err(|error| {
            self.fail();
            point(error, &prepared.text)
        })
    }

    /// Leaves its transaction so that it can only be rolled back, as a whole or to a savepoint.
    pub fn fail(&mut self) {
        self.stage = match std::mem::replace(&mut self.stage, Stage::Idle) {
            Stage::Open(block) => Stage::Failed(Some(block).filter(|block| !block.savepoints.is_empty())),
            other => other,
        };
    }

    fn dispatch(&mut self, prepared: &Prepared, parameters: &[Value], manner: Manner<'_>) -> Result<Answer> {
        if let mut id @ Some(_) = self.commit_id.take_if(|_| prepared.tag() != "SHOW") {
            let outcome = under_commit_id(&mut id, || self.dispatch(prepared, parameters, manner));
            self.commit_id = id;
            return outcome;
        }
        if parameters.len() != prepared.parameters {
            return Err(err!(
                InvalidInput,
                "the statement has {} parameters, and {} were given",
                prepared.parameters,
                parameters.len()
            ));
        }
        match (&prepared.kind, &self.stage) {
            (Kind::Other(statement), _)
                if matches!(**statement, Statement::Commit { .. } | Statement::Rollback { .. }) =>
            {
                self.end(statement)
            }
            (_, Stage::Failed(_)) => Err(err!(
                InvalidInput as FailedTransaction,
                "a statement of this transaction has failed; end it with ROLLBACK"
            )),
            (Kind::Read(read), _) => read.run(&self.start(prepared, parameters, manner)?),
            (Kind::Declare(name, read), _) => {
                self.declare(name, |it| read.run(&it.start(prepared, parameters, manner)?))
            }
            (Kind::Explain { analyzes, inner }, _) => {
                explain::run(inner, *analyzes, &self.start(prepared, parameters, manner)?)
            }
            (Kind::Write(write), stage) => {
                let (is_alone, isolation) = (matches!(stage, Stage::Idle), self.isolation_for(prepared));
                self.check_writable()?;
                let run = self.start(prepared, parameters, manner)?;
                if is_alone { write.run_alone(run, isolation) } else { write.run_in_transaction(&run) }
            }
            (Kind::Truncate(truncate), _) => {
                self.check_writable()?;
                write::truncate(truncate, &self.start(prepared, parameters, manner)?)
            }
            (Kind::Command(command), stage) => {
                if !command.only_reads() {
                    matches!(stage, Stage::Idle).then_some(()).ok_or_else(|| not_in_transaction(prepared))?;
                    self.check_writable()?;
                }
                command.run(&self.start(prepared, parameters, manner)?)
            }
            (Kind::Define(statement), Stage::Open(_)) => self.define_in_transaction(statement, prepared, parameters),
            (Kind::Define(statement), _) => {
                // A table may be made from a query of the past.
                if self.is_read_only || !matches!(&**statement, Statement::CreateTable(it) if it.query.is_some()) {
                    self.check_writable()?;
                }
                schema::define(statement, &self.start(prepared, parameters, manner)?)
            }
            (Kind::Prepare(name, ..), _) if self.named.contains_key(name) => {
                Err(err!(InvalidInput, "the statement {} is prepared already; DEALLOCATE it first", excerpt(name)))
            }
            (Kind::Prepare(..), _) if self.named.len() >= MOST_NAMED => {
                Err(err!(InvalidInput as TooLarge, "a session may have {MOST_NAMED} prepared statements at most"))
            }
            (Kind::Prepare(name, types, inner), _) => {
                self.named.insert(name.clone(), (types.clone(), inner.clone()));
                Ok(Answer::default())
            }
            (Kind::Other(statement), _) => self.control(statement, prepared, parameters),
        }
    }

    /// A new table can be taken back, and so can an index of it. Dropping what is not there changes nothing.
    fn define_in_transaction(
        &mut self,
        statement: &Statement,
        prepared: &Prepared,
        parameters: &[Value],
    ) -> Result<Answer> {
        self.check_writable()?;
        let database = self.engine.database.clone();
        let id_of = |name| database.store.snapshot().and_then(|now| names::table(&now, name)).ok().map(|def| def.id);
        let is_own =
            |id| matches!(&self.stage, Stage::Open(block) if block.newest().iter().any(|it| Some(it.def.id) == id));
        let answer = match statement {
            Statement::CreateTable(create) if create.query.is_none() => None,
            Statement::CreateIndex(create) if is_own(id_of(&create.table_name)) => None,
            Statement::Drop { object_type: ObjectType::Table, if_exists: true, names, .. }
                if names.iter().all(|name| id_of(name).is_none()) =>
            {
                Some(Answer::noting(names.iter().map(schema::is_missing)))
            }
            _ => return Err(not_in_transaction(prepared)),
        };
        let mut answer =
            answer.map_or_else(|| schema::define(statement, &self.start(prepared, parameters, Manner::Apart)?), Ok)?;
        if let Stage::Open(block) = &mut self.stage {
            let def = answer.created.take().map(|id| database.store.snapshot()?.table(id).map(|it| it.def.clone()));
            block.created.extend(def.transpose()?.map(|def| Created {
                database: database.clone(),
                def,
                is_kept: false,
            }));
            block.with(|open| open.as_mut().map(|open| open.advance(database.store.snapshot()?)).transpose())?;
        }
        Ok(answer)
    }

    fn isolation_for(&self, prepared: &Prepared) -> Isolation {
        if prepared.locks { Isolation::Serializable } else { self.settings.isolation }
    }

    fn check_writable(&self) -> Result<()> {
        match &self.stage {
            _ if self.is_read_only => Err(err!(InvalidInput as ReadOnly, "the database is open for reading only")),
            _ if self.settings.as_of.is_some() => {
                Err(err!(InvalidInput as ReadOnly, "the past cannot be written to; RESET es2.as_of first"))
            }
            Stage::Open(Block { is_read_only: true, .. }) => {
                Err(err!(InvalidInput as ReadOnly, "the transaction is READ ONLY"))
            }
            _ => self.engine.database.store.check_writable(),
        }
    }

    fn start<'a>(&'a mut self, prepared: &Prepared, parameters: &'a [Value], manner: Manner<'a>) -> Result<Run<'a>> {
        let (database, token) = (&self.engine.database, Token::of(&self.canceller));
        let rights = database.store.rights(self.user)?;
        let (snapshot, transaction) = match (&mut self.stage, &self.settings.as_of) {
            (_, Some((moment, _))) => (database.ltm.snapshot_as_of(*moment)?, None),
            (Stage::Open(block), _) if !matches!(manner, Manner::Apart) => {
                let transaction = match &block.transaction {
                    Some(transaction) => transaction,
                    None => {
                        let open = database.begin(database.store.snapshot()?, block.isolation).described();
                        block.transaction.insert(database.store.lease(None, Some(open)).into())
                    }
                };
                let snapshot = transaction.with(|open| {
                    let open = open.as_mut().ok_or_else(crate::errors::fault)?;
                    // No row is locked, so the promise that they stay as they are is kept by validating every read.
                    prepared.locks.then(|| open.make_serializable());
                    Ok(open.snapshot().clone())
                })?;
                (snapshot, Some(transaction.clone()))
            }
            _ => (database.store.snapshot()?, None),
        };
        Ok(Run {
            manner,
            rights,
            settings: &self.settings,
            engine: &self.engine,
            snapshot,
            transaction,
            parameters,
            path: self.settings.path,
            token,
            started: SystemTime::now(),
        })
    }

    fn roll_back_to(&mut self, savepoint: &Ident) -> Result<Answer> {
        match &mut self.stage {
            Stage::Open(block) | Stage::Failed(Some(block)) => block.roll_back_to(&names::spelled(savepoint))?,
            _ => return Err(err!(NotFound as NoSavepoint, "no savepoint {}", excerpt(&savepoint.value))),
        }
        self.stage = match std::mem::replace(&mut self.stage, Stage::Idle) {
            Stage::Failed(Some(block)) => Stage::Open(block),
            other => other,
        };
        Ok(Answer::default())
    }

    fn end(&mut self, statement: &Statement) -> Result<Answer> {
        let commits = match statement {
            Statement::Commit { chain: false, modifier: None, .. } => true,
            Statement::Rollback { chain: false, savepoint: None } => false,
            Statement::Rollback { chain: false, savepoint: Some(name) } => return self.roll_back_to(name),
            other => return Err(unsupported(other)),
        };
        match std::mem::replace(&mut self.stage, Stage::Idle) {
            Stage::Idle => return Ok(Answer::noting(["no transaction is open"])),
            Stage::Failed(_) if commits => {
                return Err(err!(
                    InvalidInput as FailedTransaction,
                    "the transaction was rolled back, because a statement of it had failed"
                ));
            }
            Stage::Open(block) if commits => block.commit(&self.engine.database)?,
            Stage::Open(block) => block.trail.record(self.engine.database.store.recorder(), false),
            Stage::Failed(_) => {}
        }
        Ok(Answer::default())
    }
}

fn not_in_transaction(prepared: &Prepared) -> es2_types::Error {
    let tag = prepared.tag();
    err!(
        InvalidInput as InTransaction,
        "this {tag} cannot be rolled back, and so cannot be part of a transaction; turn autocommit on"
    )
}
