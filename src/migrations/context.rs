//! What a tool needs to make its plan, and the steps that all tools share.

use std::collections::HashSet;

use anyhow::Result;

use super::history::History;
use super::listing::{Listing, base_name, is_sql};
use super::tools::{self, Entry};
use super::{Migration, Options, Plan, Tool};
use crate::engine::{self, Dialect, Reader, Statement};
use crate::error::bad_input;

pub struct Context<'a> {
    pub dialect: Dialect,
    pub listing: &'a Listing,
    pub options: &'a Options,
    pub history: History,
    /// The history table, as SQL.
    pub table: String,
}

impl<'a> Context<'a> {
    pub fn new(dialect: Dialect, listing: &'a Listing, options: &'a Options, mut history: History) -> Self {
        if let Some(schema) =
            tools::of(history.tool).signature().schema.filter(|_| !history.exists() && options.schema.is_none())
        {
            history.table.schema = dialect.either(schema.to_owned(), history.table.schema);
        }
        Self { dialect, listing, options, table: dialect.table(&history.table), history }
    }

    pub fn plan(&self, tool: Tool) -> Result<Plan> {
        let mut entries = tools::list(tool, self.listing)?;
        let mut plan = Plan { tool, skipped: self.skipped(tool, &entries), ..Plan::default() };
        if let Some(to) = &self.options.to {
            let last = entries.iter().rposition(|entry| entry.is_called(to)).ok_or_else(|| {
                let versions: Vec<_> = entries
                    .iter()
                    .rev()
                    .map(|entry| entry.version.clone())
                    .filter(|version| !version.is_empty())
                    .collect();
                bad_input!(
                    "no migration in {} has the version {to}; the latest are {}",
                    self.listing.folder.display(),
                    crate::text::abridged(&versions)
                )
            })?;
            for entry in entries.iter_mut().skip(last + 1).filter(|entry| !entry.version.is_empty()) {
                entry.is_wanted = false;
            }
        }
        if tool != Tool::Plain {
            plan.history_table = Some(self.history.table.table.clone());
            plan.notes.push(match self.history.exists() {
                true => format!("tool: {tool}, with its history in {}", self.history.table),
                false => format!(
                    "tool: {tool}; there is no {} table, so all migrations are pending",
                    self.history.table.table
                ),
            });
        }
        if let Some(schema) = &self.history.own_schema {
            plan.setup = self
                .sql(&format!("CREATE SCHEMA IF NOT EXISTS {}", self.dialect.name(schema)))?
                .into_iter()
                .filter(|_| !self.history.exists())
                .collect();
            plan.session = self.sql(&self.dialect.use_schema(schema))?;
        }
        tools::of(tool).plan(self, &entries, &mut plan)?;
        if self.options.rolls_back {
            plan.rollback = Some(Box::new(super::Rollback::of(self, &entries, &plan)?));
        }
        Ok(plan)
    }

    /// Every file that looks like a migration and that the tool would pass over.
    fn skipped(&self, tool: Tool, entries: &[Entry]) -> Vec<String> {
        let listed: HashSet<_> = entries.iter().map(|entry| entry.file.as_str()).collect();
        let looks_like_one = |file: &str| {
            let name = base_name(file).to_lowercase();
            is_sql(&name)
                || name.contains(".sql")
                || name.ends_with("sql")
                || (name.starts_with(|c: char| c.is_ascii_digit()) && !file.contains('/'))
        };
        let is_expected = |file: &str| listed.contains(file) || tools::of(tool).is_companion(file);
        self.listing.files.iter().filter(|file| looks_like_one(file) && !is_expected(file)).cloned().collect()
    }

    /// The tool's own SQL.
    pub fn sql(&self, sql: &str) -> Result<Vec<Statement>> {
        Ok(engine::split(self.dialect.0, sql, Reader::Client)?)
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
        let mut statements = engine::split(self.dialect.0, script, reader)
            .map_err(|error| self.mistake(file, error.line + first_line - 1, &error.problem))?;
        for statement in &mut statements {
            statement.line += first_line - 1;
        }
        Ok(statements)
    }

    /// A file that goes to the server as one query.
    pub fn sent_whole(&self, entry: &Entry) -> Result<Migration> {
        Ok(self.migration(entry, self.split(&entry.file, &self.listing.text(&entry.file)?, 1, Reader::Server)?))
    }

    /// The file of this name, in whatever case, as the down migration of an entry.
    pub fn beside(&self, entry: &Entry, file: &str) -> Option<Entry> {
        let file = match self.listing.files.iter().find(|known| known.eq_ignore_ascii_case(file)) {
            Some(known) => known,
            None if self.listing.is_one_file && self.listing.path(file).is_file() => file,
            None => return None,
        };
        Some(Entry { name: file.to_owned(), file: file.to_owned(), ..entry.clone() })
    }

    /// Looks for a line such as `-- migration-gate: no-transaction`.
    pub fn has_directive(&self, file: &str, text: &str, directive: &str) -> Result<bool> {
        let mut found = false;
        for (number, line) in (1..).zip(text.lines()) {
            let comment = line.trim().strip_prefix("--").unwrap_or_default().trim().to_lowercase();
            match comment.strip_prefix("migration-gate:").map(str::trim) {
                Some(word) if word == directive => found = true,
                Some(other) if strsim::jaro_winkler(other, directive) > 0.85 => {
                    return Err(self.mistake(
                        file,
                        number,
                        &format!("unknown directive `{other}`; did you mean `{directive}`?"),
                    ));
                }
                _ => {}
            }
        }
        Ok(found)
    }

    pub fn migration(&self, entry: &Entry, statements: Vec<Statement>) -> Migration {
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
        let plain = |name: &str| name.replace(['-', '_'], "").to_lowercase();
        self.options.settings.iter().find(|(key, _)| plain(key) == plain(name)).map(|(_, value)| value.as_str())
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.setting(name).is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }
}
