//! The flags that say which migrations are rehearsed.

use std::ffi::OsStr;
use std::path::PathBuf;

use clap::builder::TypedValueParser;
use clap::error::ErrorKind;

use crate::containment::NetworkEntry;
use crate::gate::Gate;
use crate::migrations::Tool;

#[derive(clap::Args)]
pub struct MigrationFlags {
    /// A folder of migrations, or one file, or a glob; may be repeated
    #[arg(long, value_name = "PATH")]
    migrations: Vec<PathBuf>,
    /// The tool that owns the migrations [default: told from the files and the snapshot]
    #[arg(long, ignore_case = true)]
    tool: Option<Tool>,
    /// Run only the files that were added since this git revision, untracked ones included
    #[arg(long, value_name = "GIT_REF")]
    since: Option<String>,
    /// Run only this version and later ones
    #[arg(long, value_name = "VERSION")]
    from: Option<String>,
    /// Stop after this version
    #[arg(long, value_name = "VERSION")]
    to: Option<String>,
    /// Run your own migrator, which gets the clone as DATABASE_URL
    #[arg(long, value_name = "SHELL")]
    command: Option<String>,
    /// What the migrations may reach beside the clone: HOST:PORT, a socket's path, or `open`; may be repeated
    #[arg(long, value_name = "ADDRESS", value_parser = NetworkEntryParser)]
    network: Vec<NetworkEntry>,
}

/// clap's own error would repeat the value, which may be a URL with a password.
#[derive(Clone)]
struct NetworkEntryParser;

impl TypedValueParser for NetworkEntryParser {
    type Value = NetworkEntry;

    fn parse_ref(&self, _: &clap::Command, _: Option<&clap::Arg>, value: &OsStr) -> Result<NetworkEntry, clap::Error> {
        let refused =
            |advice| clap::Error::raw(ErrorKind::InvalidValue, format!("--network has a bad value; {advice}\n"));
        value.to_string_lossy().parse::<NetworkEntry>().map_err(refused)
    }
}

impl MigrationFlags {
    pub fn are_given(&self) -> bool {
        !self.migrations.is_empty() || self.command.is_some()
    }

    pub fn override_in(self, gate: &mut Gate) {
        let migrations = &mut gate.migrations;
        if self.command.is_some() || !self.migrations.is_empty() {
            migrations.replaces_command = migrations.command.is_some() && self.command.is_none();
            migrations.command_folder.take_if(|_| self.command.is_some());
            migrations.command = self.command;
        }
        if !self.migrations.is_empty() {
            migrations.paths = self.migrations;
        }
        if !self.network.is_empty() {
            migrations.network = self.network.into_iter().collect();
        }
        migrations.tool = self.tool.unwrap_or(migrations.tool);
        migrations.since = self.since.or(migrations.since.take());
        migrations.from = self.from.or(migrations.from.take());
        migrations.to = self.to.or(migrations.to.take());
    }
}
