//! What SET changes.

use es2_access::AccessPath;
use es2_txn::{AsOf, Isolation};
use es2_types::{Result, err, excerpt, names};

const AS_OF: &str = "es2.as_of";
const ACCESS_PATH: &str = "es2.access_path";
const ISOLATION: &str = "default_transaction_isolation";
const PATHS: [(&str, AccessPath); 3] =
    [("auto", AccessPath::Auto), ("scan", AccessPath::Scan), ("index", AccessPath::Index)];

/// PostgreSQL's settings that have one value here. They may be set to that, in any of its spellings.
const FIXED: [(&str, &[&str]); 4] = [
    ("timezone", &["UTC", "Etc/UTC", "GMT", "+00:00"]),
    ("client_encoding", &["UTF8", "UTF-8", "unicode"]),
    ("search_path", &["public"]),
    ("standard_conforming_strings", &["on", "true"]),
];

fn fixed(name: &str) -> Result<&'static [&'static str]> {
    FIXED.iter().find(|(own, _)| *own == name).map(|(_, values)| *values).ok_or_else(|| unknown(name))
}

#[derive(Clone, Default)]
pub(crate) struct Settings {
    /// With its text.
    pub as_of: Option<(AsOf, String)>,
    pub path: AccessPath,
    pub isolation: Isolation,
}

fn unknown(name: &str) -> es2_types::Error {
    names::unknown("setting", name, [AS_OF, ACCESS_PATH, ISOLATION].into_iter())
}

/// A level that es2 lacks is served by the next stronger one.
pub(crate) fn isolation(name: &str) -> Result<Isolation> {
    match &*name.to_lowercase() {
        "serializable" => Ok(Isolation::Serializable),
        "snapshot" | "repeatable read" | "read committed" | "read uncommitted" => Ok(Isolation::Snapshot),
        _ => Err(err!(InvalidInput, "{} is not serializable, repeatable read or read committed", excerpt(name))),
    }
}

impl Settings {
    /// `None` stands for the default.
    pub fn set(&mut self, name: &str, value: Option<&str>) -> Result<()> {
        match name {
            AS_OF => {
                let moment = |text: &str| text.parse().map(|moment| (moment, text.into()));
                let invalid = |error: es2_types::Error| error.context(excerpt(value.unwrap_or_default()));
                self.as_of = value.filter(|text| !text.is_empty()).map(moment).transpose().map_err(invalid)?;
            }
            ACCESS_PATH => {
                let text = value.unwrap_or("auto");
                let path = PATHS.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
                self.path = path.ok_or_else(|| err!(InvalidInput, "{} is not auto, scan or index", excerpt(text)))?.1;
            }
            ISOLATION => self.isolation = value.map(isolation).transpose()?.unwrap_or_default(),
            _ => {
                let values = fixed(name)?;
                if value.is_some_and(|value| !values.iter().any(|it| it.eq_ignore_ascii_case(value))) {
                    return Err(err!(InvalidInput, "{} is always {}", excerpt(name), values[0]));
                }
            }
        }
        Ok(())
    }

    pub fn show(&self, name: &str) -> Result<&str> {
        Ok(match name {
            AS_OF => self.as_of.as_ref().map_or("", |(_, text)| text),
            ACCESS_PATH => PATHS.iter().find(|(_, path)| *path == self.path).map_or("", |(name, _)| name),
            ISOLATION if self.isolation == Isolation::Serializable => "serializable",
            ISOLATION => "repeatable read",
            _ => fixed(name)?[0],
        })
    }
}
