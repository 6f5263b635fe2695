//! One statement of a migration, and the little that is read from its text. None of it decides a verdict: it picks the
//! transaction, tells probes where to look first, and breaks ties in blame.

use super::lines::RawStatement;
use super::row_filter::{RowFilter, filter_at, filters};
use super::tokens::{Kind, Token, Tokens};
use super::{Dialect, postgres};
use crate::model::Flavour;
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
    /// Its beginning, without any password, for people to read.
    pub excerpt: String,
    pub line: usize,
    pub indent: usize,
    /// The rows that follow `COPY ... FROM stdin`.
    pub input: Option<Vec<u8>>,
    pub effect: Effect,
    /// Its first bare words, in upper case.
    pub keywords: String,
    /// It goes to the server in one query with the statement before it.
    pub joined: bool,
    /// The names that stand where a table's would, without their schemas.
    pub mentions: Vec<String>,
    /// The rows that it updates, deletes or locks, its blocks of code included.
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
    pub fn may_change_schema(self) -> bool {
        matches!(self, Self::StandsAlone | Self::Other)
    }
}

impl Statement {
    /// Ends the excerpt of a statement of which only the beginning is known to hold no row's value.
    pub const REST_HIDDEN: &str = "… /* the rest may hold values */";

    /// `tokens` are the statement's own, followed by those of the code in its strings.
    pub fn new(raw: &RawStatement, sql: &str, tokens: &Tokens, effect: Effect) -> Self {
        Self {
            sql: sql.to_owned(),
            excerpt: excerpt(sql, tokens),
            line: raw.line,
            indent: raw.indent,
            input: None,
            keywords: tokens
                .iter()
                .take(12)
                .filter(|token| matches!(token.kind, Kind::Word(_)))
                .map(|token| token.text.to_uppercase())
                .collect::<Vec<_>>()
                .join(" "),
            joined: false,
            effect,
            mentions: mentions(tokens),
            filters: tokens.statements().flat_map(filters).take(8).collect(),
            inserts_into: inserted_into(tokens),
            // Also in a string, which may be executed.
            never_queues: sql.as_bytes().windows(6).take(1 << 20).any(|word| word.eq_ignore_ascii_case(b"nowait"))
                || tokens.contains(&["wait", "0"])
                || tokens.contains(&["lock_wait_timeout", "=", "0"]),
        }
    }

    pub fn starts_with(&self, keyword: &str) -> bool {
        self.keywords.split(' ').next() == Some(keyword)
    }

    /// Whether it may do what its text does not show.
    pub fn runs_code(&self) -> bool {
        self.starts_with("CALL")
            || self.starts_with("EXECUTE")
            || (self.starts_with("DO") && self.sql.contains(['$', '\'']))
    }

    /// Whether it may write more rows than the number in the server's answer, as code and a `WITH` may.
    pub fn may_hide_writes(&self) -> bool {
        let is_query = self.starts_with("SELECT") || self.starts_with("DO");
        let may_call = is_query && self.effect.may_change_schema() && self.sql.contains('(');
        let only_sleeps = ["SELECT PG_SLEEP", "SELECT SLEEP", "DO SLEEP"].contains(&self.keywords.as_str());
        self.runs_code()
            || self.starts_with("WITH")
            || self.keywords.starts_with("BEGIN NOT")
            || (may_call && !only_sleeps)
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
    let lines: Vec<_> = text.lines().take(7).map(|line| clipped(line, 200)).collect();
    if lines.len() > 6 { format!("{} …", lines[..6].join("\n")) } else { lines.join("\n") }
}

/// The effect of a statement that both engines spell alike.
pub fn common_effect(tokens: &Tokens) -> Effect {
    let own = tokens.statements().next().unwrap_or_default();
    let first_is = |words: &[&str]| own.first().is_some_and(|first| first.is_any(words));
    const KEEP_SCHEMA: &[&str] = &[
        "insert",
        "replace",
        "copy",
        "load",
        "update",
        "delete",
        "merge",
        "with",
        "set",
        "reset",
        "show",
        "savepoint",
        "release",
    ];
    if first_is(&["update", "delete", "select"]) && filter_at(own, 0).is_some() {
        Effect::HoldsRows
    } else if first_is(KEEP_SCHEMA) {
        Effect::KeepsSchema
    } else {
        Effect::Other
    }
}

/// Reads `[IF EXISTS] [ONLY] [schema.]table` from `at`, and gives the table and where it ends.
pub fn table_at(tokens: &[Token], mut at: usize) -> Option<(String, usize)> {
    while tokens.get(at)?.is_any(&["if", "not", "exists", "only", "table", "ignore", "low_priority", "concurrently"]) {
        at += 1;
    }
    while tokens.get(at + 1).is_some_and(|token| token.is(".")) {
        at += 2;
    }
    Some((tokens.get(at)?.name()?.to_owned(), at + 1))
}

pub fn mentions(tokens: &Tokens) -> Vec<String> {
    const BEFORE_A_TABLE: &[&str] =
        &["table", "tables", "update", "from", "into", "on", "join", "truncate", "references", "copy", "lock", "view"];
    let mut names = Vec::new();
    for (at, _) in tokens.iter().enumerate().filter(|(_, token)| token.is_any(BEFORE_A_TABLE)) {
        if let Some((name, _)) = table_at(tokens, at + 1).filter(|(name, _)| !names.contains(name)) {
            names.push(name);
        }
    }
    names
}

fn inserted_into(tokens: &Tokens) -> Vec<String> {
    let targets = tokens.iter().enumerate().filter(|(_, token)| token.is_any(&["into", "insert", "replace", "copy"]));
    targets.filter_map(|(at, _)| Some(table_at(tokens, at + 1)?.0)).take(32).collect()
}

/// What the text says of the rows that an `INSERT`, or one of its kin, adds.
#[derive(Debug, PartialEq, Eq)]
pub struct Insertion {
    pub table: String,
    /// Empty where it gives all of them.
    pub columns: Vec<String>,
    /// The other tables that it names.
    pub sources: Vec<String>,
    /// It calls a function that gives a value which nobody else has.
    pub makes_up_ids: bool,
}

/// Those in its blocks of code too.
pub fn insertions(flavour: Flavour, statement: &Statement) -> Vec<Insertion> {
    let tokens = Dialect(flavour).tokens(&statement.sql);
    let tokens = if flavour == Flavour::Postgres { postgres::script::with_code(tokens) } else { tokens };
    let makes_an_id = |pair: &[Token]| {
        let name = pair[0].text.to_lowercase();
        pair[1].is("(") && ["uuid", "nextval", "rand", "ulid", "nanoid"].iter().any(|part| name.contains(part))
    };
    let read = |part: &[Token]| {
        let verb = part.iter().position(|token| token.is_any(&["insert", "replace", "copy", "load", "merge"]))?;
        let into = part[verb..].iter().position(|token| token.is("into")).map_or(verb, |offset| verb + offset);
        let (table, after) = table_at(part, into + 1)?;
        let list = part[after..].split_first().filter(|(first, _)| first.is("(")).map_or(&[][..], |(_, rest)| rest);
        let list = list.iter().take_while(|token| !token.is_any(&[")", "select"]));
        let mut sources = mentions(&Tokens(part.to_vec()));
        sources.retain(|source| *source != table);
        Some(Insertion {
            table,
            columns: list.filter_map(|token| token.name().map(str::to_owned)).collect(),
            sources,
            makes_up_ids: part.windows(2).any(makes_an_id),
        })
    };
    tokens.statements().filter_map(read).take(32).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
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
