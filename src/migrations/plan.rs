//! What a deploy would send, and in which transactions.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;

use super::directives::{FileAcceptance, acceptances};
use super::history_tables::{AMBIGUOUS, is_history_table};
use super::listing::LARGEST_FILE;
use super::options::{Command, Tool};
use crate::model::Flavour;
use crate::sql::Statement;
use crate::support::text;

/// What a deploy would send.
#[derive(Debug, Default)]
pub struct Plan {
    pub tool: Tool,
    /// Runs once beforehand, to create the history table.
    pub setup: Vec<Statement>,
    /// Runs at the start of each session.
    pub session: Vec<Statement>,
    pub migrations: Vec<Migration>,
    /// Runs in place of the one migration's statements.
    pub command: Option<Command>,
    /// The tool's table, which the application does not use.
    pub history_table: Option<String>,
    /// Files that look like migrations and are not run, with the reason where it is not their name.
    pub skipped: Vec<String>,
    pub notes: Vec<String>,
    /// The tool holds its lock in a transaction that stays open on a second connection for the whole deploy.
    pub has_transactional_lock: bool,
    pub rollback: Option<Box<Rollback>>,
}

/// How a release is undone: its down migrations, the last first, or a command.
#[derive(Debug, Default)]
pub struct Rollback {
    pub plan: Arc<Plan>,
    /// The migrations that have no down, by their places in the release. No rollback gets past the last of them.
    pub missing: Vec<usize>,
    /// Those that stay applied.
    pub standalone: Vec<usize>,
}

#[derive(Clone, Debug, Default)]
pub struct Migration {
    pub name: String,
    pub path: PathBuf,
    pub statements: Vec<Statement>,
    pub wrapping: Wrapping,
    pub bookkeeping: Bookkeeping,
    /// The findings that comments in the file accept.
    pub acceptances: Vec<FileAcceptance>,
}

/// What the tool sends around a file: before its transaction, first and last in it, and after it.
#[derive(Clone, Debug, Default)]
pub struct Bookkeeping {
    pub before: Vec<Statement>,
    pub first: Vec<Statement>,
    pub last: Vec<Statement>,
    pub after: Vec<Statement>,
}

impl Bookkeeping {
    pub fn statements(&self) -> impl Iterator<Item = &Statement> {
        [&self.before, &self.first, &self.last, &self.after].into_iter().flatten()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Wrapping {
    /// Only the file's own transactions, and the one that PostgreSQL puts around a query of several statements.
    #[default]
    None,
    Transaction,
    /// One transaction; if the server refuses a statement in it, the file is run again with none.
    TransactionUnlessRefused,
    /// One transaction for all files.
    Shared,
}

impl Migration {
    /// How it is sent, in words.
    pub fn manner(&self, flavour: Flavour) -> String {
        let manner = match self.wrapping {
            Wrapping::None if self.statements.iter().any(|statement| statement.joined) => {
                "sent whole, which makes one implicit transaction"
            }
            Wrapping::None => return "statement by statement, in no transaction but its own".into(),
            Wrapping::Transaction | Wrapping::TransactionUnlessRefused => "in one transaction",
            Wrapping::Shared => "in one transaction with all the others",
        };
        format!(
            "{manner}{}",
            if crate::sql::has_transactional_ddl(flavour) { "" } else { ", which each schema change commits" }
        )
    }
}

impl Plan {
    /// Whether the table is this tool's history, or that of one which the team used before.
    pub fn is_history(&self, table: &str) -> bool {
        self.history_table.as_deref() == Some(table)
            || (is_history_table(table) && (self.command.is_some() || !table.eq_ignore_ascii_case(AMBIGUOUS)))
    }

    /// A command counts as one migration, whose statements are in no file.
    pub(super) fn of_command(command: &Command, name: &str, source: &str) -> Self {
        let migration = Migration { name: name.into(), path: source.into(), ..Migration::default() };
        Self { migrations: vec![migration], command: Some(command.clone()), ..Self::default() }
    }

    pub(super) fn read_acceptances(&mut self) -> Result<()> {
        for migration in self.migrations.iter_mut().filter(|_| self.command.is_none()) {
            migration.acceptances = acceptances(&migration.path, &text::read(&migration.path, LARGEST_FILE)?)?;
        }
        Ok(())
    }

    /// Tools keep one session for all files. Plain files are each given to a new client.
    pub fn shares_session(&self) -> bool {
        self.tool != Tool::Plain
    }
}
