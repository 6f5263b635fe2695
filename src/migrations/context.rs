//! What a tool needs to make its plan, and the ways of reading a file that tools share.

use anyhow::Result;

use super::directives;
use super::history::History;
use super::listing::{Listing, MigrationFile};
use super::options::Options;
use super::plan::{Migration, Plan, Wrapping};
use super::settings::plain_name;
use crate::sql::{self, Dialect, Effect, Reader, Statement};
use crate::support::error::bad_input;

pub struct Context<'a> {
    pub dialect: Dialect,
    pub listing: &'a Listing,
    pub options: &'a Options,
    pub history: History,
    /// The history table, as SQL.
    pub table: String,
}

impl Context<'_> {
    /// The tool's own SQL.
    pub fn sql(&self, sql: &str) -> Result<Vec<Statement>> {
        Ok(sql::split(self.dialect.0, sql, Reader::Client)?)
    }

    /// Adds the table's creation to the plan, unless it exists.
    pub fn create_history(&self, plan: &mut Plan, sql: &str) -> Result<()> {
        if !self.history.exists() {
            plan.setup.extend(self.sql(sql)?);
        }
        Ok(())
    }

    /// Splits a part of a file that begins on `first_line`.
    pub fn split(&self, file: &str, script: &str, first_line: usize, reader: Reader) -> Result<Vec<Statement>> {
        let mut statements = sql::split(self.dialect.0, script, reader)
            .map_err(|error| self.mistake(file, error.line + first_line - 1, &error.problem))?;
        for statement in &mut statements {
            statement.line += first_line - 1;
        }
        Ok(statements)
    }

    /// A file that goes to the server as one query.
    pub fn sent_whole(&self, entry: &MigrationFile) -> Result<Migration> {
        Ok(self.migration(entry, self.split(&entry.file, &self.listing.text(&entry.file)?, 1, Reader::Server)?))
    }

    /// A file that no tool sends: one transaction, unless it has its own or cannot run in one.
    pub fn sent_by_client(&self, entry: &MigrationFile) -> Result<Migration> {
        let text = self.listing.text(&entry.file)?;
        let statements = self.split(&entry.file, &text, 1, Reader::Client)?;
        let on_its_own = statements
            .iter()
            .any(|statement| matches!(statement.effect, Effect::Begins | Effect::Ends | Effect::StandsAlone));
        let wrapped = !self.has_directive(&entry.file, &text, "no-transaction")?
            && !on_its_own
            && sql::has_transactional_ddl(self.dialect.0);
        let wrapping = if wrapped { Wrapping::TransactionUnlessRefused } else { Wrapping::None };
        Ok(Migration { wrapping, ..self.migration(entry, statements) })
    }

    /// The file of this name, in whatever case, as the down migration of an entry.
    pub fn beside(&self, entry: &MigrationFile, file: &str) -> Option<MigrationFile> {
        let file = match self.listing.files.iter().find(|known| known.eq_ignore_ascii_case(file)) {
            Some(known) => known,
            None if (self.listing.is_partial || !self.listing.parts.is_empty())
                && self.listing.path(file).is_file() =>
            {
                file
            }
            None => return None,
        };
        Some(MigrationFile { name: file.to_owned(), file: file.to_owned(), ..entry.clone() })
    }

    /// Looks for a line such as `-- migration-gate: no-transaction`.
    pub fn has_directive(&self, file: &str, text: &str, directive: &str) -> Result<bool> {
        directives::has_directive(&self.listing.path(file), text, directive)
    }

    pub fn migration(&self, entry: &MigrationFile, statements: Vec<Statement>) -> Migration {
        Migration { name: entry.name.clone(), path: self.listing.path(&entry.file), statements, ..Migration::default() }
    }

    pub fn mistake(&self, file: &str, line: usize, problem: &str) -> anyhow::Error {
        bad_input!("{}:{line}: {problem}", self.listing.path(file).display())
    }

    /// The deploy would stop here, before any migration.
    pub fn refusal(&self, why: &str) -> anyhow::Error {
        bad_input!("{} would refuse to migrate: {why}", self.history.tool)
    }

    /// One of the tool's own switches, whatever its case and dashes.
    pub fn setting(&self, name: &str) -> Option<&str> {
        self.options
            .settings
            .iter()
            .find(|(key, _)| plain_name(key) == plain_name(name))
            .map(|(_, value)| value.as_str())
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.setting(name).is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }
}
