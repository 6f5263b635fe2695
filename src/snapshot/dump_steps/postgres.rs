//! Turns a plain dump into steps for the server. The dump never meets `psql`, so no line of it can run a program.

use std::collections::HashSet;
use std::io::BufRead;

use bytes::Bytes;
use encoding_rs::Encoding;

use super::tablespaces;
use crate::sql::ScriptError;
use crate::sql::lines::{Piece, RawStatement, unsupported_command};
use crate::sql::postgres::DIALECT;
use crate::sql::postgres::script::{
    copies_from_stdin, is_harmless_command, sets_backslash_escapes, setting, tokens, with_code,
};
use crate::sql::postgres::splitter::{Rows, Splitter};
use crate::sql::roles::{NamedRole, Roles};
use crate::sql::tokens::{Tokens, unquote};

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    Connect {
        database: String,
        line: usize,
    },
    NeedRoles(Vec<NamedRole>),
    NeedTablespaces(Vec<String>),
    Sql {
        sql: String,
        line: usize,
    },
    /// It may fail on a server that is not production's, and then the next, if any, is tried.
    Attempt {
        sql: String,
        fallback: Option<String>,
    },
    /// Each with its line. They are sent without waiting for each other's answers.
    Inserts(Vec<(String, usize)>),
    /// The rows follow, in the encoding that is named, up to an empty batch.
    Copy {
        sql: String,
        line: usize,
        encoding: String,
    },
    Rows(Bytes),
    /// The dump ends where a whole one does, and lacks only its closing line as far as can be told.
    NoClosingLine,
}

struct StepReader<R, F> {
    splitter: Splitter<R>,
    emit: F,
    roles: Roles,
    tablespaces: HashSet<String>,
    encoding: String,
    /// `pg_dump --clean` begins by dropping what a new server does not have.
    is_cleaning: bool,
    is_by_pg_dump: bool,
    /// The last statement is of a kind that pg_dump writes after all tables, rows and indexes.
    is_in_last_section: bool,
    inserts: Vec<(String, usize)>,
}

/// Hands each step to `emit` until that returns false. `closed_by_comment` is for pg_dump's own files, which say so
/// when they are whole.
pub fn steps(dump: impl BufRead, closed_by_comment: bool, emit: impl FnMut(Step) -> bool) -> Result<(), ScriptError> {
    let mut reader = StepReader {
        splitter: Splitter::new(dump),
        emit,
        roles: Roles::default(),
        tablespaces: HashSet::new(),
        encoding: "UTF8".into(),
        is_cleaning: closed_by_comment,
        is_by_pg_dump: closed_by_comment,
        is_in_last_section: false,
        inserts: Vec::new(),
    };
    let mut databases = 0;
    while let Some(piece) = reader.splitter.next_piece()? {
        if closed_by_comment && reader.splitter.ran_out {
            reader.is_in_last_section = false;
            break;
        }
        let wanted = match piece {
            Piece::Sql(raw) => reader.statement(raw)?,
            Piece::Command { text, .. } if is_harmless_command(&text) || text.starts_with("\\encoding") => true,
            Piece::Command { text, line } => match connect_target(&text) {
                Some(database) => {
                    (reader.splitter.saw_closing_comment, reader.is_in_last_section) = (false, false);
                    databases += 1;
                    reader.flush() && (reader.emit)(Step::Connect { database, line })
                }
                None => return Err(unsupported_command("psql", &text, line)),
            },
        };
        if !wanted {
            return Ok(());
        }
    }
    if reader.flush() && closed_by_comment && !reader.splitter.saw_closing_comment {
        // A broken download ends inside a statement or a comment, and somebody's editing between two entries.
        if !reader.is_in_last_section || reader.splitter.follows_comment || databases > 1 {
            return Err(reader.cut_short("pg_dump's closing line is missing"));
        }
        (reader.emit)(Step::NoClosingLine);
    }
    Ok(())
}

