//! A connection that a contained program asked for and did not get.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::support::text::printable;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp(SocketAddr),
    /// An absolute path, or `@name` for an abstract socket.
    Socket(PathBuf),
    /// The program's memory is closed to the gate, or it is built for another architecture.
    Unreadable,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attempt {
    pub address: Address,
    pub program: String,
    /// In PostgreSQL, the backend that made it or that started its program.
    pub backend: Option<u32>,
}

impl Address {
    /// By the usual ports and socket names of PostgreSQL, MySQL and their poolers.
    pub(super) fn looks_like_a_database(&self) -> bool {
        match self {
            Self::Tcp(address) => matches!(address.port(), 3306..=3309 | 5432..=5439 | 6033 | 6432 | 6543 | 33060),
            Self::Socket(path) => {
                let name = path.file_name().unwrap_or_default().to_string_lossy();
                [".s.PGSQL.", "mysql", "mariadb"].iter().any(|word| name.contains(word))
            }
            Self::Unreadable => false,
        }
    }
}

impl fmt::Display for Attempt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = match &self.address {
            Address::Tcp(address) => address.to_string(),
            Address::Socket(path) => path.display().to_string(),
            Address::Unreadable => "an address that the gate cannot read".into(),
        };
        f.write_str(&printable(&format!("{address} (from {})", self.program)))
    }
}
