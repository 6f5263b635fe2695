//! Stands between the gate and a clone, and has the server reject one kind of the checks' own queries.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use crate::support::{Kept, Server};

/// A migration sends this before its first statement and after its last, so that a query is another kind each time.
pub const NEXT_STAGE: &str = "SELECT 'next stage'";

/// A domain's check runs as an array of it is parsed, so this fails a statement that is only prepared too.
const CANCELLED_ON_POSTGRES: &str = "SELECT '{1}'::pg_catalog.cancelled[]";
const CREATE_CANCELLED: &str = "
    CREATE FUNCTION pg_catalog.cancel() RETURNS bool LANGUAGE plpgsql
        AS $$ BEGIN RAISE query_canceled USING MESSAGE = 'canceling statement due to statement timeout'; END $$;
    CREATE DOMAIN pg_catalog.cancelled AS int CHECK (pg_catalog.cancel())";
const CANCELLED_ON_MARIADB: &str = "
    SIGNAL SQLSTATE '70100'
    SET MYSQL_ERRNO = 1969, MESSAGE_TEXT = 'Query execution was interrupted (max_statement_time exceeded)'";

/// What a session of the checks sends as it opens, and no probe's, monitor's or migration's does.
const SIGNS_OF_A_CHECK: [&str; 3] =
    ["migration-gate checks", "migration-gate workload", "SET SESSION autocommit = 1, wait_timeout"];

/// Queries that differ only in their values and in the names of tables and columns.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QueryKind {
    stage: usize,
    pub words: String,
}

/// Of one run.
#[derive(Default)]
pub struct Traffic {
    stage: usize,
    failing: Option<QueryKind>,
    /// In the order in which they first came.
    pub kinds: Vec<QueryKind>,
}

impl Traffic {
    /// Notes a query, and tells whether it is to fail.
    fn rejects(&mut self, sql: &str, is_of_a_check: bool) -> bool {
        self.stage += usize::from(sql.contains(NEXT_STAGE));
        if !is_of_a_check {
            return false;
        }
        // The scenarios' names and values are in lower case, and have no underscore.
        let words = sql.split(|c: char| !c.is_ascii_alphabetic() && c != '_');
        let mut words: Vec<_> = words.filter(|word| word.contains(|c: char| c.is_uppercase() || c == '_')).collect();
        words.dedup();
        let kind = QueryKind { stage: self.stage, words: words.join(" ") };
        let is_failing = self.failing.as_ref() == Some(&kind);
        if !self.kinds.contains(&kind) {
            self.kinds.push(kind);
        }
        is_failing
    }
}

pub struct Proxy {
    pub url: String,
    traffic: Arc<Mutex<Traffic>>,
}

impl Proxy {
    pub fn start(server: Server, clone: &Kept) -> Self {
        let is_postgres = server.engine == "postgres";
        if is_postgres {
            clone.query(CREATE_CANCELLED);
        }
        let (listener, target) = (TcpListener::bind("127.0.0.1:0").unwrap(), format!("127.0.0.1:{}", clone.port()));
        let url = clone.url().replace(&target, &listener.local_addr().unwrap().to_string()) + "?sslmode=disable";
        let proxy = Self { url, traffic: Arc::default() };
        let traffic = proxy.traffic.clone();
        thread::spawn(move || {
            for client in listener.incoming().map(Result::unwrap) {
                let (server, traffic) = (TcpStream::connect(&target).unwrap(), traffic.clone());
                [&client, &server].iter().for_each(|stream| stream.set_nodelay(true).unwrap());
                let (to_client, from_server) = (client.try_clone().unwrap(), server.try_clone().unwrap());
                thread::spawn(move || {
                    (io::copy(&mut &from_server, &mut &to_client), to_client.shutdown(Shutdown::Write))
                });
                let relay = if is_postgres { relay_postgres } else { relay_mysql };
                thread::spawn(move || (relay(&client, &server, &traffic), server.shutdown(Shutdown::Write)));
            }
        });
        proxy
    }

    /// Gives the traffic so far, and rejects this kind of query from now on.
    pub fn begin_run(&self, failing: Option<QueryKind>) -> Traffic {
        std::mem::replace(&mut self.traffic.lock().unwrap(), Traffic { failing, ..Traffic::default() })
    }
}

fn read(mut stream: &TcpStream, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    stream.read_exact(&mut bytes).map(|()| bytes)
}

fn shows_a_check(message: &[u8]) -> bool {
    SIGNS_OF_A_CHECK.iter().any(|sign| String::from_utf8_lossy(message).contains(sign))
}

fn relay_postgres(client: &TcpStream, mut server: &TcpStream, traffic: &Mutex<Traffic>) -> io::Result<()> {
    let read_body = || read(client, u32::from_be_bytes(read(client, 4)?.try_into().unwrap()) as usize - 4);
    let framed = |tag: &[u8], body: &[u8]| [tag, &(body.len() as u32 + 4).to_be_bytes(), body].concat();
    let startup = read_body()?;
    server.write_all(&framed(b"", &startup))?;
    let is_of_a_check = shows_a_check(&startup);
    loop {
        let (tag, mut body) = (read(client, 1)?, read_body()?);
        // A `Query` begins with its text, and a `Parse` with the statement's name.
        if let Some(field) = [b"Q", b"P"].iter().position(|own| tag == **own) {
            let mut fields: Vec<_> = body.splitn(3, |byte| *byte == 0).collect();
            if traffic.lock().unwrap().rejects(&String::from_utf8_lossy(fields[field]), is_of_a_check) {
                fields[field] = CANCELLED_ON_POSTGRES.as_bytes();
                body = fields.join(&0);
            }
        }
        server.write_all(&framed(&tag, &body))?;
    }
}

fn relay_mysql(client: &TcpStream, mut server: &TcpStream, traffic: &Mutex<Traffic>) -> io::Result<()> {
    const COM_QUERY: u8 = 3;
    let mut is_of_a_check = false;
    loop {
        let [a, b, c, sequence] = read(client, 4)?.try_into().unwrap();
        let mut body = read(client, u32::from_le_bytes([a, b, c, 0]) as usize)?;
        if let (0, [COM_QUERY, sql @ ..]) = (sequence, &body[..]) {
            is_of_a_check |= shows_a_check(sql);
            if traffic.lock().unwrap().rejects(&String::from_utf8_lossy(sql), is_of_a_check) {
                body = [&[COM_QUERY], CANCELLED_ON_MARIADB.as_bytes()].concat();
            }
        }
        server.write_all(&[&(body.len() as u32).to_le_bytes()[..3], &[sequence], &body].concat())?;
    }
}
