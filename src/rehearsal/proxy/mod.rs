//! A proxy on loopback between a command and the clone, through which the gate sees every statement and can pause
//! between two. After the login it changes no byte.

mod client_tls;
#[cfg(any(test, fuzzing))]
pub mod invariants;
mod login;
mod mysql;
mod postgres;
pub mod wire;

use std::net::Ipv4Addr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::Poll;

use anyhow::{Context, Result};
use async_trait::async_trait;
use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use self::client_tls::ClientTls;
use self::login::{CloneUnreachable, Link, Login, send};
pub use self::mysql::MysqlWire;
pub use self::postgres::PostgresWire;
use self::wire::{Answer, Request, ServerText, Unreadable, WantsParameters, Wire};
use crate::engine::{Endpoint, SessionId, Tls};
use crate::model::Flavour;

const READ_AT_ONCE: usize = 1 << 15;

/// Counts a proxy's connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnectionId(u64);

/// Is told of each message before the other side gets it.
#[async_trait]
pub trait Observer: Sync {
    fn logged_in(&self, connection: ConnectionId, session: Option<SessionId>, has_lock_timeout: bool);
    /// The requests go on when this returns. With `may_pause`, the server has nothing else to do for this connection.
    async fn requested(&self, connection: ConnectionId, requests: Vec<Request>, may_pause: bool) -> Result<()>;
    fn answered(&self, connection: ConnectionId, answer: Answer);
    fn server_said(&self, text: ServerText);
    /// From here on its bytes pass unread.
    fn lost_track(&self, connection: ConnectionId);
    fn closed(&self, connection: ConnectionId);
}

pub struct Proxy {
    listener: TcpListener,
    client_tls: ClientTls,
    clone: Endpoint,
    flavour: Flavour,
    wants_parameters: WantsParameters,
}

/// What the two directions of a connection share.
struct Connection<'a> {
    id: ConnectionId,
    observer: &'a dyn Observer,
    /// None once the bytes pass unread.
    wire: Mutex<Option<Box<dyn Wire>>>,
}

impl Proxy {
    pub async fn open(clone: Endpoint, flavour: Flavour, wants_parameters: WantsParameters) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.context("cannot listen on loopback")?;
        let client_tls = ClientTls::new().context("cannot make the proxy's certificate")?;
        Ok(Self { listener, client_tls, clone, flavour, wants_parameters })
    }

    /// Whether a client would not accept the proxy's certificate.
    pub fn was_refused(&self) -> bool {
        self.client_tls.was_refused()
    }

    /// The clone, as a client of the proxy reaches it.
    pub fn endpoint(&self) -> Result<Endpoint> {
        let address = self.listener.local_addr()?;
        Ok(Endpoint { host: address.ip().to_string(), port: address.port(), tls: Tls::default(), ..self.clone.clone() })
    }

    /// Returns only with an error that leaves the run without a verdict. Dropping it closes every connection.
    pub async fn serve(&self, observer: &dyn Observer) -> anyhow::Error {
        let (mut connections, mut count) = (Vec::new(), 0);
        loop {
            tokio::select! {
                accepted = self.listener.accept() => match accepted {
                    Ok((client, _)) => {
                        count += 1;
                        connections.push(Box::pin(self.carry(client, ConnectionId(count), observer)));
                    }
                    Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
                    Err(error) => return anyhow::Error::new(error).context("cannot take the command's connection"),
                },
                ended = first_to_end(&mut connections) => {
                    if let Err(error) = ended {
                        return error;
                    }
                }
            }
        }
    }

    async fn carry(&self, mut client: TcpStream, id: ConnectionId, observer: &dyn Observer) -> Result<()> {
        client.set_nodelay(true).ok();
        let login = match self.flavour {
            Flavour::Postgres => {
                let login = login::postgres(&mut client, &self.clone, self.wants_parameters).await;
                login.map(|login| (Box::pin(client) as Link, login))
            }
            Flavour::Mysql | Flavour::Mariadb => {
                login::mysql(client, &self.client_tls, &self.clone, self.wants_parameters).await
            }
        };
        let (client, login) = match login {
            Ok(both) => both,
            Err(error) if error.is::<CloneUnreachable>() => return Err(error),
            Err(error) => {
                tracing::debug!(%error, "a login through the proxy ended");
                return Ok(());
            }
        };
        let (server, wire) = match login {
            Login::Done(server, session) => {
                observer.logged_in(id, session.id, session.has_lock_timeout);
                (server, Some(session.wire))
            }
            Login::Unreadable(server) => {
                observer.lost_track(id);
                (server, None)
            }
            // A client that cancels waits for the server to hang up.
            Login::Over(server) => (server, None),
        };
        let connection = Connection { id, observer, wire: Mutex::new(wire) };
        let ((from_client, to_client), (from_server, to_server)) = (tokio::io::split(client), tokio::io::split(server));
        // The server's side decides: it goes on with a statement, and keeps its locks, after the client has gone.
        // Neither future is dropped early, since `requested` may be in the middle of a check.
        let (requests, ()) = tokio::join!(
            connection.carry_requests(from_client, to_server),
            connection.carry_answers(from_server, to_client)
        );
        requests
    }
}

