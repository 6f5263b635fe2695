//! Hides, in a command's output, what may not be shown of the server's messages that it repeats.

use std::collections::{HashSet, VecDeque};
use std::ops::Range;

use crate::engine::{Author, Redactor, with_hidden};
use crate::rehearsal::proxy::wire::ServerText;
use crate::support::text::{stands_alone, words};

/// A tool that prints notices does so as they come, and one that prints none must not fill the memory.
const MOST_UNREAD: usize = 1000;
const MOST_RECENT: usize = 200;
const MOST_WORDS: usize = 100_000;
/// A shorter value is hidden only where its line is repeated whole, or every `1` in the output would be.
const SHORTEST_VALUE: usize = 3;

/// Stands for one or more whole lines.
pub const HIDDEN_LINES: &str = "… (lines that may hold rows' values; pass --show-values to see them)";

/// How libpq and the `mysql` client begin the parts of a message. `#` is a number, and all up to the next colon.
const LABELS: &[(&str, Option<Author>)] = &[
    ("ERROR:  ", Some(Author::Server)),
    ("FATAL:  ", Some(Author::Server)),
    ("WARNING:  ", Some(Author::Server)),
    ("NOTICE:  ", Some(Author::Server)),
    ("INFO:  ", Some(Author::Server)),
    ("HINT:  ", Some(Author::Server)),
    ("DETAIL:  ", None),
    ("CONTEXT:  ", None),
    ("QUERY:  ", None),
    ("LINE #", None),
    ("ERROR #", Some(Author::Server)),
    ("Error (Code #", Some(Author::Server)),
    ("Warning (Code #", Some(Author::Server)),
    ("Note (Code #", Some(Author::Server)),
];

#[derive(Default)]
pub struct EchoedValues {
    /// They are read when the command prints something, so that no statement waits for that.
    unread: VecDeque<ServerText>,
    /// The lines of the last messages, each with its hidden parts.
    lines: VecDeque<(String, Vec<Range<usize>>)>,
    /// The words of the last values, for a tool that escapes a message.
    values: VecDeque<Vec<String>>,
    /// Those of all values' words that are no name and not the server's, for a tool that wraps or cuts a message.
    words: HashSet<String>,
    /// Every word of what has left the queues, however short or common, since its context is no longer known.
    evicted_words: HashSet<String>,
}

impl EchoedValues {
    pub fn expect(&mut self, text: ServerText) {
        if let Some(evicted) = push_within(&mut self.unread, text, MOST_UNREAD) {
            self.keep_words_of(&evicted.text);
        }
    }

    fn keep_words_of(&mut self, text: &str) {
        let room = MOST_WORDS.saturating_sub(self.evicted_words.len());
        let new: HashSet<_> =
            words(text).map(|word| &text[word]).filter(|it| !self.evicted_words.contains(*it)).collect();
        self.evicted_words.extend(new.into_iter().take(room).map(str::to_owned));
    }

    /// Then some values are not remembered at all, and any line may have one.
    fn is_full(&self) -> bool {
        self.words.len().max(self.evicted_words.len()) >= MOST_WORDS
    }

    pub fn hide_in(&mut self, output: &str, redactor: &Redactor) -> String {
        std::mem::take(&mut self.unread).iter().for_each(|text| self.read(text, redactor));
        if self.is_full() {
            return HIDDEN_LINES.into();
        }
        let mut hidden = self.values_in(output);
        let mut label = labelled_message(output);
        for (line, parts) in &self.lines {
            for (at, _) in output.match_indices(line).filter(|(at, _)| stands_alone(output, *at..at + line.len())) {
                hidden.extend(parts.iter().map(|part| at + part.start..at + part.end));
                label.take_if(|(start, _)| at == *start && output[at + line.len()..].trim().is_empty());
            }
        }
        // The proxy has not seen this message.
        if let Some((start, author)) = label {
            let parts = hidden_parts(&output[start..], author, redactor);
            hidden.extend(parts.into_iter().map(|part| start + part.start..start + part.end));
        }
        with_hidden(output, hidden)
    }

