//! Reads PostgreSQL's protocol: simple queries, extended ones, and `COPY`.

use std::collections::{HashMap, VecDeque};

use super::wire::{
    Answer, Fields, Frames, LONGEST_ANSWER, LONGEST_NOTICE, LONGEST_PREPARED, LONGEST_QUERY, MOST_RESULTS, Message,
    Request, ServerText, Unreadable, WantsParameters, Wire, text,
};
use crate::engine::Author;

/// A type's letter, and a length that counts itself.
const HEADER: usize = 5;

pub struct PostgresWire {
    wants_parameters: WantsParameters,
    from_client: Frames,
    from_server: Frames,
    /// By name, each with whether its parameters are wanted.
    prepared: HashMap<Vec<u8>, (Request, bool)>,
    /// Those that are bound and have not been run.
    portals: HashMap<Vec<u8>, Request>,
    /// One for each `ReadyForQuery` that the server owes.
    exchanges: VecDeque<Exchange>,
    /// The requests of an extended query that no `Sync` has ended yet.
    unsynced: Option<usize>,
    /// The server ignores a `Sync` while it waits for the rows of a `COPY`, so the next one stands in for it.
    owes_a_sync: bool,
    answer: Answer,
    texts: Vec<ServerText>,
}

struct Exchange {
    requests: usize,
    is_extended: bool,
}

impl PostgresWire {
    pub fn new(wants_parameters: WantsParameters) -> Self {
        Self {
            wants_parameters,
            from_client: Frames::default(),
            from_server: Frames::default(),
            prepared: HashMap::new(),
            portals: HashMap::new(),
            exchanges: VecDeque::new(),
            unsynced: None,
            owes_a_sync: false,
            answer: Answer::default(),
            texts: Vec::new(),
        }
    }

    fn client_sent(&mut self, message: &Message, requests: &mut Vec<Request>) {
        let (kind, mut fields) = (message.header[0], Fields(message.head));
        let request = |sql: &[u8]| Request {
            sql: text(sql).into(),
            is_cut: message.head.len() < message.length,
            parameters: Vec::new(),
        };
        if b"PBEDC".contains(&kind) {
            self.unsynced.get_or_insert(0);
        }
        match kind {
            b'Q' | b'F' => {
                requests.extend((kind == b'Q').then(|| request(fields.until_nul())));
                let requests = self.unsynced.take().unwrap_or(0) + usize::from(kind == b'Q');
                self.exchanges.push_back(Exchange { requests, is_extended: false });
            }
            b'P' => {
                let (name, request) = (fields.until_nul().to_vec(), request(fields.until_nul()));
                let is_wanted = (self.wants_parameters)(&request.sql);
                self.prepared.insert(name, (request, is_wanted));
            }
            b'B' => {
                let portal = fields.until_nul().to_vec();
                if let Some((request, is_wanted)) = self.prepared.get(fields.until_nul()) {
                    let parameters = is_wanted.then(|| parameters(&mut fields)).flatten().unwrap_or_default();
                    self.portals.insert(portal, Request { parameters, ..request.clone() });
                }
            }
            b'E' => {
                if let Some(request) = self.portals.remove(fields.until_nul()) {
                    requests.push(request);
                    self.unsynced = self.unsynced.map(|count| count + 1);
                }
            }
            b'C' => match fields.array() {
                Some([b'S']) => drop(self.prepared.remove(fields.until_nul())),
                _ => drop(self.portals.remove(fields.until_nul())),
            },
            b'S' if std::mem::take(&mut self.owes_a_sync) => {}
            b'S' => {
                self.exchanges.push_back(Exchange { requests: self.unsynced.take().unwrap_or(0), is_extended: true })
            }
            _ => {}
        }
    }

