//! Reads a script a line at a time, so that a dump of any size takes little memory.

use std::io::{BufRead, Read};

use super::ScriptError;

/// Four times the largest packet that MySQL takes by default. Rows of a `COPY` are not statements, and have no limit.
const LONGEST_STATEMENT: usize = 256 << 20;
/// In one migration, all of whose statements are kept in memory.
const MOST_STATEMENTS: usize = 1_000_000;

pub struct Lines<R> {
    source: R,
    /// The number of the line that was read last.
    pub number: usize,
    /// Only a part of that line has been read.
    pub is_within_line: bool,
    windows_line_ends: bool,
}

impl<R: BufRead> Lines<R> {
    pub fn new(source: R) -> Self {
        Self { source, number: 0, is_within_line: false, windows_line_ends: false }
    }

    /// Appends the next line to `buffer`, with its `\n`. False at the end.
    pub fn append_to(&mut self, buffer: &mut Vec<u8>) -> Result<bool, ScriptError> {
        let more = self.append_part_to(buffer, LONGEST_STATEMENT)?;
        if self.is_within_line {
            return Err(too_long(self.number, "line", "write one statement on each, and fewer rows in a statement"));
        }
        Ok(more)
    }

    /// The same, but stops after about `most` bytes.
    pub fn append_part_to(&mut self, buffer: &mut Vec<u8>, most: usize) -> Result<bool, ScriptError> {
        let line = self.number + usize::from(!self.is_within_line);
        let unreadable = |error| ScriptError::new(line, format!("cannot read on: {error}"));
        let mut read = (&mut self.source).take(most as u64).read_until(b'\n', buffer).map_err(unreadable)?;
        if read == most && buffer.ends_with(b"\r") && self.source.fill_buf().map_err(unreadable)?.starts_with(b"\n") {
            read += self.source.read_until(b'\n', buffer).map_err(unreadable)?;
        }
        self.is_within_line = read == most && !buffer.ends_with(b"\n");
        if read == 0 {
            return Ok(false);
        }
        self.number = line;
        // Only the first line tells: later, a `\r` may be part of a value.
        let ends_in_crlf = read >= 2 && buffer.ends_with(b"\r\n");
        self.windows_line_ends |= self.number == 1 && ends_in_crlf;
        if self.windows_line_ends && ends_in_crlf {
            buffer.remove(buffer.len() - 2);
        }
        Ok(true)
    }
}

fn too_long(line: usize, what: &str, way_out: &str) -> ScriptError {
    ScriptError::new(
        line,
        format!("this {what} is longer than the limit of {} MiB; {way_out}", LONGEST_STATEMENT >> 20),
    )
}

/// Whether a migration that has this many statements may have one more.
pub fn check_room(statements: usize, next: &RawStatement) -> Result<(), ScriptError> {
    if statements < MOST_STATEMENTS {
        return Ok(());
    }
    let problem = format!("the file has more than the limit of {MOST_STATEMENTS} statements; split it");
    Err(ScriptError::new(next.line, problem))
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
            return Err(too_long(self.line, "statement", "close its quote if one is open, or put fewer rows in it"));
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

/// The error for a [`Piece::Command`] of this client program.
pub fn unsupported_command(client: &str, command: &str, line: usize) -> ScriptError {
    let name: String = command.chars().take_while(|c| !c.is_whitespace()).take(20).collect();
    let problem =
        format!("`{name}` is a {client} command, which the gate does not run; write it as SQL or take it out");
    ScriptError::new(line, problem)
}

pub fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}
