//! A server's error, kept apart from the rows' values that it may quote.

use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rejection {
    pub sqlstate: String,
    /// What is known to be safe of the server's message.
    pub message: String,
    /// The message as it came, for code to read. It is never shown.
    pub unredacted: String,
    /// With its detail, for `--show-values`.
    pub full_message: String,
    pub cause: ErrorKind,
    pub fault: QueryFault,
    /// How many lines below the statement's first the server points.
    pub lines_down: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The statement cannot run inside a transaction.
    NeedsNoTransaction,
    Deadlock,
    LockTimeout,
    Cancelled,
    /// The rows do not allow it.
    Data,
    /// The clone's disk, memory or connections gave out, which says nothing of the migration.
    Resources,
    /// The session lacks a privilege.
    Denied,
    Other,
}

/// What the server holds against an application's query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueryFault {
    /// It does not fit the schema, whatever its values.
    Shape,
    /// A required column has no value.
    Required,
    Duplicate,
    /// A foreign key stands against it.
    Reference,
    /// A value does not fit its column's type.
    Type,
    /// A check or a trigger rejects its values.
    Rule,
    /// Nothing: it met a lock, a timeout or a deadlock.
    Transient,
}

impl QueryFault {
    /// Whether other values might have been taken.
    pub fn lies_in_values(self) -> bool {
        matches!(self, Self::Duplicate | Self::Reference | Self::Type | Self::Rule)
    }
}

impl Rejection {
    pub fn text(&self, show_values: bool) -> &str {
        if show_values { &self.full_message } else { &self.message }
    }
}

/// For what the gate's user need not be allowed to do on an external clone. Any other rejection is an error.
pub fn unless_denied<T>(outcome: Result<T, Rejection>) -> Result<Option<T>, Rejection> {
    match outcome {
        Err(rejection) if rejection.cause == ErrorKind::Denied => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// What the server holds against a query. A time-out or a lack of memory says nothing of it, and is the outer error.
pub fn unless_transient<T>(outcome: Result<T, Rejection>) -> Result<Result<T, Rejection>, Rejection> {
    match outcome {
        Err(rejection) if rejection.fault == QueryFault::Transient => Err(rejection),
        outcome => Ok(outcome),
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (SQLSTATE {})", self.message, self.sqlstate)
    }
}

impl std::error::Error for Rejection {}
