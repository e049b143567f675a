//! Users and grants. While there are users, one of them is an admin.

use es2_catalog::{Privilege, TableDef, User, UserId};
use es2_types::{Result, Type, Value, err, excerpt};
use sqlparser::ast::Ident;

use super::Grant;
use crate::errors::Placed;
use crate::passwords::Verifier;
use crate::run::Run;
use crate::{Answer, names};

fn position<'a>(name: &Ident, mut known: impl Iterator<Item = &'a str>) -> Result<usize> {
    let wanted = names::spelled(name);
    known.position(|own| own == wanted).ok_or_else(|| err!(NotFound, "no user {}", excerpt(&wanted)).placed(name.span))
}

fn place(users: &[User], name: &Ident) -> Result<usize> {
    position(name, users.iter().map(|user| &*user.name))
}

pub(crate) fn find(run: &Run<'_>, name: &Ident) -> Result<UserId> {
    let users = &run.snapshot.settings().users.0;
    position(name, users.iter().map(|user| &*user.name)).map(|at| users[at].id)
}

fn check_has_admin(users: &[User]) -> Result<()> {
    match users.is_empty() || users.iter().any(|user| user.admin) {
        true => Ok(()),
        false => Err(err!(Constraint as InUse, "no admin would be left; make another user one first")),
    }
}

pub(super) fn set(
    run: &Run<'_>,
    name: &Ident,
    is_new: bool,
    password: Option<&str>,
    admin: Option<bool>,
) -> Result<Answer> {
    let (store, spelled) = (&run.database().store, names::spelled(name));
    if is_new || admin.is_some() || run.rights.0.as_ref().is_none_or(|own| own.name != spelled) {
        run.rights.check_admin("create or change users")?;
    }
    let (verifier, mut notice) = (password.map(Verifier::new).transpose()?.map(|it| it.to_string()), None);
    store.change_users(|users| {
        if is_new {
            es2_types::names::validate("user", &spelled)?;
            if spelled.contains(':') {
                return Err(err!(InvalidInput, "a user's name cannot have a colon, which ends it in a URL"));
            }
            if place(users, name).is_ok() {
                return Err(err!(Constraint as Exists, "the user {} exists already", excerpt(&spelled)));
            }
            let verifier = verifier.clone().ok_or_else(|| err!(InvalidInput, "a user needs a PASSWORD"))?;
            notice = users.is_empty().then_some("the first user is an admin, and a server now asks for a password");
            let (id, admin) = (UserId(store.surroundings().new_id()), users.is_empty());
            users.push(User { id, name: spelled, verifier, admin, grants: Default::default() });
        }
        let at = place(users, name)?;
        verifier.into_iter().for_each(|verifier| users[at].verifier = verifier);
        admin.into_iter().for_each(|admin| users[at].admin = admin);
        check_has_admin(users)
    })?;
    Ok(Answer::noting(notice))
}

pub(super) fn drop_all(run: &Run<'_>, names: &[Ident], is_optional: bool) -> Result<Answer> {
    run.rights.check_admin("drop users")?;
    let mut notices = Vec::new();
    run.database().store.change_users(|users| {
        for name in names {
            let user = match place(users, name) {
                Err(_) if is_optional => {
                    notices.push(format!("the user {} does not exist", excerpt(&name.value)));
                    continue;
                }
                at => users.remove(at?),
            };
            let owned = run.snapshot.tables().filter(|table| table.def.owner == Some(user.id));
            notices.extend(owned.map(|table| format!("{} has no owner now", excerpt(&table.def.name))));
        }
        check_has_admin(users)
    })?;
    Ok(Answer::noting(notices))
}

pub(super) fn grant(run: &Run<'_>, grant: &Grant) -> Result<Answer> {
    let defs = match &grant.tables[..] {
        [] => run.snapshot.tables().map(|table| table.def.clone()).collect(),
        named => named.iter().map(|name| names::table(&run.snapshot, name)).collect::<Result<Vec<_>>>()?,
    };
    defs.iter().try_for_each(|def| run.rights.check(def, Privilege::Admin))?;
    let below = [None, Some(Privilege::Read), Some(Privilege::Write)][grant.privilege as usize];
    let mut notices =
        Vec::from_iter(grant.is_widened.then(|| "INSERT, UPDATE and DELETE go together, as WRITE".into()));
    run.database().store.change_users(|users| {
        for name in &grant.users {
            let at = place(users, name)?;
            let user = &mut users[at];
            for def in &defs {
                let had = user.grants.remove(&def.id);
                let has = if grant.revokes { had.min(below) } else { had.max(Some(grant.privilege)) };
                user.grants.extend(has.map(|privilege| (def.id, privilege)));
                let is_of = |view: &TableDef| view.view.as_ref().is_some_and(|it| it.tables.contains(&def.id));
                let views = run
                    .snapshot
                    .tables()
                    .map(|it| &it.def)
                    .filter(|it| grant.revokes && it.owner == Some(user.id) && is_of(it));
                notices
                    .extend(views.map(|it| {
                        format!("{} can still read its own view {}", excerpt(&user.name), excerpt(&it.name))
                    }));
                if grant.revokes && (user.admin || def.owner == Some(user.id)) {
                    let (user, table) = (excerpt(&user.name), excerpt(&def.name));
                    notices.push(format!("{user} is an admin or owns {table}, and so keeps every right on it"));
                }
            }
        }
        Ok(())
    })?;
    Ok(Answer::noting(notices))
}

pub(super) fn show(run: &Run<'_>) -> Answer {
    let rows = run.snapshot.settings().users.0.iter().map(|user| vec![(&user.name).into(), user.admin.into()]);
    Answer::of_values([("user", Type::Text), ("admin", Type::Boolean)], rows)
}

pub(super) fn show_grants(run: &Run<'_>) -> Answer {
    let mut rows = Vec::<Vec<Value>>::new();
    for def in run.snapshot.tables().map(|table| &table.def) {
        for user in run.snapshot.settings().users.0.iter() {
            let granted = user.grants.get(&def.id).map(Privilege::to_string);
            let has = (def.owner == Some(user.id)).then(|| "OWNER".into()).or(granted);
            rows.extend(has.map(|has| vec![(&def.name).into(), (&user.name).into(), has.into()]));
        }
    }
    Answer::of_values(["table", "user", "grant"].map(|name| (name, Type::Text)), rows)
}
