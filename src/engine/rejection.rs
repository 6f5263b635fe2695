//! A server's error, kept apart from the rows' values that it may quote.

use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rejection {
    pub sqlstate: String,
    /// The server's message without any row's value.
    pub message: String,
    /// All that the server said, values included.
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
    /// A trigger's own message may quote the values that it was given.
    pub fn hiding<'a>(mut self, values: impl IntoIterator<Item = &'a str>) -> Self {
        if self.fault != QueryFault::Required && !self.sqlstate.starts_with("42") && !self.sqlstate.starts_with("23") {
            let mut values: Vec<_> = values.into_iter().filter(|value| !value.is_empty()).collect();
            values.sort_by_key(|value| std::cmp::Reverse(value.len()));
            self.message = values.into_iter().fold(self.message, |message, value| hide_word(&message, value));
        }
        self
    }

    pub fn text(&self, show_values: bool) -> &str {
        if show_values { &self.full_message } else { &self.message }
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (SQLSTATE {})", self.message, self.sqlstate)
    }
}

impl std::error::Error for Rejection {}

/// Hides a value wherever it is not part of a longer word.
fn hide_word(message: &str, value: &str) -> String {
    let is_in_word = |c: char| c.is_alphanumeric() || c == '_';
    let (mut hidden, mut done) = (String::new(), 0);
    for (at, _) in message.match_indices(value) {
        if !message[..at].ends_with(is_in_word) && !message[at + value.len()..].starts_with(is_in_word) {
            hidden += &format!("{}…", &message[done..at]);
            done = at + value.len();
        }
    }
    hidden + &message[done..]
}
