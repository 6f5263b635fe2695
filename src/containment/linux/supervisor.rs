//! Answers each `connect` of the programs under one filter, and notes where they listen themselves.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::libc;

use super::caller::{Caller, backend_of};
use super::seccomp::Listener;
use super::{filter, sockets};
use crate::containment::policy::{Allowed, Subject, without_links};
use crate::containment::{Address, Attempt, Containment};

/// Its text is [`crate::containment::BLOCKED_ERROR_TEXT`].
const BLOCKED: Errno = Errno::ENONET;

pub struct Supervisor {
    containment: Containment,
    subject: Subject,
    /// The inodes of the sockets that the programs listen on.
    own_listeners: HashSet<u64>,
    own_paths: HashSet<PathBuf>,
}

/// What a command would find at an address that its policy does not list.
enum Listening {
    ItsOwn,
    /// With the error that the kernel would give.
    Nothing(Errno),
    /// Someone else, on this machine.
    Neighbour,
    Unknown,
}

impl Supervisor {
    pub fn new(containment: Containment) -> Self {
        let subject = containment.policy().subject;
        Self { containment, subject, own_listeners: HashSet::new(), own_paths: HashSet::new() }
    }

    /// Returns when the last of the programs has ended.
    pub fn serve(mut self, listener: &Listener) {
        while let Some(call) = listener.receive() {
            let outcome = self.decide(&call);
            // A kernel before 5.5 cannot let a call go on, and its caller must not wait for ever.
            if listener.answer(call.id, outcome) == Err(Errno::EINVAL) {
                let _ = listener.answer(call.id, Err(Errno::ENOSYS));
            }
        }
    }

    fn decide(&mut self, call: &libc::seccomp_notif) -> nix::Result<()> {
        let (caller, is_native) = (Caller::open(call.pid), Some(call.data.arch) == filter::ARCHITECTURE);
        if is_native && libc::c_long::from(call.data.nr) == libc::SYS_listen {
            caller.iter().for_each(|caller| self.note_listener(caller, call.data.args[0]));
            return Ok(());
        }
        let (caller, address) = match caller {
            Ok(caller) if is_native => match caller.destination(call.data.args) {
                Ok(Some(address)) => (caller, address),
                Ok(None) => return Ok(()),
                // The pointer is bad, or the caller was killed.
                Err(_) => return Err(Errno::EFAULT),
            },
            Ok(caller) => (caller, Address::Unreadable),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                return self.block(self.attempt(call.pid, None, Address::Unreadable));
            }
            Err(_) => return Err(Errno::ESRCH),
        };
        self.connect(call.pid, &caller, address)
    }

    fn connect(&self, thread: u32, caller: &Caller, address: Address) -> nix::Result<()> {
        let allowed = self.containment.policy().allows(&address);
        if let Some(allowed) = allowed {
            let mut record = self.containment.record();
            record.has_reached_clone |= allowed == Allowed::TheClone;
            if !matches!(address, Address::Tcp(tcp) if !tcp.ip().is_loopback()) {
                record.settle(&address);
            }
            return Ok(());
        }
        let listening = match &address {
            Address::Tcp(tcp) if self.subject == Subject::Command => self.listening_at(caller, *tcp),
            Address::Socket(path) if self.subject == Subject::Command => self.listening_on(caller, path),
            _ => Listening::Unknown,
        };
        let is_ipv6_loopback = matches!(address, Address::Tcp(SocketAddr::V6(tcp)) if tcp.ip().is_loopback());
        let attempt = self.attempt(thread, caller.program(), address);
        match listening {
            Listening::ItsOwn => {
                self.containment.record().settle(&attempt.address);
                Ok(())
            }
            // Runtimes look for agents and daemons that are not there. A database's address is a mistake all the same.
            Listening::Nothing(error) => {
                if attempt.address.looks_like_a_database() {
                    self.containment.record().hold_against(attempt);
                }
                Err(error)
            }
            // A client of `localhost` goes on to 127.0.0.1, which may be allowed.
            Listening::Neighbour if is_ipv6_loopback => {
                self.containment.record().hold_against(attempt);
                Err(Errno::ECONNREFUSED)
            }
            Listening::Neighbour | Listening::Unknown => self.block(attempt),
        }
    }

    fn listening_at(&self, caller: &Caller, address: SocketAddr) -> Listening {
        if !sockets::is_this_machine(address.ip()) {
            return Listening::Unknown;
        }
        let mut listeners = sockets::tcp_listeners(caller);
        listeners.retain(|listener| listener.takes(address));
        match listeners.iter().all(|listener| self.own_listeners.contains(&listener.inode)) {
            _ if listeners.is_empty() => Listening::Nothing(Errno::ECONNREFUSED),
            true => Listening::ItsOwn,
            false => Listening::Neighbour,
        }
    }

    fn listening_on(&self, caller: &Caller, path: &Path) -> Listening {
        match path.metadata() {
            _ if self.own_paths.contains(&without_links(path)) => Listening::ItsOwn,
            Err(error) if error.kind() == ErrorKind::NotFound && path.is_absolute() => {
                Listening::Nothing(Errno::ENOENT)
            }
            _ if !path.is_absolute() && !sockets::has_abstract_socket(caller, path) => {
                Listening::Nothing(Errno::ECONNREFUSED)
            }
            _ => Listening::Neighbour,
        }
    }

    /// A socket is bound before it listens, so its address is its own and nobody else's.
    fn note_listener(&mut self, caller: &Caller, socket: u64) {
        let Ok(inode) = caller.socket_inode(socket) else { return };
        self.own_listeners.insert(inode);
        let Some(own) = sockets::unix_socket(caller, inode).filter(|it| !it.name.is_empty()) else { return };
        let path = if own.name.starts_with('@') { Ok(own.name.into()) } else { caller.absolute(own.name) };
        self.own_paths.extend(path.map(|path| without_links(&path)));
    }

    fn attempt(&self, thread: u32, program: Option<String>, address: Address) -> Attempt {
        let backend = if self.subject == Subject::Command { None } else { backend_of(thread) };
        let name = || std::fs::read_to_string(format!("/proc/{thread}/comm")).unwrap_or_default().trim().to_owned();
        Attempt { address, program: program.unwrap_or_else(name), backend }
    }

    fn block(&self, attempt: Attempt) -> nix::Result<()> {
        self.containment.record().block(attempt);
        self.containment.0.blocked.notify_one();
        Err(BLOCKED)
    }
}
