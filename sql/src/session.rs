//! A session: its settings, its transaction, and which part of the crate each statement goes to.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

use es2_access::AccessPath;
use es2_txn::Isolation;
use es2_types::coerce::assign;
use es2_types::{Result, Type, Value, err, excerpt};
use sqlparser::ast::{self, ContextModifier, Set, Spanned, Statement, TransactionAccessMode, TransactionMode};

use crate::direct::Operand;
use crate::errors::{Placed, point, unsupported};
use crate::run::{Run, Transaction};
use crate::settings::{self, Settings};
use crate::statement::Kind;
use crate::{Answer, Canceller, Engine, Prepared, explain, names, schema, syntax, write};

/// Statements in order. Each is a transaction of its own, unless it is between BEGIN and COMMIT.
pub struct Session {
    engine: Arc<Engine>,
    settings: Settings,
    stage: Stage,
    /// What PREPARE has made, with the types of its first parameters.
    named: HashMap<String, (Vec<Type>, Arc<Prepared>)>,
    canceller: Canceller,
}

enum Stage {
    Idle,
    Open(Block),
    /// A statement of the transaction has failed, perhaps half-way, and so its writes are gone.
    Failed,
}

struct Block {
    isolation: Isolation,
    is_read_only: bool,
    /// From its first read or write on.
    transaction: Option<Transaction>,
}

impl Block {
    fn take(&self) -> Result<Option<es2_txn::Interactive>> {
        self.transaction.as_ref().map_or(Ok(None), |transaction| transaction.with(|open| Ok(open.take())))
    }

