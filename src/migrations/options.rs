//! What the flags and the gate file say about the migrations.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::layout::Layout;
use crate::containment::Network;
use crate::support::error::bad_input;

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
    Supabase,
    Atlas,
    Hasura,
    SqlMigrate,
    Tern,
    NodePgMigrate,
    Refinery,
    // The one that `migrations.layout` describes.
    Custom,
}

impl std::fmt::Display for Tool {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        clap::ValueEnum::to_possible_value(self).map_or(Ok(()), |value| f.write_str(value.get_name()))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Folders, files and globs.
    pub paths: Vec<PathBuf>,
    pub tool: Tool,
    pub layout: Option<Layout>,
    /// Only the files that were added since this git revision are run.
    pub since: Option<String>,
    /// The first version to run.
    pub from: Option<String>,
    /// The last version to run.
    pub to: Option<String>,
    /// The history table's name and schema, where they are not the tool's usual ones.
    pub table: Option<String>,
    pub schema: Option<String>,
    /// The tool's own settings, by its own names.
    pub settings: BTreeMap<String, String>,
    /// The migrations are sent with only this role's rights and settings.
    pub role: Option<String>,
    pub command: Option<String>,
    pub command_folder: Option<PathBuf>,
    pub command_environment: BTreeMap<String, String>,
    /// What a command, and code in a local server, may reach beside the clone.
    pub network: Network,
    /// A flag put files in place of the gate file's command, which `command_environment` was written for.
    pub replaces_command: bool,
    /// The release is rolled back afterwards, by this command or else by the down migrations.
    pub rolls_back: bool,
    pub rollback_command: Option<String>,
    pub rollback_folder: Option<PathBuf>,
}

impl Options {
    /// Whether the user says where the pending migrations begin, so that no history is needed.
    pub(super) fn has_start(&self) -> bool {
        self.since.is_some() || self.from.is_some()
    }

    pub fn runs_a_command(&self) -> bool {
        self.command.is_some() || self.command_to_roll_back().is_some()
    }

    pub(super) fn migration_command(&self) -> Option<Command> {
        self.command.as_deref().map(|shell| self.command_for(shell, &self.command_folder))
    }

    pub(super) fn command_to_roll_back(&self) -> Option<Command> {
        let shell = self.rollback_command.as_deref().filter(|_| self.rolls_back)?;
        Some(self.command_for(shell, &self.rollback_folder))
    }

    fn command_for(&self, shell: &str, folder: &Option<PathBuf>) -> Command {
        let (environment, network) = (self.command_environment.clone(), self.network.clone());
        Command { shell: shell.into(), folder: folder.clone(), environment, network }
    }

    /// Refuses what contradicts itself, and what would be ignored whichever tool owns the files.
    pub(super) fn check(&self) -> Result<()> {
        let for_files = [
            ("--tool", self.tool != Tool::Auto),
            ("--to", self.to.is_some()),
            ("--from", self.from.is_some()),
            ("--since", self.since.is_some()),
            ("`migrations.table`", self.table.is_some()),
            ("`migrations.schema`", self.schema.is_some()),
            ("`migrations.layout`", self.layout.is_some()),
            ("`migrations.settings` or `.placeholders`", !self.settings.is_empty()),
        ];
        let for_files = for_files.iter().find(|(_, is_given)| *is_given).map(|(name, _)| name);
        let has_use_for_environment = self.rollback_command.is_some() || self.replaces_command;
        let problem = match (&self.command, for_files) {
            _ if self.rollback_command.as_ref().is_some_and(|command| command.trim().is_empty()) => {
                "the rollback command is empty"
            }
            (Some(_), Some(name)) => &format!(
                "a command picks its own migrations, so {name} has no effect on it; say it in the command instead"
            ),
            (Some(command), _) if command.trim().is_empty() => "the migration command is empty",
            (Some(_), _) if self.rolls_back && self.rollback_command.is_none() => {
                "the gate cannot see a command's down migrations; say how to roll back with --rollback-command, or \
                 `rollback: { command: SHELL }`"
            }
            (Some(_), _) => return Ok(()),
            _ if self.paths.is_empty() => {
                "no migrations are given; pass --migrations PATH or --command SHELL, or a gate file with \
                 `migrations: { path: PATH }`"
            }
            _ if !self.command_environment.is_empty() && !has_use_for_environment => {
                "`migrations.env` is for a command, and none is given; take it out, or set `migrations.command`"
            }
            _ => match (&self.layout, self.tool) {
                (None, Tool::Custom) => "the tool `custom` needs `migrations.layout` in a gate file to describe it",
                (Some(layout), Tool::Auto | Tool::Custom) => return layout.check(self.table.is_some()),
                (Some(_), tool) => &format!("`migrations.layout` has no effect with the tool {tool}; take one out"),
                (None, _) => return Ok(()),
            },
        };
        Err(bad_input!("{problem}"))
    }
}

/// The team's own migrator.
#[derive(Clone, Debug, Default)]
pub struct Command {
    pub shell: String,
    pub folder: Option<PathBuf>,
    /// Further variables, in which `{host}` and the like stand for the clone's.
    pub environment: BTreeMap<String, String>,
    pub network: Network,
}
