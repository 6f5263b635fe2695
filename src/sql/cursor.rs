//! A place in a statement's tokens, for the grammar that no library has: blocks of code, and MySQL's clauses.

use super::operation::Name;
use super::tokens::{Token, starts_with, unquote};

#[derive(Clone, Copy)]
pub struct Cursor<'t, 'a> {
    sql: &'a str,
    pub rest: &'t [Token<'a>],
}

impl<'t, 'a> Cursor<'t, 'a> {
    pub fn new(sql: &'a str, tokens: &'t [Token<'a>]) -> Self {
        Self { sql, rest: tokens }
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn text(&self) -> &'a str {
        let ends = self.rest.first().zip(self.rest.last());
        ends.map_or("", |(first, last)| &self.sql[first.span_in(self.sql).start..last.span_in(self.sql).end])
    }

    /// What has been passed since the cursor was `start`.
    pub fn since(&self, start: Self) -> Self {
        Self { rest: &start.rest[..start.rest.len() - self.rest.len()], ..start }
    }

    pub fn take(&mut self, count: usize) -> Self {
        let (taken, rest) = self.rest.split_at(count.min(self.rest.len()));
        self.rest = rest;
        Self { rest: taken, ..*self }
    }

    /// Passes one token, and gives its text in lower case.
    pub fn word(&mut self) -> String {
        self.take(1).text().to_lowercase()
    }

    pub fn is_at(&self, words: &[&str]) -> bool {
        starts_with(self.rest, words)
    }

    pub fn is_at_any(&self, words: &[&str]) -> bool {
        self.rest.first().is_some_and(|next| next.is_any(words))
    }

    /// Passes these words if they all come next.
    pub fn eat(&mut self, words: &[&str]) -> bool {
        self.is_at(words) && !self.take(words.len()).is_empty()
    }

    pub fn eat_any(&mut self, words: &[&str]) -> bool {
        self.is_at_any(words) && !self.take(1).is_empty()
    }

    /// Passes all before the first of these words outside brackets and `CASE`, or before a bracket that closes none.
    pub fn until(&mut self, words: &[&str]) -> Self {
        let (mut brackets, mut cases, mut is_keyword) = (0usize, 0usize, true);
        let ends = |token: &Token| {
            let may_end = brackets == 0 && (token.is(";") || (cases == 0 && is_keyword));
            if (may_end && token.is_any(words)) || (brackets == 0 && token.is_any(&[")", "]"])) {
                return true;
            }
            brackets = brackets + usize::from(token.is_any(&["(", "["])) - usize::from(token.is_any(&[")", "]"]));
            if is_keyword {
                cases = (cases + usize::from(token.is("case"))).saturating_sub(usize::from(token.is("end")));
            }
            is_keyword = !token.is_any(&[".", "@"]);
            false
        };
        self.take(self.rest.iter().position(ends).unwrap_or(self.rest.len()))
    }

    /// Passes all up to and with the first of these words, if one comes.
    pub fn skip_past(&mut self, words: &[&str]) -> bool {
        let mut ahead = *self;
        ahead.until(words);
        let is_found = ahead.eat_any(words);
        if is_found {
            *self = ahead;
        }
        is_found
    }

    pub fn has(mut self, words: &[&str]) -> bool {
        self.skip_past(words)
    }

    /// Passes the brackets that come next, and gives what is in them.
    pub fn brackets(&mut self) -> Option<Self> {
        self.eat(&["("]).then(|| {
            let inner = self.until(&[]);
            self.take(1);
            inner
        })
    }

    /// The parts between commas.
    pub fn list(mut self) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let part = self.until(&[","]);
            self.take(1);
            Some(part).filter(|part| !part.is_empty())
        })
    }

    /// Passes `[schema.]name`. On MySQL a name may begin with a digit, and under `ANSI_QUOTES` it looks like a string.
    pub fn name(&mut self) -> Option<Name> {
        let part = |token: &Token| match token.name() {
            Some(name) => Some(name.to_owned()),
            None if token.text.starts_with('"') => Some(unquote(token.text)),
            None => token.text.starts_with(|first: char| first.is_ascii_digit()).then(|| token.text.to_owned()),
        };
        let (start, mut schema, mut name) = (*self, None, part(self.rest.first()?)?);
        self.take(1);
        while let Some(next) = self.rest.get(1).filter(|_| self.is_at(&["."])).and_then(part) {
            schema = Some(std::mem::replace(&mut name, next));
            self.take(2);
        }
        Some(Name { schema, name, text: self.since(start).text().to_owned() })
    }

    /// Where each value begins in the first row of an `INSERT ... VALUES`, as a count of tokens.
    pub fn first_row(mut self) -> Vec<usize> {
        let start = self;
        let mut found = Vec::new();
        let mut has_more = self.skip_past(&["values"]) && self.eat(&["("]);
        while has_more {
            found.push(self.since(start).rest.len());
            has_more = self.skip_past(&[","]);
        }
        found
    }

    /// The name that each part between commas begins with.
    pub fn names(self) -> Vec<Name> {
        self.list().filter_map(|mut part| part.name()).collect()
    }
}
