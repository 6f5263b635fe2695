//! Cuts a script into statements where `psql` would, streaming and on bytes, since a dump is large and need not
//! be UTF-8.

use std::io::BufRead;

use crate::sql::ScriptError;
use crate::sql::lines::{Lines, Piece, RawStatement, is_word_byte};

pub struct Splitter<R> {
    lines: Lines<R>,
    line: Vec<u8>,
    line_number: usize,
    at: usize,
    /// Set by `standard_conforming_strings = off`.
    pub backslash_escapes: bool,
    /// pg_dump says in a comment that a dump is whole.
    pub saw_closing_comment: bool,
    /// A `--` comment stood before the last piece, or before the end of the script.
    pub follows_comment: bool,
    /// The last piece ended with the script, not with a semicolon.
    pub ran_out: bool,
}

#[derive(Default)]
enum Inside {
    #[default]
    Code,
    Comment {
        depth: usize,
        line: usize,
    },
    Quotes {
        quote: u8,
        escapes: bool,
    },
    Dollars(Vec<u8>),
}

/// Where a semicolon does not end the statement.
#[derive(Default)]
struct Nesting {
    brackets: usize,
    /// `BEGIN ATOMIC`, and each `CASE` inside it.
    blocks: usize,
    previous: Previous,
}

#[derive(Default, Clone, Copy, PartialEq)]
enum Previous {
    Begin,
    /// `AS` or a dot, after which even a keyword is a name.
    BeforeName,
    #[default]
    Other,
}

impl Nesting {
    fn word(&mut self, word: &[u8]) {
        let is = |keyword: &str| word.eq_ignore_ascii_case(keyword.as_bytes());
        if self.brackets == 0 && self.previous != Previous::BeforeName {
            if (is("atomic") && self.previous == Previous::Begin) || (is("case") && self.blocks > 0) {
                self.blocks += 1;
            } else if is("end") {
                self.blocks = self.blocks.saturating_sub(1);
            }
        }
        self.previous = match () {
            () if is("begin") => Previous::Begin,
            () if is("as") => Previous::BeforeName,
            () => Previous::Other,
        };
    }

    fn mark(&mut self, mark: u8) {
        match mark {
            b'(' => self.brackets += 1,
            b')' => self.brackets = self.brackets.saturating_sub(1),
            _ => {}
        }
        self.previous = if mark == b'.' { Previous::BeforeName } else { Previous::Other };
    }
}

impl<R: BufRead> Splitter<R> {
    pub fn new(source: R) -> Self {
        let lines = Lines::new(source);
        Self {
            lines,
            line: Vec::new(),
            line_number: 0,
            at: 0,
            backslash_escapes: false,
            saw_closing_comment: false,
            follows_comment: false,
            ran_out: false,
        }
    }

    /// A statement whose quote or bracket never closes runs to the end of the script, for the server to reject.
    pub fn next_piece(&mut self) -> Result<Option<Piece>, ScriptError> {
        let mut statement: Option<RawStatement> = None;
        self.follows_comment = false;
        let (mut inside, mut nesting) = (Inside::Code, Nesting::default());
        loop {
            if self.at >= self.line.len() && !self.next_line()? {
                self.ran_out = true;
                if let (None, Inside::Comment { line, .. }) = (&statement, inside) {
                    return Err(ScriptError::new(line, "this comment never ends; close it with */"));
                }
                return Ok(statement.map(|statement| Piece::Sql(statement.trimmed())));
            }
            let start = self.at;
            if !matches!(inside, Inside::Code) {
                inside = self.skip(inside);
            } else {
                match self.line[start..] {
                    [b'-', b'-', ..] => {
                        let comment = self.line[start + 2..].trim_ascii();
                        self.follows_comment |= statement.is_none();
                        // One file may hold one dump after another, each with an opening and a closing comment.
                        if comment.starts_with(b"PostgreSQL database ") && statement.is_none() {
                            self.saw_closing_comment = comment.ends_with(b"dump complete");
                        }
                        self.at = self.line.len();
                    }
                    [b'/', b'*', ..] => {
                        inside = Inside::Comment { depth: 1, line: self.line_number };
                        self.at += 2;
                    }
                    [b';', ..] if nesting.brackets == 0 && nesting.blocks == 0 => {
                        self.at += 1;
                        if let Some(statement) = statement {
                            return Ok(Some(Piece::Sql(statement.trimmed())));
                        }
                    }
                    [b'\\', ..] => return self.command(statement.is_some()).map(Some),
                    [byte, ..] if byte.is_ascii_whitespace() => self.at += 1,
                    _ => {
                        statement
                            .get_or_insert_with(|| RawStatement::starting_after(&self.line[..start], self.line_number));
                        inside = self.token(&mut nesting);
                    }
                }
            }
            if let Some(statement) = &mut statement {
                statement.extend(&self.line[start..self.at])?;
            }
        }
    }