impl<R: BufRead, F: FnMut(Step) -> bool> StepReader<R, F> {
    fn statement(&mut self, raw: RawStatement) -> Result<bool, ScriptError> {
        let line = raw.line;
        let sql = self.decoded(raw)?;
        self.is_in_last_section = sql.starts_with("CREATE TRIGGER ")
            || (sql.starts_with("ALTER TABLE ") && sql.contains(" FOREIGN KEY ("))
            || (self.is_in_last_section && (sql.starts_with("GRANT ") || sql.starts_with("REVOKE ")));
        if sql.starts_with("INSERT INTO ") {
            let is_large = sql.len() > 4096;
            self.inserts.push((sql, line));
            return Ok((self.inserts.len() < 200 && !is_large) || self.flush());
        } else if !self.flush() {
            return Ok(false);
        }
        let tokens = tokens(&sql);
        self.is_cleaning &=
            !tokens.starts_with(&["create"]) || tokens.starts_with(&["create", "or", "replace", "view"]);
        let cleans = tokens.starts_with(&["drop"])
            || (self.is_cleaning
                && tokens.first().is_some_and(|first| first.is_any(&["alter", "create", "update"]))
                && (tokens.contains(&["drop"]) || !tokens.starts_with(&["alter"])));
        self.splitter.backslash_escapes = sets_backslash_escapes(&tokens).unwrap_or(self.splitter.backslash_escapes);
        // The driver speaks UTF-8 only, so statements are decoded here and only rows go in the dump's encoding.
        if let Some(encoding) = setting(&tokens, "client_encoding") {
            self.encoding = encoding.replace(|c: char| !c.is_ascii_alphanumeric() && c != '_', "").to_uppercase();
            return Ok(true);
        }
        if is_left_out(&tokens)
            || (self.is_by_pg_dump
                && (cleans || tokens.contains(&["pg_catalog", ".", "lo_unlink"]) && tokens.starts_with(&["select"])))
        {
            return Ok(true);
        }
        if copies_from_stdin(&sql, &tokens) {
            return Ok((self.emit)(Step::Copy { sql, line, encoding: self.encoding.clone() }) && self.rows()?);
        }
        let is_of_cluster = tokens.get(1).is_some_and(|kind| kind.is("role"))
            || (tokens.starts_with(&["grant"]) && !tokens.contains(&["on"]))
            || tokens.contains(&["on", "tablespace"]);
        let step = match tokens.get(2).filter(|_| tokens.starts_with(&["create", "database"])) {
            Some(name) => Step::Attempt {
                fallback: Some(usual_database(name.text, self.encoding == "SQL_ASCII")),
                sql: sql.clone(),
            },
            None if self.is_by_pg_dump && is_of_cluster => Step::Attempt { sql: sql.clone(), fallback: None },
            None => Step::Sql { sql: sql.clone(), line },
        };
        let mut spaces = tablespaces::used_by(&tokens);
        spaces.retain(|name| self.tablespaces.insert(name.clone()));
        let roles = self.roles.needed_in_dump(DIALECT, &sql, &with_code(tokens));
        Ok((roles.is_empty() || (self.emit)(Step::NeedRoles(roles)))
            && (spaces.is_empty() || (self.emit)(Step::NeedTablespaces(spaces)))
            && (self.emit)(step))
    }

    fn flush(&mut self) -> bool {
        self.inserts.is_empty() || (self.emit)(Step::Inserts(std::mem::take(&mut self.inserts)))
    }

    fn rows(&mut self) -> Result<bool, ScriptError> {
        const BATCH: usize = 1 << 18;
        loop {
            let mut rows = Vec::with_capacity(BATCH + BATCH / 8);
            let state = self.splitter.copy_rows(&mut rows, BATCH)?;
            if state == Rows::EndOfFile {
                return Err(self.cut_short("it ends among the rows of a COPY"));
            }
            if !rows.is_empty() && !(self.emit)(Step::Rows(rows.into())) {
                return Ok(false);
            }
            if state == Rows::Ended {
                return Ok((self.emit)(Step::Rows(Bytes::new())));
            }
        }
    }

    fn decoded(&self, raw: RawStatement) -> Result<String, ScriptError> {
        let label = match self.encoding.as_str() {
            "UTF8" | "UNICODE" => "utf-8".to_owned(),
            "SQL_ASCII" => if str::from_utf8(&raw.bytes).is_ok() { "utf-8" } else { "latin1" }.to_owned(),
            // This label would mean Windows' code page, which has other characters from 0x80 to 0x9f.
            "LATIN1" => return Ok(encoding_rs::mem::decode_latin1(&raw.bytes).into_owned()),
            "LATIN7" => "iso-8859-13".to_owned(),
            "LATIN8" => "iso-8859-14".to_owned(),
            "LATIN9" => "iso-8859-15".to_owned(),
            "LATIN10" => "iso-8859-16".to_owned(),
            "WIN866" => "ibm866".to_owned(),
            "EUC_CN" => "gbk".to_owned(),
            "UHC" => "euc-kr".to_owned(),
            "KOI8R" | "KOI8U" => self.encoding.replace("KOI8", "koi8-"),
            other => other.replace("WIN", "windows-").replace('_', "-"),
        };
        let text = Encoding::for_label(label.as_bytes())
            .and_then(|encoding| encoding.decode_without_bom_handling_and_without_replacement(&raw.bytes));
        text.map(Into::into)
            .or_else(|| raw.bytes.is_ascii().then(|| String::from_utf8_lossy(&raw.bytes).into()))
            .ok_or_else(|| {
                let problem = format!(
                    "this statement cannot be read as {}; dump again with pg_dump --encoding=UTF8",
                    self.encoding
                );
                ScriptError::new(raw.line, problem)
            })
    }

