//! Plans the rollback of a release.

use std::sync::Arc;

use anyhow::Result;

use super::context::Context;
use super::listing::MigrationFile;
use super::options::Command;
use super::plan::{Plan, Rollback};
use super::rules::ToolRules;

fn command_plan(command: &Command) -> Plan {
    Plan::of_command(command, "rollback command", "the rollback's SQL")
}

impl Rollback {
    pub(super) fn by_command(command: &Command) -> Self {
        Self { plan: Arc::new(command_plan(command)), ..Self::default() }
    }

    pub(super) fn of(
        context: &Context,
        rules: &dyn ToolRules,
        entries: &[MigrationFile],
        release: &Plan,
    ) -> Result<Self> {
        let mut plan = context.options.command_to_roll_back().map_or_else(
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
                match rules.down(context, entry, &entries[..at])? {
                    Some(down) if down.statements.is_empty() => rollback.missing.insert(0, place),
                    Some(down) if rollback.missing.is_empty() => plan.migrations.push(down),
                    Some(_) => {}
                    None => rollback.missing.insert(0, place),
                }
            }
        }
        plan.read_acceptances()?;
        Ok(Self { plan: Arc::new(plan), ..rollback })
    }
}
