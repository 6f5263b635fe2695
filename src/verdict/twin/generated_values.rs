//! An error that made-up values could explain becomes a warning that says so. One that any rows would give stays.

use super::failure::{self, Cause, is_about_values};
use crate::checks::data_changes::{DataChange, DataChangeKind, Rebuild, RowCause, ValueCause};
use crate::checks::old_version::BreakKind;
use crate::model::{Finding, FindingId, Severity};
use crate::snapshot::twin::Twin;
use crate::sql::Operation;
use crate::sql::operation::{Alteration, ColumnOption, CreateTable, Expression, Insert, Output, Query};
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

    let cause = failure::cause(evidence, twin);
    for finding in findings.iter_mut().filter(|finding| finding.severity == Severity::Error) {
        let could_be_explained = match FindingId::named(&finding.id) {
            // The server rejected nothing.
            Some(FindingId::MigrationFailed) if finding.sqlstate.is_none() => false,
            Some(FindingId::MigrationFailed | FindingId::InvalidIndex) => {
                if let Cause::Figures(shown) = &cause {
                    finding.notes.push(shown.clone());
                }
                matches!(cause, Cause::MaybeGeneratedValues)
            }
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
        DataChangeKind::Values { .. } | DataChangeKind::SkippedRows { .. } | DataChangeKind::CutValues { .. } => false,
    };
    !notable.filter(|found| finding.objects.contains(&found.table.to_string())).any(is_certain)
}

impl Evidence<'_> {
    /// Code whose operations are not known here may do anything.
    fn may_run(&self, is_it: impl Fn(&Operation) -> bool) -> bool {
        let is_opaque =
            |it: &Operation| matches!(it, Operation::Unknown | Operation::CallProcedure(_) | Operation::Execute(_));
        let mut operations = self.planned().flat_map(|(_, statement)| statement.operations());
        operations.any(|operation| is_opaque(operation) || is_it(operation))
    }

    fn copies_no_rows(&self) -> bool {
        !self.may_run(|operation| copied(operation).is_some())
    }

    fn fills_no_column(&self) -> bool {
        let generates = |change: &Alteration| match change {
            Alteration::AddColumn { column, .. } => {
                column.options.iter().any(|it| matches!(it.kind, ColumnOption::Generated { .. }))
            }
            _ => false,
        };
        !self.may_run(|it| {
            matches!(it, Operation::Update(_)) || copied(it).is_some() || it.table_changes().any(generates)
        })
    }

    /// Whether what a statement brings over may depend on the values.
    fn filters_rows(&self) -> bool {
        let chooses = |value: &Expression| value.has_word("case") || value.has_word("select");
        self.may_run(|operation| match (operation, copied(operation)) {
            (Operation::Update(update), _) => {
                !update.rows.are_all() || update.assignments.iter().any(|it| chooses(&it.value))
            }
            (_, Some(Query { outputs, tables, .. })) => {
                tables.len() > 1 || outputs.iter().any(|it| matches!(it, Output::Value { value, .. } if chooses(value)))
            }
            _ => false,
        })
    }
}

fn copied(operation: &Operation) -> Option<&Query> {
    match operation {
        Operation::Insert(Insert { query, .. }) | Operation::CreateTable(CreateTable { query, .. }) => query.as_ref(),
        _ => None,
    }
}
