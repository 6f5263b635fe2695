//! What may be shown of a statement that a command sent and the server has not accepted. A program may have pasted a
//! row's value into it, bare or with a quote that ends its string early, so any word may be part of a value.

use sqlparser::keywords::ALL_KEYWORDS;

use crate::engine::{HIDDEN, Redactor};
use crate::sql::tokens::Token;
use crate::sql::{Dialect, Statement};
use crate::support::text::{is_in_word, words};

const DEFINING_VERBS: &[&str] = &["alter", "create", "drop", "rename", "grant", "revoke", "comment"];
const OTHER_VERBS: &[&str] =
    &["insert", "replace", "update", "delete", "merge", "copy", "truncate", "lock", "refresh", "reindex", "set"];
const BEFORE_A_VALUE: &str = "values value select where default check using as like in is when call execute begin \
    return set to from by password options";
const PROCEDURAL_KEYWORDS: &[&str] = &["elsif", "perform", "loop", "foreach", "notice", "signal", "do"];

/// The statement up to the first place where a value can stand. That is all of most definitions.
pub fn before_values(dialect: Dialect, sql: &str) -> &str {
    let tokens = dialect.tokens(sql);
    let Some(verb) = tokens.first().filter(|verb| verb.name().is_some()) else { return "" };
    let defines = verb.is_any(DEFINING_VERBS);
    if !defines && !verb.is_any(OTHER_VERBS) {
        return if is_keyword(verb.text) { &sql[..verb.span_in(sql).end] } else { "" };
    }
    let is_followed_by_a_name = |at: usize, token: &Token| match token.text.to_ascii_lowercase().as_str() {
        "set" => !tokens.get(at + 1).is_some_and(|next| next.is("(")),
        "to" => tokens[..at].iter().rev().take(3).any(|it| it.is("rename")),
        "from" => verb.is("delete"),
        "using" => tokens.get(at + 2).is_some_and(|next| next.is("(")) && verb.is("create"),
        _ => false,
    };
    let ends = |(at, token): &(usize, &Token)| match token.name() {
        Some(_) => BEFORE_A_VALUE.split(' ').any(|word| token.is(word)) && !is_followed_by_a_name(*at, token),
        None if token.is_literal() => !defines || !token.text.bytes().all(|byte| byte.is_ascii_digit()),
        None => !token.is_any(&["(", ")", ",", "."]),
    };
    let count = tokens.iter().enumerate().find(ends).map_or(tokens.len(), |(at, _)| at);
    tokens[..count].last().map_or("", |last| &sql[..last.span_in(sql).end])
}

/// For the progress view, which shows a statement before the server has answered.
pub fn summary_before_values(dialect: Dialect, statement: &Statement) -> String {
    let summary = statement.summary();
    let opening = before_values(dialect, &summary);
    if opening.len() == summary.len() { summary } else { format!("{opening} {HIDDEN}") }
}

/// Ends an excerpt at the first word that is no keyword, no name and not from the migration.
pub fn known_part(dialect: Dialect, excerpt: &str, redactor: &Redactor) -> String {
    let (opening, rest) = excerpt.split_at(before_values(dialect, excerpt).len());
    let (mut shown, mut done) = (opening.to_owned(), 0);
    let end = rest.find(|c: char| !c.is_ascii() && !is_in_word(c) && !HIDDEN.contains(c)).unwrap_or(rest.len());
    for span in words(&rest[..end]) {
        let (gap, word) = (&rest[done..span.start], &rest[span.clone()]);
        let is_number = word.bytes().all(|byte| byte.is_ascii_digit());
        let is_function = || rest[span.end..].starts_with('(') && redactor.allows_word(word);
        if !is_number && !is_keyword(word) && !redactor.is_name_or_text(word) && !is_function() {
            return shown + gap + Statement::REST_HIDDEN;
        }
        shown.extend([gap, if is_number && !gap.ends_with('$') { HIDDEN } else { word }]);
        done = span.end;
    }
    shown + &rest[done..end] + if end < rest.len() { Statement::REST_HIDDEN } else { "" }
}

fn is_keyword(word: &str) -> bool {
    ALL_KEYWORDS.iter().chain(PROCEDURAL_KEYWORDS).any(|keyword| keyword.eq_ignore_ascii_case(word))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Flavour::Postgres;
    use crate::rehearsal::command::sent_statements;

    #[test]
    fn a_rejected_statement_ends_before_its_first_unknown_word() {
        let redactor = Redactor::default();
        redactor.allow_names(["word", "id"]);
        for (sql, shown) in [
            ("UPDATE t SET word='O'Hara', id='Ada'", "UPDATE t SET word='…'<"),
            ("UPDATE t SET word=ada@example.org", "UPDATE t SET word=<"),
            ("UPDATE t SET word=NULL WHERE id=$1", "UPDATE t SET word=NULL WHERE id=$1"),
            ("ALTER TABLE t ADD b text DEFAULT 12 Elm Street", "ALTER TABLE t ADD b text DEFAULT … <"),
            ("ALTER TABEL t ADD nickname varchar(20)", "ALTER TABEL t ADD nickname varchar(20)"),
            ("DO $$ BEGIN PERFORM Ada; END $$", "DO $$ BEGIN PERFORM <"),
            ("Lovelace", "<"),
        ] {
            let known = known_part(Dialect(Postgres), &sent_statements(Postgres, sql)[0].excerpt, &redactor);
            assert_eq!(known, shown.replace('<', Statement::REST_HIDDEN));
        }
    }
}
