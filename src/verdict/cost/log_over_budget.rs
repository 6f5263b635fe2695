//! The migrations write more WAL or binary log than their budget.

use crate::model::{Finding, FindingId, Severity};
use crate::support::text::bytes;
use crate::verdict::{Evidence, finding};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let used = evidence.seen.costs.log_bytes.zip(evidence.rules.limits.log);
    let Some((written, budget)) = used.filter(|(written, budget)| written > budget) else { return Vec::new() };
    let Some((place, usage)) = evidence.costliest(|_, usage| usage.log_bytes) else { return Vec::new() };
    let log = if evidence.is_postgres() { "WAL" } else { "binary log" };
    let message = format!("the migrations wrote {} of {log} {}", bytes(written), evidence.against_size(budget));
    let fix = "move the bulk of the work to a job that runs at a pace which the archive and the replicas keep up with, \
        or raise `budget.log`";
    let found = finding(FindingId::LogOverBudget, Severity::Error, message, fix);
    vec![evidence.blamed_on(place, format!("wrote {}", bytes(usage.log_bytes)), found)]
}
