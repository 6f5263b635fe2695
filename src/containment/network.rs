//! `migrations.network`: what the migrations may reach beside the clone.

use std::net::Ipv6Addr;
use std::path::PathBuf;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Network {
    Only(Vec<Destination>),
    /// A command is not contained. A local server still is.
    Open,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Destination {
    /// A name or an address; with none, any host.
    Tcp { host: Option<String>, port: u16 },
    /// A Unix socket, or a folder of them. An abstract one is `@name`.
    Socket(PathBuf),
}

/// One item of the key, or one use of the flag.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NetworkEntry {
    Open,
    Destination(Destination),
}

impl Default for Network {
    fn default() -> Self {
        Self::Only(Vec::new())
    }
}

impl Network {
    pub fn listed(&self) -> &[Destination] {
        match self {
            Self::Only(destinations) => destinations,
            Self::Open => &[],
        }
    }
}

impl FromIterator<NetworkEntry> for Network {
    fn from_iter<I: IntoIterator<Item = NetworkEntry>>(entries: I) -> Self {
        let destinations = entries.into_iter().map(|entry| match entry {
            NetworkEntry::Destination(destination) => Some(destination),
            NetworkEntry::Open => None,
        });
        destinations.collect::<Option<_>>().map_or(Self::Open, Self::Only)
    }
}

impl Destination {
    pub fn tcp(host: &str, port: u16) -> Self {
        Self::Tcp { host: Some(host.to_owned()), port }
    }
}

impl std::str::FromStr for NetworkEntry {
    type Err = String;

    /// The error leaves the text out, since a URL that was pasted here may have a password.
    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.eq_ignore_ascii_case("open") {
            return Ok(Self::Open);
        }
        if text.starts_with(['/', '@']) && text.len() > 1 {
            return Ok(Self::Destination(Destination::Socket(text.into())));
        }
        let tcp = || {
            let (host, port) = text.rsplit_once(':')?;
            let port = port.parse().ok().filter(|port| *port != 0)?;
            let is_name = !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c));
            match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
                Some(address) => address.parse::<Ipv6Addr>().is_ok().then(|| Destination::tcp(address, port)),
                None if host == "*" => Some(Destination::Tcp { host: None, port }),
                None => is_name.then(|| Destination::tcp(host, port)),
            }
        };
        tcp().map(Self::Destination).ok_or_else(|| {
            "write a host and a port such as cache.example.com:6379, a socket's absolute path, or `open`".to_owned()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_is_a_host_and_a_port_or_a_socket_or_open() {
        let read = |entries: &[&str]| entries.iter().map(|entry| entry.parse()).collect::<Result<Network, _>>();
        let listed = vec![
            Destination::tcp("db.example.com", 5432),
            Destination::tcp("::1", 80),
            Destination::Tcp { host: None, port: 22 },
            Destination::Socket("/run/docker.sock".into()),
        ];
        assert_eq!(read(&["db.example.com:5432", "[::1]:80", "*:22", "/run/docker.sock"]), Ok(Network::Only(listed)));
        assert_eq!(read(&["open"]), Ok(Network::Open));
        for mistake in ["", "/", "db", "db:0", "db:70000", ":80", "::1:80", "*.a.com:80", "mysql://a:hunter2@db:3306"] {
            assert!(!read(&[mistake]).unwrap_err().contains("hunter2"));
        }
    }
}
