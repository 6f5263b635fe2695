//! Divides a command's statements among its migrations, once it has ended.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::history::{ALEMBIC, AppliedMigrations, DJANGO, OF_FILE_NAMES};
use super::log::CommandLog;
use super::rejected_sql::known_part;
use super::source_files::{self, SourceFiles, SourceLines};
use super::{SharedLog, output};
use crate::migrations::Command;
use crate::model::Status;
use crate::rehearsal::observations::{CommandRun, CommandStep, Framework};
use crate::rehearsal::{Observations, Rehearsal};
use crate::sql::Dialect;

pub async fn conclude(
    command: &Command,
    log: &SharedLog,
    applied: &AppliedMigrations,
    rehearsal: &Rehearsal,
    seen: &mut Observations,
) {
    output::wait_for_the_rest(log).await;
    let log = std::mem::take(&mut *log.lock());
    let Some(run) = seen.files.first_mut() else { return };
    let is_unfinished = matches!(run.status, Status::Killed | Status::Failed);
    let has_names =
        !log.ended.is_empty() || (is_unfinished && (log.announced.is_some() || log.history_table.is_some()));
    let mut steps = Vec::new();
    if has_names {
        let files = SourceFiles::below(command.folder.as_deref(), log.history_table);
        steps = recorded_steps(&log, applied, &files);
        if is_unfinished && steps.last().is_none_or(|step| step.status == Status::Applied) {
            steps.extend(unfinished_step(&log, &steps, run.status, applied, &files));
        }
    }
    let changes_schema = log.statements.iter().any(|it| it.effect.may_change_schema()) && log.has_unrecorded_writes;
    let has_written = if log.history_table.is_some() { changes_schema } else { log.has_unrecorded_writes };
    if run.status == Status::Applied && steps.is_empty() && !has_written && log.sampled.is_none() {
        rehearsal.events.note("the command had nothing to apply: no migration is pending on this snapshot");
    }

    let is_ruby = |step: &CommandStep| step.source.as_ref().is_some_and(|it| it.extension() == Some("rb".as_ref()));
    let uses_rails_table = || log.statements.iter().any(|it| it.sql.contains("ar_internal_metadata"));
    let framework = match log.history_table {
        Some(DJANGO) => Some(Framework::Django),
        Some(ALEMBIC) => Some(Framework::Alembic),
        _ => (steps.iter().any(is_ruby) || uses_rails_table()).then_some(Framework::Rails),
    };
    let is_abridged = log.is_abridged();
    run.counts = log.counts;
    let mut statements: Vec<_> = log.statements.into_iter().map(Arc::unwrap_or_clone).collect();
    for step in &steps {
        let Some(lines) = step.source.as_deref().map(|path| SourceLines::new(&source_files::read(path))) else {
            continue;
        };
        for statement in statements.get_mut(step.statements.clone()).into_iter().flatten() {
            statement.line = lines.likeliest(statement);
        }
    }
    for (index, statement) in statements.iter_mut().enumerate() {
        if log.unaccepted.contains(&index) && !rehearsal.show_values {
            statement.excerpt =
                known_part(Dialect(rehearsal.flavour), &statement.excerpt, &rehearsal.endpoint.redactor);
        }
    }
    seen.command_statements = statements;
    seen.command = CommandRun {
        steps,
        framework,
        sampled: log.sampled,
        rejected: log.rejected,
        has_lock_timeout: log.has_lock_timeout,
        is_abridged,
    };
}

/// A history that has only a version gets the rest of the name from the file.
fn full_name(name: &str, source: Option<&Path>) -> String {
    let stem = source.and_then(|path| path.file_stem()?.to_str());
    stem.filter(|stem| name.parse::<u64>().is_ok() && stem.starts_with(name)).unwrap_or(name).to_owned()
}

fn recorded_steps(log: &CommandLog, applied: &AppliedMigrations, files: &SourceFiles) -> Vec<CommandStep> {
    let (mut first, mut began) = (0, Duration::ZERO);
    let first_record = log.ended.first().map(|ended| &ended.recorded);
    let is_downgrade = first_record.is_some_and(|recorded| {
        let heads: Vec<_> = applied.in_table(ALEMBIC).collect();
        recorded.previous.is_some()
            && files.next_after(&[], &[&recorded.name]).is_some_and(|(next, _)| heads.contains(&&next))
    });
    let steps = log.ended.iter().map(|ended| {
        let name = ended.recorded.previous.as_ref().filter(|_| is_downgrade).unwrap_or(&ended.recorded.name);
        let source = files.of(name);
        CommandStep {
            name: if log.history_table == Some(ALEMBIC) { name.clone() } else { full_name(name, source) },
            status: if ended.has_failed { Status::Failed } else { Status::Applied },
            took: ended.run_time.saturating_sub(std::mem::replace(&mut began, ended.run_time)),
            statements: std::mem::replace(&mut first, ended.statements)..ended.statements,
            source: source.map(Path::to_owned),
        }
    });
    steps.collect()
}

/// The migration that was running at the kill or the failure never got into the history. The tool's output names it,
/// unless the tool is silent or its buffer was lost; then it is the first file that is not applied.
fn unfinished_step(
    log: &CommandLog,
    steps: &[CommandStep],
    status: Status,
    applied: &AppliedMigrations,
    files: &SourceFiles,
) -> Option<CommandStep> {
    let recorded = || log.ended.iter().map(|ended| &ended.recorded.name);
    let is_new = |name: &&String| {
        let is_in_its_own_file = || {
            name.contains("::")
                || files.of(name).is_none_or(|path| steps.iter().all(|step| step.source.as_deref() != Some(path)))
        };
        recorded().all(|done| done != *name && !done.starts_with(&format!("{name}."))) && is_in_its_own_file()
    };
    let (name, source) = match log.announced.as_ref().filter(is_new) {
        Some(name) if log.history_table == Some(ALEMBIC) => (name.clone(), files.of(name)),
        Some(name) => (full_name(name, files.of(name)), files.of(name)),
        // It may have failed before it came to any migration.
        None if status == Status::Failed && !log.has_unrecorded_writes && log.rejected.is_none() => return None,
        None => {
            let before = || applied.in_table(log.history_table.unwrap_or_default());
            let heads: Vec<_> = recorded().next_back().map_or_else(|| before().collect(), |last| vec![last]);
            let (name, path) = files.next_after(&before().chain(recorded()).collect::<Vec<_>>(), &heads)?;
            (name, Some(path))
        }
    };
    let has_file_names = log.history_table.is_some_and(|table| OF_FILE_NAMES.contains(&table));
    let file_name = source.and_then(|path| path.file_name()?.to_str()).filter(|_| has_file_names);
    let name = file_name.map_or(name, str::to_owned);
    let (first, began) = log.ended.last().map_or((0, Duration::ZERO), |last| (last.statements, last.run_time));
    let (statements, source) = (first..log.statements.len(), source.map(Path::to_owned));
    Some(CommandStep { name, status, took: log.run_time().saturating_sub(began), statements, source })
}
