//! Which addresses a command or a server may connect to.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};

use super::{Address, Destination};

/// DNS, plain and over TLS.
const DNS_PORTS: [u16; 2] = [53, 853];
const HTTPS_PORT: u16 = 443;

/// What the C library and common runtimes call unasked: name services, logs and the desktop. None leads to a database.
const SYSTEM_SOCKETS: &[&str] = &[
    "/dev/log",
    "/run/avahi-daemon",
    "/run/dbus",
    "/run/nscd",
    "/run/nslcd",
    "/run/samba/winbindd",
    "/run/systemd",
    "/tmp/.X11-unix",
    "/var/lib/sss/pipes",
    "/var/run/nscd",
    "@/tmp/.X11-unix",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    /// It may also reach what it starts itself.
    Command,
    Server {
        /// The filter cannot see a connection that is made through io_uring, so only a server that is set to use it
        /// for its disk gets it.
        uses_io_uring: bool,
    },
}

pub struct Policy {
    pub(super) subject: Subject,
    pub(super) clone: Vec<Destination>,
    pub(super) others: Vec<Destination>,
    /// Every address that a name has had, since a pool's name gives other ones each time.
    resolved: HashMap<String, HashSet<IpAddr>>,
}

/// Why an address is allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Allowed {
    TheClone,
    Other,
}

impl Policy {
    pub fn for_command(clone: Vec<Destination>, listed: &[Destination]) -> Self {
        let variable = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
        let mut policy = Self::new(Subject::Command, clone, listed);
        policy.others.push(Destination::Tcp { host: None, port: HTTPS_PORT });
        policy.others.extend(["https_proxy", "HTTPS_PROXY"].into_iter().filter_map(|name| proxy(&variable(name)?)));
        // Credential helpers ask the session's keyring and agents.
        let session = variable("XDG_RUNTIME_DIR").map(PathBuf::from).into_iter();
        let session = session.flat_map(|folder| ["bus", "gnupg", "keyring"].map(|name| folder.join(name)));
        policy.others.extend(session.chain(variable("SSH_AUTH_SOCK").map(PathBuf::from)).map(Destination::Socket));
        policy
    }

    /// `folder` has the server's own socket, which it tries when it starts.
    pub fn for_server(folder: &Path, listed: &[Destination], uses_io_uring: bool) -> Self {
        Self::new(Subject::Server { uses_io_uring }, vec![Destination::Socket(folder.to_owned())], listed)
    }

    fn new(subject: Subject, clone: Vec<Destination>, listed: &[Destination]) -> Self {
        let dns = DNS_PORTS.map(|port| Destination::Tcp { host: None, port });
        let system = SYSTEM_SOCKETS.iter().map(|path| Destination::Socket(path.into()));
        let others = listed.iter().cloned().chain(dns).chain(system).collect();
        Self { subject, clone, others, resolved: HashMap::new() }
    }

    pub(super) fn allows(&mut self, address: &Address) -> Option<Allowed> {
        let mut has = |list: &[Destination]| list.iter().any(|it| leads_to(it, address, &mut self.resolved));
        if has(&self.clone) { Some(Allowed::TheClone) } else { has(&self.others).then_some(Allowed::Other) }
    }
}

fn leads_to(destination: &Destination, address: &Address, resolved: &mut HashMap<String, HashSet<IpAddr>>) -> bool {
    match (destination, address) {
        (Destination::Tcp { host, port }, Address::Tcp(address)) if *port == address.port() => {
            let Some(host) = host else { return true };
            let known = resolved.entry(host.clone()).or_default();
            if !known.contains(&address.ip()) {
                let found = (host.as_str(), *port).to_socket_addrs().into_iter().flatten();
                known.extend(found.map(|it| as_dialled(it.ip())));
            }
            known.contains(&address.ip())
        }
        (Destination::Socket(allowed), Address::Socket(path)) => {
            path.starts_with(allowed) || without_links(path).starts_with(without_links(allowed))
        }
        _ => false,
    }
}

/// The kernel takes an IPv4-mapped address for IPv4, and the unspecified one for loopback.
pub(super) fn as_dialled(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V4(address) if address.is_unspecified() => std::net::Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(address) if address.is_unspecified() => std::net::Ipv6Addr::LOCALHOST.into(),
        address => address,
    }
}

pub(super) fn without_links(path: &Path) -> PathBuf {
    path.canonicalize().ok().filter(|_| path.is_absolute()).unwrap_or_else(|| path.to_owned())
}

/// The value of `https_proxy`, whose scheme may be left out.
fn proxy(value: &str) -> Option<Destination> {
    let url =
        url::Url::parse(&if value.contains("://") { value.to_owned() } else { format!("http://{value}") }).ok()?;
    Some(Destination::tcp(url.host_str()?.trim_matches(['[', ']']), url.port_or_known_default()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_may_download_and_a_server_may_not() {
        let listed = [Destination::tcp("192.0.2.1", 6379)];
        let mut command = Policy::for_command(vec![Destination::tcp("127.0.0.1", 5432)], &listed);
        let mut server = Policy::for_server(Path::new("/clone"), &listed, false);
        for (address, for_command, for_server) in [
            ("127.0.0.1:5432", true, false),
            ("192.0.2.1:5432", false, false),
            ("192.0.2.1:6379", true, true),
            ("192.0.2.2:6379", false, false),
            ("[2001:db8::1]:443", true, false),
            ("192.0.2.2:53", true, true),
        ] {
            let tcp = Address::Tcp(address.parse().unwrap());
            let allowed = (command.allows(&tcp).is_some(), server.allows(&tcp).is_some());
            assert_eq!(allowed, (for_command, for_server), "{address}");
        }
        assert_eq!(proxy("user:hunter2@squid:3128"), Some(Destination::tcp("squid", 3128)));
    }
}
