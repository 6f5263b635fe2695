//! Words, names and literals, as each engine's lexer hands them over.

use std::borrow::Cow;
use std::ops::Deref;

/// The words that matter come early; the rest of a large statement is rows.
pub const MOST_TOKENS: usize = 20_000;

#[derive(Clone, Debug)]
pub struct Token<'a> {
    pub text: &'a str,
    pub kind: Kind<'a>,
    pub follows_space: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind<'a> {
    /// A keyword or a bare name, with the name that the server would make of it.
    Word(Cow<'a, str>),
    QuotedName(String),
    Literal,
    Mark,
}

impl Token<'_> {
    /// Compares with a keyword or a mark. Quotes are part of a token's text, so no string or quoted name matches.
    pub fn is(&self, word: &str) -> bool {
        self.text.eq_ignore_ascii_case(word)
    }

    pub fn is_any(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.is(word))
    }

    /// Where it stands in the text that it was read from.
    pub fn span_in(&self, sql: &str) -> std::ops::Range<usize> {
        let start = self.text.as_ptr().addr() - sql.as_ptr().addr();
        start..start + self.text.len()
    }

    pub fn is_literal(&self) -> bool {
        self.kind == Kind::Literal
    }

    pub fn name(&self) -> Option<&str> {
        match &self.kind {
            Kind::Word(name) => Some(name),
            Kind::QuotedName(name) => Some(name),
            Kind::Literal | Kind::Mark => None,
        }
    }
}

#[derive(Debug, Default)]
pub struct Tokens<'a>(pub Vec<Token<'a>>);

impl<'a> Deref for Tokens<'a> {
    type Target = [Token<'a>];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<'a> Tokens<'a> {
    pub fn starts_with(&self, words: &[&str]) -> bool {
        starts_with(self, words)
    }

    pub fn contains(&self, words: &[&str]) -> bool {
        (0..self.len()).any(|at| starts_with(&self[at..], words))
    }
}

pub fn starts_with(tokens: &[Token], words: &[&str]) -> bool {
    tokens.len() >= words.len() && tokens.iter().zip(words).all(|(token, word)| token.is(word))
}

/// Takes the quotes off, and undoubles those inside.
pub fn unquote(text: &str) -> String {
    let Some(quote) = text.get(..1) else { return String::new() };
    let inner = &text[1..];
    inner.strip_suffix(quote).unwrap_or(inner).replace(&quote.repeat(2), quote)
}

/// Resolves the escapes of a string, as far as SQL in it needs.
pub(super) fn without_backslashes(text: &str) -> String {
    let mut chars = text.chars();
    let next = || match chars.next()? {
        '\\' => chars.next().map(|escaped| match escaped {
            'n' => '\n',
            'r' => '\r',
            't' => '\t',
            other => other,
        }),
        other => Some(other),
    };
    std::iter::from_fn(next).collect()
}
