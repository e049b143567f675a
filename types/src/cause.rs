//! The causes of errors that have a SQLSTATE of their own.

use serde::{Deserialize, Serialize};

use crate::ErrorKind;

/// Why an error is of its kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Cause {
    Syntax,
    Unsupported,
    NoTable,
    NoColumn,
    NoFunction,
    NoStatement,
    NoPortal,
    StatementExists,
    TableExists,
    ColumnExists,
    Exists,
    InUse,
    Unique,
    NotNull,
    Check,
    BadValue,
    OutOfRange,
    DivisionByZero,
    BadCopy,
    Protocol,
    TooLarge,
    InTransaction,
    NoTransaction,
    NoSavepoint,
    FailedTransaction,
    ReadOnly,
    Cancelled,
    OutOfMemory,
    TooManyConnections,
    Stalled,
    Shutdown,
    Password,
    /// A call that was to be quick needs the disk, or the planner. No user sees these.
    WouldBlock,
    WouldPlan,
    /// A commit in a cluster has lost its place in the order, and is run again. No user sees it.
    Late,
    /// A call for a cluster has reached a server that is not of it.
    Elsewhere,
    #[default]
    #[serde(other)]
    Other,
}

impl Cause {
    pub(crate) fn sqlstate(self, kind: ErrorKind) -> &'static str {
        match self {
            Self::Syntax => "42601",
            Self::Unsupported => "0A000",
            Self::NoTable => "42P01",
            Self::NoColumn => "42703",
            Self::NoFunction => "42883",
            Self::NoStatement => "26000",
            Self::StatementExists => "42P05",
            Self::NoPortal => "34000",
            Self::TableExists => "42P07",
            Self::ColumnExists => "42701",
            Self::Exists => "42710",
            Self::InUse => "2BP01",
            Self::Unique => "23505",
            Self::NotNull => "23502",
            Self::Check => "23514",
            Self::BadValue => "22P02",
            Self::OutOfRange => "22003",
            Self::DivisionByZero => "22012",
            Self::BadCopy => "22P04",
            Self::Protocol => "08P01",
            Self::TooLarge => "54000",
            Self::InTransaction => "25001",
            Self::NoTransaction => "25P01",
            Self::NoSavepoint => "3B001",
            Self::FailedTransaction => "25P02",
            Self::ReadOnly => "25006",
            Self::Cancelled => "57014",
            Self::OutOfMemory => "53200",
            Self::TooManyConnections => "53300",
            Self::Stalled => "25P03",
            Self::Shutdown => "57P01",
            Self::Password => "28P01",
            Self::WouldBlock | Self::WouldPlan | Self::Late | Self::Elsewhere | Self::Other => match kind {
                ErrorKind::InvalidInput => "42000",
                ErrorKind::NotFound => "42704",
                ErrorKind::Constraint => "23000",
                ErrorKind::Conflict => "40001",
                ErrorKind::Unavailable => "57P03",
                ErrorKind::OutcomeUnknown => "40003",
                ErrorKind::Corrupt => "XX001",
                ErrorKind::Denied => "42501",
            },
        }
    }
}
