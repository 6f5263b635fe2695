//! What a snapshot's first bytes say of it.

use super::twin::Twin;
use crate::model::{Flavour, Server, Version};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Sql,
    /// For `pg_restore`, of this major version or a later one.
    Archive {
        reader: u32,
    },
    /// A copy of a server's own files.
    DataFolder,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub format: Format,
    /// The server that it was dumped from, where it says.
    pub origin: Option<Server>,
    /// The flavour that its SQL looks like.
    pub dialect: Flavour,
    pub database: Option<String>,
    /// A dump program wrote it, and ends it with a comment that says it is whole.
    pub has_closing_comment: bool,
    /// Its database does not check that text is valid.
    pub any_bytes: bool,
}

/// The files that tell what a folder or a tar archive holds.
pub const MARKERS: &[&str] = &[
    "toc.dat",
    "PG_VERSION",
    "xtrabackup_checkpoints",
    "mariadb_backup_checkpoints",
    "xtrabackup_info",
    "mariadb_backup_info",
];

impl Header {
    /// `marker` gives the beginning of one of the [`MARKERS`], if it is there.
    pub fn of_files(marker: impl Fn(&str) -> Option<Vec<u8>>) -> Option<Result<Self, String>> {
        if let Some(contents) = marker("toc.dat") {
            return Some(Self::read(&contents));
        }
        let text = |name: &str| marker(name).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        let value = |file: &str, key: &str| {
            let text = text(&format!("xtrabackup_{file}")).or_else(|| text(&format!("mariadb_backup_{file}")))?;
            crate::support::text::properties(&text).find(|(name, _)| name == key).map(|(_, value)| value)
        };
        let origin = match text("PG_VERSION") {
            Some(version) => Server { flavour: Flavour::Postgres, version: Version::parse(version.trim()) },
            None if !["log-applied", "full-prepared"].contains(&value("checkpoints", "backup_type")?.as_str()) => {
                return Some(Err(
                    "is a backup that is not prepared; run `mariadb-backup --prepare` on a copy of it first".into(),
                ));
            }
            None => mysql_server(&value("info", "server_version")?),
        };
        Some(Ok(Self {
            format: Format::DataFolder,
            origin: Some(origin),
            dialect: origin.flavour,
            database: None,
            has_closing_comment: false,
            any_bytes: false,
        }))
    }

    pub(super) fn of_twin(twin: &Twin) -> Self {
        let (origin, dialect, database) = (Some(twin.server), twin.server.flavour, Some(twin.database.clone()));
        Self { format: Format::Sql, origin, dialect, database, has_closing_comment: false, any_bytes: false }
    }

    /// The error completes the sentence "the snapshot FILE ...".
    pub fn read(head: &[u8]) -> Result<Self, String> {
        if let Some(rest) = head.strip_prefix(b"PGDMP") {
            return archive(rest)
                .ok_or_else(|| "is a pg_dump archive that is cut short or damaged; take or download it again".into());
        }
        let text = String::from_utf8_lossy(head);
        let start = text.trim_start();
        if start.is_empty() {
            return Err("is empty; check the job that made it".into());
        }
        if head.starts_with(b"PK\x03\x04") || head.starts_with(b"\x04\x22\x4d\x18") {
            return Err("is a zip or lz4 file; unpack it first, or use gzip, zstd, xz or bzip2".into());
        }
        if start.starts_with(['<', '{']) {
            return Err("is XML, HTML or JSON, not a dump; a failed download often saves the error page".into());
        }
        if head.iter().take(512).any(|byte| matches!(byte, 0..=8 | 14..=25)) {
            return Err("is neither SQL nor a backup in a known format; if it is encrypted, decrypt it first, \
                and if it is UTF-16 with no byte-order mark, save it as UTF-8"
                .into());
        }
        Ok(sql(&text))
    }
}

fn mysql_server(version: &str) -> Server {
    let flavour = if version.to_lowercase().contains("mariadb") { Flavour::Mariadb } else { Flavour::Mysql };
    Server { flavour, version: Version::parse(version.trim_start_matches("5.5.5-")) }
}

