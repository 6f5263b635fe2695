//! Reads a migration's statements, and their tokens.

use super::splitter::Splitter;
use crate::sql::lines::{Piece, check_room, is_word_byte, unsupported_command};
use crate::sql::tokens::{Kind, MOST_TOKENS, Token, Tokens, unquote};
use crate::sql::{Dialect, Reader, ScriptError, Statement};

const MOST_READ_FOR_A_BODY: usize = 32 << 20;

pub fn statements(dialect: Dialect, script: &str, reader: Reader) -> Result<Vec<Statement>, ScriptError> {
    let mut splitter = Splitter::new(script.as_bytes());
    splitter.has_client_commands = reader == Reader::Client;
    let mut statements = Vec::new();
    while let Some(piece) = splitter.next_piece()? {
        let mut raw = match piece {
            Piece::Sql(raw) => raw,
            Piece::Command { text, line } => return Err(unsupported_command("mysql client", &text, line)),
        };
        check_room(statements.len(), &raw)?;
        // Each part has the whole read again, so a body that seems to have no end just takes the rest of the file.
        let mut read = 0;
        while reader == Reader::Server
            && (read > MOST_READ_FOR_A_BODY || is_inside_a_body(&tokens(&String::from_utf8_lossy(&raw.bytes))))
            && let Some(Piece::Sql(more)) = splitter.next_piece()?
        {
            read += raw.bytes.len();
            raw.extend(b";\n")?;
            raw.extend(&more.bytes)?;
        }
        let sql = String::from_utf8_lossy(&raw.bytes);
        let tokens = tokens(&sql);
        splitter.backslash_escapes = sets_backslash_escapes(&tokens).unwrap_or(splitter.backslash_escapes);
        statements.push(Statement::new(dialect, &raw, &sql, &tokens, dialect.parse_lexed(&sql, &tokens)));
    }
    Ok(statements)
}

/// With no `DELIMITER`, a routine's own semicolons do not end it. Where in doubt this says yes: the server takes
/// several statements in one query, so joining too many only makes the blame coarser.
fn is_inside_a_body(tokens: &Tokens) -> bool {
    let head = tokens.iter().take(12).take_while(|token| !token.is_any(&["table", "view", "index"]));
    let defines_code = tokens.first().is_some_and(|first| first.is_any(&["create", "alter"]))
        && head.into_iter().any(|token| token.is_any(&["procedure", "function", "trigger", "event"]));
    if !defines_code && !tokens.starts_with(&["begin", "not", "atomic"]) {
        return false;
    }
    let Some(first) = tokens.iter().position(|token| token.is_any(&["begin", "then", "loop", "repeat", "while"]))
    else {
        return false;
    };
    let ends_a_block = |at: usize| {
        tokens[at].is("end")
            && tokens[at - 1].is_any(&[";", "begin"])
            && !tokens.get(at + 1).is_some_and(|next| next.is_any(&["if", "loop", "while", "repeat", "case", "for"]))
    };
    let opened = tokens.iter().filter(|token| token.is("begin")).count();
    !tokens[first].is("begin")
        || tokens.len() == MOST_TOKENS
        || (1..tokens.len()).filter(|at| ends_a_block(*at)).count() < opened
}

pub fn sets_backslash_escapes(tokens: &Tokens) -> Option<bool> {
    let sets_mode = tokens.starts_with(&["set"]) && tokens.contains(&["sql_mode", "="]);
    sets_mode.then(|| !tokens.iter().any(|token| token.text.to_uppercase().contains("NO_BACKSLASH_ESCAPES")))
}

pub fn tokens(sql: &str) -> Tokens<'_> {
    first_tokens(sql, MOST_TOKENS)
}

