//! Whether a statement that failed on a twin would fail in production, and whether one that passed there would not.

use super::demands::{Conflict, ConflictKind};
use super::figures::is_constant;
use super::production_rows::{ProductionRows, is_computed};
use crate::engine::{ErrorKind, QueryFault};
use crate::model::{Finding, FindingId, Severity, Status, TableName};
use crate::rehearsal::{FailureReason, StatementId};
use crate::snapshot::twin::Twin;
use crate::sql::operation::{Alteration, ColumnChange, ConstraintKind};
use crate::sql::{Operation, Statement};
use crate::verdict::{Evidence, finding};

pub enum Cause {
    /// It does not lie in generated values.
    Statement,
    /// The twin's figures show it, as this says.
    Figures(String),
    MaybeGeneratedValues,
}

/// Of the failure of the migrations, or else of their rollback.
pub fn cause(evidence: &Evidence, twin: &Twin) -> Cause {
    let rollback = evidence.of_rollback();
    let failed = rollback.as_ref().unwrap_or(evidence);
    let Some((place, fault)) = rejected_for_values(failed) else { return Cause::Statement };
    let Some(statement) = failed.statement(place) else { return Cause::MaybeGeneratedValues };
    let mut rows = ProductionRows::of(twin);
    let migrated = rollback.iter().flat_map(|_| evidence.planned());
    for (_, earlier) in migrated.chain(failed.planned().take_while(|(at, _)| *at != place)) {
        rows.run(earlier);
    }
    let is_on_real_rows = rows.are_real(&statement.parsed.tables);
    match rows.run(statement) {
        Some((table, conflict)) => Cause::Figures(shown(&table, &conflict)),
        None if fails_on_any_rows(statement, fault, is_on_real_rows, &rows) => Cause::Statement,
        None => Cause::MaybeGeneratedValues,
    }
}

/// A scaled table may have no duplicate left, and one that could not be filled no NULL either.
pub fn hidden_by_fewer_rows(evidence: &Evidence) -> Vec<Finding> {
    let (Some(twin), Some(clone)) = (evidence.twin(), evidence.clone) else { return Vec::new() };
    let shortfalls = &clone.gaps.shortfalls;
    if twin.scale == 1.0 && shortfalls.is_empty() {
        return Vec::new();
    }
    let mut rows = ProductionRows::of(twin);
    let has_ended = |file: usize| evidence.seen.files.get(file).is_some_and(|run| run.status == Status::Applied);
    for (place, statement) in evidence.planned().take_while(|(place, _)| has_ended(place.file)) {
        let Some((table, conflict)) = rows.run(statement).filter(|_| rows.is_exact) else { continue };
        let is_scaled = twin.tables.iter().any(|it| it.name == table && twin.scaled(it.rows) < it.rows);
        let is_hidden = match conflict.kind {
            ConflictKind::Duplicates => is_scaled || shortfalls.contains_key(&table.to_string()),
            ConflictKind::Nulls => shortfalls.get(&table.to_string()).is_some_and(|it| it.starts_with("is empty")),
            ConflictKind::Values => false,
        };
        if is_hidden {
            let message = format!("this passed only because the twin has fewer rows: {}", shown(&table, &conflict));
            let fix = "production's rows do not allow this; fix them in an earlier migration";
            let mut found = finding(FindingId::MigrationFailed, Severity::Error, message, fix);
            found.locations.extend(evidence.location(place, "production would reject this"));
            found.objects.push(evidence.file_name(place.file).to_owned());
            return vec![found];
        }
    }
    Vec::new()
}

fn shown(table: &TableName, conflict: &Conflict) -> String {
    format!("by the twin's figures, {table} has {}", conflict.reason)
}

/// A value that does not fit, a constraint that is broken, a subquery with two rows, or a `RAISE` or a `SIGNAL`.
pub fn is_about_values(sqlstate: &str) -> bool {
    ["21", "22", "23", "44", "45", "P0", "01000"].iter().any(|class| sqlstate.starts_with(class))
}

/// Of a command's statement, only the SQLSTATE is known.
fn rejected_for_values(evidence: &Evidence) -> Option<(StatementId, Option<QueryFault>)> {
    let (file, run) = evidence.seen.files.iter().enumerate().find(|(_, run)| run.status == Status::Failed)?;
    match (&run.stop, &evidence.seen.command.rejected) {
        (Some(FailureReason::Rejected { statement, rejection, .. }), _) => {
            // MySQL's JSON errors have no class of their own.
            let is_json = rejection.unredacted.contains("JSON");
            (rejection.cause == ErrorKind::Data || is_about_values(&rejection.sqlstate) || is_json)
                .then_some((StatementId { file, statement: *statement }, Some(rejection.fault)))
        }
        (_, Some((place, sqlstate))) => is_about_values(sqlstate).then_some((*place, None)),
        _ => None,
    }
}

fn fails_on_any_rows(
    statement: &Statement,
    fault: Option<QueryFault>,
    is_on_real_rows: bool,
    rows: &ProductionRows,
) -> bool {
    let parsed = &statement.parsed;
    // A foreign key or a trigger may lead to a table that the statement does not name.
    let stays_in = |table| fault.is_some_and(|it| it != QueryFault::Reference) && !rows.has_triggers(table);
    match &parsed.operation {
        Operation::Insert(insert) if parsed.tables.len() == 1 && insert.query.is_none() && !is_on_real_rows => {
            stays_in(&insert.table) && fault != Some(QueryFault::Duplicate)
        }
        operation if operation.writes_rows() => is_on_real_rows && operation.table().is_some_and(stays_in),
        Operation::AlterTable(_) => is_on_real_rows || parsed.operation.table_changes().all(reads_no_value),
        Operation::CreateTable(create) => is_on_real_rows || create.query.is_none() && create.partition_of.is_none(),
        Operation::CreateIndex(_) => is_on_real_rows,
        Operation::Set(_) | Operation::Select => is_on_real_rows && parsed.inner.is_empty(),
        _ => false,
    }
}

fn reads_no_value(change: &Alteration) -> bool {
    match change {
        Alteration::AddColumn { column, .. } => {
            let is_on_itself = |kind: &ConstraintKind| match kind {
                ConstraintKind::Check(check) => {
                    let keywords = ["and", "or", "not", "is", "null", "in", "between", "like"];
                    let mut names = check.words.iter().filter(|it| !check.calls.contains(it));
                    names.all(|word| column.name.is(word) || keywords.contains(&word.as_str()))
                }
                kind => !matches!(kind, ConstraintKind::ForeignKey { .. }),
            };
            !is_computed(column)
                && column.default_value().is_none_or(is_constant)
                && column.constraints().all(|constraint| is_on_itself(&constraint.kind))
        }
        Alteration::AlterColumn { change, .. } => {
            matches!(change, ColumnChange::SetDefault(_) | ColumnChange::DropDefault | ColumnChange::DropNotNull)
        }
        change => matches!(change, Alteration::Algorithm(_) | Alteration::Lock(_)),
    }
}

impl Evidence<'_> {
    /// The files' statements, or those that a command sent.
    pub(super) fn planned(&self) -> impl Iterator<Item = (StatementId, &Statement)> {
        (0..self.plan.migrations.len()).flat_map(move |file| {
            let places = (0..).map(move |statement| StatementId { file, statement });
            places.map_while(|place| Some((place, self.statement(place)?)))
        })
    }
}