fn sql(text: &str) -> Header {
    let comments =
        || text.lines().take(200).filter_map(|line| line.strip_prefix("--").or(line.strip_prefix('#'))).map(str::trim);
    let after = |label: &str| {
        comments().find_map(|comment| comment.strip_prefix(label)).map(|rest| rest.trim_start_matches([':', ' ', '\t']))
    };
    let postgres = after("Dumped from database version")
        .map(|version| Server { flavour: Flavour::Postgres, version: Version::parse(version) });
    // The first line names the dump program, which may be the other flavour's.
    let mysql = after("Server version").map(mysql_server);
    let by_client = navicat(text).or_else(|| sequel_pro(comments()));
    let origin = postgres.or(mysql).or(by_client.as_ref().map(|(server, _)| *server));
    let database = after("Host:").and_then(|rest| rest.split_once("Database:")).map(|(_, name)| name.trim().to_owned());
    Header {
        format: Format::Sql,
        origin,
        dialect: origin.map_or_else(|| dialect(text), |origin| origin.flavour),
        database: database.or(by_client.and_then(|(_, name)| name)).filter(|name| !name.is_empty()),
        has_closing_comment: comments()
            .any(|comment| ["PostgreSQL database dump", "PostgreSQL database cluster dump"].contains(&comment))
            || (mysql.is_some()
                && ["MySQL dump", "MariaDB dump", "Dump created by MySQL pump"]
                    .into_iter()
                    .any(|program| after(program).is_some())),
        any_bytes: text.contains("SET client_encoding = 'SQL_ASCII';"),
    }
}

/// The server and the database. Navicat gives the version as a number, and often calls a MariaDB server MySQL.
fn navicat(text: &str) -> Option<(Server, Option<String>)> {
    let header = text.trim_start().strip_prefix("/*")?.split("*/").next().filter(|it| it.contains("Navicat"))?;
    let value = |label: &str| {
        let mut fields = header.lines().filter_map(|line| line.split_once(':'));
        fields.find(|(name, _)| name.trim() == label).map(|(_, value)| value.trim())
    };
    let number: u32 = value("Source Server Version")?.split(' ').next()?.parse().ok()?;
    let (major, minor) = (number / 10_000, number / 100 % 100);
    let kind = value("Source Server Type").or_else(|| value("Target Server Type"))?.to_lowercase();
    let (flavour, minor, database) = match kind.as_str() {
        "postgresql" | "pgsql" => (Flavour::Postgres, if major < 10 { minor } else { number % 100 }, None),
        "mysql" | "mariadb" => {
            let is_mariadb = kind == "mariadb" || (10..20).contains(&major) || header.contains("-MariaDB");
            let database = value("Source Schema").or_else(|| value("Source Database"));
            (if is_mariadb { Flavour::Mariadb } else { Flavour::Mysql }, minor, database)
        }
        _ => return None,
    };
    // MariaDB tells old clients that it is MySQL 5.5.5, and then its own version is not known.
    let server = match number {
        50505 => Server { flavour: Flavour::Mariadb, version: None },
        _ => Server { flavour, version: Some(Version { major, minor: Some(minor) }) },
    };
    Some((server, database.map(str::to_owned)))
}

/// Sequel Pro and Sequel Ace write `Host: db (MySQL 5.5.5-10.6.4-MariaDB)` and then `Database: shop`, with the labels
/// in the user's language.
fn sequel_pro<'a>(comments: impl Iterator<Item = &'a str>) -> Option<(Server, Option<String>)> {
    let mut rest = comments.skip_while(|comment| !comment.starts_with("Sequel "));
    let version = rest.find_map(|comment| ["(MySQL ", "(MariaDB "].iter().find_map(|it| comment.split_once(it)))?.1;
    let database = rest.next().and_then(|comment| comment.split_once(':')).map(|(_, name)| name.trim().to_owned());
    Some((mysql_server(version), database))
}

/// Whether it has tables as only MariaDB's `SHOW CREATE TABLE` prints them. MySQL 8 has no display widths, and MySQL
/// 5.7 neither says `utf8mb3` nor names a default collation.
fn is_printed_by_mariadb(text: &str) -> bool {
    let has = |signs: &[&str]| signs.iter().any(|sign| text.contains(sign));
    has(&["\n) ENGINE="])
        && !has(&["_0900_"])
        && (has(&[" DEFAULT current_timestamp()", "CHECK (json_valid(`"])
            || (has(&["` int(11)", "` int(10) unsigned", "` bigint(20)"])
                && has(&["CHARSET=utf8mb3", "CHARSET=utf8mb4 COLLATE=utf8mb4_general_ci"])))
}

