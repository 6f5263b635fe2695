//! The migration locked something that the probes could not get to.

use super::{Evidence, finding, listed};
use crate::report::{Finding, Severity};

const ID: &str = "unprobed-table";

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let seen = evidence.seen;
    let mut findings = Vec::new();
    if !seen.unreached.is_empty() {
        let tables = listed(seen.unreached.iter().map(|(table, reason)| format!("{table} ({reason})")));
        let fix =
            "the waits given for it are the times for which the lock was held; check that nothing else depends on it";
        findings.push(finding(
            ID,
            Severity::Warning,
            format!("the migration locked what no probe could query: {tables}"),
            fix,
        ));
    }
    if !seen.unsearched.is_empty() {
        let tables = listed(seen.unsearched.iter().map(|(table, refusal)| {
            format!("{table} ({})", refusal.as_deref().unwrap_or("the search took longer than the budget"))
        }));
        let message =
            format!("the migration may have held rows for longer than the budget, and they were not found: {tables}");
        findings.push(finding(
            ID,
            Severity::Warning,
            message,
            "change rows in plain UPDATE and DELETE statements, whose rows are found at once, or commit sooner",
        ));
    }
    findings
}