impl Connection<'_> {
    fn wire(&self) -> MutexGuard<'_, Option<Box<dyn Wire>>> {
        self.wire.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives how many of the bytes may go on.
    fn read(&self, bytes: &[u8], read: impl FnOnce(&mut dyn Wire) -> Result<usize, Unreadable>) -> usize {
        let mut wire = self.wire();
        match wire.as_mut().map(|wire| read(wire.as_mut())) {
            Some(Ok(done)) => return done,
            Some(Err(Unreadable)) => self.observer.lost_track(self.id),
            None => {}
        }
        *wire = None;
        bytes.len()
    }

    async fn carry_requests(&self, mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) -> Result<()> {
        let mut buffer = Vec::new();
        while fill(&mut from, &mut buffer).await {
            let (mut requests, mut begins_exchange) = (Vec::new(), false);
            let done = self.read(&buffer, |wire| {
                let was_idle = wire.is_idle();
                let done = wire.read_client(&buffer, &mut requests)?;
                begins_exchange = was_idle && !wire.is_idle();
                Ok(done)
            });
            if self.wire().is_some() && (begins_exchange || !requests.is_empty()) {
                // This makes the server hang up, which ends the other direction.
                if let Err(error) = self.observer.requested(self.id, requests, begins_exchange).await {
                    to.shutdown().await.ok();
                    return Err(error);
                }
            }
            if send(&mut to, &buffer[..done]).await.is_err() {
                break;
            }
            buffer.drain(..done);
        }
        send(&mut to, &buffer).await.ok();
        to.shutdown().await.ok();
        Ok(())
    }

    async fn carry_answers(&self, mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) {
        let (mut buffer, mut answers) = (Vec::new(), Vec::new());
        while fill(&mut from, &mut buffer).await {
            let done = self.read(&buffer, |wire| wire.read_server(&buffer, &mut answers));
            let texts = self.wire().as_mut().map(|wire| wire.take_texts());
            texts.into_iter().flatten().for_each(|text| self.observer.server_said(text));
            for answer in answers.drain(..) {
                self.observer.answered(self.id, answer);
            }
            // What a client that has gone would have got is dropped.
            send(&mut to, &buffer[..done]).await.ok();
            buffer.drain(..done);
        }
        self.observer.closed(self.id);
        send(&mut to, &buffer).await.ok();
        to.shutdown().await.ok();
    }
}

/// `FuturesUnordered` wakes its own task after each round, which wakes a second thread for every message on the wire.
async fn first_to_end<F: Future + Unpin>(futures: &mut Vec<F>) -> F::Output {
    std::future::poll_fn(|context| {
        for at in 0..futures.len() {
            if let Poll::Ready(output) = futures[at].poll_unpin(context) {
                futures.swap_remove(at);
                return Poll::Ready(output);
            }
        }
        Poll::Pending
    })
    .await
}

/// False at the end of the stream, however it ended.
async fn fill(from: &mut (impl AsyncRead + Unpin), buffer: &mut Vec<u8>) -> bool {
    buffer.reserve(READ_AT_ONCE);
    from.read_buf(buffer).await.is_ok_and(|read| read > 0)
}
