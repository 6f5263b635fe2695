//! A web server on the loopback address, which stands for GitHub.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

pub struct Request {
    pub method: String,
    /// With its query.
    pub path: String,
    pub host: String,
    pub body: Vec<u8>,
}

pub struct Response {
    pub status: u16,
    /// Whole lines.
    pub headers: String,
    pub body: Vec<u8>,
}

impl Response {
    pub fn ok(body: impl Into<Vec<u8>>) -> Self {
        Self { status: 200, headers: String::new(), body: body.into() }
    }

    pub fn not_found() -> Self {
        Self { status: 404, ..Self::ok("") }
    }
}

/// Gives the server's URL. It serves until the test program ends.
pub fn serve(mut answer: impl FnMut(Request) -> Response + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut client in listener.incoming().map(Result::unwrap) {
            let Response { status, headers, body } = answer(read_request(&client));
            let head =
                format!("HTTP/1.1 {status} \r\n{headers}Content-Length: {}\r\nConnection: close\r\n\r\n", body.len());
            client.write_all(&[head.as_bytes(), &body].concat()).unwrap();
        }
    });
    url
}

fn read_request(client: &TcpStream) -> Request {
    let mut reader = BufReader::new(client);
    let head: Vec<_> = reader.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let header = |name: &str| head.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
    let mut body = vec![0; header("Content-Length").map_or(0, |length| length.parse().unwrap())];
    reader.read_exact(&mut body).unwrap();
    let words: Vec<_> = head[0].split(' ').collect();
    Request { method: words[0].into(), path: words[1].into(), host: header("Host").unwrap().into(), body }
}
