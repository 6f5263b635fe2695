//! How a release is undone: its down migrations, the last first, or a command.

use std::sync::Arc;

use anyhow::Result;

use super::context::Context;
use super::tools::{self, Entry};
use super::{Command, Options, Plan};

#[derive(Debug, Default)]
pub struct Rollback {
    pub plan: Arc<Plan>,
    /// The migrations that have no down, by their places in the release. No rollback gets past the last of them.
    pub missing: Vec<usize>,
    /// Those that stay applied.
    pub standalone: Vec<usize>,
}

pub(super) fn command(options: &Options) -> Option<Command> {
    options
        .rollback_command
        .as_deref()
        .filter(|_| options.rolls_back)
        .map(|shell| options.command_for(shell, &options.rollback_folder))
}

fn command_plan(command: &Command) -> Plan {
    Plan::of_command(command, "rollback command", "the rollback's SQL")
}

impl Rollback {
    pub(super) fn by_command(command: &Command) -> Self {
        Self { plan: Arc::new(command_plan(command)), ..Self::default() }
    }

    pub(super) fn of(context: &Context, entries: &[Entry], release: &Plan) -> Result<Self> {
        let mut plan = command(context.options).map_or_else(
            || Plan { tool: release.tool, session: release.session.clone(), ..Plan::default() },
            |command| command_plan(&command),
        );
        plan.history_table.clone_from(&release.history_table);
        let mut rollback = Self::default();
        for (place, migration) in release.migrations.iter().enumerate().rev() {
            let Some(at) = entries.iter().position(|entry| entry.name == migration.name) else { continue };
            let entry = &entries[at];
            let is_repeatable = entry.version.is_empty();
            if is_repeatable || context.has_directive(&entry.file, &context.listing.text(&entry.file)?, "standalone")? {
                rollback.standalone.insert(0, place);
            } else if plan.command.is_none() {
                match tools::of(release.tool).down(context, entry, &entries[..at])? {
                    Some(down) if down.statements.is_empty() => rollback.missing.insert(0, place),
                    Some(down) if rollback.missing.is_empty() => plan.migrations.push(down),
                    Some(_) => {}
                    None => rollback.missing.insert(0, place),
                }
            }
        }
        Ok(Self { plan: Arc::new(plan), ..rollback })
    }
}