    fn server_sent(&mut self, message: &Message, answers: &mut Vec<Answer>) {
        let mut fields = Fields(message.head);
        match message.header[0] {
            // `INSERT 0 5`, `UPDATE 3`, `ALTER TABLE`.
            b'C' if self.answer.rows.len() < MOST_RESULTS => {
                let tag = text(fields.until_nul());
                self.answer.rows.push(tag.rsplit(' ').next().and_then(|count| count.parse().ok()).unwrap_or(0));
            }
            b'E' => {
                self.answer.sqlstate = Some(field(message, b'C'));
                self.texts.extend(texts(message));
            }
            b'N' => self.texts.extend(texts(message)),
            b'G' if self.exchanges.front().is_some_and(|exchange| exchange.is_extended) => {
                // A client that does not wait has sent its rows and its second `Sync` by now.
                match self.exchanges.remove(1) {
                    Some(second) => self.exchanges[0].requests += second.requests,
                    None => self.owes_a_sync = true,
                }
            }
            b'Z' => {
                let requests = self.exchanges.pop_front().map_or(0, |exchange| exchange.requests);
                let in_transaction = Some(message.head != b"I");
                answers.push(Answer { requests, in_transaction, ..std::mem::take(&mut self.answer) });
            }
            _ => {}
        }
    }
}

/// Of an error or a notice, by its letter.
fn field(message: &Message, letter: u8) -> String {
    text(message.head.split(|byte| *byte == 0).find_map(|field| field.strip_prefix(&[letter])).unwrap_or_default())
}

/// The message, its hint, its detail, its context, and the dynamic SQL that it is about. The last three have values
/// without quotes, save the detail that lists what depends on an object.
fn texts(message: &Message) -> impl Iterator<Item = ServerText> {
    let sqlstate = field(message, b'C');
    let author = Author::on_postgres(&sqlstate, &field(message, b'R'));
    let of_detail = Some(author).filter(|_| ["2BP01", "0A000"].contains(&sqlstate.as_str()));
    let parts = [(b'M', Some(author)), (b'H', Some(author)), (b'D', of_detail), (b'W', None), (b'q', None)];
    let parts = parts.into_iter().map(|(letter, author)| ServerText { text: field(message, letter), author });
    parts.filter(|part| !part.text.is_empty())
}

pub fn body_length(header: &[u8]) -> Result<usize, Unreadable> {
    let length = header.last_chunk().map(|length| i32::from_be_bytes(*length));
    length.and_then(|length| usize::try_from(length).ok()?.checked_sub(4)).ok_or(Unreadable)
}

/// The values of a `Bind`. In the binary format a string is as in text, and an integer has a byte that no string has.
fn parameters(fields: &mut Fields) -> Option<Vec<Option<String>>> {
    let formats = u16::from_be_bytes(fields.array()?);
    fields.bytes(2 * usize::from(formats))?;
    let count = u16::from_be_bytes(fields.array()?);
    let value = |_| {
        let Ok(length) = usize::try_from(i32::from_be_bytes(fields.array()?)) else { return Some(None) };
        Some(Some(match fields.bytes(length)? {
            bytes @ [0, ..] if length <= 8 => bytes.iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte)).to_string(),
            [1] => "true".into(),
            bytes => text(bytes),
        }))
    };
    (0..count).map(value).collect()
}

impl Wire for PostgresWire {
    fn read_client(&mut self, bytes: &[u8], requests: &mut Vec<Request>) -> Result<usize, Unreadable> {
        let measure = |header: &[u8]| {
            let wanted = match header[0] {
                b'Q' => LONGEST_QUERY,
                b'P' | b'B' | b'E' | b'C' => LONGEST_PREPARED,
                b'D' | b'S' | b'H' | b'F' | b'X' | b'd' | b'c' | b'f' => 0,
                _ => return Err(Unreadable),
            };
            Ok((body_length(header)?, wanted))
        };
        let mut at = 0;
        while let Some(message) = self.from_client.next(bytes, &mut at, HEADER, measure)? {
            self.client_sent(&message, requests);
        }
        Ok(at)
    }

    fn read_server(&mut self, bytes: &[u8], answers: &mut Vec<Answer>) -> Result<usize, Unreadable> {
        let measure = |header: &[u8]| {
            let wanted = match header[0] {
                b'C' | b'Z' => LONGEST_ANSWER,
                b'E' | b'N' => LONGEST_NOTICE,
                _ => 0,
            };
            Ok((body_length(header)?, wanted))
        };
        let mut at = 0;
        while let Some(message) = self.from_server.next(bytes, &mut at, HEADER, measure)? {
            self.server_sent(&message, answers);
        }
        Ok(at)
    }

    fn take_texts(&mut self) -> Vec<ServerText> {
        std::mem::take(&mut self.texts)
    }

    fn is_idle(&self) -> bool {
        self.exchanges.is_empty() && self.unsynced.is_none()
    }
}
