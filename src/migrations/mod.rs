//! Which migrations are pending, and in which transactions they are sent.

mod context;
mod detect;
mod history;
mod listing;
mod rollback;
mod tools;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::{Deserialize, Serialize};

pub use detect::candidates_in;
pub use history::is_history_table;
pub use rollback::Rollback;

use self::context::Context;
use self::history::History;
use self::listing::Listing;
use crate::engine::{Clerk, Dialect, Statement};
use crate::error::bad_input;
use crate::server::Flavour;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Tool {
    #[default]
    Auto,
    Plain,
    Flyway,
    #[value(alias = "migrate")]
    GolangMigrate,
    Goose,
    Dbmate,
    Sqlx,
    Diesel,
    Prisma,
    Drizzle,
}

impl std::fmt::Display for Tool {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        clap::ValueEnum::to_possible_value(self).map_or(Ok(()), |value| f.write_str(value.get_name()))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub path: Option<PathBuf>,
    pub tool: Tool,
    /// The last version to run.
    pub to: Option<String>,
    /// The history table's name and schema, where they are not the tool's usual ones.
    pub table: Option<String>,
    pub schema: Option<String>,
    /// The tool's own settings, by its own names.
    pub settings: BTreeMap<String, String>,
    pub command: Option<String>,
    pub command_folder: Option<PathBuf>,
    pub command_environment: BTreeMap<String, String>,
    /// The release is rolled back afterwards, by this command or else by the down migrations.
    pub rolls_back: bool,
    pub rollback_command: Option<String>,
    pub rollback_folder: Option<PathBuf>,
}

impl Options {
    fn command_for(&self, shell: &str, folder: &Option<PathBuf>) -> Command {
        Command { shell: shell.into(), folder: folder.clone(), environment: self.command_environment.clone() }
    }
}

/// The team's own migrator.
#[derive(Clone, Debug, Default)]
pub struct Command {
    pub shell: String,
    pub folder: Option<PathBuf>,
    /// Further variables, in which `{host}` and the like stand for the clone's.
    pub environment: BTreeMap<String, String>,
}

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
    pub rollback: Option<Box<Rollback>>,
}

#[derive(Clone, Debug, Default)]
pub struct Migration {
    pub name: String,
    pub path: PathBuf,
    pub statements: Vec<Statement>,
    pub wrapping: Wrapping,
    pub bookkeeping: Bookkeeping,
}

/// What the tool sends around a file: before its transaction, first and last in it, and after it.
#[derive(Clone, Debug, Default)]
pub struct Bookkeeping {
    pub before: Vec<Statement>,
    pub first: Vec<Statement>,
    pub last: Vec<Statement>,
    pub after: Vec<Statement>,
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
            if crate::engine::has_transactional_ddl(flavour) { "" } else { ", which each schema change commits" }
        )
    }
}

impl Plan {
    /// Whether the table is this tool's history, or that of one which the team used before.
    pub fn is_history(&self, table: &str) -> bool {
        self.history_table.as_deref() == Some(table)
            || (is_history_table(table) && (self.command.is_some() || !table.eq_ignore_ascii_case(history::AMBIGUOUS)))
    }

    /// A command counts as one migration, whose statements are in no file.
    fn of_command(command: &Command, name: &str, source: &str) -> Self {
        let migration = Migration { name: name.into(), path: source.into(), ..Migration::default() };
        Self { migrations: vec![migration], command: Some(command.clone()), ..Self::default() }
    }

    /// Tools keep one session for all files. Plain files are each given to a new client.
    pub fn shares_session(&self) -> bool {
        self.tool != Tool::Plain
    }
}

/// The migrations, as far as they can be read without the database.
pub enum Source {
    Files { listing: Listing, candidates: Vec<Tool>, options: Box<Options> },
    Command(Command, Option<Command>),
}

impl Source {
    pub fn open(options: &Options) -> Result<Self> {
        if options.rollback_command.as_ref().is_some_and(|command| command.trim().is_empty()) {
            return Err(bad_input!("the rollback command is empty"));
        }
        match (&options.command, options.path.as_deref()) {
            (Some(_), _) if options.to.is_some() || options.tool != Tool::Auto => Err(bad_input!(
                "a command picks its own migrations, so --tool and --to have no effect on it; put them in the command"
            )),
            (Some(command), _) if command.trim().is_empty() => Err(bad_input!("the migration command is empty")),
            (Some(_), _) if options.rolls_back && options.rollback_command.is_none() => Err(bad_input!(
                "the gate cannot see a command's down migrations; say how to roll back with --rollback-command, or `rollback: {{ command: SHELL }}`"
            )),
            (Some(command), _) => {
                Ok(Self::Command(options.command_for(command, &options.command_folder), rollback::command(options)))
            }
            (None, Some(path)) => Self::files(path, options),
            (None, None) => Err(bad_input!(
                "no migrations are given; pass --migrations PATH or --command SHELL, or a gate file with `migrations: {{ path: PATH }}`"
            )),
        }
    }

    fn files(path: &Path, options: &Options) -> Result<Self> {
        let listing = Listing::read(path)?;
        let candidates = if options.tool == Tool::Auto { detect::by_files(&listing)? } else { vec![options.tool] };
        if let [only] = candidates[..] {
            tools::list(only, &listing)?;
        }
        Ok(Self::Files { listing, candidates, options: Box::new(options.clone()) })
    }

    /// The plan where it does not depend on the database, so that a mistake in it is found before the restore.
    pub fn foreseen(&self, flavour: Flavour) -> Result<Option<Plan>> {
        match self {
            Self::Command(command, undo) => Ok(Some(command_plan(command, undo.as_ref()))),
            Self::Files { listing, candidates, options } if candidates[..] == [Tool::Plain] => {
                Context::new(Dialect(flavour), listing, options, History::absent(Tool::Plain, "", options))
                    .plan(Tool::Plain)
                    .map(Some)
            }
            Self::Files { .. } => Ok(None),
        }
    }

    /// Without a clerk, the database is taken to have no history.
    pub async fn plan(&self, flavour: Flavour, clerk: Option<&mut dyn Clerk>) -> Result<Plan> {
        let (listing, candidates, options) = match self {
            Self::Command(command, undo) => return Ok(command_plan(command, undo.as_ref())),
            Self::Files { listing, candidates, options } => (listing, candidates, options),
        };
        let options = &tools::with_project_settings(candidates, listing, options);
        let mut histories = match clerk {
            Some(clerk) => History::read(clerk, candidates, options).await?,
            None => candidates.iter().map(|tool| History::absent(*tool, "public", options)).collect(),
        };
        let history = histories.swap_remove(detect::by_history(listing, &histories)?);
        let tool = history.tool;
        Context::new(Dialect(flavour), listing, options, history).plan(tool)
    }
}

fn command_plan(command: &Command, undo: Option<&Command>) -> Plan {
    let rollback = undo.map(|undo| Box::new(Rollback::by_command(undo)));
    Plan { rollback, ..Plan::of_command(command, "command", "the command's SQL") }
}
