//! The statements that are about the session itself.

use std::sync::Arc;

use es2_types::coerce::assign;
use es2_types::{Result, Type, Value, err};
use sqlparser::ast::{self, ContextModifier, Set, Spanned, Statement, TransactionMode};

use super::{Block, Session, Stage};
use crate::direct::Operand;
use crate::errors::{Placed, unsupported};
use crate::run::Manner;
use crate::settings::{self, Settings};
use crate::{Answer, Prepared, names};

impl Session {
    pub(super) fn control(
        &mut self,
        statement: &Statement,
        prepared: &Prepared,
        parameters: &[Value],
    ) -> Result<Answer> {
        let setting = |name: &ast::ObjectName| name.to_string().replace('"', "").to_lowercase();
        match (statement, &mut self.stage) {
            (Statement::StartTransaction { .. }, Stage::Open(_)) => {
                return Err(err!(InvalidInput as InTransaction, "a transaction is open already"));
            }
            (Statement::StartTransaction { modes, modifier: None, statements, .. }, stage) if statements.is_empty() => {
                let mut block = Block::new(self.settings.isolation);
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
                let text = |value: &ast::Expr| match value {
                    ast::Expr::Identifier(word) => Ok(word.value.clone()),
                    _ => Ok(Operand::of(value).ok_or_else(|| unsupported(value))?.value(parameters).to_string()),
                };
                let is_default =
                    matches!(&values[..], [ast::Expr::Identifier(it)] if it.value.eq_ignore_ascii_case("default"));
                let text =
                    Some(values.iter().map(text).collect::<Result<Vec<_>>>()?.join(", ")).filter(|_| !is_default);
                self.change(|settings| settings.set(&setting(variable), text.as_deref()))?;
            }
            (Statement::Set(Set::SetTimeZone { value, .. }), _) => {
                self.settings.set("timezone", Some(value.to_string().trim_matches('\'')))?
            }
            (Statement::Reset(reset), _) => self.change(|settings| match &reset.reset {
                ast::Reset::ConfigurationParameter(name) => settings.set(&setting(name), None),
                ast::Reset::ALL => {
                    settings.reset();
                    Ok(())
                }
                _ => Err(unsupported(statement)),
            })?,
            (Statement::ShowVariable { variable }, stage) => {
                let name = variable.iter().map(|part| part.value.to_lowercase()).collect::<Vec<_>>().join(".");
                let block = if let Stage::Open(block) = stage { Some(&*block) } else { None };
                let (name, value) = match &*name {
                    "transaction.isolation.level" | "transaction_isolation" => {
                        let isolation = block.map_or(self.settings.isolation, |block| block.isolation);
                        ("transaction_isolation", settings::isolation_name(isolation).into())
                    }
                    "transaction_read_only" => {
                        (&*name, if block.is_some_and(|it| it.is_read_only) { "on" } else { "off" }.into())
                    }
                    "es2.commit_id" if self.is_given_ids => {
                        return Err(err!(
                            InvalidInput,
                            "this client chooses the id of each commit, and an error has it if the outcome is unknown"
                        ));
                    }
                    "es2.commit_id" => {
                        let cluster = self.engine.database.node()?;
                        (&*name, self.commit_id.get_or_insert_with(|| cluster.new_commit_id()).to_string())
                    }
                    "time.zone" => ("timezone", self.settings.show("timezone")?),
                    name => (name, self.settings.show(name)?),
                };
                return Ok(Answer::of_lines(name, [value]));
            }
            (Statement::ExplainTable { table_name, hive_format: None, .. }, _) => {
                return crate::query::describe(&*names::table(
                    &self.start(prepared, parameters, Manner::Usual)?.snapshot,
                    table_name,
                )?);
            }
            (Statement::Analyze(analyze), _) if analyze.partitions.is_none() && !analyze.noscan => {
                let run = self.start(prepared, parameters, Manner::Apart)?;
                let named = analyze.table_name.as_ref().map(|name| names::table(&run.snapshot, name)).transpose()?;
                if let Some(def) = &named {
                    analyze.columns.iter().try_for_each(|column| names::column(def, column).map(drop))?;
                }
                run.analyze(named.into_iter().collect())?;
            }
            (Statement::Savepoint { .. } | Statement::ReleaseSavepoint { .. }, Stage::Idle) => {
                return Err(err!(InvalidInput as NoTransaction, "{} belongs after BEGIN", prepared.tag()));
            }
            (Statement::Savepoint { name }, _) => {
                self.start(prepared, parameters, Manner::Usual)?;
                if let Stage::Open(block) = &mut self.stage {
                    block.add_savepoint(names::spelled(name))?;
                }
            }
            (Statement::ReleaseSavepoint { name }, Stage::Open(block)) => block.release(&names::spelled(name))?,
            (Statement::Fetch { .. } | Statement::Close { .. }, _) => return self.use_cursor(statement),
            // Pools send it to a connection that comes back, and there is nothing to listen to.
            (Statement::UNLISTEN { .. }, _) => {}
            (Statement::Discard { object_type: ast::DiscardObject::ALL }, Stage::Idle) => {
                self.settings.reset();
                self.named.clear();
            }
            (Statement::Execute { name: Some(name), parameters: given, immediate: false, into, using, .. }, _)
                if into.is_empty() && using.is_empty() =>
            {
                let (types, inner) = self.named(names::own(name)?)?.clone();
                let run = self.start(prepared, parameters, Manner::Usual)?;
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

    /// The tag of the statement that PREPARE has given a name.
    pub fn tag_of(&self, name: &str) -> Option<&'static str> {
        self.named.get(name).map(|(_, inner)| inner.tag())
    }

    pub(super) fn named(&self, name: &ast::Ident) -> Result<&(Vec<Type>, Arc<Prepared>)> {
        let unknown =
            || es2_types::names::unknown("prepared statement", &name.value, self.named.keys().map(|it| &**it));
        self.named.get(&names::spelled(name)).ok_or_else(unknown)
    }

    pub(super) fn change(&mut self, change: impl FnOnce(&mut Settings) -> Result<()>) -> Result<()> {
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