/// The code inside `/*! */` counts as code.
pub(in crate::sql) fn first_tokens(sql: &str, most: usize) -> Tokens<'_> {
    let bytes = sql.as_bytes();
    let mut tokens = Vec::new();
    let (mut at, mut follows_space) = (0, false);
    while at < bytes.len() && tokens.len() < most {
        let rest = &bytes[at..];
        let run =
            |from: usize, belongs: fn(&u8) -> bool| from + rest[from..].iter().take_while(|byte| belongs(byte)).count();
        let (length, is_token) = match rest {
            [b'/', b'*', b'!', ..] => (run(3, u8::is_ascii_digit), false),
            [b'/', b'*', b'M', b'!', ..] => (run(4, u8::is_ascii_digit), false),
            [b'/', b'*', inner @ ..] => (memchr::memmem::find(inner, b"*/").map_or(rest.len(), |end| end + 4), false),
            [b'*', b'/', ..] => (2, false),
            [b'#', ..] | [b'-', b'-', b' ' | b'\t' | b'\n', ..] => (run(0, |byte| *byte != b'\n'), false),
            [byte, ..] if byte.is_ascii_whitespace() => (1, false),
            [b'\'' | b'"' | b'`', ..] => (quoted_length(rest), true),
            [b'0'..=b'9', ..] => (run(0, |byte| is_word_byte(*byte) || *byte == b'.'), true),
            [byte, ..] if is_word_byte(*byte) => (run(0, |byte| is_word_byte(*byte)), true),
            _ => (1, true),
        };
        let Some(text) = sql.get(at..at + length) else { break };
        at += length;
        if is_token {
            let kind = match rest[0] {
                b'`' => Kind::QuotedName(unquote(text)),
                b'\'' | b'"' | b'0'..=b'9' => Kind::Literal,
                byte if is_word_byte(byte) => Kind::Word(text.into()),
                _ => Kind::Mark,
            };
            tokens.push(Token { text, kind, follows_space });
        }
        follows_space = !is_token;
    }
    Tokens(tokens)
}

fn quoted_length(text: &[u8]) -> usize {
    let quote = text[0];
    let mut at = 1;
    while let Some(&byte) = text.get(at) {
        if byte == quote && text.get(at + 1) != Some(&quote) {
            return at + 1;
        }
        at += if byte == quote || (byte == b'\\' && quote != b'`') { 2 } else { 1 };
    }
    text.len()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::Flavour;
    use crate::sql::split;
    use crate::support::seeded::seeded;

    fn statements(script: &str) -> Result<Vec<Statement>, ScriptError> {
        split(Flavour::Mysql, script, Reader::Client)
    }

    fn texts(script: &str) -> Vec<String> {
        statements(script).unwrap().into_iter().map(|statement| statement.sql).collect()
    }

    const WHOLE: &[&str] = &[
        "SELECT 'a;''b\\';', \"c;\\\"\", `d;\\`",
        "SELECT 1--1 # it's;\n + 2 -- it's;\n + 3",
        "SELECT /* a; /* it's */ 1",
        "/*!40101 SET a = ';' */",
        "CREATE TABLE t (\ndelimiter int,\nsource int)",
    ];

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn joined_statements_come_apart_again(
            parts in prop::collection::vec(
                (
                    prop::sample::select(WHOLE),
                    prop::sample::select(&[";", ";\n", " ;; ", "\\G\n", ";\n--'\n", "; # '\n"][..]),
                ),
                0..8,
            )
        ) {
            let script: String = parts.iter().flat_map(|(sql, separator)| [*sql, *separator]).collect();
            prop_assert_eq!(texts(&script), parts.iter().map(|(sql, _)| *sql).collect::<Vec<_>>());
        }

        #[test]
        fn any_text_gives_statements_from_it_or_an_error(script in "([;'\"`#!$\\\\/*() .\nMé1-]|delimiter |use \
            |update |set |where ){0,40}") {
            for statement in statements(&script).unwrap_or_default() {
                prop_assert!(!statement.sql.is_empty() && statement.line >= 1);
            }
        }
    }

    #[test]
    fn a_delimiter_keeps_a_procedure_whole() {
        let script = "delimiter $$\nCREATE PROCEDURE p() BEGIN SELECT 1; END$$\n  DELIMITER ;\nuse shop\nCALL p();";
        assert_eq!(texts(script), ["CREATE PROCEDURE p() BEGIN SELECT 1; END", "use shop", "CALL p()"]);
    }

    #[test]
    fn a_driver_needs_no_delimiter() {
        let body = "CREATE PROCEDURE p() BEGIN IF a THEN SELECT CASE WHEN b THEN end END; END IF; BEGIN END; END";
        let found = split(Flavour::Mysql, &format!("SELECT 1; {body}; CALL p()"), Reader::Server).unwrap();
        assert_eq!(
            found.iter().map(|it| it.sql.replace('\n', " ")).collect::<Vec<_>>(),
            ["SELECT 1", body, "CALL p()"]
        );
    }

    #[test]
    fn the_sandbox_line_is_no_statement() {
        assert_eq!(texts("/*M!999999\\- enable the sandbox mode */ \nSELECT 1;"), ["SELECT 1"]);
    }

    #[test]
    fn strings_follow_the_sql_mode() {
        assert_eq!(texts("SET sql_mode = 'NO_BACKSLASH_ESCAPES'; SELECT 'a\\'; SELECT 2").len(), 3);
    }

    #[test]
    fn client_commands_are_refused() {
        for command in ["system touch x", "\\! touch x", "source other.sql"] {
            assert_eq!(statements(&format!("SELECT 1;\n{command}\n")).unwrap_err().line, 2);
        }
    }
}
