//! One statement of a migration, with its operations.

use std::sync::Arc;

use super::lines::RawStatement;
use super::operation::{Name, Operation};
use super::row_filter::RowFilter;
use super::tokens::{Kind, Token, Tokens};
use super::{Dialect, Parsed, StoredCode};
use crate::model::Family;
use crate::support::text::clipped;

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("line {line}: {problem}")]
pub struct ScriptError {
    pub line: usize,
    pub problem: String,
}

impl ScriptError {
    pub fn new(line: usize, problem: impl Into<String>) -> Self {
        Self { line, problem: problem.into() }
    }
}

#[derive(Clone, Debug)]
pub struct Statement {
    pub sql: String,
    pub dialect: Dialect,
    pub parsed: Arc<Parsed>,
    /// Its beginning, without any password, for people to read.
    pub excerpt: String,
    pub line: usize,
    pub indent: usize,
    /// The rows that follow `COPY ... FROM stdin`.
    pub input: Option<Vec<u8>>,
    pub effect: Effect,
    /// It goes to the server in one query with the statement before it.
    pub joined: bool,
    /// The tables that it names, without their schemas, its own first.
    pub mentions: Vec<String>,
    /// The rows that it updates, deletes or locks, also in the code that it runs.
    pub filters: Vec<RowFilter>,
    pub inserts_into: Vec<String>,
    /// It asks for a lock without queueing for it, so no lock view shows the attempt.
    pub never_queues: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Begins,
    /// Commits or rolls back.
    Ends,
    /// The server refuses it inside a transaction.
    StandsAlone,
    /// Holds the rows that it counts, in the table of its first filter.
    HoldsRows,
    /// Reads, or changes rows or settings in some other way.
    KeepsSchema,
    Other,
}

impl Effect {
    /// As far as the engines agree.
    pub(super) fn of(operation: &Operation) -> Self {
        match operation {
            Operation::Begin => Self::Begins,
            Operation::Commit | Operation::Rollback => Self::Ends,
            Operation::Update(_) | Operation::Delete(_) => Self::HoldsRows,
            Operation::LockRows(rows) if !rows.is_joined => Self::HoldsRows,
            Operation::Insert(_) | Operation::Merge(_) | Operation::Set(_) | Operation::Savepoint => Self::KeepsSchema,
            _ => Self::Other,
        }
    }

    pub fn may_change_schema(self) -> bool {
        matches!(self, Self::StandsAlone | Self::Other)
    }
}

impl Statement {
    /// Ends the excerpt of a statement of which only the beginning is known to hold no row's value.
    pub const REST_HIDDEN: &str = "… /* the rest may hold values */";

    /// `tokens` are the statement's own, followed by those of the code in its strings.
    pub(super) fn new(dialect: Dialect, raw: &RawStatement, sql: &str, tokens: &Tokens, parsed: Parsed) -> Self {
        Self {
            sql: sql.to_owned(),
            excerpt: excerpt(sql, tokens),
            line: raw.line,
            indent: raw.indent,
            input: None,
            joined: false,
            effect: parsed.effect,
            mentions: parsed.tables.iter().map(|table| table.name.clone()).collect(),
            filters: Vec::new(),
            inserts_into: Vec::new(),
            dialect,
            parsed: Arc::new(parsed),
            // Also in a string, which may be executed.
            never_queues: sql.as_bytes().windows(6).take(1 << 20).any(|word| word.eq_ignore_ascii_case(b"nowait"))
                || tokens.contains(&["wait", "0"])
                || tokens.contains(&["lock_wait_timeout", "=", "0"]),
        }
    }

    /// Notes what it does to rows, also in the routines that earlier statements of its script have defined.
    pub(super) fn follow_code(&mut self, stored: &mut StoredCode) {
        let run = stored.run(&self.parsed);
        let inner = run.iter().filter(|operation| *operation != &self.parsed.operation);
        let all = || [&self.parsed.operation].into_iter().chain(inner.clone());
        self.filters =
            all().filter_map(Operation::rows).take(8).map(|rows| RowFilter::of(self.dialect, rows)).collect();
        let inserts = all().filter(|operation| matches!(operation, Operation::Insert(_)));
        self.inserts_into = inserts.filter_map(Operation::table).take(32).map(|table| table.name.clone()).collect();
        let commits = run.iter().any(|operation| matches!(operation, Operation::Commit | Operation::Rollback));
        if commits && self.runs_code() && self.dialect.family() == Family::Postgres {
            self.effect = Effect::StandsAlone;
        }
    }

    /// What the statement itself is.
    pub fn operation(&self) -> &Operation {
        &self.parsed.operation
    }

    /// Also those of its block, of its `WITH` and of the strings that it executes.
    pub fn operations(&self) -> impl DoubleEndedIterator<Item = &Operation> + Clone {
        self.parsed.operations()
    }

