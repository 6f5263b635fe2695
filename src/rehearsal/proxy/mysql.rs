//! Reads the protocol of MySQL and MariaDB: text queries, prepared statements, and `LOAD DATA LOCAL`.

use std::collections::{HashMap, VecDeque};

use super::wire::{
    Answer, Fields, Frames, LONGEST_ANSWER, LONGEST_PREPARED, LONGEST_QUERY, MOST_RESULTS, Message, Request,
    ServerText, Unreadable, WantsParameters, Wire, text,
};
use crate::engine::{Author, Warnings};

/// Three bytes of length, and a sequence number.
pub const HEADER: usize = 4;
/// A packet of this length goes on in the next.
const FULL_PACKET: usize = 0xFF_FFFF;

pub const OK: u8 = 0x00;
const SEND_A_FILE: u8 = 0xFB;
const END: u8 = 0xFE;
pub const ERROR: u8 = 0xFF;

const IN_TRANSACTION: u16 = 0x01;
const MORE_RESULTS: u16 = 0x08;
const CURSOR_EXISTS: u16 = 0x40;

pub struct MysqlWire {
    wants_parameters: WantsParameters,
    /// False where both sides agreed on `CLIENT_DEPRECATE_EOF`.
    has_eof_packets: bool,
    from_client: Packets,
    from_server: Packets,
    prepared: HashMap<u32, Prepared>,
    /// MariaDB lets a client run the statement that it prepared last without waiting for its id.
    last_prepared: Option<Request>,
    /// For each command that the server has not answered: how many requests it stands for, and what comes next.
    awaited: VecDeque<(usize, Next)>,
    /// The client's packets are a file's content, up to an empty one.
    is_uploading: bool,
    answer: Answer,
    texts: Vec<ServerText>,
}

#[derive(Default)]
struct Packets {
    frames: Frames,
    /// The next packet is the rest of the last.
    goes_on: bool,
}

struct Prepared {
    request: Request,
    /// Zero where its parameters are not wanted.
    parameters: usize,
    /// Two bytes for each. A client sends them with the first execution, and may leave them out after that.
    types: Vec<u8>,
}

enum Next {
    /// An OK, an error, a request for a file, or a result set's count of columns.
    Result,
    /// This many packets, with the EOF after them.
    Columns(u64),
    /// So many have come.
    Rows(u64),
    Prepared(Request),
    /// This many packets describe a prepared statement's parameters and columns.
    Definitions(usize),
    OnePacket,
}

pub fn body_length(header: &[u8]) -> usize {
    header.iter().take(3).rev().fold(0, |length, byte| length << 8 | usize::from(*byte))
}

impl Packets {
    /// Passes over those that continue another.
    fn next<'b>(&mut self, bytes: &'b [u8], at: &mut usize, wanted: usize) -> Result<Option<Message<'b>>, Unreadable> {
        loop {
            let wanted = if self.goes_on { 0 } else { wanted };
            let packet = self.frames.next(bytes, at, HEADER, |header| Ok((body_length(header), wanted)))?;
            let Some(packet) = packet else { return Ok(None) };
            if !std::mem::replace(&mut self.goes_on, packet.length == FULL_PACKET) {
                return Ok(Some(packet));
            }
        }
    }
}

impl MysqlWire {
    pub fn new(wants_parameters: WantsParameters, has_eof_packets: bool) -> Self {
        Self {
            wants_parameters,
            has_eof_packets,
            from_client: Packets::default(),
            from_server: Packets::default(),
            prepared: HashMap::new(),
            last_prepared: None,
            awaited: VecDeque::new(),
            is_uploading: false,
            answer: Answer::default(),
            texts: Vec::new(),
        }
    }

