//! Turns a dump into steps for the server. The dump never meets the `mysql` client, so no line of it can run a program.

use std::io::BufRead;

use crate::model::Flavour;
use crate::sql::lines::{Piece, RawStatement, unsupported_command};
use crate::sql::mysql::script::{sets_backslash_escapes, tokens};
use crate::sql::mysql::splitter::Splitter;
use crate::sql::roles::{NamedRole, Roles};
use crate::sql::tokens::Tokens;
use crate::sql::{Dialect, ScriptError};

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    NeedAccounts(Vec<NamedRole>),
    Sql(RawStatement),
    /// Follows a `CREATE DATABASE`, which does nothing where the gate has made that database already.
    DatabaseOptions(String),
}

#[cfg(any(test, fuzzing))]
pub fn steps(dump: impl BufRead, closed_by_comment: bool, emit: impl FnMut(Step) -> bool) -> Result<(), ScriptError> {
    steps_from(Splitter::new(dump), closed_by_comment, emit)
}

/// Hands each step to `emit` until that returns false. `closed_by_comment` is for the dump programs' own files, which
/// say so when they are whole.
pub fn steps_from(
    mut splitter: Splitter<impl BufRead>,
    closed_by_comment: bool,
    mut emit: impl FnMut(Step) -> bool,
) -> Result<(), ScriptError> {
    let mut accounts = Roles::default();
    let mut in_system_schema = false;
    while let Some(piece) = splitter.next_piece()? {
        let raw = match piece {
            Piece::Sql(raw) => raw,
            Piece::Command { text, line } => return Err(unsupported_command("mysql client", &text, line)),
        };
        if closed_by_comment && splitter.ran_out && !splitter.saw_closing_comment {
            break;
        }
        let head = String::from_utf8_lossy(
            &raw.bytes[..raw.bytes.len().min(if raw.bytes.starts_with(b"INSERT ") { 6 } else { 2000 })],
        );
        let tokens = tokens(&head);
        splitter.backslash_escapes = sets_backslash_escapes(&tokens).unwrap_or(splitter.backslash_escapes);
        let is_system = |name: &str| ["mysql", "sys"].contains(&name);
        if tokens.starts_with(&["use"]) {
            in_system_schema = tokens.get(1).and_then(|token| token.name()).is_some_and(is_system);
        }
        // `--all-databases` holds production's accounts and the addresses of its other servers.
        let is_for_system = match tokens.contains(&["create", "database"]) || tokens.contains(&["drop", "database"]) {
            true => tokens.iter().filter_map(|token| token.name()).any(is_system),
            false => in_system_schema && !tokens.starts_with(&["set"]),
        };
        if is_for_system || is_left_out(&tokens) {
            continue;
        }
        let needed = accounts.needed_in_dump(Dialect(Flavour::Mysql), &head, &tokens);
        let options = database_options(&head, &tokens);
        let is_wanted = (needed.is_empty() || emit(Step::NeedAccounts(needed)))
            && emit(Step::Sql(raw))
            && options.is_none_or(|sql| emit(Step::DatabaseOptions(sql)));
        if !is_wanted {
            return Ok(());
        }
    }
    if closed_by_comment && !splitter.saw_closing_comment {
        let problem = "the dump was cut short: its closing line, such as `-- Dump completed`, is missing; \
            take or download it again";
        return Err(ScriptError::new(splitter.lines_read(), problem));
    }
    Ok(())
}

/// An `ALTER DATABASE` with the options of this `CREATE DATABASE`, if it has any.
fn database_options(sql: &str, tokens: &Tokens) -> Option<String> {
    let at = if tokens.get(2)?.is("if") { 5 } else { 2 };
    let creates = tokens.starts_with(&["create", "database"]) || tokens.starts_with(&["create", "schema"]);
    let name = tokens.get(at).filter(|_| creates && tokens.len() > at + 1)?;
    Some(format!("ALTER DATABASE {}", &sql[name.span_in(sql).start..]))
}

/// Statements that tie a dump to production's other servers, or change more than its own databases.
fn is_left_out(tokens: &Tokens) -> bool {
    const LEFT_OUT: &[&[&str]] = &[
        &["change", "master"],
        &["change", "replication"],
        &["set", "global"],
        &["set", "persist"],
        &["set", "persist_only"],
        &["set", "@", "@", "global"],
        &["create", "server"],
        &["install"],
    ];
    let is_at = |at: usize, words: &[&str]| tokens.get(at).is_some_and(|token| token.is_any(words));
    LEFT_OUT.iter().any(|words| tokens.starts_with(words))
        || (is_at(0, &["start", "stop", "reset"]) && is_at(1, &["slave", "replica", "all", "group_replication"]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sent(dump: &[u8], closed_by_comment: bool) -> Result<Vec<Vec<u8>>, ScriptError> {
        let mut found = Vec::new();
        steps(dump, closed_by_comment, |step| {
            if let Step::Sql(raw) = step {
                found.push(raw.bytes);
            }
            true
        })?;
        Ok(found)
    }

    #[test]
    fn ties_to_production_are_left_out_and_binary_strings_kept() {
        let dump = b"SET @@GLOBAL.GTID_PURGED=/*!80000 '+'*/ 'a:1,\nb:2';\nCHANGE MASTER TO\n \
            MASTER_HOST='db';\n/*!50003 START SLAVE */;
            CREATE DATABASE `mysql`; USE `mysql`; INSERT INTO user VALUES (1); CREATE DATABASE shop; USE shop; \
                INSERT INTO t VALUES ('\xff\\0');";
        assert_eq!(
            sent(dump, false).unwrap(),
            [&b"CREATE DATABASE shop"[..], b"USE shop", b"INSERT INTO t VALUES ('\xff\\0')"]
        );
    }

    #[test]
    fn a_dump_cut_anywhere_is_refused_and_no_half_statement_is_sent() {
        let dump = b"INSERT INTO t VALUES ('a');\n-- Dump completed";
        assert_eq!(sent(dump, true).unwrap().len(), 1);
        for length in 0..dump.len() {
            let whole = |step| matches!(step, Step::Sql(raw) if raw.bytes.ends_with(b"('a')"));
            assert!(steps(&dump[..length], true, whole).unwrap_err().problem.contains("cut short"), "{length}");
        }
    }
}
