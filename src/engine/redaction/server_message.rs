//! What to hide of a message that the server worded. Quoted text stays if it is a name or the user's SQL. Outside
//! quotes, so do the words of the servers' message catalogs, and numbers that those words show to be a place or a limit.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::LazyLock;

use super::known_text::KnownText;
use crate::support::text::{is_in_word, words};

static SERVER_WORDS: LazyLock<HashSet<&str>> =
    LazyLock::new(|| include_str!("server_words.txt").split_ascii_whitespace().collect());

/// What the servers quote of their own.
const SERVER_QUOTES: &[&str] = &[
    "",
    "primary",
    "field list",
    "where clause",
    "on clause",
    "order clause",
    "from clause",
    "having clause",
    "group statement",
    "select",
    "insert into",
    "set",
    "where",
    "on",
    "order by",
    "group by",
    "having",
    "new",
    "old",
    "=",
    "utf8",
    "foreign key constraint is incorrectly formed",
    "duplicate key on write or update",
];

/// What the servers quote after these is their own words, with names.
const BEFORE_A_SERVER_QUOTE: &[&str] = &["doesn't yet support ", "you might need to specify "];

const BEFORE_A_SAFE_NUMBER: &[&str] = &[
    "at row ",
    "at line ",
    "errno: ",
    "got error ",
    "at most ",
    "max key length is ",
    "(max = ",
    "row size ",
    "btree version ",
    "maximum ",
    "maximum is ",
    "argument ",
    "maximum size ",
    "parameter $",
    "precision ",
    "scale ",
    "expected ",
    ", got ",
];

/// So that a value that is full of quotes takes no time. Any that is not tried hides more, and never less.
const MOST_QUOTES_TRIED: usize = 24;

pub fn hidden_parts(message: &str, known: &mut KnownText) -> Vec<Range<usize>> {
    let mut reader = Reader { message, known };
    let (mut hidden, mut at) = (Vec::new(), 0);
    loop {
        let open = reader.next_quote(at);
        hidden.extend(reader.hidden_outside_quotes(at..open.unwrap_or(message.len())));
        let Some(open) = open else { return hidden };
        let close = reader.end_of_known_quote(open).or_else(|| {
            let close = reader.end_of_value(open);
            hidden.push(open + 1..close.unwrap_or(message.len()));
            close
        });
        let Some(close) = close else { return hidden };
        at = close + 1;
    }
}

pub fn is_safe_word(word: &str, known: &mut KnownText) -> bool {
    // `utf8mb4_general_ci`.
    let is_collation = || ["utf8", "latin1_"].iter().any(|it| word.starts_with(it)) && word.is_ascii();
    SERVER_WORDS.contains(word) || is_collation() || (!is_number(word) && known.has_name(word))
}

pub fn is_number(text: &str) -> bool {
    text.contains(|c: char| c.is_ascii_digit()) && !text.contains(char::is_alphabetic)
}

struct Reader<'a> {
    message: &'a str,
    known: &'a mut KnownText,
}

impl<'a> Reader<'a> {
    /// Passes over the apostrophe in `doesn't`.
    fn next_quote(&self, from: usize) -> Option<usize> {
        let is_apostrophe = |at: usize| {
            let (before, after) = (&self.message[..at], &self.message[at + 1..]);
            let ending = after.split(|c| !is_in_word(c)).next().unwrap_or_default();
            self.message[at..].starts_with('\'') && before.ends_with(is_in_word) && ["t", "s"].contains(&ending)
        };
        self.message[from..].match_indices(['"', '\'', '`']).map(|(at, _)| from + at).find(|at| !is_apostrophe(*at))
    }

    /// The places of the later quotes of the same kind.
    fn possible_ends(&self, open: usize) -> impl DoubleEndedIterator<Item = usize> + use<'a> {
        let bytes = self.message.as_bytes();
        (open + 1..bytes.len()).filter(move |at| bytes[*at] == bytes[open])
    }

    fn end_of_known_quote(&mut self, open: usize) -> Option<usize> {
        let message = self.message;
        // A value that begins with a quote, or with a name and a quote, goes on after it.
        let may_end = |close: &usize| message[close + 1..].chars().next().is_none_or(|c| " .,:;)@\n".contains(c));
        let is_syntax_error = message[..open].ends_with("near ");
        let mut ends: Vec<_> = self.possible_ends(open).filter(may_end).take(MOST_QUOTES_TRIED).collect();
        // The quoted SQL may have quotes of its own.
        if is_syntax_error {
            ends.reverse();
        }
        let is_the_servers = BEFORE_A_SERVER_QUOTE.iter().any(|it| message[..open].ends_with(it));
        let is_setting = &message[..open] == "invalid value for parameter ";
        ends.into_iter().find(|close| {
            let text = &message[open + 1..*close];
            SERVER_QUOTES.contains(&text)
                || (is_setting && text.chars().all(|c| is_in_word(c) || c == '.'))
                || (is_the_servers && self.hidden_outside_quotes(open + 1..*close).is_none())
                // A small number is in most migrations by chance.
                || ((is_syntax_error || !is_number(text)) && (self.known.has_name(text) || self.known.has_text(text)))
        })
    }

    /// The server does not escape the quotes in a value, so it ends only where all that follows is safe.
    fn end_of_value(&mut self, open: usize) -> Option<usize> {
        let last: Vec<_> = self.possible_ends(open).rev().take(MOST_QUOTES_TRIED).collect();
        last.iter().rev().find(|close| self.is_safe_from(**close + 1)).or(last.first()).copied()
    }

    fn is_safe_from(&mut self, mut at: usize) -> bool {
        loop {
            let open = self.next_quote(at);
            if self.hidden_outside_quotes(at..open.unwrap_or(self.message.len())).is_some() {
                return false;
            }
            let Some(open) = open else { return true };
            let Some(close) = self.end_of_known_quote(open) else { return false };
            at = close + 1;
        }
    }

    /// From the first unknown word to the last, with what is joined to them. A value after a colon is hidden whole,
    /// though some of its words be the server's too.
    fn hidden_outside_quotes(&mut self, stretch: Range<usize>) -> Option<Range<usize>> {
        let text = &self.message[stretch.clone()];
        let mut unknown = words(text).filter(|word| !self.is_safe(text, word.clone()));
        let first = unknown.next()?;
        let last = unknown.last().unwrap_or(first.clone());
        let is_gap = |c: char| c.is_ascii_whitespace() || "(),=".contains(c);
        let hidden = match text[..first.start].find(": ") {
            Some(colon) => colon + 2..text.trim_end().len(),
            None => {
                let end = text[last.end..].find(is_gap).map_or(text.len(), |gap| last.end + gap);
                text[..first.start].rfind(is_gap).map_or(0, |gap| gap + 1)..end
            }
        };
        Some(stretch.start + hidden.start..stretch.start + hidden.end)
    }

    fn is_safe(&mut self, text: &str, word: Range<usize>) -> bool {
        let (before, after) = (&text[..word.start], &text[word.end..]);
        if !is_number(&text[word.clone()]) {
            return is_safe_word(&text[word], self.known);
        }
        // `character varying(20)`, `numeric(10,2)`.
        let modified = before.trim_end_matches(|c: char| c.is_ascii_digit() || c == ',').strip_suffix('(');
        let is_type_modifier = modified.is_some_and(|name| {
            ["varying", "character", "char", "bit", "numeric", "decimal"].iter().any(|it| name.ends_with(it))
        });
        is_type_modifier || after.starts_with(" bytes") || BEFORE_A_SAFE_NUMBER.iter().any(|it| before.ends_with(it))
    }
}
