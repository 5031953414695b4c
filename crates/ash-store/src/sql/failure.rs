//! Why a statement failed. Each database's module translates its own errors into these terms.

use sqlx::error::ErrorKind;

use crate::{ConnectError, StoreError};

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("there was no answer in time")]
    TimedOut,
    #[error(
        "the database is stalled: it is still running {0} statements that passed their time limit, \
         and gets no more until they end; look for a held lock or an absent synchronous replica"
    )]
    Stalled(usize),
    #[error("the database is a standby; the store needs the primary")]
    Standby,
    #[error("the database's answer does not show which rows the statement changed")]
    ChangedRowsUnknown,
    #[error(
        "the failover fence cannot make its epoch name this primary; see that every statement goes \
         to one server, and none to a replica"
    )]
    EpochKeepsChanging,
    /// The database turned the statement down, so it changed nothing.
    #[error("{1}{advice}", advice = .0.advice())]
    Refused(Reason, sqlx::Error),
    /// The statement may or may not have taken effect.
    #[error(transparent)]
    Driver(#[from] sqlx::Error),
}

/// Why a database turned a statement down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reason {
    DuplicateKey,
    /// The transaction was rolled back, as after a deadlock, and may succeed on a retry.
    Conflict,
    /// A conflict that would not have arisen at the isolation level `READ COMMITTED`.
    StrictIsolation,
    /// The wait for a lock timed out in the server.
    LockTimeout,
    MissingTable,
    MissingColumn,
    ReadOnly,
    /// A feature is missing, disabled or not permitted for this account.
    Withheld,
    /// The store is set up wrongly for this server. The text names the cure.
    Misconfigured(&'static str),
    Other,
}

impl Reason {
    fn advice(self) -> String {
        match self {
            Self::Misconfigured(cure) => format!("; {cure}"),
            _ => String::new(),
        }
    }
}

impl Failure {
    /// `None` unless the database turned the statement down.
    pub(super) fn reason(&self) -> Option<Reason> {
        match self {
            Self::Refused(reason, _) => Some(*reason),
            _ => None,
        }
    }

    pub(super) fn is(&self, reason: Reason) -> bool {
        self.reason() == Some(reason)
    }

    pub(super) fn is_refusal(&self) -> bool {
        self.reason().is_some()
    }

    pub(super) fn is_read_only(&self) -> bool {
        matches!(self, Self::Standby) || self.is(Reason::ReadOnly)
    }

    /// Makes an error for one of a batch's callers. The driver's error cannot be cloned, so this
    /// keeps only its message.
    pub(super) fn describe(&self) -> StoreError {
        match self {
            Self::TimedOut => StoreError::TimedOut,
            Self::Stalled(_) => StoreError::Overloaded,
            Self::Refused(Reason::DuplicateKey, _) => StoreError::AlreadyExists,
            _ => StoreError::backend(self.to_string()),
        }
    }
}

impl From<Failure> for StoreError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused(Reason::Misconfigured(_), _) => failure.describe(),
            // Keep only the message. A constraint violation's details quote the row, with its
            // nonce.
            Failure::Refused(_, ref error) if breaks_constraint(error) => failure.describe(),
            Failure::Refused(_, error) | Failure::Driver(error) => Self::backend(error),
            _ => failure.describe(),
        }
    }
}

fn breaks_constraint(error: &sqlx::Error) -> bool {
    error.as_database_error().is_some_and(|error| error.kind() != ErrorKind::Other)
}

impl From<Failure> for ConnectError {
    fn from(failure: Failure) -> Self {
        Self::Unavailable(failure.into())
    }
}
