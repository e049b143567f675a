//! The statements that the parser lacks, or reads otherwise than es2 needs them.

mod copy;
mod grammar;
mod users;

pub use copy::{CopyFormat, CopyOptions};
use es2_catalog::Privilege;
use es2_types::{ErrorKind, Result, Type};
pub(crate) use grammar::{Own, parse};
use sqlparser::ast::{Ident, ObjectName};
pub(crate) use users::find as find_user;

use crate::run::Run;
use crate::{Answer, names};

/// The column of SHOW COMMIT.
pub(crate) const COMMITTED: &str = "committed";

pub(crate) enum Command {
    Refresh(ObjectName),
    User { name: Ident, is_new: bool, is_optional: bool, password: Option<String>, admin: Option<bool> },
    DropUsers { names: Vec<Ident>, is_optional: bool },
    Grant(Grant),
    ShowUsers,
    ShowGrants,
    ShowCommit(String),
    Vacuum { tables: Vec<ObjectName>, is_full: bool, analyzes: bool },
    Checkpoint,
}

pub(crate) struct Grant {
    pub revokes: bool,
    privilege: Privilege,
    /// It was named by a word of PostgreSQL's that stands for a part of it.
    is_widened: bool,
    /// None for all.
    tables: Vec<ObjectName>,
    users: Vec<Ident>,
}

impl Command {
    pub fn tag(&self) -> &'static str {
        match self {
            Self::Refresh(_) => "REFRESH MATERIALIZED VIEW",
            Self::User { is_new: true, .. } => "CREATE ROLE",
            Self::User { .. } => "ALTER ROLE",
            Self::DropUsers { .. } => "DROP ROLE",
            Self::Grant(Grant { revokes: true, .. }) => "REVOKE",
            Self::Grant(_) => "GRANT",
            Self::ShowUsers | Self::ShowGrants | Self::ShowCommit(_) => "SHOW",
            Self::Vacuum { .. } => "VACUUM",
            Self::Checkpoint => "CHECKPOINT",
        }
    }

    pub fn only_reads(&self) -> bool {
        matches!(self, Self::ShowUsers | Self::ShowGrants | Self::ShowCommit(_))
    }

    pub fn run(&self, run: &Run<'_>) -> Result<Answer> {
        let store = &run.database().store;
        match self {
            Self::Refresh(view) => return crate::schema::refresh(view, run),
            Self::User { name, is_new, is_optional, password, admin } => {
                let expected = if *is_new { ErrorKind::Constraint } else { ErrorKind::NotFound };
                return match users::set(run, name, *is_new, password.as_deref(), *admin) {
                    Err(error) if *is_optional && error.kind() == expected => Ok(Answer::noting([error.to_string()])),
                    outcome => outcome,
                };
            }
            Self::DropUsers { names, is_optional } => return users::drop_all(run, names, *is_optional),
            Self::Grant(grant) => return users::grant(run, grant),
            Self::ShowCommit(id) => {
                let has_committed = run.database().node()?.has_committed(id.parse()?)?;
                return Ok(Answer::of_values([(COMMITTED, Type::Boolean)], [vec![has_committed.into()]]));
            }
            Self::ShowUsers => return Ok(users::show(run)),
            Self::ShowGrants => return Ok(users::show_grants(run)),
            Self::Vacuum { tables, is_full, analyzes } => {
                let defs = tables.iter().map(|name| names::table(&run.snapshot, name)).collect::<Result<Vec<_>>>()?;
                is_full.then(|| run.rights.check_admin("compact").and_then(|()| store.compact())).transpose()?;
                analyzes.then(|| run.analyze(defs)).transpose()?;
            }
            Self::Checkpoint => run.rights.check_admin("checkpoint").and_then(|()| store.checkpoint())?,
        }
        Ok(Answer::default())
    }
}
