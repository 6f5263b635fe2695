//! Where a server listens and how to log in to it, read from and written as a URL.

use std::path::PathBuf;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use url::Url;

use super::Redactor;
use crate::model::Flavour;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(Clone, Default)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
    pub user: String,
    pub password: String,
    pub database: String,
    pub tls: Tls,
    /// PostgreSQL's `options`, by which some hosts find the clone.
    pub options: Option<String>,
    /// For the messages of every session that is opened here.
    pub redactor: Redactor,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tls {
    pub mode: TlsMode,
    /// The CA file; without one, the public authorities are trusted.
    pub authority: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum TlsMode {
    #[default]
    Off,
    IfOffered,
    Required,
    CheckIssuer,
    CheckIssuerAndName,
}

impl Tls {
    pub fn trusts_system(&self) -> bool {
        self.mode == TlsMode::CheckIssuerAndName && self.authority.is_none()
    }
}

impl TlsMode {
    /// Takes either engine's spelling.
    fn parse(text: &str) -> Result<Self, String> {
        Ok(match text.to_lowercase().replace('_', "-").as_str() {
            "disable" | "disabled" => Self::Off,
            "allow" | "prefer" | "preferred" => Self::IfOffered,
            "require" | "required" => Self::Required,
            "verify-ca" => Self::CheckIssuer,
            "verify-full" | "verify-identity" => Self::CheckIssuerAndName,
            _ => {
                return Err(format!(
                    "has the unknown TLS mode `{text}`; write disable, prefer, require, verify-ca or verify-full"
                ));
            }
        })
    }

    pub fn libpq_name(self) -> &'static str {
        ["disable", "prefer", "require", "verify-ca", "verify-full"][self as usize]
    }

    fn mysql_name(self) -> &'static str {
        ["DISABLED", "PREFERRED", "REQUIRED", "VERIFY_CA", "VERIFY_IDENTITY"][self as usize]
    }
}