    /// The numbers are those of the protocol's `COM_` commands.
    fn client_sent(&mut self, packet: &Message, requests: &mut Vec<Request>) -> Option<()> {
        let (command, body) = packet.head.split_first()?;
        let request = |most: usize| Request {
            sql: text(&body[..body.len().min(most)]).into(),
            is_cut: packet.length - 1 > body.len().min(most),
            parameters: Vec::new(),
        };
        let mut fields = Fields(body);
        match command {
            // QUERY
            0x03 => {
                requests.push(request(LONGEST_QUERY));
                self.awaited.push_back((1, Next::Result));
            }
            // STMT_PREPARE
            0x16 => {
                let request = self.last_prepared.insert(request(LONGEST_PREPARED)).clone();
                self.awaited.push_back((0, Next::Prepared(request)));
            }
            // STMT_EXECUTE, STMT_BULK_EXECUTE
            0x17 | 0xFA => {
                let request = match u32::from_le_bytes(fields.array()?) {
                    u32::MAX => self.last_prepared.clone(),
                    id => self.prepared.get_mut(&id).map(|prepared| {
                        let parameters = (*command == 0x17).then(|| parameters(&mut fields, prepared)).flatten();
                        Request { parameters: parameters.unwrap_or_default(), ..prepared.request.clone() }
                    }),
                };
                self.awaited.push_back((usize::from(request.is_some()), Next::Result));
                requests.extend(request);
            }
            // STMT_CLOSE
            0x19 => drop(self.prepared.remove(&u32::from_le_bytes(fields.array()?))),
            // QUIT, STMT_SEND_LONG_DATA
            0x01 | 0x18 => {}
            // FIELD_LIST, STMT_FETCH
            0x04 | 0x1C => self.awaited.push_back((0, Next::Rows(0))),
            // INIT_DB, REFRESH, STATISTICS, PROCESS_KILL, DEBUG, PING, STMT_RESET, SET_OPTION, RESET_CONNECTION
            0x02 | 0x07 | 0x09 | 0x0C | 0x0D | 0x0E | 0x1A | 0x1B | 0x1F => {
                self.awaited.push_back((0, Next::OnePacket))
            }
            _ => return None,
        }
        Some(())
    }

    fn server_sent(&mut self, packet: &Message, answers: &mut Vec<Answer>) -> Option<()> {
        // The server may say why it closes the connection, and MariaDB reports progress as the error 65535.
        if self.awaited.is_empty() || packet.head.starts_with(&[ERROR, 0xFF, 0xFF]) {
            return packet.head.starts_with(&[ERROR]).then_some(());
        }
        let (requests, next) = self.awaited.pop_front()?;
        match self.after(next, packet)? {
            Some(next) => self.awaited.push_front((requests, next)),
            None => answers.push(Answer { requests, ..std::mem::take(&mut self.answer) }),
        }
        Some(())
    }

    /// What follows this packet in the answer, if anything does. The outer None is for a packet that makes no sense.
    fn after(&mut self, next: Next, packet: &Message) -> Option<Option<Next>> {
        let (first, rest) = packet.head.split_first()?;
        let (mut fields, eof) = (Fields(rest), u64::from(self.has_eof_packets));
        Some(match (next, *first) {
            (_, ERROR) => {
                let sqlstate = rest.get(2..8).and_then(|marked| marked.strip_prefix(b"#"));
                let sqlstate = text(sqlstate.unwrap_or_default());
                let author = fields.array().map(|code| Author::on_mysql(u16::from_le_bytes(code), &sqlstate));
                self.texts.push(ServerText { text: text(rest.get(8..).unwrap_or_default()), author });
                self.answer.sqlstate = Some(sqlstate);
                None
            }
            (Next::Result, OK) => {
                let (rows, status) = ok_packet(&mut fields)?;
                if let Some(count @ 1..) = fields.array().map(u16::from_le_bytes) {
                    self.answer
                        .warnings
                        .insert(self.answer.rows.len(), Warnings::of_answer(rows, count, &text(fields.0)));
                }
                self.end_result(rows, status)
            }
            (Next::Result, SEND_A_FILE) => {
                self.is_uploading = true;
                Some(Next::Result)
            }
            (Next::Result, _) => Some(Next::Columns(integer(&mut Fields(packet.head))?.checked_add(eof)?)),
            (Next::Columns(..=1), _) => match self.has_eof_packets.then(|| eof_status(&mut fields)).flatten() {
                Some(status) if status & CURSOR_EXISTS != 0 => self.end_result(0, status),
                _ => Some(Next::Rows(0)),
            },
            (Next::Columns(left), _) => Some(Next::Columns(left - 1)),
            // A row that begins with this byte has a value of 16 MiB.
            (Next::Rows(rows), END) if packet.length < FULL_PACKET => {
                let status = if self.has_eof_packets { eof_status(&mut fields)? } else { ok_packet(&mut fields)?.1 };
                self.end_result(rows, status)
            }
            (Next::Rows(rows), _) => Some(Next::Rows(rows + 1)),
            (Next::Prepared(request), OK) => {
                let id = u32::from_le_bytes(fields.array()?);
                let [columns, parameters] = [fields.array()?, fields.array()?].map(u16::from_le_bytes).map(usize::from);
                let packets = |count: usize| count + usize::from(count > 0 && self.has_eof_packets);
                let left = packets(columns) + packets(parameters);
                let parameters = if (self.wants_parameters)(&request.sql) { parameters } else { 0 };
                self.prepared.insert(id, Prepared { request, parameters, types: Vec::new() });
                (left > 0).then_some(Next::Definitions(left))
            }
            (Next::Prepared(_), _) => return None,
            (Next::Definitions(left), _) => (left > 1).then(|| Next::Definitions(left - 1)),
            (Next::OnePacket, first) => {
                let status = ok_packet(&mut fields).filter(|_| first == OK).map(|(_, status)| status);
                self.answer.in_transaction = status.map(|status| status & IN_TRANSACTION != 0);
                None
            }
        })
    }

