//! Shows of a server's message only what is known to hold no row's value, and `…` for the rest.

mod known_text;
mod raised_message;
mod server_message;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use self::known_text::{KnownText, Source};
use super::Schema;
use crate::sql::Dialect;

pub const HIDDEN: &str = "…";
/// What follows is hidden unread. Only a value makes a message this long.
const LONGEST_MESSAGE: usize = 8 << 10;

/// Who worded a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Author {
    Server,
    /// A trigger, a routine or a block of code, by `RAISE` or `SIGNAL`.
    UserCode,
}

impl Author {
    /// From the fields of an error or a notice, of which `routine` is the server's own function that reported it.
    /// `RAISE` may choose any SQLSTATE, and the other languages may too.
    pub fn on_postgres(sqlstate: &str, routine: &str) -> Self {
        let is_raised = ["exec_stmt_raise", "exec_stmt_assert", "do_util_elog"].contains(&routine)
            || ["PLy_", "plperl_", "pltcl_"].iter().any(|language| routine.starts_with(language))
            || ["P0001", "38000"].contains(&sqlstate);
        if is_raised { Self::UserCode } else { Self::Server }
    }

    /// A `SIGNAL` that takes both the number and the SQLSTATE of one of the server's errors passes for it.
    pub fn on_mysql(code: u16, sqlstate: &str) -> Self {
        let is_the_servers =
            matches!(code, 1000..1642 | 1645..2000 | 3000..5000 | 6000..7000) && !sqlstate.starts_with("45");
        if is_the_servers { Self::Server } else { Self::UserCode }
    }
}

/// Collects what may be shown of one clone's messages. Its copies share that.
#[derive(Clone, Default)]
pub struct Redactor(Arc<Mutex<KnownText>>);

impl Redactor {
    fn known(&self) -> MutexGuard<'_, KnownText> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn allow_names<'a>(&self, names: impl IntoIterator<Item = &'a str>) {
        let mut known = self.known();
        names.into_iter().for_each(|name| known.add_name(name));
    }

    /// SQL that the user wrote, such as a migration. Any part of it may be shown, save its passwords.
    pub fn allow_text(&self, dialect: Dialect, sql: &str) {
        self.known().add(Source::UserText, dialect, sql);
    }

    /// Definitions from a snapshot or a command. Their names and the wording of their messages may be shown.
    pub fn allow_code(&self, dialect: Dialect, sql: &str) {
        self.known().add(Source::Code, dialect, sql);
    }

    /// A command's code that the server may yet reject. Of its messages' wording, what the user's text has may be shown.
    pub fn allow_unaccepted(&self, dialect: Dialect, sql: &str) {
        if Source::of_statement(sql) == Source::Code {
            self.known().add(Source::Unaccepted, dialect, sql);
        }
    }

    /// A statement of a snapshot, or an accepted one of a command. One that defines nothing may carry rows, and there may be millions: of
    /// those only one that has failed counts, with the names before its first value.
    pub fn allow_statement(&self, dialect: Dialect, sql: &str, has_failed: bool) {
        let source = Source::of_statement(sql);
        if source == Source::Code || has_failed {
            self.known().add(source, dialect, sql);
        }
    }

    /// A query that the gate has put together, so that every value in it is a literal. Its names may be shown.
    pub fn allow_query(&self, dialect: Dialect, sql: &str) {
        self.known().add(Source::Query, dialect, sql);
    }

    pub fn allow_schema(&self, dialect: Dialect, schema: &Schema) {
        self.known().add_schema(dialect, schema);
    }

    pub fn redact(&self, message: &str, author: Author) -> String {
        with_hidden(message, self.hidden_parts(message, author))
    }

    /// In order, and apart from each other.
    pub fn hidden_parts(&self, message: &str, author: Author) -> Vec<Range<usize>> {
        let read = message[..message.floor_char_boundary(LONGEST_MESSAGE)].to_ascii_lowercase();
        let mut parts = match author {
            Author::Server => server_message::hidden_parts(&read, &mut self.known()),
            Author::UserCode => raised_message::hidden_parts(&read, &mut self.known()),
        };
        if read.len() < message.len() {
            parts = vec![Range { start: parts.first().map_or(read.len(), |part| part.start), end: message.len() }];
        }
        parts
    }

    pub fn is_name_or_text(&self, word: &str) -> bool {
        let (word, mut known) = (word.to_ascii_lowercase(), self.known());
        known.has_name(&word) || known.has_text(&word)
    }

    /// Whether the word is a name, or one of the servers' own.
    pub fn allows_word(&self, word: &str) -> bool {
        server_message::is_safe_word(&word.to_ascii_lowercase(), &mut self.known())
    }
}

/// Parts that overlap or touch get one mark.
pub fn with_hidden(text: &str, mut parts: Vec<Range<usize>>) -> String {
    parts.sort_by_key(|part| part.start);
    let (mut shown, mut done) = (String::new(), 0);
    for part in parts.into_iter().filter(|part| !part.is_empty()) {
        if part.start > done || shown.is_empty() {
            shown.extend([&text[done..part.start], HIDDEN]);
        }
        done = done.max(part.end);
    }
    shown + &text[done..]
}
