//! Reads a migration's statements, and their tokens.

use squawk_lexer::TokenKind;

use super::DIALECT;
use super::splitter::Splitter;
use crate::sql::lines::{Piece, check_room, unsupported_command};
use crate::sql::tokens::{Kind, Token, Tokens, unquote};
use crate::sql::{Cursor, Reader, ScriptError, Statement};

pub fn statements(script: &str, reader: Reader) -> Result<Vec<Statement>, ScriptError> {
    let mut splitter = Splitter::new(script.as_bytes());
    let mut statements = Vec::new();
    while let Some(piece) = splitter.next_piece()? {
        let raw = match piece {
            Piece::Sql(raw) => raw,
            Piece::Command { text, .. } if reader == Reader::Client && is_harmless_command(&text) => continue,
            Piece::Command { text, line } => return Err(unsupported_command("psql", &text, line)),
        };
        check_room(statements.len(), &raw)?;
        let sql = String::from_utf8_lossy(&raw.bytes);
        let own = tokens(&sql);
        let has_rows = copies_from_stdin(&sql, &own);
        splitter.backslash_escapes = sets_backslash_escapes(&own).unwrap_or(splitter.backslash_escapes);
        let parsed = DIALECT.parse_lexed(&sql, &own);
        let mut statement = Statement::new(DIALECT, &raw, &sql, &with_code(own), parsed);
        statement.joined = reader == Reader::Server && !statements.is_empty();
        if has_rows {
            let mut rows = Vec::new();
            splitter.copy_rows(&mut rows, usize::MAX)?;
            statement.input = Some(rows);
        }
        statements.push(statement);
    }
    Ok(statements)
}

/// A psql command that changes nothing on the server.
pub fn is_harmless_command(command: &str) -> bool {
    const OUTPUT: &[&str] = &["\\echo", "\\qecho", "\\warn", "\\timing", "\\pset", "\\x", "\\restrict", "\\unrestrict"];
    const VARIABLES: &[&str] = &["ON_ERROR_STOP", "ECHO", "VERBOSITY", "QUIET"];
    let mut words = command.split_whitespace();
    match words.next() {
        Some("\\set" | "\\unset") => words.next().is_some_and(|name| VARIABLES.contains(&name)),
        name => name.is_some_and(|name| OUTPUT.contains(&name)),
    }
}

pub fn copies_from_stdin(sql: &str, tokens: &Tokens) -> bool {
    let mut sql = Cursor::new(sql, tokens);
    sql.eat(&["copy"]) && sql.skip_past(&["from"]) && sql.is_at(&["stdin"])
}

/// The value that `SET name = value` gives, without quotes.
pub fn setting(tokens: &Tokens, name: &str) -> Option<String> {
    let value = tokens.get(3).filter(|_| tokens.starts_with(&["set", name]))?;
    Some(value.text.trim_matches('\'').to_owned())
}

pub fn sets_backslash_escapes(tokens: &Tokens) -> Option<bool> {
    setting(tokens, "standard_conforming_strings").map(|value| ["off", "false", "0"].contains(&&*value.to_lowercase()))
}

pub fn tokens(sql: &str) -> Tokens<'_> {
    DIALECT.tokens(sql)
}

pub(in crate::sql) fn first_tokens(sql: &str, most: usize) -> Tokens<'_> {
    let mut tokens = Vec::new();
    let (mut at, mut follows_space) = (0, false);
    for lexed in squawk_lexer::tokenize(sql) {
        let Some(text) = sql.get(at..at + lexed.len as usize).filter(|_| tokens.len() < most) else { break };
        at += text.len();
        let kind = match lexed.kind {
            TokenKind::Whitespace | TokenKind::LineComment | TokenKind::BlockComment { .. } | TokenKind::Eof => {
                follows_space = true;
                continue;
            }
            TokenKind::Ident => Kind::Word(text.to_ascii_lowercase().into()),
            TokenKind::QuotedIdent { .. } => Kind::QuotedName(unquote(text)),
            TokenKind::Literal { .. } => Kind::Literal,
            _ => Kind::Mark,
        };
        tokens.push(Token { text, kind, follows_space: std::mem::take(&mut follows_space) });
    }
    Tokens(tokens)
}

