//! What to hide of a message that user code raised. Its values need not be quoted, and may be ordinary words, so only
//! the strings from which the code puts its messages together stay, and names.

use std::ops::Range;

use super::known_text::KnownText;
use super::server_message::is_number;
use crate::sql::postgres::script::string_body;
use crate::sql::tokens::{Token, unquote};
use crate::support::secret::masked;
use crate::support::text::{is_in_word, stands_alone};

pub fn hidden_parts(message: &str, known: &mut KnownText) -> Vec<Range<usize>> {
    let mut is_wording = vec![false; message.len()];
    for piece in known.wording() {
        // A single word within a message may as well be a value.
        let is_phrase = !piece.chars().all(is_in_word);
        for found in message.match_indices(piece).map(|(at, _)| at..at + piece.len()) {
            if found.len() == message.len() || (is_phrase && stands_alone(message, found.clone())) {
                is_wording[found].fill(true);
            }
        }
    }
    let (mut hidden, mut start) = (Vec::new(), 0);
    for run in is_wording.chunk_by(|a, b| a == b) {
        let inserted = &message[start..start + run.len()];
        let is_around = |c: char| c.is_whitespace() || "\"'`()[].,:;!?".contains(c);
        let (value, at) =
            (inserted.trim_matches(is_around), inserted.len() - inserted.trim_start_matches(is_around).len());
        if !run[0] && !value.is_empty() && (is_number(value) || !known.has_name(value)) {
            hidden.push(start + at..start + at + value.len());
        }
        start += run.len();
    }
    hidden
}

/// The parts of the code's strings between their placeholders. A string that is compared with a row, or written to one,
/// is a value and no wording.
pub fn wording_in(tokens: &[Token]) -> Vec<String> {
    let ends_clause = |token: &Token| token.is_any(&[";", "then", "else", "begin", "loop", "row"]);
    let mut wording = Vec::new();
    for clause in tokens.split_inclusive(ends_clause) {
        let has = |words: &[&str]| clause.iter().any(|token| token.is_any(words));
        let is_about_rows = has(&["then", "where", "values", "update", "table", "view"]);
        if has(&["raise", "signal", "resignal", "assert"]) || !is_about_rows {
            let strings = clause.iter().filter(|token| token.is_literal()).filter_map(|token| string(token.text));
            strings.for_each(|text| wording.extend(fixed_parts(&masked(&text))));
        }
    }
    wording
}

fn string(literal: &str) -> Option<String> {
    if literal.starts_with('$') {
        return string_body(literal).map(str::to_owned);
    }
    let text = unquote(&literal[literal.find(['\'', '"'])?..]);
    Some(text.replace("\\n", "\n").replace("\\'", "'").replace("\\\"", "\""))
}

/// `RAISE` has `%` for a value, and `format()` has `%s`, `%I` and `%L`.
fn fixed_parts(text: &str) -> Vec<String> {
    let mut parts = Vec::new();
    for (index, part) in text.replace("%%", "\0").split('%').enumerate() {
        parts.push(part.replace('\0', "%"));
        parts.extend(part.strip_prefix(['s', 'i', 'l']).filter(|_| index > 0).map(|rest| rest.replace('\0', "%")));
    }
    parts.retain(|part| part.contains(char::is_alphabetic));
    parts
}