    fn read(&mut self, ServerText { text, author }: &ServerText, redactor: &Redactor) {
        let hidden = hidden_parts(text, *author, redactor);
        for value in hidden.iter().map(|part| &text[part.clone()]).filter(|value| value.len() >= SHORTEST_VALUE) {
            let all: Vec<_> = words(value).map(|word| value[word].to_owned()).collect();
            let own = all.iter().filter(|word| word.len() >= SHORTEST_VALUE && !redactor.allows_word(word));
            self.words.extend(own.take(MOST_WORDS.saturating_sub(self.words.len())).cloned());
            self.values.retain(|known| *known != all);
            if let Some(evicted) = push_within(&mut self.values, all, MOST_RECENT) {
                self.keep_words_of(&evicted.join(" "));
            }
        }
        let mut start = 0;
        for line in text.split('\n') {
            let end = start + line.trim_end().len();
            let within = hidden.iter().filter(|part| part.start < end && start < part.end);
            let within = within.map(|part| part.start.max(start) - start..part.end.min(end) - start).collect();
            if end > start {
                let new = (text[start..end].to_owned(), within);
                self.lines.retain(|known| *known != new);
                if let Some((evicted, parts)) = push_within(&mut self.lines, new, MOST_RECENT) {
                    parts.into_iter().for_each(|part| self.keep_words_of(&evicted[part]));
                }
            }
            start += line.len() + 1;
        }
    }

    fn values_in(&self, output: &str) -> Vec<Range<usize>> {
        // The letter of an escape is no part of the word after it.
        let plain = ["\\n", "\\r", "\\t"].iter().fold(output.to_owned(), |text, escape| text.replace(escape, "  "));
        let all: Vec<_> = words(&plain).collect();
        let is_known = |word: &str| self.words.contains(word) || self.evicted_words.contains(word);
        let mut found: Vec<_> = all.iter().filter(|word| is_known(&plain[(*word).clone()])).cloned().collect();
        for value in self.values.iter().filter(|value| !value.is_empty()) {
            let is_it = |run: &&[Range<usize>]| run.iter().zip(value).all(|(word, own)| plain[word.clone()] == *own);
            found.extend(all.windows(value.len()).filter(is_it).map(|run| run[0].start..run[run.len() - 1].end));
        }
        found
    }
}

fn hidden_parts(text: &str, author: Option<Author>, redactor: &Redactor) -> Vec<Range<usize>> {
    author.map_or_else(|| std::iter::once(0..text.len()).collect(), |author| redactor.hidden_parts(text, author))
}

/// Gives the item that had to make room.
fn push_within<T>(queue: &mut VecDeque<T>, item: T, most: usize) -> Option<T> {
    queue.push_back(item);
    if queue.len() > most { queue.pop_front() } else { None }
}

pub fn begins_a_message(line: &str) -> bool {
    labelled_message(line).is_some()
}

/// Where a server's message begins in a line such as `ERROR:  ...` or `ERROR 1062 (23000) at line 1: ...`.
fn labelled_message(line: &str) -> Option<(usize, Option<Author>)> {
    let start = |label: &str| match label.strip_suffix('#') {
        Some(label) => {
            let rest = line.strip_prefix(label).filter(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))?;
            Some(label.len() + rest.find(": ")? + 2)
        }
        None => Some(line.find(label)? + label.len()),
    };
    LABELS.iter().filter_map(|(label, author)| Some((start(label)?, *author))).min_by_key(|(start, _)| *start)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_stays_hidden_however_many_messages_follow() {
        let (redactor, mut echoed) = (Redactor::default(), EchoedValues::default());
        let notice = |text: String| ServerText { text, author: Some(Author::UserCode) };
        for (value, later) in [("active 7", MOST_RECENT), ("first table", MOST_UNREAD)] {
            echoed.expect(notice(format!("Ada\n{value}")));
            (0..later).for_each(|n| echoed.expect(notice(format!("row{n}"))));
            assert_eq!(echoed.hide_in(&format!("db: {value}"), &redactor), "db: … …");
        }
        echoed.keep_words_of(&(0..MOST_WORDS).map(|n| format!("{n} ")).collect::<String>());
        assert_eq!(echoed.hide_in("Lovelace", &redactor), HIDDEN_LINES);
    }

    #[test]
    fn a_value_is_hidden_however_a_tool_repeats_the_message() {
        let (redactor, mut echoed) = (Redactor::default(), EchoedValues::default());
        redactor.allow_names(["once"]);
        for text in ["Duplicate entry 'O'Hara\nfirst table' for key 'once'", "Duplicate entry '7' for key 'once'"] {
            echoed.expect(ServerText { text: text.into(), author: Some(Author::Server) });
        }
        for marked in [
            "failed: Duplicate entry '<O'Hara>",
            "<first table>' for key 'once' (1062)",
            r"(1062, 'Duplicate entry \'<O\'Hara\nfirst table>\' for key \'once\'')",
            "ERROR 1062 (23000): Duplicate entry '<7>' for key 'once'",
            "psql:1.sql:3: ERROR:  relation \"<unseen>\" does not exist",
            "DETAIL:  <Key (a)=(table) is duplicated.>",
            "Applied 7 migrations to the first table",
        ] {
            let shown: Vec<_> = marked.split(['<', '>']).step_by(2).collect();
            assert_eq!(echoed.hide_in(&marked.replace(['<', '>'], ""), &redactor), shown.join("…"));
        }
    }
}
