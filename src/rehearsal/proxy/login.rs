//! Carries a login to the clone, with TLS onward where the clone calls for it. The password's exchange passes
//! unchanged, so the proxy lets nobody in whom the server would not.

use std::pin::Pin;

use anyhow::{Context, Result, anyhow};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::client_tls::ClientTls;
use super::wire::{Fields, WantsParameters, Wire};
use super::{MysqlWire, PostgresWire, mysql, postgres};
use crate::engine::postgres::tls::secure;
use crate::engine::{Endpoint, SessionId, TlsMode};

/// No message of a login is nearly this long.
const LONGEST_MESSAGE: usize = 1 << 16;

const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];
const GSS_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 48];
const CANCEL_CODE: [u8; 4] = [4, 210, 22, 46];

const CLIENT_PROTOCOL_41: u32 = 1 << 9;
const CLIENT_SSL: u32 = 1 << 11;
const CLIENT_DEPRECATE_EOF: u32 = 1 << 24;
/// What would change the form of the packets: both kinds of compression, optional metadata and query attributes.
const NOT_OFFERED: u32 = 1 << 5 | 1 << 26 | 1 << 25 | 1 << 27;
/// The capabilities, the largest packet, the character set, and MariaDB's capabilities. A request for TLS has no more.
const RESPONSE_HEAD: usize = 32;
/// The same among MariaDB's own capabilities: leaving out the columns of a prepared statement's result.
const MARIADB_CACHE_METADATA: u8 = 1 << 4;

pub trait Stream: AsyncRead + AsyncWrite + Send {}

impl<T: AsyncRead + AsyncWrite + Send> Stream for T {}

pub type Link = Pin<Box<dyn Stream>>;

pub enum Login {
    Done(Link, Session),
    /// The client wants something that the proxy cannot read. All that it has sent so far has been passed on.
    Unreadable(Link),
    /// A request to cancel, which has been passed on, or a login that the server refused.
    Over(Link),
}

pub struct Session {
    pub id: Option<SessionId>,
    pub wire: Box<dyn Wire>,
    /// The login itself sets one.
    pub has_lock_timeout: bool,
}

/// An error that is the clone's, and leaves the run without a verdict. Any other only ends its connection.
#[derive(Debug, thiserror::Error)]
#[error("cannot carry the command's connection to the clone")]
pub struct CloneUnreachable;

async fn connect(endpoint: &Endpoint) -> Result<TcpStream> {
    let server = TcpStream::connect((endpoint.host.as_str(), endpoint.port)).await.context(CloneUnreachable)?;
    server.set_nodelay(true)?;
    Ok(server)
}

async fn with_tls(server: TcpStream, is_offered: bool, endpoint: &Endpoint) -> Result<Link> {
    if is_offered {
        return Ok(Box::pin(secure(server, endpoint).await.context(CloneUnreachable)?));
    }
    if endpoint.tls.mode >= TlsMode::Required {
        return Err(anyhow!("it offers no TLS").context(CloneUnreachable));
    }
    Ok(Box::pin(server))
}

/// A whole message, whose header tells the length of its body.
async fn read_message(
    from: &mut (impl AsyncRead + Unpin),
    header: usize,
    body_length: impl Fn(&[u8]) -> Option<usize>,
) -> Result<Vec<u8>> {
    let mut message = vec![0; header];
    from.read_exact(&mut message).await?;
    let length = body_length(&message).filter(|length| *length <= LONGEST_MESSAGE).context("this is no login")?;
    message.resize(header + length, 0);
    from.read_exact(&mut message[header..]).await?;
    Ok(message)
}

