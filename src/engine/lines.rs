//! Reads a script a line at a time, so that a dump of any size takes little memory.

use std::io::{BufRead, Read};

use super::ScriptError;

/// Neither server takes a statement or a row that is larger.
pub const LONGEST_STATEMENT: usize = 1 << 30;

pub struct Lines<R> {
    source: R,
    /// The number of the line that was read last.
    pub number: usize,
    windows_line_ends: bool,
}

impl<R: BufRead> Lines<R> {
    pub fn new(source: R) -> Self {
        Self { source, number: 0, windows_line_ends: false }
    }

    /// Appends the next line to `buffer`, with its `\n`. False at the end.
    pub fn append_to(&mut self, buffer: &mut Vec<u8>) -> Result<bool, ScriptError> {
        let read = (&mut self.source)
            .take(LONGEST_STATEMENT as u64)
            .read_until(b'\n', buffer)
            .map_err(|error| ScriptError::new(self.number + 1, format!("cannot read on: {error}")))?;
        if read == 0 {
            return Ok(false);
        }
        self.number += 1;
        if read == LONGEST_STATEMENT {
            return Err(ScriptError::new(self.number, "this line is longer than the limit of 1 GiB"));
        }
        // Only the first line tells: later, a `\r` may be part of a value.
        let ends_in_crlf = read >= 2 && buffer.ends_with(b"\r\n");
        self.windows_line_ends |= self.number == 1 && ends_in_crlf;
        if self.windows_line_ends && ends_in_crlf {
            buffer.remove(buffer.len() - 2);
        }
        Ok(true)
    }
}

/// A statement's bytes, from its first word to before its delimiter.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct RawStatement {
    pub bytes: Vec<u8>,
    pub line: usize,
    /// How many characters stand before it on its line.
    pub indent: usize,
}

impl RawStatement {
    pub fn starting_after(before: &[u8], line: usize) -> Self {
        // One line may hold a whole dump; nobody needs a column so far to the right.
        let indent = before.iter().take(10_000).filter(|byte| **byte & 0xc0 != 0x80).count();
        Self { bytes: Vec::new(), line, indent }
    }

    pub fn extend(&mut self, bytes: &[u8]) -> Result<(), ScriptError> {
        if self.bytes.len() + bytes.len() > LONGEST_STATEMENT {
            return Err(ScriptError::new(
                self.line,
                "this statement is longer than the limit of 1 GiB; is a quote left open?",
            ));
        }
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    pub fn trimmed(mut self) -> Self {
        self.bytes.truncate(self.bytes.trim_ascii_end().len());
        self
    }
}

/// What a splitter finds in a script.
#[derive(Debug, PartialEq, Eq)]
pub enum Piece {
    Sql(RawStatement),
    /// A line for the client program, such as `\connect shop`. None is ever handed to one.
    Command {
        text: String,
        line: usize,
    },
}

pub fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}
