//! Cuts a script into statements where the `mysql` client would, streaming and on bytes, since a dump's strings may
//! be binary.

use std::io::BufRead;

use crate::sql::ScriptError;
use crate::sql::lines::{Lines, Piece, RawStatement};

pub struct Splitter<R> {
    lines: Lines<R>,
    line: Vec<u8>,
    at: usize,
    delimiter: Vec<u8>,
    pub has_client_commands: bool,
    /// Cleared by `NO_BACKSLASH_ESCAPES`.
    pub backslash_escapes: bool,
    /// The dump programs say in a comment that a dump is whole.
    pub saw_closing_comment: bool,
    /// The last piece ended with the script, not with a delimiter.
    pub ran_out: bool,
}

#[derive(Clone, Copy)]
enum Inside {
    Code,
    Comment { line: usize },
    Quotes(u8),
}

impl<R: BufRead> Splitter<R> {
    pub fn new(source: R) -> Self {
        Self {
            lines: Lines::new(source),
            line: Vec::new(),
            at: 0,
            delimiter: b";".to_vec(),
            has_client_commands: true,
            backslash_escapes: true,
            saw_closing_comment: false,
            ran_out: false,
        }
    }

    /// mydumper writes no `DELIMITER`. It ends a statement only at the end of a line, and puts a space after each such
    /// semicolon in a trigger or a routine.
    pub fn for_mydumper(source: R) -> Self {
        Self { delimiter: b";\n".to_vec(), ..Self::new(source) }
    }

    pub fn lines_read(&self) -> usize {
        self.lines.number
    }

    /// A statement whose quote never closes runs to the end of the script, for the server to reject.
    pub fn next_piece(&mut self) -> Result<Option<Piece>, ScriptError> {
        let mut statement: Option<RawStatement> = None;
        let mut inside = Inside::Code;
        loop {
            if self.at >= self.line.len() {
                self.line.clear();
                self.at = 0;
                if !self.lines.append_to(&mut self.line)? {
                    self.ran_out = true;
                    if let (None, Inside::Comment { line }) = (&statement, inside) {
                        return Err(ScriptError::new(line, "this comment never ends; close it with */"));
                    }
                    return Ok(statement.map(|statement| Piece::Sql(statement.trimmed())));
                }
            }
            let (start, number) = (self.at, self.lines.number);
            let rest = &self.line[start..];
            let is_fresh = statement.is_none();
            let length = match inside {
                Inside::Comment { .. } => memchr::memmem::find(rest, b"*/").map_or(rest.len(), |end| {
                    inside = Inside::Code;
                    end + 2
                }),
                Inside::Quotes(quote) => match memchr::memchr2(
                    quote,
                    if self.backslash_escapes && quote != b'`' { b'\\' } else { quote },
                    rest,
                ) {
                    None => rest.len(),
                    Some(at) if rest[at] == quote => {
                        inside = Inside::Code;
                        at + 1
                    }
                    Some(at) => rest.len().min(at + 2),
                },
                Inside::Code if rest.starts_with(&self.delimiter) || matches!(rest, [b'\\', b'g' | b'G', ..]) => {
                    self.at += if rest.starts_with(&self.delimiter) { self.delimiter.len() } else { 2 };
                    match statement {
                        Some(statement) => return Ok(Some(Piece::Sql(statement.trimmed()))),
                        None => continue,
                    }
                }
                Inside::Code if is_line_comment(rest, is_fresh) => {
                    // One file may hold one dump after another.
                    self.saw_closing_comment &=
                        !rest.starts_with(b"-- MySQL dump") && !rest.starts_with(b"-- MariaDB dump");
                    self.saw_closing_comment |=
                        rest.starts_with(b"-- Dump completed") || rest.starts_with(b"-- Dump end time");
                    rest.len()
                }
                Inside::Code if is_block_comment(rest) => {
                    inside = Inside::Comment { line: number };
                    2
                }
                Inside::Code if rest[0].is_ascii_whitespace() => 1,
                Inside::Code => {
                    if is_fresh {
                        match self.client_command()? {
                            Client::Handled => continue,
                            Client::Gave(piece) => return Ok(Some(piece)),
                            Client::NoCommand => {
                                statement = Some(RawStatement::starting_after(&self.line[..start], number))
                            }
                        }
                    }
                    if let quote @ (b'\'' | b'"' | b'`') = self.line[start] {
                        inside = Inside::Quotes(quote);
                    }
                    let is_plain = |byte: &&u8| !b"'\"`#-/\\".contains(byte) && **byte != self.delimiter[0];
                    1 + if matches!(inside, Inside::Code) {
                        self.line[start + 1..].iter().take_while(is_plain).count()
                    } else {
                        0
                    }
                }
            };
            self.at += length;
            if let Some(statement) = &mut statement {
                statement.extend(&self.line[start..self.at])?;
            }
        }
    }

    /// Reads a line that the client would act on itself, where a statement could begin.
    fn client_command(&mut self) -> Result<Client, ScriptError> {
        let rest = self.line[self.at..].trim_ascii();
        let line = self.lines.number;
        let mut words = rest.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        let first = words.next().unwrap_or_default();
        let is = |name: &str| first.eq_ignore_ascii_case(name.as_bytes());
        let found = if !self.has_client_commands {
            return Ok(Client::NoCommand);
        } else if is("delimiter") || is("\\d") {
            let word = words.next().unwrap_or_default();
            let unquoted = match word {
                [b'\'' | b'"' | b'`', inner @ .., last] if *last == word[0] => inner,
                _ => word,
            };
            if unquoted.is_empty() {
                return Err(ScriptError::new(line, "DELIMITER names no delimiter; write it like `DELIMITER //`"));
            }
            self.delimiter = unquoted.to_vec();
            Client::Handled
        } else if first.starts_with(b"\\") || ["source", "system", "tee", "pager", "connect"].into_iter().any(is) {
            Client::Gave(Piece::Command { text: String::from_utf8_lossy(rest).into_owned(), line })
        } else if is("use") && words.next().is_some() && memchr::memmem::find(rest, &self.delimiter).is_none() {
            let bytes = rest.strip_suffix(b";").unwrap_or(rest).to_vec();
            Client::Gave(Piece::Sql(RawStatement {
                bytes,
                ..RawStatement::starting_after(&self.line[..self.at], line)
            }))
        } else {
            return Ok(Client::NoCommand);
        };
        self.at = self.line.len();
        Ok(found)
    }
}

enum Client {
    NoCommand,
    Handled,
    Gave(Piece),
}

/// Inside a statement `--` needs a space after it, since `1--1` is arithmetic.
fn is_line_comment(text: &[u8], starts_statement: bool) -> bool {
    match text {
        [b'#', ..] | [b'-', b'-'] => true,
        [b'-', b'-', next, ..] => starts_statement || next.is_ascii_whitespace(),
        _ => false,
    }
}

/// `/*!` and `/*M!` hold code, except in MariaDB's sandbox line, which other clients reject.
fn is_block_comment(text: &[u8]) -> bool {
    let is_sandbox_line = text.starts_with(b"/*M!999999") || text.starts_with(b"/*!999999");
    text.starts_with(b"/*") && (is_sandbox_line || !(text.starts_with(b"/*!") || text.starts_with(b"/*M!")))
}
