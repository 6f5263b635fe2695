//! An error that made-up values could explain becomes a warning that says so. One that any rows would give stays.

use crate::checks::data_changes::{DataChange, DataChangeKind, Rebuild, RowCause, ValueCause};
use crate::checks::old_version::BreakKind;
use crate::engine::ErrorKind;
use crate::model::{Finding, FindingId, Severity, Status};
use crate::rehearsal::{FailureReason, StatementId};
use crate::snapshot::twin::Twin;
use crate::sql::operation::{
    Alteration, ColumnChange, ColumnDefinition, ColumnOption, CreateTable, Insert, OnConflict,
};
use crate::sql::{Identifiers, Operation, Statement};
use crate::verdict::Evidence;

const NOTE: &str = "this ran on a twin, whose generated values could explain it";

/// Whether it was an error until `soften` saw it.
pub fn is_softened(finding: &Finding) -> bool {
    finding.severity == Severity::Warning && finding.notes.iter().any(|note| note.starts_with(NOTE))
}

pub fn soften(evidence: &Evidence, findings: &mut Vec<Finding>) {
    let Some(twin) = evidence.twin() else { return };
    // `unfilled-table` says the same, and why.
    let unfilled: Vec<_> =
        findings.iter().filter(|it| it.is(FindingId::UnfilledTable)).flat_map(|it| it.objects.clone()).collect();
    findings.retain(|it| !it.is(FindingId::EmptyTable) || !it.objects.iter().all(|table| unfilled.contains(table)));

    let rollback = evidence.of_rollback();
    let stopped_for_values = failed_for_values(rollback.as_ref().unwrap_or(evidence), twin, rollback.is_some());
    for finding in findings.iter_mut().filter(|finding| finding.severity == Severity::Error) {
        let could_be_explained = match FindingId::named(&finding.id) {
            Some(FindingId::MigrationFailed | FindingId::InvalidIndex) => stopped_for_values,
            Some(FindingId::Breaking | FindingId::Downtime | FindingId::NextVersionFails) => {
                breaks_for_values(evidence, finding)
            }
            Some(FindingId::DataLoss) => loses_for_values(evidence, twin, finding),
            Some(FindingId::CheckFailed | FindingId::OrphanedRows) => true,
            _ => false,
        };
        if !could_be_explained {
            continue;
        }
        finding.notes.push(format!("{NOTE}; a run on a real snapshot decides"));
        if finding.is(FindingId::MigrationFailed) {
            finding
                .notes
                .push("this statement's locks were not timed to their end, and nothing after it was rehearsed".into());
            finding.fix = "make sure that production's rows allow it; a `fill` line in the twin file gives a column \
                values that do, and --keep-rows a lookup table its real ones"
                .into();
        }
        if !evidence.policy.distrusts_twin {
            finding.severity = Severity::Warning;
            finding.message += " (on a twin: its generated values could explain this)";
        }
    }
}

/// A value that does not fit, a constraint that is broken, a subquery with two rows, or a `RAISE` or a `SIGNAL`.
fn is_about_values(sqlstate: &str) -> bool {
    ["21", "22", "23", "44", "45", "P0", "01000"].iter().any(|class| sqlstate.starts_with(class))
}

fn failed_for_values(evidence: &Evidence, twin: &Twin, is_rollback: bool) -> bool {
    let seen = evidence.seen;
    let Some((file, run)) = seen.files.iter().enumerate().find(|(_, run)| run.status == Status::Failed) else {
        return false;
    };
    let (place, is_for_null) = match (&run.stop, &seen.command.rejected) {
        (Some(FailureReason::Rejected { statement, rejection, .. }), _) => {
            // MySQL's JSON errors have no class of their own.
            let is_json = rejection.unredacted.contains("JSON");
            if rejection.cause != ErrorKind::Data && !is_about_values(&rejection.sqlstate) && !is_json {
                return false;
            }
            let place = StatementId { file, statement: *statement };
            let is_for_null = rejection.sqlstate == "23502"
                || rejection.message.starts_with("error 1138:")
                || evidence.statement(place).is_some_and(|it| truncates_nulls(it, &rejection.message, twin));
            (place, is_for_null)
        }
        (_, Some((place, sqlstate))) if is_about_values(sqlstate) => (*place, sqlstate == "23502"),
        _ => return false,
    };
    let earlier_files = evidence.plan.migrations[..file].iter().flat_map(|migration| &migration.statements);
    let own = (0..=place.statement).filter_map(|statement| evidence.statement(StatementId { statement, ..place }));
    let sent: Vec<&Statement> = earlier_files.chain(own).collect();
    let (named, runs_code) =
        (Identifiers::of(sent.iter().copied()), sent.iter().any(|statement| statement.runs_code()));
    let names = twin.generated_tables().flat_map(|it| it.partitions.iter().map(|it| &it.name).chain([&it.name]));
    let reads_generated_rows = runs_code || is_rollback || names.into_iter().any(|name| named.contains(&name.table));
    // The twin has each column's real share of NULLs, and a new column has only NULLs on any rows.
    let computes = |it: &&Statement| {
        let is_bookkeeping = it.mentions.iter().all(|name| twin.kept.keys().any(|table| table.table == *name));
        let writes = matches!(it.operation(), Operation::Select | Operation::Unknown) || it.operation().writes_rows();
        (writes && !is_bookkeeping) || it.operation().table_changes().any(computes_values)
    };
    reads_generated_rows && (!is_for_null || runs_code || is_rollback || sent.iter().any(computes))
}

