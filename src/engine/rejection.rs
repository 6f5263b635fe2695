//! A server's error, kept apart from the rows' values that it may quote.

use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rejection {
    pub sqlstate: String,
    /// The server's message without any row's value.
    pub message: String,
    /// All that the server said, values included.
    pub full_message: String,
    pub cause: Cause,
    /// How many lines below the statement's first the server points.
    pub lines_down: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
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

impl Rejection {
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

/// Hides all from the first quote to the last, since a value may itself hold quotes.
pub(super) fn hide_quoted(message: &str, quote: char) -> String {
    match (message.find(quote), message.rfind(quote)) {
        (Some(first), Some(last)) if first < last => format!("{}…{}", &message[..=first], &message[last..]),
        (Some(first), _) => format!("{}…", &message[..=first]),
        _ => message.to_owned(),
    }
}
