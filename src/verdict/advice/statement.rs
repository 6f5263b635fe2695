//! What to write instead of a statement, in its own names. The engines' files have the scripts, and this the rest.

use std::time::Duration;

use super::{mysql, postgres};
use crate::engine::{Relation, Schema};
use crate::sql::tokens::{Token, Tokens};
use crate::sql::{Dialect, Statement};

const LONGEST_STATEMENT: usize = 4000;

/// How a statement came to do harm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Harm {
    /// The statement that took the lock is slow.
    SlowStatement,
    /// The lock was kept while other statements ran.
    KeptLock,
    HeldRows,
    /// The statement waited for the lock, and queries queued behind.
    Queue,
}

pub struct AdviceRequest<'a> {
    pub dialect: Dialect,
    pub harm: Harm,
    pub statement: &'a Statement,
    /// As it was before the migrations.
    pub schema: &'a Schema,
    pub budget: Duration,
}

pub struct Advice {
    pub words: String,
    pub script: Option<Script>,
    /// `migration-gate fix` has a rewrite for this kind of statement.
    pub has_rewrite: bool,
}

/// Does the same as the statement by construction. It has not been rehearsed.
pub struct Script {
    pub statements: Vec<String>,
    pub needs_no_transaction: bool,
}

impl Script {
    /// Each statement commits by itself.
    pub(super) fn of<const COUNT: usize>(statements: [String; COUNT]) -> Self {
        Self { statements: statements.into(), needs_no_transaction: true }
    }
}

impl Advice {
    pub(super) fn new(words: impl Into<String>, script: Option<Script>) -> Self {
        Self { words: words.into(), script, has_rewrite: true }
    }

    /// For what only the author can change.
    pub(super) fn in_words(words: impl Into<String>) -> Self {
        Self { words: words.into(), script: None, has_rewrite: false }
    }
}

pub fn advice(request: &AdviceRequest) -> Advice {
    let (statement, reading) = (request.statement, ParsedStatement::new(request, request.statement));
    let advice = request.dialect.either::<fn(&ParsedStatement, Harm) -> Advice>(postgres::advice, mysql::advice)(
        &reading,
        request.harm,
    );
    // An excerpt hides passwords and values, and a script would not.
    let hides = ["'…'", Statement::REST_HIDDEN].iter().any(|mark| statement.excerpt.contains(mark));
    let may_be_shown = statement.sql.len() <= LONGEST_STATEMENT && !hides && statement.input.is_none();
    let has_rewrite = advice.has_rewrite && (!statement.runs_code() || request.harm == Harm::Queue);
    Advice { script: advice.script.filter(|_| may_be_shown), has_rewrite, ..advice }
}

/// Whether its text shows that it needs a lock that stops queries, however briefly.
pub fn asks_for_strong_lock(statement: &Statement) -> bool {
    let begins = ["ALTER TABLE", "DROP TABLE", "TRUNCATE", "RENAME TABLE", "LOCK"]
        .iter()
        .any(|words| statement.keywords.starts_with(words));
    begins
        && !["VALIDATE CONSTRAINT", "CONCURRENTLY", "SET STATISTICS", "ATTACH PARTITION"]
            .iter()
            .any(|words| statement.keywords.contains(words))
}

/// A statement, taken apart as far as advice needs.
pub(super) struct ParsedStatement<'a> {
    pub request: &'a AdviceRequest<'a>,
    pub statement: &'a Statement,
    pub tokens: Tokens<'a>,
    pub relation: Option<&'a Relation>,
    /// The table that it changes as it spells it, and the token after that.
    table: Option<(&'a str, usize)>,
}

impl<'a> ParsedStatement<'a> {
    fn new(request: &'a AdviceRequest<'a>, statement: &'a Statement) -> Self {
        let mut tokens = request.dialect.tokens(&statement.sql);
        tokens.0.pop_if(|token| token.is(";"));
        let after = |word: &str| tokens.iter().position(|token| token.is(word)).map(|at| at + 1);
        let from = match tokens.first() {
            Some(verb) if verb.is("create") => after("on"),
            Some(verb) if verb.is("delete") => after("from"),
            Some(verb) if verb.is("refresh") => after("view"),
            _ => Some(1),
        };
        let named = from.and_then(|from| crate::sql::statement::table_at(&tokens, from));
        let mut reading = Self { request, statement, tokens, relation: None, table: None };
        if let Some((name, end)) = named {
            let start = if end >= 3 && reading.tokens[end - 2].is(".") { end - 3 } else { end - 1 };
            let schema = reading.tokens[start].name().filter(|_| start + 1 < end);
            let mut namesakes = request
                .schema
                .relations
                .values()
                .filter(|it| it.name.table == name && schema.is_none_or(|schema| it.name.schema == schema));
            reading.relation = namesakes.clone().find(|it| it.name.schema == "public").or(namesakes.next());
            reading.table = Some((reading.text(&reading.tokens[start..end]), end));
        }
        reading
    }

    /// As it is written, from the first of the tokens to the last.
    pub fn text(&self, tokens: &[Token]) -> &'a str {
        let sql = self.statement.sql.as_str();
        tokens
            .first()
            .zip(tokens.last())
            .map_or("", |(first, last)| &sql[first.span_in(sql).start..last.span_in(sql).end])
    }

    pub fn whole(&self) -> &'a str {
        self.text(&self.tokens)
    }

    pub fn table(&self) -> &'a str {
        self.table.map_or("the table", |(table, _)| table)
    }

    /// What follows the table's name.
    pub fn rest(&self) -> &[Token<'a>] {
        self.table.map_or(&[], |(_, end)| &self.tokens[end..])
    }

    /// It is an `UPDATE` or a `DELETE`.
    pub fn changes_rows(&self) -> bool {
        self.tokens.first().is_some_and(|verb| verb.is_any(&["update", "delete"]))
    }

    /// A second apart, so that the deploy gives up after a few minutes.
    pub const ATTEMPTS: u32 = 60;

    /// What an `ALTER TABLE` does, where that is one thing.
    pub fn action(&self) -> Option<&[Token<'a>]> {
        Some(self.rest()).filter(|rest| self.tokens.starts_with(&["alter", "table"]) && outer(rest, &[","]).is_none())
    }

    /// A name for something new on the table, short enough for any server.
    pub fn new_name(&self, parts: &[&str]) -> String {
        let table = self.table.and_then(|(_, end)| self.tokens[end - 1].name()).unwrap_or_default();
        let (suffix, parts) = parts.split_last().unwrap_or((&"", &[]));
        let stem = [table].iter().chain(parts).copied().collect::<Vec<_>>().join("_");
        self.name(&format!("{}_{suffix}", &stem[..stem.floor_char_boundary(48)]))
    }

    /// In quotes, since it may be a keyword, unless it has a `_` and nothing that needs them.
    pub fn name(&self, name: &str) -> String {
        let is_plain = name.starts_with(|c: char| c.is_ascii_lowercase())
            && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_');
        if is_plain && (name == "id" || name.ends_with("_id") || name.matches('_').count() > 1) {
            name.to_owned()
        } else {
            self.request.dialect.name(name)
        }
    }
}

/// The first of the words outside brackets.
pub(super) fn outer(tokens: &[Token], words: &[&str]) -> Option<usize> {
    Tokens::at_depth(tokens).into_iter().find(|(_, token)| token.is_any(words)).map(|(at, _)| at)
}

pub(super) fn without<'t, 'a>(tokens: &'t [Token<'a>], word: &str) -> Vec<&'t Token<'a>> {
    tokens.iter().filter(|token| !token.is(word)).collect()
}