fn is_generated(column: &ColumnDefinition) -> bool {
    column.options.iter().any(|option| matches!(option.kind, ColumnOption::Generated { .. }))
}

fn computes_values(change: &Alteration) -> bool {
    match change {
        Alteration::AlterColumn { change: ColumnChange::SetType { using, .. }, .. } => using.is_some(),
        Alteration::AddColumn { column, .. } | Alteration::RedefineColumn { definition: column, .. } => {
            is_generated(column)
        }
        _ => false,
    }
}

/// MariaDB says of a NULL in a column that becomes `NOT NULL` that its data is truncated.
fn truncates_nulls(statement: &Statement, message: &str, twin: &Twin) -> bool {
    let operation = statement.operation();
    let is_required = |change: &Alteration| matches!(change, Alteration::RedefineColumn { definition, .. } if definition.has(&ColumnOption::NotNull));
    let tables = twin.generated_tables().filter(|it| operation.table().is_some_and(|table| table.is(&it.name.table)));
    message.starts_with("error 1265:")
        && operation.table_changes().any(is_required)
        && tables
            .flat_map(|it| &it.columns)
            .any(|column| column.nulls > 0.0 && message.contains(&format!("'{}'", column.name)))
}

fn breaks_for_values(evidence: &Evidence, finding: &Finding) -> bool {
    let windows = evidence.results.old_version.broken.iter();
    let breaks = windows.flat_map(|window| &window.what.breaks);
    let mut own = breaks.filter(|it| it.objects.iter().all(|object| finding.objects.contains(object))).peekable();
    // MySQL gives a failed check the general SQLSTATE, and a missing value that of any other constraint.
    let is_for_value = |sqlstate: Option<&str>, error: &str| {
        let is_required = sqlstate == Some("23502") || error.contains("error 1048:");
        let has_own_number = ["3819", "1366", "1526", "1265"].iter().any(|it| error.contains(&format!("error {it}:")));
        (sqlstate.is_some_and(is_about_values) || has_own_number) && !is_required
    };
    match own.peek() {
        Some(_) => own.all(|it| {
            it.kind == BreakKind::NulledByTrigger
                || (matches!(it.kind, BreakKind::Rejected | BreakKind::RoutineFails)
                    && is_for_value(it.sqlstate.as_deref(), &it.error))
        }),
        // One of the application's own queries.
        None => is_for_value(finding.sqlstate.as_deref(), &finding.message),
    }
}

fn loses_for_values(evidence: &Evidence, twin: &Twin, finding: &Finding) -> bool {
    let notable = evidence.results.data.notable.iter();
    let is_certain = |DataChange { table, rows_before, kind, .. }: &DataChange| match kind {
        DataChangeKind::DuplicatesInCopy { .. } => false,
        _ if twin.kept.contains_key(table) => true,
        DataChangeKind::Rows { deleted, cause: RowCause::LeftOutOfCopy(_) } => {
            deleted == rows_before && evidence.copies_no_rows()
        }
        DataChangeKind::Rows { cause, .. } => matches!(cause, RowCause::Recreated | RowCause::EmptiedByCascade(_)),
        DataChangeKind::Values { cause: ValueCause::LeftOutOfCopy, .. } => true,
        DataChangeKind::Values { cause: ValueCause::Rebuilt(Rebuild::NewColumn), .. } if evidence.fills_no_column() => {
            true
        }
        DataChangeKind::Values {
            cause: ValueCause::Rebuilt(Rebuild::NewColumn | Rebuild::Copy), types: None, ..
        } => !evidence.filters_rows(),
        DataChangeKind::Values { .. } => false,
    };
    !notable.filter(|found| finding.objects.contains(&found.table.to_string())).any(is_certain)
}

impl Evidence<'_> {
    fn sent(&self) -> impl Iterator<Item = &Statement> {
        self.plan.migrations.iter().flat_map(|it| &it.statements).chain(&self.seen.command_statements)
    }

    /// A call, or SQL that cannot be read, may be anything.
    fn may_run(&self, is_it: impl Fn(&Operation) -> bool) -> bool {
        let is_hidden =
            |it: &Operation| matches!(it, Operation::Unknown | Operation::CallProcedure(_) | Operation::Execute(_));
        let is_stored = |it: &Operation| matches!(it, Operation::Create(stored) if stored.body.iter().any(&is_it));
        self.sent().flat_map(Statement::operations).any(|it| is_it(it) || is_hidden(it) || is_stored(it))
    }

    fn copies_no_rows(&self) -> bool {
        !self.may_run(|it| {
            matches!(
                it,
                Operation::Insert(Insert { query: Some(_), .. })
                    | Operation::CreateTable(CreateTable { query: Some(_), .. })
            )
        })
    }

    fn fills_no_column(&self) -> bool {
        !self.may_run(|it| {
            matches!(it, Operation::Update(_) | Operation::Insert(Insert { on_conflict: OnConflict::Update(_), .. }))
                || it.table_changes().any(computes_values)
        })
    }

    /// Whether what a statement brings over may depend on the values.
    fn filters_rows(&self) -> bool {
        let words = Identifiers::of(self.sent());
        ["where", "case", "join"].iter().any(|word| words.contains(word))
    }
}