    fn set(&mut self, modes: &[TransactionMode]) -> Result<()> {
        for mode in modes {
            match mode {
                TransactionMode::AccessMode(mode) => self.is_read_only = *mode == TransactionAccessMode::ReadOnly,
                TransactionMode::IsolationLevel(_) if self.transaction.is_some() => {
                    return Err(err!(
                        InvalidInput,
                        "the isolation level must be set before the transaction reads or writes"
                    ));
                }
                TransactionMode::IsolationLevel(level) => self.isolation = settings::isolation(&level.to_string())?,
            }
        }
        Ok(())
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        // Rows that are still being read must not keep its writes in memory.
        drop(self.take());
    }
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
        }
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
        if parameters.len() != prepared.parameters || store.is_read_only() && !may_read {
            return None;
        }
        read.direct.peek(|select| select.get(&store.snapshot().ok()?, parameters, may_read))
    }

    /// Parses a statement and runs it.
    pub fn sql(&mut self, text: &str, parameters: &[Value]) -> Result<Answer> {
        let prepared = Prepared::new(text).inspect_err(|_| self.fail())?;
        self.execute(&prepared, parameters)
    }

    /// Runs a statement. A write has been done when it returns, and a query has its first rows.
    pub fn execute(&mut self, prepared: &Prepared, parameters: &[Value]) -> Result<Answer> {
        let mut work = || self.dispatch(prepared, parameters);
        let outcome = if prepared.is_deep { syntax::on_large_stack(work) } else { work() };
        outcome.map_err(|error| {
            self.fail();
            point(error, &prepared.text)
        })
    }

    fn fail(&mut self) {
        if self.in_transaction() {
            self.stage = Stage::Failed;
        }
    }

    fn dispatch(&mut self, prepared: &Prepared, parameters: &[Value]) -> Result<Answer> {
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
            (_, Stage::Failed) => {
                Err(err!(InvalidInput, "a statement of this transaction has failed; end it with ROLLBACK"))
            }
            (Kind::Read(read), _) => read.run(&self.start(prepared, parameters)?),
            (Kind::Explain { analyzes, inner }, _) => {
                explain::run(inner, *analyzes, &self.start(prepared, parameters)?)
            }
            (Kind::Write(write), stage) => {
                let (is_alone, isolation) = (matches!(stage, Stage::Idle), self.settings.isolation);
                self.check_writable()?;
                let run = self.start(prepared, parameters)?;
                let isolation = if prepared.locks { Isolation::Serializable } else { isolation };
                if is_alone { write.run_alone(run, isolation) } else { write.run_in_transaction(&run) }
            }
            (Kind::Truncate(truncate), _) => {
                self.check_writable()?;
                write::truncate(truncate, &self.start(prepared, parameters)?)
            }
            (Kind::Refresh(_), Stage::Open(_)) => {
                Err(err!(InvalidInput, "REFRESH cannot be rolled back, and so cannot be part of a transaction"))
            }
            (Kind::Refresh(view), _) => {
                self.check_writable()?;
                schema::refresh(view, &self.start(prepared, parameters)?)
            }
            (Kind::Define(_), Stage::Open(_)) => Err(err!(
                InvalidInput,
                "CREATE, ALTER and DROP cannot be rolled back, and so cannot be part of a transaction"
            )),
            (Kind::Define(statement), _) => {
                // A table may be made from a query of the past.
                if !matches!(&**statement, Statement::CreateTable(create) if create.query.is_some()) {
                    self.check_writable()?;
                }
                schema::define(statement, &self.start(prepared, parameters)?)
            }
            (Kind::Prepare(name, ..), _) if self.named.contains_key(name) => {
                Err(err!(InvalidInput, "the statement {} is prepared already; DEALLOCATE it first", excerpt(name)))
            }
            (Kind::Prepare(name, types, inner), _) => {
                self.named.insert(name.clone(), (types.clone(), inner.clone()));
                Ok(Answer::default())
            }
            (Kind::Other(statement), _) => self.control(statement, prepared, parameters),
        }
    }

    fn check_writable(&self) -> Result<()> {
        match &self.stage {
            _ if self.settings.as_of.is_some() => {
                Err(err!(InvalidInput, "the past cannot be written to; RESET es2.as_of first"))
            }
            Stage::Open(Block { is_read_only: true, .. }) => Err(err!(InvalidInput, "the transaction is READ ONLY")),
            _ => self.engine.database.store.check_writable(),
        }
    }

    fn start<'a>(&'a mut self, prepared: &Prepared, parameters: &'a [Value]) -> Result<Run<'a>> {
        let (database, token) = (&self.engine.database, self.canceller.token());
        let (snapshot, transaction) = match (&mut self.stage, &self.settings.as_of) {
            (_, Some((moment, _))) => (database.ltm.snapshot_as_of(*moment)?, None),
            (Stage::Open(block), _) => {
                let transaction = match &block.transaction {
                    Some(transaction) => transaction,
                    None => {
                        let open = database.begin(database.store.snapshot()?, block.isolation);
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
            engine: &self.engine,
            snapshot,
            transaction,
            parameters,
            path: self.settings.path,
            token,
            started: SystemTime::now(),
        })
    }

    fn end(&mut self, statement: &Statement) -> Result<Answer> {
        let commits = match statement {
            Statement::Commit { chain: false, modifier: None, .. } => true,
            Statement::Rollback { chain: false, savepoint: None } => false,
            other => return Err(unsupported(other)),
        };
        match std::mem::replace(&mut self.stage, Stage::Idle) {
            Stage::Idle => return Ok(Answer::noting(["no transaction is open"])),
            Stage::Failed if commits => {
                return Err(err!(
                    InvalidInput,
                    "the transaction was rolled back, because a statement of it had failed"
                ));
            }
            Stage::Open(block) if commits => {
                block.take()?.map(|open| self.engine.database.commit(open.into_one_shot()?)).transpose()?;
            }
            _ => {}
        }
        Ok(Answer::default())
    }

    fn control(&mut self, statement: &Statement, prepared: &Prepared, parameters: &[Value]) -> Result<Answer> {
        let setting = |name: &ast::ObjectName| name.to_string().replace('"', "").to_lowercase();
        match (statement, &mut self.stage) {
            (Statement::StartTransaction { .. }, Stage::Open(_)) => {
                return Err(err!(InvalidInput, "a transaction is open already"));
            }
            (Statement::StartTransaction { modes, modifier: None, statements, .. }, stage) if statements.is_empty() => {
                let mut block = Block { isolation: self.settings.isolation, is_read_only: false, transaction: None };
                block.set(modes)?;
                *stage = Stage::Open(block);
            }
            (Statement::Set(Set::SetTransaction { modes, snapshot: None, session: false }), stage) => match stage {
                Stage::Open(block) => block.set(modes)?,
                _ => return Err(err!(InvalidInput, "SET TRANSACTION belongs after BEGIN")),
            },
            (Statement::Set(Set::SetTransaction { modes, snapshot: None, session: true }), _) => {
                let [TransactionMode::IsolationLevel(level)] = &modes[..] else { return Err(unsupported(statement)) };
                self.settings.isolation = settings::isolation(&level.to_string())?;
            }
            (
                Statement::Set(Set::SingleAssignment {
                    scope: None | Some(ContextModifier::Session),
                    variable,
                    values,
                    ..
                }),
                _,
            ) => {
                let text = match &values[..] {
                    [ast::Expr::Identifier(word)] => {
                        Some(word.value.clone()).filter(|it| !it.eq_ignore_ascii_case("default"))
                    }
                    [value] => {
                        Some(Operand::of(value).ok_or_else(|| unsupported(value))?.value(parameters).to_string())
                    }
                    _ => return Err(unsupported(statement)),
                };
                self.change(|settings| settings.set(&setting(variable), text.as_deref()))?;
            }
            (Statement::Set(Set::SetTimeZone { value, .. }), _) => {
                self.settings.set("timezone", Some(value.to_string().trim_matches('\'')))?
            }
            (Statement::Reset(reset), _) => self.change(|settings| match &reset.reset {
                ast::Reset::ConfigurationParameter(name) => settings.set(&setting(name), None),
                ast::Reset::ALL => {
                    *settings = Settings::default();
                    Ok(())
                }
                _ => Err(unsupported(statement)),
            })?,
            (Statement::ShowVariable { variable }, _) => {
                let name = variable.iter().map(|part| part.value.to_lowercase()).collect::<Vec<_>>().join(".");
                return Ok(Answer::of_lines(&name, [self.settings.show(&name)?]));
            }
            (Statement::ExplainTable { table_name, hive_format: None, .. }, _) => {
                return crate::query::describe(&*names::table(
                    &self.start(prepared, parameters)?.snapshot,
                    table_name,
                )?);
            }
            (Statement::Analyze(analyze), _) if analyze.partitions.is_none() && !analyze.noscan => {
                let snapshot = self.engine.database.store.snapshot()?;
                let named = analyze.table_name.as_ref().map(|name| names::table(&snapshot, name)).transpose()?;
                for def in named.map_or_else(|| snapshot.tables().map(|it| it.def.clone()).collect(), |def| vec![def]) {
                    analyze.columns.iter().try_for_each(|column| names::column(&def, column).map(drop))?;
                    snapshot.view(def.id)?.distribution(true)?;
                }
            }
            (Statement::Execute { name: Some(name), parameters: given, immediate: false, into, using, .. }, _)
                if into.is_empty() && using.is_empty() =>
            {
                let (types, inner) = self.named(names::own(name)?)?.clone();
                let run = self.start(prepared, parameters)?;
                let values = crate::query::Constants::new(given.iter().collect(), None)?.values(&run)?;
                let typed = values.into_iter().enumerate().map(|(at, value)| match types.get(at) {
                    Some(&ty) => assign(value, ty).placed(given[at].span()),
                    None => Ok(value),
                });
                let typed = typed.collect::<Result<Vec<_>>>()?;
                // A place in the statement that was prepared would be taken for one in this.
                let start = name.span().start;
                return self.execute(&inner, &typed).map_err(|error| error.at(start.line as u32, start.column as u32));
            }
            (Statement::Deallocate { name, .. }, _) if name.value.eq_ignore_ascii_case("all") => self.named.clear(),
            (Statement::Deallocate { name, .. }, _) => {
                self.named(name)?;
                self.named.remove(&names::spelled(name));
            }
            _ => return Err(unsupported(statement)),
        }
        Ok(Answer::default())
    }

    fn named(&self, name: &ast::Ident) -> Result<&(Vec<Type>, Arc<Prepared>)> {
        let unknown =
            || es2_types::names::unknown("prepared statement", &name.value, self.named.keys().map(|it| &**it));
        self.named.get(&names::spelled(name)).ok_or_else(unknown)
    }

    fn change(&mut self, change: impl FnOnce(&mut Settings) -> Result<()>) -> Result<()> {
        let mut next = self.settings.clone();
        change(&mut next)?;
        if next.as_of != self.settings.as_of {
            if self.in_transaction() {
                return Err(err!(InvalidInput, "es2.as_of cannot change within a transaction"));
            }
            next.as_of.iter().try_for_each(|(moment, _)| self.engine.database.ltm.snapshot_as_of(*moment).map(drop))?;
        }
        self.settings = next;
        Ok(())
    }
}
