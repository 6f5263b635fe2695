//! One statement of a migration, and the little that is read from its text. None of it decides a verdict: it picks the
//! transaction, tells probes where to look first, and breaks ties in blame.

use super::lines::RawStatement;
use super::tokens::{Kind, Token, Tokens};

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

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RowFilter {
    pub table: String,
    /// A `WHERE` condition that calls nothing, so that running it changes nothing. Its columns are unqualified.
    pub(super) condition: Option<String>,
    /// Columns, each with a value that the condition compares it with.
    pub(super) bounds: Vec<(String, String)>,
}

impl Statement {
    /// `tokens` are the statement's own, followed by those of the code in its strings.
    pub(super) fn new(raw: &RawStatement, sql: &str, tokens: &Tokens, effect: Effect) -> Self {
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

    /// The first line, cut to fit in a line of output.
    pub fn summary(&self) -> String {
        let first = self.excerpt.lines().next().unwrap_or_default();
        cut(&self.excerpt, first.chars().count().min(100))
    }
}

fn cut(text: &str, characters: usize) -> String {
    text.char_indices().nth(characters).map_or_else(|| text.to_owned(), |(end, _)| format!("{} …", &text[..end]))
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
    let lines: Vec<_> = text.lines().take(7).map(|line| cut(line, 200)).collect();
    if lines.len() > 6 { format!("{} …", lines[..6].join("\n")) } else { lines.join("\n") }
}

/// The effect of a statement that both engines spell alike.
pub(super) fn common_effect(tokens: &Tokens) -> Effect {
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
fn table_at(tokens: &[Token], mut at: usize) -> Option<(String, usize)> {
    while tokens.get(at)?.is_any(&["if", "not", "exists", "only", "table", "ignore", "low_priority", "concurrently"]) {
        at += 1;
    }
    while tokens.get(at + 1).is_some_and(|token| token.is(".")) {
        at += 2;
    }
    Some((tokens.get(at)?.name()?.to_owned(), at + 1))
}

pub(super) fn mentions(tokens: &Tokens) -> Vec<String> {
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

/// A call changes the rows that its procedure does, where the same script defines that.
pub(super) fn lend_filters_to_calls(statements: &mut [Statement]) {
    let mut latest = Vec::new();
    for statement in statements {
        if statement.starts_with("CREATE") && statement.keywords.contains("PROCEDURE") {
            latest.clone_from(&statement.filters);
        } else if statement.starts_with("CALL") {
            statement.filters.clone_from(&latest);
        }
    }
}

fn filters(statement: &[Token]) -> impl Iterator<Item = RowFilter> {
    (0..statement.len()).filter_map(|at| filter_at(statement, at))
}

/// Reads the `UPDATE`, `DELETE` or locking `SELECT` that starts at `at`.
fn filter_at(statement: &[Token], at: usize) -> Option<RowFilter> {
    let verb = statement.get(at)?;
    if !verb.is_any(&["update", "delete", "select", "perform"]) {
        return None;
    }
    let rest = Tokens::at_depth(&statement[at..]);
    let position = |word: &str| rest.iter().find(|(_, token)| token.is(word)).map(|(offset, _)| at + offset);
    let (table, after) = if verb.is("update") {
        position("set")?;
        table_at(statement, at + 1)?
    } else {
        table_at(statement, position("from")? + 1)?
    };
    let locks = |at: usize| statement.get(at + 1).is_some_and(|next| next.is_any(&["update", "no", "share"]));
    if verb.is_any(&["select", "perform"]) && !position("for").is_some_and(locks) {
        return None;
    }
    // With a second table, the count of rows and the condition may be the other one's.
    let clause = statement[after..].iter().take_while(|token| !token.is_any(&["set", "where", "for"]));
    if clause.into_iter().any(|token| token.is_any(&["join", ","])) {
        return None;
    }
    let condition = position("where").map(|start| {
        let ends = |token: &Token| token.is_any(&["returning", "order", "limit", "for"]);
        let last = rest.last().map_or(start, |(offset, _)| at + offset);
        let end = rest.iter().find(|(offset, token)| at + offset > start && ends(token));
        &statement[start + 1..end.map_or(last + 1, |(offset, _)| at + offset)]
    });
    Some(RowFilter {
        table,
        condition: condition.and_then(harmless),
        bounds: condition.map(bounds).unwrap_or_default(),
    })
}

/// Writes a condition out again, unless it has a subquery, a variable or a call that might do something.
fn harmless(condition: &[Token]) -> Option<String> {
    const BEFORE_A_BRACKET: &[&str] = &["in", "and", "or", "not", "any", "between", "lower", "upper", "coalesce"];
    let mut text = String::new();
    for (at, token) in condition.iter().enumerate() {
        let next_is = |mark: &str| condition.get(at + 1).is_some_and(|next| next.is(mark));
        let calls = token.name().is_some() && next_is("(") && !token.is_any(BEFORE_A_BRACKET);
        if calls || token.is_any(&["select", "table", "@", "?", "current", "next"]) {
            return None;
        }
        if !token.is(".") && !next_is(".") {
            text.push_str(if token.follows_space { " " } else { "" });
            text.push_str(token.text);
        } else if token.follows_space {
            text.push(' ');
        }
    }
    Some(text.trim().to_owned()).filter(|text| !text.is_empty() && text.len() < 100_000)
}

fn bounds(condition: &[Token]) -> Vec<(String, String)> {
    let bound = |at: usize| {
        let column = condition[at].name()?;
        let mut rest = condition[at + 1..].iter().peekable();
        let mut operator = String::new();
        while let Some(token) = rest.next_if(|token| token.is_any(&["=", "<", ">", "between", "in", "("])) {
            operator.push_str(token.text);
        }
        let value = rest.next().filter(|value| value.is_literal() && !operator.is_empty())?.text;
        let nudged = value.parse::<i64>().ok().and_then(|number| match operator.as_str() {
            ">" => number.checked_add(1),
            "<" => number.checked_sub(1),
            _ => None,
        });
        Some((column.to_owned(), nudged.map_or_else(|| value.to_owned(), |number| number.to_string())))
    };
    (0..condition.len()).filter_map(bound).take(8).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::{Reader, split};
    use crate::server::Flavour;

    fn read(sql: &str) -> Statement {
        split(Flavour::Postgres, sql, Reader::Client).unwrap().remove(0)
    }

    fn conditions(sql: &str) -> Vec<(String, Option<String>)> {
        read(sql).filters.into_iter().map(|filter| (filter.table, filter.condition)).collect()
    }

    #[test]
    fn a_plain_condition_is_kept_without_its_qualifiers() {
        let expected = [("Orders".to_owned(), Some("id IN (1, 2) AND note >= 'a;b'".to_owned()))];
        assert_eq!(
            conditions("UPDATE shop.\"Orders\" o SET x = 1 WHERE o.id IN (1, 2) AND note >= 'a;b' RETURNING 1"),
            expected
        );
        assert_eq!(
            conditions("DO $$ BEGIN DELETE FROM \"Orders\" WHERE id IN (1, 2) AND note >= 'a;b'; END $$"),
            expected
        );
        assert_eq!(
            conditions("WITH x AS (SELECT 1 FROM \"Orders\" WHERE id IN (1, 2) AND note >= 'a;b' FOR UPDATE) TABLE x"),
            expected
        );
    }

    #[test]
    fn a_condition_that_might_do_something_is_never_run() {
        for condition in ["id = nextval('s')", "id IN (SELECT 1)", "\"f\"(1)", "s.f (1) = 2"] {
            assert_eq!(conditions(&format!("DELETE FROM t WHERE {condition}")), [("t".to_owned(), None)]);
        }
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
