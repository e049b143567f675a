//! CREATE and REFRESH MATERIALIZED VIEW.

use std::time::Duration;

use es2_types::{ErrorKind, Result, err, excerpt};
use es2_views::Request;
use sqlparser::ast::{CreateTableOptions, CreateView, ObjectName, SqlOption};

use super::exists_already;
use crate::direct::Operand;
use crate::errors::{Placed, refuse, unsupported};
use crate::run::Run;
use crate::{Answer, names};

const REFRESH: &str = "refresh";

fn interval(options: &CreateTableOptions, run: &Run<'_>) -> Result<Option<Duration>> {
    let (key, value) = match options {
        CreateTableOptions::None => return Ok(None),
        CreateTableOptions::With(options) if let [SqlOption::KeyValue { key, value }] = &options[..] => (key, value),
        other => {
            return Err(err!(
                InvalidInput,
                "a view takes the one option {REFRESH}, and not {}",
                excerpt(&other.to_string())
            ));
        }
    };
    names::find("option", key, [REFRESH].into_iter())?;
    let text = Operand::of(value).ok_or_else(|| unsupported(value))?.value(run.parameters).to_string();
    let unread = |_| err!(InvalidInput, "{} is not an interval such as '500ms', '2s' or '1h'", excerpt(&text));
    humantime::parse_duration(&text).map(Some).map_err(unread).placed(key.span)
}

pub(super) fn create(create: &CreateView, run: &Run<'_>) -> Result<Answer> {
    if !create.materialized {
        return Err(err!(InvalidInput, "\"VIEW\" without MATERIALIZED is not supported"));
    }
    let has_more =
        create.secure || create.with_no_schema_binding || create.copy_grants || !create.cluster_by.is_empty();
    refuse([
        (create.or_replace || create.or_alter, "OR REPLACE"),
        (create.temporary, "TEMPORARY"),
        (create.columns.iter().any(|it| it.data_type.is_some() || it.options.is_some()), "a type for a view's column"),
        (has_more || create.comment.is_some() || create.to.is_some() || create.params.is_some(), "this kind of view"),
    ])?;
    let (ident, database) = (names::own(&create.name)?, run.database());
    let exists = || database.store.snapshot().is_ok_and(|now| names::table(&now, &create.name).is_ok());
    let created = match exists() {
        true => Err(err!(Constraint as TableExists, "a table or a view {} exists already", excerpt(&ident.value))
            .placed(ident.span)),
        false => {
            let columns: Vec<_> = create.columns.iter().map(|column| names::spelled(&column.name)).collect();
            let (name, refresh) = (&names::spelled(ident), interval(&create.options, run)?);
            database.views.create(
                &Request { name, query: &create.query, columns: &columns, refresh, rights: &run.rights },
                &|| run.token.check(),
            )
        }
    };
    match created {
        Err(error) if create.if_not_exists && error.kind() == ErrorKind::Constraint && exists() => {
            Ok(Answer::noting([exists_already(&ident.value)]))
        }
        created => created.map(|_| Answer::default()),
    }
}

pub(crate) fn refresh(name: &ObjectName, run: &Run<'_>) -> Result<Answer> {
    let def = names::table(&run.snapshot, name)?;
    run.rights.check(&def, es2_catalog::Privilege::Write)?;
    run.database().views.refresh(&def, &|| run.token.check()).map(|()| Answer::default())
}
