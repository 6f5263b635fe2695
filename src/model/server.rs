//! Which database server: its flavour and its version.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Flavour {
    Postgres,
    Mysql,
    Mariadb,
}

/// The flavours that share a protocol and a dialect. What differs between them is an exhaustive `match` on this, so
/// that the compiler lists what a new engine needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Postgres,
    /// MariaDB too.
    Mysql,
}

impl Flavour {
    pub fn family(self) -> Family {
        match self {
            Self::Postgres => Family::Postgres,
            Self::Mysql | Self::Mariadb => Family::Mysql,
        }
    }

    /// The name in flags, reports and official images.
    pub fn id(self) -> &'static str {
        match self {
            Self::Postgres => "postgres",
            Self::Mysql => "mysql",
            Self::Mariadb => "mariadb",
        }
    }

    /// Whether one can stand in for the other at all.
    pub fn speaks_like(self, other: Self) -> bool {
        self.family() == other.family()
    }

    /// The releases that behave alike: PostgreSQL 17, MySQL 8.4, MariaDB 10.11.
    pub fn series(self, version: Version) -> Version {
        match self {
            Self::Postgres if version.major >= 10 => Version { minor: None, ..version },
            _ => version,
        }
    }
}

impl fmt::Display for Flavour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Postgres => "PostgreSQL",
            Self::Mysql => "MySQL",
            Self::Mariadb => "MariaDB",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    pub major: u32,
    pub minor: Option<u32>,
}

impl Version {
    /// Reads the start of `15`, `15.4-alpine`, `18beta1` or `10.11.6-MariaDB`.
    pub fn parse(text: &str) -> Option<Self> {
        let digits = text.split(|c: char| !c.is_ascii_digit() && c != '.').next()?;
        let mut parts = digits.split('.').map(|part| part.parse().ok());
        Some(Self { major: parts.next()??, minor: parts.next().flatten() })
    }

    /// Equal as far as both are known.
    pub fn agrees_with(self, other: Self) -> bool {
        self.major == other.major && self.minor.zip(other.minor).is_none_or(|(a, b)| a == b)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.major)?;
        self.minor.map_or(Ok(()), |minor| write!(f, ".{minor}"))
    }
}

/// A flavour and, where it is known, a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Server {
    pub flavour: Flavour,
    pub version: Option<Version>,
}

impl Server {
    pub fn series(self) -> Option<Version> {
        self.version.map(|version| self.flavour.series(version))
    }

    /// Whether a verdict on one holds for the other.
    pub fn fits(self, other: Self) -> bool {
        self.flavour == other.flavour && self.series().zip(other.series()).is_none_or(|(a, b)| a.agrees_with(b))
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.flavour)?;
        self.version.map_or(Ok(()), |version| write!(f, " {version}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn server(flavour: Flavour, version: &str) -> Server {
        Server { flavour, version: Version::parse(version) }
    }

    #[test]
    fn a_server_fits_within_its_series() {
        use Flavour::*;
        assert!(server(Postgres, "15.4").fits(server(Postgres, "15.18-alpine")));
        assert!(server(Postgres, "18beta1").fits(server(Postgres, "")));
        assert!(server(Mysql, "9.7.4").fits(server(Mysql, "9")));
        assert!(!server(Postgres, "15.4").fits(server(Postgres, "16.4")));
        assert!(!server(Mysql, "8.0.36").fits(server(Mysql, "8.4.0")));
        assert!(!server(Mysql, "").fits(server(Mariadb, "")));
    }
}