impl Endpoint {
    /// What the URL leaves out of the password and TLS comes from the variables that the engine's own clients read.
    /// Where it leads never does, since the environment may lead to production. The error completes "the URL ..." and
    /// has no password in it.
    pub fn from_url(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<(Flavour, Self), String> {
        let example =
            "write it like postgres://user:password@host:5432/database, with special characters percent-encoded";
        let url = Url::parse(text.trim()).map_err(|error| format!("cannot be read ({error}); {example}"))?;
        let (flavour, default_port) = match url.scheme() {
            "postgres" | "postgresql" => (Flavour::Postgres, 5432),
            "mysql" => (Flavour::Mysql, 3306),
            "mariadb" => (Flavour::Mariadb, 3306),
            _ => return Err(format!("does not begin with postgres://, mysql:// or mariadb://; {example}")),
        };
        let is_postgres = flavour == Flavour::Postgres;
        let decoded = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let mut endpoint = Self {
            host: decoded(url.host_str().unwrap_or_default().trim_matches(['[', ']'])),
            port: url.port().unwrap_or(default_port),
            user: decoded(url.username()),
            password: url
                .password()
                .map(decoded)
                .or_else(|| variable(if is_postgres { "PGPASSWORD" } else { "MYSQL_PWD" }))
                .unwrap_or_default(),
            database: decoded(url.path().trim_start_matches('/')),
            ..Self::default()
        };
        let libpq = |name: &str| variable(name).filter(|_| is_postgres);
        let (mut mode, mut authority) = (libpq("PGSSLMODE"), libpq("PGSSLROOTCERT"));
        for (name, value) in url.query().unwrap_or_default().split('&').filter_map(|pair| pair.split_once('=')) {
            match name.to_lowercase().replace(['-', '_'], "").as_str() {
                "sslmode" => mode = Some(decoded(value)),
                "sslrootcert" | "sslca" => authority = Some(decoded(value)),
                "user" => endpoint.user = decoded(value),
                "password" => endpoint.password = decoded(value),
                "options" if is_postgres => endpoint.options = Some(decoded(value)),
                "applicationname" | "connecttimeout" | "channelbinding" | "charset" => {}
                _ => {
                    return Err(format!(
                        "has the parameter `{name}`, which the gate does not know; it takes sslmode, \
                         sslrootcert (or ssl-mode, ssl-ca) and options"
                    ));
                }
            }
        }
        if let Some((part, _)) = [("host", &endpoint.host), ("user", &endpoint.user), ("database", &endpoint.database)]
            .iter()
            .find(|(_, value)| value.is_empty())
        {
            return Err(format!("names no {part}; {example}"));
        }
        let usual = libpq("HOME")
            .map(|home| format!("{home}/.postgresql/root.crt"))
            .filter(|file| std::path::Path::new(file).exists());
        endpoint.tls = tls(mode.as_deref().map(TlsMode::parse).transpose()?, authority.or(usual), is_postgres)?;
        Ok((flavour, endpoint))
    }

    /// As it stands in a URL.
    pub fn encoded(part: &str) -> String {
        utf8_percent_encode(part, ESCAPED).to_string()
    }

    pub fn url(&self, flavour: Flavour) -> String {
        let encoded = Self::encoded;
        let (scheme, mode, authority) = match flavour {
            Flavour::Postgres => ("postgresql", format!("sslmode={}", self.tls.mode.libpq_name()), "sslrootcert"),
            _ => ("mysql", format!("ssl-mode={}", self.tls.mode.mysql_name()), "ssl-ca"),
        };
        // Some MySQL drivers reject any parameter that they do not know, and lib/pq demands TLS unless it is told not
        // to.
        let mut parameters =
            Vec::from_iter((flavour == Flavour::Postgres || self.tls.mode > TlsMode::IfOffered).then_some(mode));
        parameters
            .extend(self.tls.authority.iter().map(|file| format!("{authority}={}", encoded(&file.to_string_lossy()))));
        parameters
            .extend((flavour == Flavour::Postgres && self.tls.trusts_system()).then(|| "sslrootcert=system".into()));
        parameters.extend(self.options.iter().map(|options| format!("options={}", encoded(options))));
        let query = if parameters.is_empty() { String::new() } else { format!("?{}", parameters.join("&")) };
        let host = if self.host.contains(':') { format!("[{}]", self.host) } else { self.host.clone() };
        format!(
            "{scheme}://{}:{}@{host}:{}/{}{query}",
            encoded(&self.user),
            encoded(&self.password),
            self.port,
            encoded(&self.database)
        )
    }
}

fn tls(mode: Option<TlsMode>, authority: Option<String>, is_postgres: bool) -> Result<Tls, String> {
    match (mode, authority) {
        (Some(TlsMode::Off), _) => Ok(Tls::default()),
        (_, Some(word)) if word == "system" => Ok(Tls { mode: TlsMode::CheckIssuerAndName, authority: None }),
        (mode, None) => Ok(Tls { mode: mode.unwrap_or(TlsMode::IfOffered), authority: None }),
        (mode, Some(file)) => {
            let authority = std::fs::canonicalize(&file)
                .map_err(|error| format!("names the CA file {file}, which cannot be read: {error}"))?;
            // A CA file makes libpq's `require` check the issuer, and likewise the mysql client when it is given no
            // mode.
            let mode = match (mode, is_postgres) {
                (Some(TlsMode::Required), true) | (None, false) => TlsMode::CheckIssuer,
                _ => mode.unwrap_or(TlsMode::IfOffered),
            };
            Ok(Tls { mode, authority: Some(authority) })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_survives_being_read_and_written() {
        for url in [
            "postgresql://a%40b:p%2Fw%20d@[::1]:6/my%20db?sslmode=require&options=endpoint%3Dep-1",
            "mysql://a:b@db:3306/shop",
        ] {
            let (flavour, endpoint) = Endpoint::from_url(url, |_| None).ok().unwrap();
            assert_eq!(endpoint.url(flavour), url);
        }
    }

    #[test]
    fn a_bad_url_is_refused_without_its_password() {
        for url in [
            "postgres://a:hunter2@db",
            "http://a:hunter2@db/x",
            "a:hunter2",
            "mysql://a:hunter2@db/x?socket=1",
            "postgres://a:hunter2#@db/x",
        ] {
            assert!(!Endpoint::from_url(url, |_| Some("prefer".into())).err().unwrap().contains("hunter2"));
        }
    }
}