/// The statement's tokens, then, after a semicolon, those of the body of a `DO` or a routine, and of what that
/// executes.
pub fn with_code(mut all: Tokens<'_>) -> Tokens<'_> {
    if all.starts_with(&["do"])
        || (all.starts_with(&["create"]) && all.iter().take(4).any(|t| t.is_any(&["function", "procedure"])))
    {
        let bodies: Vec<&str> =
            all.iter().filter(|token| token.is_literal()).filter_map(|token| string_body(token.text)).collect();
        for body in bodies {
            all.0.push(Token { text: ";", kind: Kind::Mark, follows_space: false });
            let code = tokens(body);
            let executed: Vec<_> = code
                .windows(2)
                .filter(|pair| pair[0].is("execute"))
                .filter_map(|pair| string_body(pair[1].text))
                .collect();
            all.0.extend(code.0);
            for sql in executed {
                all.0.push(Token { text: ";", kind: Kind::Mark, follows_space: false });
                all.0.extend(tokens(sql).0);
            }
        }
    }
    all
}

/// What stands between a string's quotes or dollar tags.
pub fn string_body(literal: &str) -> Option<&str> {
    let quote = match literal.strip_prefix('$') {
        Some(rest) => &literal[..rest.find('$')? + 2],
        None => "'",
    };
    literal.strip_prefix(quote)?.strip_suffix(quote)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::sql::Effect;
    use crate::support::seeded::seeded;

    fn statements(script: &str) -> Result<Vec<Statement>, ScriptError> {
        crate::sql::split(DIALECT.0, script, Reader::Client)
    }

    fn texts(script: &str) -> Vec<String> {
        statements(script).unwrap().into_iter().map(|statement| statement.sql).collect()
    }

    const WHOLE: &[&str] = &[
        "SELECT 'a;''b', \"c;\"\"d\", E'e\\';f', 'g\\'",
        "SELECT $$;$$, $a$ $$; $a$, a$b$c, $1, $é$;$é$",
        "SELECT /* a; /* b; */ c; */ 1 -- d;\n + 2",
        "CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT 2)",
        "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN t.end THEN 1. END AS end FROM t; SELECT 2; END",
        "CREATE FUNCTION begin() RETURNS int RETURN CASE WHEN true THEN 1 END",
        "SELECT date'2020\\'",
        "BEGIN",
        "END",
    ];

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn joined_statements_come_apart_again(
            parts in prop::collection::vec(
                (
                    prop::sample::select(WHOLE),
                    prop::sample::select(&[";", ";\n", " ;; ", "; -- ;'\n", ";/* '; */"][..]),
                ),
                0..8,
            )
        ) {
            let script: String = parts.iter().flat_map(|(sql, separator)| [*sql, *separator]).collect();
            prop_assert_eq!(texts(&script), parts.iter().map(|(sql, _)| *sql).collect::<Vec<_>>());
        }

        #[test]
        fn any_text_gives_statements_from_it_or_an_error(script in "([;'\"$\\\\/*() \
            .\nEé1-]|begin|atomic|end|copy|from stdin|do|update|set|where|U&){0,40}") {
            for statement in statements(&script).unwrap_or_default() {
                prop_assert!(!statement.sql.is_empty() && statement.line >= 1);
            }
        }
    }

    #[test]
    fn a_statement_starts_at_its_first_word() {
        let found = statements("-- one\n\nSELECT 1;  /* é */ SELECT\n2").unwrap();
        assert_eq!(found.iter().map(|s| (s.line, s.indent)).collect::<Vec<_>>(), [(3, 0), (3, 19)]);
    }

    #[test]
    fn rows_of_a_copy_are_not_sql() {
        let found = statements("COPY t (a) FROM STDIN;\n1;'\n\\N\n\\.\nSELECT 2;").unwrap();
        assert_eq!(found[0].input.as_deref(), Some(&b"1;'\n\\N\n"[..]));
        assert_eq!((found[1].sql.as_str(), found[1].line), ("SELECT 2", 5));
        assert_eq!(statements("COPY (SELECT * FROM stdin) TO STDOUT;\nSELECT 2").unwrap().len(), 2);
    }

    #[test]
    fn old_style_strings_take_backslashes() {
        assert_eq!(texts("SET standard_conforming_strings = off; SELECT 'a\\';b'; SELECT 2").len(), 3);
    }

    #[test]
    fn psql_commands_are_skipped_or_refused() {
        assert_eq!(texts("\\set ON_ERROR_STOP on\n\\echo it's\nSELECT 1;"), ["SELECT 1"]);
        assert_eq!(statements("SELECT 1;\n\\! touch x\n").unwrap_err().line, 2);
        assert_eq!(statements("SELECT 1;\n/* open\nSELECT 2;").unwrap_err().line, 2);
    }

    #[test]
    fn statements_that_refuse_a_transaction_are_known() {
        let alone = |sql: &str| statements(sql).unwrap().pop().unwrap().effect == Effect::StandsAlone;
        for sql in [
            "create unique index /* now */ concurrently i on t (a)",
            "REINDEX (CONCURRENTLY) TABLE t",
            "REINDEX SCHEMA public",
            "CLUSTER",
            "ALTER TABLE t DETACH PARTITION p CONCURRENTLY",
            "DO $$ BEGIN COMMIT; END $$",
            "CREATE PROCEDURE p() LANGUAGE plpgsql AS $$ BEGIN COMMIT; END $$; CALL p()",
        ] {
            assert!(alone(sql), "{sql}");
        }
        for sql in [
            "REFRESH MATERIALIZED VIEW CONCURRENTLY v",
            "CREATE INDEX \"concurrently\" ON t (a)",
            "REINDEX INDEX i",
            "REINDEX (CONCURRENTLY false) TABLE t",
            "CLUSTER t",
            "DO $$ BEGIN RAISE NOTICE 'commit'; END $$",
            "DO $$ BEGIN CREATE TEMP TABLE t (commit int) ON COMMIT DROP; END $$",
        ] {
            assert!(!alone(sql), "{sql}");
        }
    }
}