pub async fn send(to: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> std::io::Result<()> {
    to.write_all(bytes).await?;
    to.flush().await
}

pub async fn postgres(client: &mut TcpStream, endpoint: &Endpoint, wants_parameters: WantsParameters) -> Result<Login> {
    let length = |header: &[u8]| postgres::body_length(header).ok();
    let startup = loop {
        let mut first = [0];
        // A startup message begins with its length, and TLS without a request for it does not.
        if client.peek(&mut first).await? == 1 && first != [0] {
            return Ok(Login::Unreadable(Box::pin(connect(endpoint).await?)));
        }
        let message = read_message(client, 4, length).await?;
        if message == SSL_REQUEST && endpoint.tls.mode != TlsMode::Off {
            // It was told to use none, so it may insist.
            let mut server = connect(endpoint).await?;
            send(&mut server, &message).await?;
            return Ok(Login::Unreadable(Box::pin(server)));
        } else if message == SSL_REQUEST || message == GSS_REQUEST {
            send(client, b"N").await?;
        } else {
            break message;
        }
    };
    let mut plain = connect(endpoint).await?;
    let mut is_offered = false;
    if endpoint.tls.mode != TlsMode::Off {
        send(&mut plain, &SSL_REQUEST).await?;
        is_offered = plain.read_u8().await? == b'S';
    }
    let mut server = with_tls(plain, is_offered, endpoint).await?;
    send(&mut server, &startup).await?;
    if startup.get(4..8) == Some(&CANCEL_CODE) {
        return Ok(Login::Over(server));
    }

    let mut id = None;
    loop {
        let message = read_message(&mut server, 5, length).await?;
        let (kind, code) = (message[0], Fields(&message[5..]).array().map(u32::from_be_bytes));
        send(client, &if (kind, code) == (b'R', Some(10)) { without_channel_binding(&message) } else { message })
            .await?;
        match (kind, code) {
            // The login is accepted, or the server's last word in SCRAM: neither has an answer.
            (b'R', Some(0 | 12)) => {}
            (b'R', _) => send(&mut server, &read_message(client, 5, length).await?).await?,
            (b'K', pid) => id = pid.map(|pid| SessionId(pid.into())),
            (b'E', _) => return Ok(Login::Over(server)),
            (b'Z', _) => break,
            _ => {}
        }
    }
    let has_lock_timeout = memchr::memmem::find(&startup, b"lock_timeout").is_some();
    Ok(Login::Done(server, Session { id, wire: Box::new(PostgresWire::new(wants_parameters)), has_lock_timeout }))
}

/// libpq refuses a server that offers `SCRAM-SHA-256-PLUS` on a connection without TLS.
fn without_channel_binding(offer: &[u8]) -> Vec<u8> {
    let mechanisms = offer[9..].split_inclusive(|byte| *byte == 0).filter(|name| !name.ends_with(b"-PLUS\0"));
    let mechanisms = mechanisms.collect::<Vec<_>>().concat();
    [&offer[..1], &(8 + mechanisms.len() as u32).to_be_bytes(), &offer[5..9], &mechanisms].concat()
}

/// Also gives the link to the client, which may have become one with TLS.
pub async fn mysql(
    mut client: TcpStream,
    client_tls: &ClientTls,
    endpoint: &Endpoint,
    wants_parameters: WantsParameters,
) -> Result<(Link, Login)> {
    let mut plain = connect(endpoint).await?;
    let mut greeting = read_packet(&mut plain).await?;
    let offer = limit_offer(&mut greeting[mysql::HEADER..]);
    send(&mut client, &greeting).await?;
    let Some((id, offered)) = offer else {
        let is_refusal = greeting.get(mysql::HEADER) == Some(&mysql::ERROR);
        let login = if is_refusal { Login::Over(Box::pin(plain)) } else { Login::Unreadable(Box::pin(plain)) };
        return Ok((Box::pin(client), login));
    };

    let first = read_packet(&mut client).await?;
    let is_readable = capabilities(&first) & CLIENT_PROTOCOL_41 != 0 && first.len() >= mysql::HEADER + RESPONSE_HEAD;
    let asks_for_tls = capabilities(&first) & CLIENT_SSL != 0 && first.len() == mysql::HEADER + RESPONSE_HEAD;
    // After a refusal, a client that tries again gets to see the clone's own certificate.
    if !is_readable || (asks_for_tls && (offered & CLIENT_SSL == 0 || client_tls.was_refused())) {
        send(&mut plain, &first).await?;
        return Ok((Box::pin(client), Login::Unreadable(Box::pin(plain))));
    }
    let (mut client, mut response): (Link, _) = if asks_for_tls {
        // Some clients check the certificate only after the handshake.
        let secured = async {
            let mut client = client_tls.accept(client).await?;
            let response = read_packet(&mut client).await?;
            anyhow::Ok((client, response))
        };
        secured.await.inspect_err(|_| client_tls.note_refusal())?
    } else {
        (Box::pin(client), first)
    };

    // With TLS, `caching_sha2_password` sends the password as it is, which the server takes only over TLS.
    let has_tls = asks_for_tls || (endpoint.tls.mode != TlsMode::Off && offered & CLIENT_SSL != 0);
    // Some clients ask for more than they were offered.
    let agreed = capabilities(&response) & !NOT_OFFERED & !CLIENT_SSL | if has_tls { CLIENT_SSL } else { 0 };
    let head = response.get_mut(mysql::HEADER..mysql::HEADER + RESPONSE_HEAD).context("this is no login")?;
    head[..4].copy_from_slice(&agreed.to_le_bytes());
    head[28] &= !MARIADB_CACHE_METADATA;
    if has_tls {
        send(&mut plain, &[&[RESPONSE_HEAD as u8, 0, 0, 1], &*head].concat()).await?;
    }
    let mut server = with_tls(plain, has_tls, endpoint).await?;

    // The request for TLS took a sequence number, which a client that made none knows nothing of.
    let shift = u8::from(has_tls && !asks_for_tls);
    let mut from_client = Some(response);
    loop {
        if let Some(mut packet) = from_client.take() {
            packet[3] = packet[3].wrapping_add(shift);
            send(&mut server, &packet).await?;
        }
        let mut packet = read_packet(&mut server).await?;
        packet[3] = packet[3].wrapping_sub(shift);
        send(&mut client, &packet).await?;
        match packet[mysql::HEADER..] {
            [mysql::OK, ..] => break,
            [mysql::ERROR, ..] => return Ok((client, Login::Over(server))),
            // `caching_sha2_password` has found the password in its cache, and the OK follows.
            [1, 3] => {}
            _ => from_client = Some(read_packet(&mut client).await?),
        }
    }
    let wire = Box::new(MysqlWire::new(wants_parameters, offered & agreed & CLIENT_DEPRECATE_EOF == 0));
    Ok((client, Login::Done(server, Session { id: Some(id), wire, has_lock_timeout: false })))
}

async fn read_packet(from: &mut (impl AsyncRead + Unpin)) -> Result<Vec<u8>> {
    read_message(from, mysql::HEADER, |header| Some(mysql::body_length(header))).await
}

/// Those that a client's packet asks for.
fn capabilities(packet: &[u8]) -> u32 {
    Fields(&packet[mysql::HEADER..]).array().map_or(0, u32::from_le_bytes)
}

/// Takes what the proxy cannot read out of a greeting, and gives the connection's id and the capabilities that it had.
fn limit_offer(greeting: &mut [u8]) -> Option<(SessionId, u32)> {
    let after_version = 1 + memchr::memchr(0, greeting).filter(|_| greeting[0] == 10)?;
    // The id, 9 bytes of the salt, the lower capabilities, 3 bytes, the upper ones, 7 bytes, and MariaDB's own.
    let rest: &mut [u8; 31] = greeting.get_mut(after_version..)?.first_chunk_mut()?;
    let offered = u32::from_le_bytes([rest[13], rest[14], rest[18], rest[19]]);
    [rest[13], rest[14], rest[18], rest[19]] = (offered & !NOT_OFFERED).to_le_bytes();
    rest[27] &= !MARIADB_CACHE_METADATA;
    Some((SessionId(u32::from_le_bytes(*rest.first_chunk()?).into()), offered))
}
