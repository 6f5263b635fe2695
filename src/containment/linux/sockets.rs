//! The sockets of a caller's network namespace, from the tables in /proc/PID/net.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use super::caller::Caller;

pub struct UnixSocket {
    inode: u64,
    pub is_datagram: bool,
    /// As it was given to `bind`, with `@` for an abstract one.
    pub name: String,
}

pub struct TcpListener {
    pub address: SocketAddr,
    pub inode: u64,
}

impl TcpListener {
    pub fn takes(&self, address: SocketAddr) -> bool {
        let own = self.address.ip();
        let is_wildcard = own.is_unspecified() && (own.is_ipv6() || address.is_ipv4());
        self.address.port() == address.port() && (is_wildcard || own == address.ip())
    }
}

fn rows(caller: &Caller, table: &str) -> impl Iterator<Item = String> + use<> {
    let lines = File::open(caller.path(table)).into_iter().flat_map(|file| BufReader::new(file).split(b'\n'));
    lines.map_while(Result::ok).skip(1).map(|line| String::from_utf8_lossy(&line).into_owned())
}

pub fn unix_socket(caller: &Caller, inode: u64) -> Option<UnixSocket> {
    unix_sockets(caller).find(|socket| socket.inode == inode)
}

pub fn has_abstract_socket(caller: &Caller, name: &Path) -> bool {
    unix_sockets(caller).any(|socket| *socket.name == *name.as_os_str())
}

/// The columns are `Num RefCount Protocol Flags Type St Inode Path`.
fn unix_sockets(caller: &Caller) -> impl Iterator<Item = UnixSocket> {
    rows(caller, "net/unix").filter_map(|row| {
        let (mut columns, mut rest) = ([""; 7], row.as_str());
        for column in &mut columns {
            (*column, rest) = rest.trim_start().split_once(' ').unwrap_or((rest.trim_start(), ""));
        }
        let [.., kind, _, inode] = columns;
        Some(UnixSocket { inode: inode.parse().ok()?, is_datagram: kind == "0002", name: rest.to_owned() })
    })
}

/// Each table has its listeners first, and the rest of it is slow to read.
pub fn tcp_listeners(caller: &Caller) -> Vec<TcpListener> {
    let of = |table| rows(caller, table).map_while(|row| tcp_listener(&row));
    of("net/tcp").chain(of("net/tcp6")).collect()
}

/// An address is printed as 32-bit words in the machine's byte order.
fn tcp_listener(row: &str) -> Option<TcpListener> {
    let columns: Vec<_> = row.split_whitespace().collect();
    let [_, local, _, "0A", _, _, _, _, _, inode, ..] = columns[..] else { return None };
    let (words, port) = local.split_once(':')?;
    let word = |at: usize| u32::from_str_radix(words.get(at..at + 8)?, 16).ok().map(u32::to_ne_bytes);
    let bytes = (0..words.len()).step_by(8).map(word).collect::<Option<Vec<_>>>()?.concat();
    let v4 = <[u8; 4]>::try_from(&bytes[..]).map(IpAddr::from);
    let ip = v4.or_else(|_| <[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from)).ok()?;
    let address = SocketAddr::new(ip.to_canonical(), u16::from_str_radix(port, 16).ok()?);
    Some(TcpListener { address, inode: inode.parse().ok()? })
}

pub fn is_this_machine(address: IpAddr) -> bool {
    let is_it = |own: nix::sys::socket::SockaddrStorage| {
        own.as_sockaddr_in().is_some_and(|it| it.ip() == address)
            || own.as_sockaddr_in6().is_some_and(|it| it.ip() == address)
    };
    address.is_loopback() || nix::ifaddrs::getifaddrs().is_ok_and(|all| all.filter_map(|it| it.address).any(is_it))
}
