//! The migration locked something that the probes could not get to.

use crate::model::{Finding, FindingId, Severity};
use crate::verdict::{Evidence, finding, listed};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let seen = evidence.seen;
    let mut findings = Vec::new();
    if !seen.unreached.is_empty() {
        let tables = listed(seen.unreached.iter().map(|(table, reason)| format!("{table} ({reason})")));
        let fix =
            "the waits given for it are the times for which the lock was held; check that nothing else depends on it";
        findings.push(finding(
            FindingId::UnprobedTable,
            Severity::Warning,
            format!("the migration locked what no probe could query: {tables}"),
            fix,
        ));
    }
    // Where a wait is over the budget, the rows were found after all.
    let unsearched: Vec<_> = seen
        .unsearched
        .iter()
        .filter(|(table, _)| evidence.over_budget().all(|block| block.table != **table))
        .collect();
    if !unsearched.is_empty() {
        let tables = listed(unsearched.iter().map(|(table, refusal)| {
            format!("{table} ({})", refusal.as_deref().unwrap_or("the search took longer than the budget"))
        }));
        let message = format!(
            "the migration may have held rows for longer than the budget, and they were not found in time: {tables}"
        );
        let fix = "change rows in plain UPDATE and DELETE statements, whose rows are found at once, or commit sooner";
        let objects = unsearched.iter().map(|(table, _)| table.to_string()).collect();
        findings.push(Finding { objects, ..finding(FindingId::UnprobedTable, Severity::Warning, message, fix) });
    }
    findings
}
