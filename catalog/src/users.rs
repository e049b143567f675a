//! Who may sign in to a server, and what each may do.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use es2_types::{Result, err, excerpt};
use serde::{Deserialize, Serialize};

use crate::{TableDef, TableId};

/// A user's identity. It is never reused, so a new user of an old name inherits nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct UserId(pub u64);

/// What may be done with a table. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Privilege {
    /// Reading its rows.
    Read,
    /// Writing them.
    Write,
    /// Changing it, dropping it, making views of it and granting.
    Admin,
}

impl fmt::Display for Privilege {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["READ", "WRITE", "ADMIN"][*self as usize])
    }
}

/// A user.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct User {
    /// Its identity.
    pub id: UserId,
    /// The name that it signs in by.
    pub name: String,
    /// What its password is checked against, in PostgreSQL's form for SCRAM-SHA-256.
    pub verifier: String,
    /// It may do everything.
    pub admin: bool,
    /// What it was granted.
    pub grants: BTreeMap<TableId, Privilege>,
}

/// All of a database's users.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Users(pub Arc<Vec<Arc<User>>>);

impl Users {
    /// Whether there is none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The one of just this name.
    pub fn named(&self, name: &str) -> Option<&Arc<User>> {
        self.0.iter().find(|user| user.name == name)
    }

    /// The one with this identity, unless it has been dropped.
    pub fn get(&self, id: UserId) -> Option<&Arc<User>> {
        self.0.iter().find(|user| user.id == id)
    }
}

/// What a caller may do. By default that is everything, as for whoever has the database's folder.
#[derive(Clone, Debug, Default)]
pub struct Rights(pub Option<Arc<User>>);

impl Rights {
    /// Whose they are.
    pub fn user(&self) -> Option<UserId> {
        self.0.as_ref().map(|user| user.id)
    }

    /// Fails unless they include `wanted` on a table.
    #[inline]
    pub fn check(&self, def: &TableDef, wanted: Privilege) -> Result<()> {
        let Some(user) = self.0.as_ref().filter(|user| !user.admin && def.owner != Some(user.id)) else {
            return Ok(());
        };
        if user.grants.get(&def.id).is_some_and(|&granted| granted >= wanted) {
            return Ok(());
        }
        Err(def.locate(err!(Denied, "permission denied: user {} lacks the {wanted} grant", excerpt(&user.name))))
    }

    /// Fails unless they include everything, which `work` takes.
    pub fn check_admin(&self, work: &str) -> Result<()> {
        match self.0.as_ref().filter(|user| !user.admin) {
            Some(user) => {
                Err(err!(Denied, "permission denied: only an admin may {work}, and {} is none", excerpt(&user.name)))
            }
            None => Ok(()),
        }
    }
}
