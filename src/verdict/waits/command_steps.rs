//! Says in which migration a statement is, whether a file has it or a command sent it.

use crate::model::{Location, Step};
use crate::rehearsal::StatementId;
use crate::sql::Statement;
use crate::support::duration::millis;
use crate::verdict::Evidence;

impl Evidence<'_> {
    /// The statements of all files, or those of the command, in order.
    pub(in crate::verdict) fn statements_sent(&self) -> impl Iterator<Item = (StatementId, &Statement)> {
        let in_files = self.plan.migrations.iter().map(|migration| &migration.statements).enumerate();
        in_files.chain([(0, &self.seen.command_statements)]).flat_map(|(file, statements)| {
            statements.iter().enumerate().map(move |(statement, it)| (StatementId { file, statement }, it))
        })
    }

    /// The tool's own name for it.
    pub(in crate::verdict) fn migration_name(&self, place: StatementId) -> Option<String> {
        match self.plan.command {
            Some(_) => self.seen.command.step_of(place).map(|step| step.name.clone()),
            None => self.plan.migrations.get(place.file).map(|migration| migration.name.clone()),
        }
    }

    /// For a message: `command` where the tool's name for it is not known.
    pub(in crate::verdict) fn migration_or_file_name(&self, place: StatementId) -> String {
        self.migration_name(place).unwrap_or_else(|| self.file_name(place.file).to_owned())
    }

    /// The last statement of a command that names the table, for a finding that is about a table alone. A folder's gets
    /// none, since a finding with a location can be accepted only in that file.
    pub(in crate::verdict) fn location_in_command(&self, table: &str) -> Option<Location> {
        let sent = self.statements_sent().filter(|_| self.plan.command.is_some());
        let naming = sent.filter(|(_, it)| it.mentions.iter().any(|name| name == table));
        let (place, _) = naming.max_by_key(|(_, it)| (it.effect.may_change_schema(), it.mentions[0] == table))?;
        self.location(place, format!("touches {table}"))
    }

    /// The source file of the command's migration, where that was found.
    pub(in crate::verdict) fn source_path(&self, place: StatementId) -> Option<String> {
        Some(self.seen.command.step_of(place)?.source.as_ref()?.display().to_string())
    }

    /// A location's label. Where the location has no path that tells the migration, the label does.
    pub(in crate::verdict) fn label_in_migration(&self, place: StatementId, label: String) -> String {
        match self.seen.command.step_of(place).filter(|step| step.source.is_none()) {
            Some(step) if !label.is_empty() => format!("{label} (in the migration {})", step.name),
            _ => label,
        }
    }

    pub(in crate::verdict) fn steps(&self) -> Vec<Step> {
        let steps = self.seen.command.steps.iter().map(|step| Step {
            name: step.name.clone(),
            status: step.status,
            duration_ms: millis(step.took),
            path: step.source.as_ref().map(|path| path.display().to_string()),
            cost: Some(self.cost_of(0, step.statements.clone())),
        });
        steps.collect()
    }
}
