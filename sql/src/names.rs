//! Names as PostgreSQL reads them: in lower case, unless they are quoted. One without quotes also finds the only table
//! or column that differs from it just in letter case.

use std::sync::Arc;

use es2_catalog::TableDef;
use es2_storage::Snapshot;
use es2_types::{Result, err, excerpt, names};
use sqlparser::ast::{Ident, ObjectName, Spanned};

use crate::errors::Placed;

/// The schema that has all the tables.
pub(crate) const SCHEMA: &str = "public";
pub(crate) const CATALOG: &str = "es2";

pub(crate) fn spelled(ident: &Ident) -> String {
    if ident.quote_style.is_some() { ident.value.clone() } else { ident.value.to_lowercase() }
}

pub(crate) fn quoted(name: &str) -> Ident {
    Ident::with_quote('"', name)
}

/// The position of the name that `ident` means.
pub(crate) fn find<'a>(what: &str, ident: &Ident, mut known: impl Iterator<Item = &'a str> + Clone) -> Result<usize> {
    let (wanted, all) = (spelled(ident), known.clone());
    let found =
        if ident.quote_style.is_some() { known.position(|it| it == wanted) } else { names::position(&wanted, known) };
    found.ok_or_else(|| names::unknown(what, &ident.value, all).placed(ident.span))
}

pub(crate) fn column(def: &TableDef, ident: &Ident) -> Result<usize> {
    find("column", ident, def.names.iter().map(|name| &**name)).map_err(|error| def.locate(error))
}

/// The name of a table or an index, without the schema in front of it.
pub(crate) fn own(name: &ObjectName) -> Result<&Ident> {
    let parts: Vec<_> = name.0.iter().filter_map(|part| part.as_ident()).collect();
    match parts[..] {
        [own] => Ok(own),
        [schema, own] if spelled(schema) == SCHEMA => Ok(own),
        [catalog, schema, own] if spelled(catalog) == CATALOG && spelled(schema) == SCHEMA => Ok(own),
        _ => {
            let error = err!(
                InvalidInput,
                "{} is not in the schema {SCHEMA}, which is the only one",
                excerpt(&name.to_string())
            );
            Err(error.placed(name.span()))
        }
    }
}

pub(crate) fn table(snapshot: &Snapshot, name: &ObjectName) -> Result<Arc<TableDef>> {
    let ident = own(name)?;
    let def = &snapshot.table_named(&spelled(ident)).placed(ident.span)?.def;
    find("table", ident, [def.name.as_str()].into_iter()).map(|_| def.clone())
}