    fn end_result(&mut self, rows: u64, status: u16) -> Option<Next> {
        self.answer.rows.extend((self.answer.rows.len() < MOST_RESULTS).then_some(rows));
        self.answer.in_transaction = Some(status & IN_TRANSACTION != 0);
        (status & MORE_RESULTS != 0).then_some(Next::Result)
    }
}

/// A length-encoded integer.
fn integer(fields: &mut Fields) -> Option<u64> {
    match fields.array()? {
        [0xFC] => little_endian(fields, 2),
        [0xFD] => little_endian(fields, 3),
        [0xFE] => little_endian(fields, 8),
        [small] => Some(small.into()),
    }
}

fn little_endian(fields: &mut Fields, length: usize) -> Option<u64> {
    Some(fields.bytes(length)?.iter().rev().fold(0, |sum, byte| sum << 8 | u64::from(*byte)))
}

/// The rows that were changed, and the status.
fn ok_packet(fields: &mut Fields) -> Option<(u64, u16)> {
    let (rows, _last_id) = (integer(fields)?, integer(fields)?);
    Some((rows, u16::from_le_bytes(fields.array()?)))
}

fn eof_status(fields: &mut Fields) -> Option<u16> {
    let _warnings = fields.bytes(2)?;
    fields.array().map(u16::from_le_bytes)
}

/// The strings and integers among the values of a `COM_STMT_EXECUTE`.
fn parameters(fields: &mut Fields, prepared: &mut Prepared) -> Option<Vec<Option<String>>> {
    let count = Some(prepared.parameters).filter(|count| *count > 0)?;
    let (_flags_and_iterations, nulls) = (fields.bytes(5)?, fields.bytes(count.div_ceil(8))?);
    if fields.array()? == [1] {
        prepared.types = fields.bytes(2 * count)?.to_vec();
    }
    let value = |(at, kind): (usize, &u8)| {
        let mut number = |length| little_endian(fields, length).map(|number| Some(number.to_string()));
        // The numbers are those of `MYSQL_TYPE_`: NULL; the integers by size; FLOAT and DOUBLE; dates and times.
        match kind {
            _ if nulls.get(at / 8)? >> (at % 8) & 1 == 1 => Some(None),
            6 => Some(None),
            1 => number(1),
            2 | 13 => number(2),
            3 | 9 => number(4),
            8 => number(8),
            4 | 5 => fields.bytes(if *kind == 4 { 4 } else { 8 }).map(|_| None),
            _ => {
                let length = integer(fields)?.try_into().ok()?;
                fields.bytes(length).map(|bytes| (![7, 10, 11, 12].contains(kind)).then(|| text(bytes)))
            }
        }
    };
    prepared.types.iter().step_by(2).enumerate().map(value).collect()
}

impl Wire for MysqlWire {
    fn read_client(&mut self, bytes: &[u8], requests: &mut Vec<Request>) -> Result<usize, Unreadable> {
        let mut at = 0;
        loop {
            let wanted = if self.is_uploading { 0 } else { 1 + LONGEST_QUERY };
            let Some(packet) = self.from_client.next(bytes, &mut at, wanted)? else { return Ok(at) };
            if self.is_uploading {
                self.is_uploading = packet.length > 0;
            } else {
                self.client_sent(&packet, requests).filter(|()| packet.header[3] == 0).ok_or(Unreadable)?;
            }
        }
    }

    fn read_server(&mut self, bytes: &[u8], answers: &mut Vec<Answer>) -> Result<usize, Unreadable> {
        let mut at = 0;
        while let Some(packet) = self.from_server.next(bytes, &mut at, LONGEST_ANSWER)? {
            self.server_sent(&packet, answers).ok_or(Unreadable)?;
        }
        Ok(at)
    }

    fn take_texts(&mut self) -> Vec<ServerText> {
        std::mem::take(&mut self.texts)
    }

    fn is_idle(&self) -> bool {
        self.awaited.is_empty()
    }
}