    fn cut_short(&self, sign: &str) -> ScriptError {
        ScriptError::new(
            self.splitter.lines_read(),
            format!("the dump was cut short: {sign}; take or download it again"),
        )
    }
}

/// Creates a database with the server's own locale. One that takes any bytes is needed where production's does.
pub fn usual_database(quoted_name: &str, any_bytes: bool) -> String {
    let options = if any_bytes { " ENCODING 'SQL_ASCII' LC_COLLATE 'C' LC_CTYPE 'C'" } else { "" };
    format!("CREATE DATABASE {quoted_name} TEMPLATE template0{options}")
}

/// Statements that tie a dump to production's machine, or that a new database has done already.
fn is_left_out(tokens: &Tokens) -> bool {
    const LEFT_OUT: &[&[&str]] = &[
        // Always 0 in a dump, and unknown before version 17.
        &["set", "transaction_timeout"],
        &["create", "tablespace"],
        &["alter", "tablespace"],
        &["create", "subscription"],
        &["alter", "subscription"],
        &["comment", "on", "subscription"],
        &["alter", "system"],
        // From `pg_dump --statistics`, unknown before version 18. The gate gathers its own.
        &["select", "*", "from", "pg_catalog", ".", "pg_restore_relation_stats"],
        &["select", "*", "from", "pg_catalog", ".", "pg_restore_attribute_stats"],
        // In a dump of a kept clone, this would set our own password.
        &["alter", "role", "migration_gate"],
    ];
    LEFT_OUT.iter().any(|words| tokens.starts_with(words))
        || (tokens.len() == 3 && tokens.starts_with(&["create", "schema"]) && tokens[2].name() == Some("public"))
}

/// Reads `\connect shop`, `\c "My Shop"` and `\connect -reuse-previous=on "dbname='my shop'"`.
pub fn connect_target(command: &str) -> Option<String> {
    let (name, rest) = command.split_once(char::is_whitespace)?;
    let rest = rest.trim().trim_start_matches("-reuse-previous=on").trim();
    let target = match rest.starts_with('"') {
        true => unquote(rest),
        false => rest.split_whitespace().next()?.trim_end_matches(';').to_owned(),
    };
    let database = match target.strip_prefix("dbname=") {
        Some(value) => value
            .strip_prefix('\'')
            .and_then(|value| value.strip_suffix('\''))
            .unwrap_or(value)
            .replace("\\'", "'")
            .replace("\\\\", "\\"),
        None => target,
    };
    ["\\connect", "\\c"].contains(&name).then_some(database)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(dump: &[u8], closed_by_comment: bool) -> Result<Vec<Step>, ScriptError> {
        let mut found = Vec::new();
        steps(dump, closed_by_comment, |step| {
            found.push(step);
            true
        })?;
        Ok(found)
    }

    #[test]
    fn rows_pass_untouched_and_statements_are_decoded() {
        let dump = b"SET client_encoding = 'LATIN1';\r\nCOPY \"caf\xe9\" FROM stdin;\r\n\\! \xe9;\r\n\\.\r\n";
        let copy = Step::Copy { sql: "COPY \"café\" FROM stdin".into(), line: 2, encoding: "LATIN1".into() };
        assert_eq!(load(dump, false).unwrap(), [copy, Step::Rows(b"\\! \xe9;\n"[..].into()), Step::Rows(Bytes::new())]);
    }

    #[test]
    fn encodings_are_known_by_postgresqls_names() {
        for (encoding, byte, letter) in [("LATIN1", 0x80, '\u{80}'), ("LATIN7", 0xe0, 'ą'), ("WIN866", 0xa4, 'д')] {
            let dump = [format!("SET client_encoding = '{encoding}'; SELECT ").as_bytes(), &[byte]].concat();
            assert_eq!(load(&dump, false).unwrap(), [Step::Sql { sql: format!("SELECT {letter}"), line: 1 }]);
        }
    }

    #[test]
    fn a_dump_cut_anywhere_is_refused() {
        let dump = b"CREATE TABLE t (a int);\nCOPY t FROM stdin;\n1\n\\.\n--\n-- PostgreSQL database dump complete";
        assert_eq!(load(dump, true).unwrap().len(), 4);
        for length in 0..dump.len() {
            assert!(load(&dump[..length], true).is_err(), "{length}");
        }
    }

    #[test]
    fn the_database_is_read_from_each_form_of_connect() {
        assert_eq!(connect_target("\\connect shop").as_deref(), Some("shop"));
        assert_eq!(connect_target("\\c \"My Shop\"").as_deref(), Some("My Shop"));
        assert_eq!(connect_target("\\connect -reuse-previous=on \"dbname='it\\'s'\"").as_deref(), Some("it's"));
        assert_eq!(connect_target("\\! ls"), None);
    }
}