/// For SQL with no header.
fn dialect(text: &str) -> Flavour {
    let code: Vec<_> = text.lines().filter(|line| !line.trim_start().starts_with("--")).collect();
    let code = code.join("\n").to_lowercase();
    let count = |signs: &[&str]| signs.iter().filter(|sign| code.contains(**sign)).count();
    let mysql = count(&[
        "auto_increment",
        "engine=",
        "engine =",
        "table `",
        "charset",
        "/*!",
        "delimiter ",
        " unsigned",
        "tinyint",
        "longtext",
    ]);
    let postgres = count(&[
        "serial",
        "::",
        "$$",
        "generate_series",
        "timestamptz",
        "from stdin",
        "pg_catalog",
        "as identity",
        "jsonb",
    ]);
    match (mysql > postgres, count(&["/*m!", "uca1400", "engine=aria"]) > 0 || is_printed_by_mariadb(text)) {
        (_, true) => Flavour::Mariadb,
        (true, false) => Flavour::Mysql,
        (false, false) => Flavour::Postgres,
    }
}

/// After the magic: the format's version, the sizes of its numbers, its kind, the compression, the date, and three
/// strings.
fn archive(bytes: &[u8]) -> Option<Header> {
    let [1, minor, _, int_size, _, _, rest @ ..] = bytes else { return None };
    // A number is a sign and then its bytes, the lowest first.
    let int = usize::from(*int_size) + 1;
    let mut rest = rest.get(if *minor >= 15 { 1 } else { int } + 7 * int..)?;
    let mut string = || {
        let (number, tail) = rest.split_at_checked(int)?;
        let length = number[1..]
            .iter()
            .rev()
            .try_fold(0usize, |sum, byte| sum.checked_mul(256)?.checked_add(usize::from(*byte)))?;
        let (text, tail) = tail.split_at_checked(if number[0] == 0 { length } else { 0 })?;
        rest = tail;
        Some(String::from_utf8_lossy(text).into_owned())
    };
    let (database, dumped_from, dumped_by) = (string()?, string()?, string()?);
    let reader = match minor {
        ..=14 => 12,
        15 => 16,
        16 => 17,
        _ => Version::parse(&dumped_by)?.major,
    };
    Some(Header {
        format: Format::Archive { reader },
        origin: Some(Server { flavour: Flavour::Postgres, version: Version::parse(&dumped_from) }),
        dialect: Flavour::Postgres,
        database: Some(database).filter(|name| !name.is_empty()),
        has_closing_comment: false,
        any_bytes: false,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origin(head: &str) -> String {
        Header::read(head.as_bytes()).unwrap().origin.unwrap().to_string()
    }

    #[test]
    fn the_server_is_the_one_dumped_from_not_the_dump_program() {
        assert_eq!(
            origin("-- Dumped from database version 15.4 (Debian)\r\n-- Dumped by pg_dump version 17.1\r\n"),
            "PostgreSQL 15.4"
        );
        assert_eq!(origin("-- MariaDB dump 10.19  Distrib 10.11.6-MariaDB\n-- Server version\t8.0.36\n"), "MySQL 8.0");
        assert_eq!(
            origin("-- MySQL dump 10.13  Distrib 8.0.36\n-- Server version\t5.5.5-10.6.4-MariaDB\n"),
            "MariaDB 10.6"
        );
    }

    #[test]
    fn desktop_clients_tell_the_flavour() {
        let navicat = |kind, version| {
            origin(&format!("/*\n Navicat\n Source Server Type    : {kind}\n Source Server Version : {version}\n*/"))
        };
        assert_eq!(navicat("MySQL", "100425"), "MariaDB 10.4");
        assert_eq!(navicat("MySQL", "80032 (8.0.32)"), "MySQL 8.0");
        assert_eq!(navicat("PostgreSQL", "150004"), "PostgreSQL 15.4");
        let head = b"# Sequel Ace SQL dump\n#\n# Hote: db (MySQL 5.5.5-10.6.4-MariaDB)\n# Base: shop\n";
        let header = Header::read(head).unwrap();
        assert_eq!(
            (header.origin.unwrap().to_string(), header.database.unwrap()),
            ("MariaDB 10.6".into(), "shop".into())
        );
    }

    #[test]
    fn sql_without_a_header_is_told_by_its_words() {
        assert_eq!(dialect("CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY);"), Flavour::Mysql);
        assert_eq!(dialect("-- `t` was a tinyint\nCREATE TABLE t (id int);"), Flavour::Postgres);
    }

    #[test]
    fn foreign_files_are_named() {
        for (head, cause) in
            [(&b" \n"[..], "empty"), (b"<?xml", "XML"), (b"\x01\x02", "neither"), (b"PGDMP\x01\x0e\0\x04", "cut short")]
        {
            assert!(Header::read(head).unwrap_err().contains(cause));
        }
    }
}
