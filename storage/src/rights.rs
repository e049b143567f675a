//! Users and their rights, which the manifest has.

use std::sync::Arc;

use es2_catalog::{Privilege, Rights, TableDef, User, UserId};
use es2_types::{Result, Schema, err};

use crate::{Snapshot, Store};

impl Snapshot {
    /// Fails unless `rights` allow for `def` being partitioned together with others, whose bounds it shows and moves.
    pub fn check_collocation(&self, rights: &Rights, def: &TableDef) -> Result<()> {
        let family = |def: &TableDef| def.partitioner.as_ref().map(|partitioner| partitioner.family);
        let others = self.tables().filter(|it| it.def.id != def.id && family(def).is_some());
        others.filter(|it| family(&it.def) == family(def)).try_for_each(|it| rights.check(&it.def, Privilege::Admin))
    }
}

impl Store {
    /// What a user may do now; everything for `None`.
    #[inline]
    pub fn rights(&self, user: Option<UserId>) -> Result<Rights> {
        let Some(id) = user else { return Ok(Rights::default()) };
        let user = self.inner.current.read().state.settings.users.get(id).cloned();
        user.map(|user| Rights(Some(user))).ok_or_else(|| err!(Denied, "permission denied: the user has been dropped"))
    }

    /// [`Self::define`] for a table that is to be the caller's.
    pub fn define_as(&self, rights: &Rights, name: &str, schema: &Schema) -> Result<Arc<TableDef>> {
        let mut def = self.define(name, schema)?;
        Arc::make_mut(&mut def).owner = rights.user();
        self.inner.snapshot().check_collocation(rights, &def).map(|()| def)
    }

    /// Changes the users, as a whole or not at all. Grants of tables that have been dropped go.
    pub fn change_users(&self, change: impl FnOnce(&mut Vec<User>) -> Result<()>) -> Result<()> {
        let mut outcome = Ok(());
        self.configure(|settings, _| {
            let (mut users, state) = (settings.users.0.iter().map(|it| User::clone(it)).collect(), self.inner.state());
            outcome = change(&mut users).map(|()| {
                users.iter_mut().for_each(|user| user.grants.retain(|id, _| state.tables.contains_key(id)));
                settings.users.0 = Arc::new(users.into_iter().map(Arc::new).collect());
            });
        })?;
        outcome
    }
}