    /// Appends about `size` bytes of the rows that follow `COPY ... FROM stdin`.
    pub fn copy_rows(&mut self, rows: &mut Vec<u8>, size: usize) -> Result<Rows, ScriptError> {
        while rows.len() < size {
            let (start, begins_line) = (rows.len(), !self.lines.is_within_line);
            if !self.lines.append_part_to(rows, 1 << 16)? {
                return Ok(Rows::EndOfFile);
            }
            if begins_line && matches!(&rows[start..], b"\\.\n" | b"\\.\r\n" | b"\\.") {
                rows.truncate(start);
                return Ok(Rows::Ended);
            }
        }
        Ok(Rows::More)
    }

    pub fn lines_read(&self) -> usize {
        self.lines.number
    }

    fn next_line(&mut self) -> Result<bool, ScriptError> {
        self.line.clear();
        self.at = 0;
        let more = self.lines.append_to(&mut self.line)?;
        self.line_number = self.lines.number;
        Ok(more)
    }

    fn command(&mut self, within_statement: bool) -> Result<Piece, ScriptError> {
        let text = String::from_utf8_lossy(self.line[self.at..].trim_ascii()).into_owned();
        self.at = self.line.len();
        if within_statement {
            return Err(ScriptError::new(
                self.line_number,
                "a backslash inside a statement is a psql command, not SQL; end the statement with `;`",
            ));
        }
        Ok(Piece::Command { text, line: self.line_number })
    }

    /// Steps over one word or mark, or over the opening of a quote.
    fn token(&mut self, nesting: &mut Nesting) -> Inside {
        let rest = &self.line[self.at..];
        let (length, inside) = match *rest {
            [b'e' | b'E', b'\'', ..] => (2, Inside::Quotes { quote: b'\'', escapes: true }),
            [b'\'', ..] => (1, Inside::Quotes { quote: b'\'', escapes: self.backslash_escapes }),
            [b'"', ..] => (1, Inside::Quotes { quote: b'"', escapes: false }),
            [b'$', ..] => dollar_tag(rest).map_or((1, Inside::Code), |tag| (tag.len(), Inside::Dollars(tag.to_vec()))),
            [first, ..] if is_word_byte(first) && !first.is_ascii_digit() => {
                let length = rest.iter().take_while(|byte| is_word_byte(**byte)).count();
                nesting.word(&rest[..length]);
                self.at += length;
                return Inside::Code;
            }
            _ => (1, Inside::Code),
        };
        // The dot of `1.` stands before no name.
        let after_digit = self.at > 0 && self.line[self.at - 1].is_ascii_digit();
        let bare_dot = after_digit && rest.get(1).is_none_or(u8::is_ascii_whitespace);
        nesting.mark(if bare_dot && rest[0] == b'.' { b'0' } else { rest[0] });
        self.at += length;
        inside
    }

    /// Steps to the end of a comment or a quote, or of the line.
    fn skip(&mut self, inside: Inside) -> Inside {
        let rest = &self.line[self.at..];
        let (length, inside) = match inside {
            Inside::Code => (0, Inside::Code),
            Inside::Comment { depth, line } => match rest {
                [b'*', b'/', ..] if depth == 1 => (2, Inside::Code),
                [b'*', b'/', ..] => (2, Inside::Comment { depth: depth - 1, line }),
                [b'/', b'*', ..] => (2, Inside::Comment { depth: depth + 1, line }),
                _ => (1, inside),
            },
            Inside::Quotes { quote, escapes } => {
                match memchr::memchr2(quote, if escapes { b'\\' } else { quote }, rest) {
                    None => (rest.len(), inside),
                    Some(at) if rest[at] == quote && rest.get(at + 1) != Some(&quote) => (at + 1, Inside::Code),
                    Some(at) => (rest.len().min(at + 2), inside),
                }
            }
            Inside::Dollars(tag) => match memchr::memmem::find(rest, &tag) {
                Some(at) => (at + tag.len(), Inside::Code),
                None => (rest.len(), Inside::Dollars(tag)),
            },
        };
        self.at += length;
        inside
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Rows {
    More,
    Ended,
    EndOfFile,
}

/// `$$` or `$name$` at the start of `text`; `$1` is a parameter.
fn dollar_tag(text: &[u8]) -> Option<&[u8]> {
    let name = text.iter().skip(1).take_while(|byte| is_word_byte(**byte) && **byte != b'$').count();
    let closed = text.get(name + 1) == Some(&b'$') && !text[1].is_ascii_digit();
    closed.then(|| &text[..name + 2])
}
