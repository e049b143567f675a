//! What SET changes.

use std::sync::Arc;
use std::time::Duration;

use es2_access::AccessPath;
use es2_txn::{AsOf, Isolation};
use es2_types::{Result, err, excerpt, names};

const AS_OF: &str = "es2.as_of";
const ACCESS_PATH: &str = "es2.access_path";
pub(crate) const ISOLATION: &str = "default_transaction_isolation";
const PATHS: [(&str, AccessPath); 3] =
    [("auto", AccessPath::Auto), ("scan", AccessPath::Scan), ("index", AccessPath::Index)];

/// PostgreSQL's settings that have one value here. They may be set to that, in any of its spellings.
pub(crate) const FIXED: [(&str, &[&str]); 17] = [
    ("timezone", &["UTC", "Etc/UTC", "GMT", "+00:00"]),
    ("client_encoding", &["UTF8", "UTF-8", "unicode"]),
    ("search_path", &["public", "$user, public"]),
    ("standard_conforming_strings", &["on", "true"]),
    ("datestyle", &["ISO, MDY", "ISO"]),
    ("intervalstyle", &["postgres"]),
    ("bytea_output", &["hex"]),
    ("default_transaction_read_only", &["off", "false"]),
    ("integer_datetimes", &["on"]),
    ("lock_timeout", &["0"]),
    ("max_identifier_length", &["1024"]),
    ("max_index_keys", &["32"]),
    ("password_encryption", &["scram-sha-256"]),
    ("server_encoding", &["UTF8"]),
    ("server_version", &[crate::SERVER_VERSION]),
    ("server_version_num", &["150000"]),
    ("synchronous_commit", &["on", "true"]),
];

/// Those that drivers set and that change nothing here, with their defaults.
const INERT: [(&str, &str); 3] =
    [("application_name", ""), ("extra_float_digits", "1"), ("client_min_messages", "notice")];
const TIMEOUT: &str = "statement_timeout";

fn fixed(name: &str) -> Result<&'static [&'static str]> {
    FIXED.iter().find(|(own, _)| *own == name).map(|(_, values)| *values).ok_or_else(|| unknown(name))
}

#[derive(Clone, Default)]
pub(crate) struct Settings {
    /// With its text.
    pub as_of: Option<(AsOf, String)>,
    pub path: AccessPath,
    pub isolation: Isolation,
    /// The name that it was opened under, if it is a server's.
    pub user: Option<Arc<str>>,
    pub backend: i32,
    /// A server enforces it.
    pub timeout: Option<Duration>,
    inert: [Option<String>; INERT.len()],
}

pub(crate) fn isolation_name(isolation: Isolation) -> &'static str {
    if isolation == Isolation::Serializable { "serializable" } else { "repeatable read" }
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
    pub fn user(&self) -> &str {
        self.user.as_deref().unwrap_or(crate::names::CATALOG)
    }

    pub fn reset(&mut self) {
        *self = Self { user: self.user.take(), backend: self.backend, ..Self::default() };
    }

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
            TIMEOUT if self.user.is_some() => {
                let text = value.unwrap_or("0");
                let span = text.parse().map(Duration::from_millis).or_else(|_| humantime::parse_duration(text));
                let span = span.map_err(|_| err!(InvalidInput, "{} is not a time such as '30s'", excerpt(text)))?;
                self.timeout = Some(span).filter(|span| !span.is_zero());
            }
            _ if let Some(at) = INERT.iter().position(|it| it.0 == name) => self.inert[at] = value.map(Into::into),
            _ => {
                let values = fixed(name)?;
                if value.is_some_and(|value| !values.iter().any(|it| it.eq_ignore_ascii_case(value))) {
                    return Err(err!(InvalidInput, "{} is always {}", excerpt(name), values[0]));
                }
            }
        }
        Ok(())
    }

    pub fn show(&self, name: &str) -> Result<String> {
        let text = match name {
            AS_OF => self.as_of.as_ref().map_or("", |(_, text)| text),
            ACCESS_PATH => PATHS.iter().find(|(_, path)| *path == self.path).map_or("", |(name, _)| name),
            ISOLATION => isolation_name(self.isolation),
            TIMEOUT => return Ok(self.timeout.map_or("0".into(), |span| format!("{}ms", span.as_millis()))),
            _ if let Some(at) = INERT.iter().position(|it| it.0 == name) => {
                self.inert[at].as_deref().unwrap_or(INERT[at].1)
            }
            _ => fixed(name)?[0],
        };
        Ok(text.into())
    }
}
