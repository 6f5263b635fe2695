//! What both wire protocols come down to: requests from the client, and answers from the server. A reader does no I/O,
//! and never changes a byte.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::engine::{Author, Warnings};

/// How much of a query is read. What comes after that is rows, as a rule.
pub const LONGEST_QUERY: usize = 1 << 20;
/// How much of a prepared statement is kept, and of a message with its parameters.
pub const LONGEST_PREPARED: usize = 1 << 16;
/// How much of a server's packet is read. Its status and its count come early, and MySQL's errors end within it.
pub const LONGEST_ANSWER: usize = 1 << 10;
/// How much of an error or a notice of PostgreSQL's is read.
pub const LONGEST_NOTICE: usize = 1 << 16;
/// So that a client which never asks for its answers does not fill the memory.
pub const MOST_RESULTS: usize = 10_000;

/// SQL that the client has the server run. It has no `Debug`, since both fields hold rows' values.
#[derive(Clone, PartialEq, Eq)]
pub struct Request {
    pub sql: Arc<str>,
    /// Only the beginning of it was read.
    pub is_cut: bool,
    /// As text. They are read only for statements that `wants_parameters`.
    pub parameters: Vec<Option<String>>,
}

/// The server has answered the oldest requests, and is ready for more.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Answer {
    pub requests: usize,
    /// For each statement that succeeded, the rows that it changed or returned.
    pub rows: Vec<u64>,
    /// By their positions in `rows`, for the statements that MySQL warned of.
    pub warnings: BTreeMap<usize, Warnings>,
    /// Of the error that ended them.
    pub sqlstate: Option<String>,
    /// None where the server did not say.
    pub in_transaction: Option<bool>,
}

/// A part of an error or a notice, which the client may print. It has no `Debug`, since it may hold rows' values.
pub struct ServerText {
    pub text: String,
    /// None where nothing of it may be shown.
    pub author: Option<Author>,
}

/// The bytes are not of a protocol, or a part of it, that the reader knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unreadable;

/// Picks the statements whose parameters are worth reading.
pub type WantsParameters = fn(&str) -> bool;

/// Follows a connection from the end of its login. Each method tells how many of the bytes it is done with; the others
/// are the beginning of a message, and must be given again with what follows them.
pub trait Wire: Send {
    fn read_client(&mut self, bytes: &[u8], requests: &mut Vec<Request>) -> Result<usize, Unreadable>;
    fn read_server(&mut self, bytes: &[u8], answers: &mut Vec<Answer>) -> Result<usize, Unreadable>;
    /// The errors and notices that have been read since the last call.
    fn take_texts(&mut self) -> Vec<ServerText>;
    /// The server has answered all that it was sent.
    fn is_idle(&self) -> bool;
}

pub struct Message<'b> {
    pub header: &'b [u8],
    /// As much of its body as was asked for.
    pub head: &'b [u8],
    pub length: usize,
}

/// Finds the messages in one direction of a connection. A long body passes without being kept.
#[derive(Default)]
pub struct Frames {
    /// How much of the last message is still to come.
    unread: usize,
}

impl Frames {
    /// Moves `at` past the next message, as far as it has arrived. `measure` gives a body's length from its header, and
    /// the most of it that is wanted.
    pub fn next<'b>(
        &mut self,
        bytes: &'b [u8],
        at: &mut usize,
        header_length: usize,
        measure: impl Fn(&[u8]) -> Result<(usize, usize), Unreadable>,
    ) -> Result<Option<Message<'b>>, Unreadable> {
        let passed = self.unread.min(bytes.len() - *at);
        (*at, self.unread) = (*at + passed, self.unread - passed);
        let Some((header, rest)) = bytes[*at..].split_at_checked(header_length) else { return Ok(None) };
        let (length, wanted) = measure(header)?;
        let Some(head) = rest.get(..length.min(wanted)) else { return Ok(None) };
        (*at, self.unread) = (*at + header_length + head.len(), length - head.len());
        Ok(Some(Message { header, head, length }))
    }
}

/// Reads the fields of a message. Each method gives None past its end.
pub struct Fields<'b>(pub &'b [u8]);

impl<'b> Fields<'b> {
    pub fn bytes(&mut self, length: usize) -> Option<&'b [u8]> {
        self.0.split_off(..length)
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    /// Up to a NUL, or to the end.
    pub fn until_nul(&mut self) -> &'b [u8] {
        let end = memchr::memchr(0, self.0).unwrap_or(self.0.len());
        let text = &self.0[..end];
        self.0 = self.0.get(end + 1..).unwrap_or_default();
        text
    }
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