    /// Without the comments around it.
    pub fn text(&self) -> &str {
        self.sql.get(self.parsed.span.clone()).unwrap_or(&self.sql)
    }

    /// Its first bare words, for the statements that no operation tells apart.
    pub fn opening(&self) -> Tokens<'_> {
        let mut tokens = self.dialect.first_tokens(&self.sql, 12);
        tokens.0.retain(|token| matches!(token.kind, Kind::Word(_)));
        tokens
    }

    pub fn starts_with(&self, keyword: &str) -> bool {
        self.opening().starts_with(&[keyword])
    }

    /// Whether it may do what its text does not show.
    pub fn runs_code(&self) -> bool {
        matches!(self.operation(), Operation::Block | Operation::CallProcedure(_) | Operation::Execute(_))
    }

    /// Whether it may write more rows than the number in the server's answer, as code and a `WITH` may.
    pub fn may_hide_writes(&self) -> bool {
        let may_call = *self.operation() == Operation::Select && self.calls().next().is_some() && !self.only_sleeps();
        self.runs_code() || may_call || self.parsed.inner.iter().any(Operation::writes_rows)
    }

    /// The functions that it calls, built-in ones too.
    pub fn calls(&self) -> impl Iterator<Item = &Name> {
        self.operations().filter_map(|it| if let Operation::CallFunction(name) = it { Some(name) } else { None })
    }

    pub fn only_sleeps(&self) -> bool {
        let sleeps =
            |it: &Operation| matches!(it, Operation::CallFunction(name) if name.is("pg_sleep") || name.is("sleep"));
        *self.operation() == Operation::Select
            && self.mentions.is_empty()
            && matches!(&self.parsed.inner[..], [only] if sleeps(only))
    }

    /// The first line, cut to fit in a line of output.
    pub fn summary(&self) -> String {
        let first = self.excerpt.lines().next().unwrap_or_default();
        clipped(&self.excerpt, first.chars().count().min(100))
    }
}

fn excerpt(sql: &str, tokens: &Tokens) -> String {
    let follows_its_word = |at: usize| {
        tokens[at.saturating_sub(4)..at]
            .iter()
            .any(|token| token.is_any(&["password", "identified", "master_password", "source_password"]))
    };
    let is_secret = |(at, token): &(usize, &Token)| {
        let text = token.text.to_lowercase();
        let in_connection_string =
            !text.starts_with('$') && (text.contains("password") || (text.contains("://") && text.contains('@')));
        token.is_literal()
            && text.len() > 2
            && text.contains(['\'', '"', '$'])
            && (follows_its_word(*at) || in_connection_string)
    };
    let secrets = tokens.iter().enumerate().filter(is_secret).take(100);
    let text = secrets.fold(sql.to_owned(), |text, (_, secret)| text.replace(secret.text, "'…'"));
    first_lines(&text)
}

/// As much of a statement's text as an excerpt has.
pub fn first_lines(text: &str) -> String {
    let lines: Vec<_> = text.lines().take(7).map(|line| clipped(line, 200)).collect();
    if lines.len() > 6 { format!("{} …", lines[..6].join("\n")) } else { lines.join("\n") }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Flavour;
    use crate::sql::{Reader, split};

    fn read(sql: &str) -> Statement {
        split(Flavour::Postgres, sql, Reader::Client).unwrap().remove(0)
    }

    #[test]
    fn only_statements_that_hold_their_rows_say_so() {
        for sql in ["UPDATE t SET a = 1", "DELETE FROM ONLY t", "SELECT * FROM t FOR UPDATE"] {
            assert_eq!(read(sql).effect, Effect::HoldsRows, "{sql}");
        }
        for sql in
            ["SELECT * FROM t", "SELECT * FROM t FOR KEY SHARE", "SELECT 1 FROM t JOIN u ON true FOR UPDATE OF u"]
        {
            assert_ne!(read(sql).effect, Effect::HoldsRows, "{sql}");
        }
    }

    #[test]
    fn an_excerpt_has_no_password() {
        for sql in [
            "ALTER ROLE a PASSWORD 'hunter2'",
            "DO $$ BEGIN CREATE USER a PASSWORD 'hunter2'; END $$",
            "SELECT dblink('password=hunter2', '')",
        ] {
            assert_eq!(read(sql).excerpt, sql.replace("password=hunter2", "…").replace("hunter2", "…"));
        }
    }

    #[test]
    fn tables_are_mentioned_and_columns_are_not() {
        assert_eq!(
            read("ALTER TABLE IF EXISTS ONLY a.Orders ADD events int REFERENCES \"B\"").mentions,
            ["orders", "B"]
        );
    }
}
