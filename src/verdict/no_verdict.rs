//! The rehearsal cannot be trusted. That is never a pass.

use super::twin::generated_values::is_softened;
use super::{Evidence, finding};
use crate::model::{Finding, FindingId, Severity, Status};
use crate::support::duration::{measured, millis};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    // A failure that was seen stands, whatever went wrong afterwards.
    let has_failed = |it: &Evidence| it.is_offline() || it.seen.files.iter().any(|run| run.status == Status::Failed);
    if has_failed(evidence) || evidence.of_rollback().is_some_and(|rollback| has_failed(&rollback)) {
        Vec::new()
    } else {
        doubt(evidence)
    }
}

/// What a failure made needless to say is said once that failure is accepted. A run that stopped early has not shown
/// that the rest is safe.
pub fn after_acceptances(evidence: &Evidence, findings: &[Finding]) -> Vec<Finding> {
    if findings.iter().any(|finding| finding.severity == Severity::Error) {
        return Vec::new();
    }
    let mut found = doubt(evidence);
    let is_unfinished = !evidence.plan.migrations.is_empty() && !evidence.results.is_complete;
    // The rollback's failure too, which leaves the migrations themselves finished.
    let is_undecided = |it: &Finding| it.is(FindingId::MigrationFailed) && is_softened(it) && it.accepted.is_none();
    let (message, fix) = if findings.iter().any(is_undecided) {
        (
            "a migration failed on the twin, whose generated values could explain it, so it was not rehearsed to its end",
            "rehearse on a real snapshot, or give the twin values that the statement takes",
        )
    } else if is_unfinished {
        (
            "the migrations stopped at a finding that is accepted, so the rest of them was not rehearsed",
            "fix that migration, or rehearse up to it with --to",
        )
    } else {
        return found;
    };
    if found.is_empty() {
        found.push(finding(FindingId::NoVerdict, Severity::Error, message.into(), fix));
    }
    found
}

fn doubt(evidence: &Evidence) -> Vec<Finding> {
    let blind = evidence.seen.blind.max(evidence.of_rollback().map(|rollback| rollback.seen.blind).unwrap_or_default());
    let (message, fix) = match &evidence.lost {
        Some(cause) => (cause.clone(), "this says nothing of the migrations; fix the cause and run again"),
        None if blind >= evidence.rules.least_budget() => (
            format!("the monitor fell behind, and a wait of up to {} may have passed unseen", measured(millis(blind))),
            "run again on a machine that is less busy",
        ),
        None => return Vec::new(),
    };
    vec![finding(FindingId::NoVerdict, Severity::Error, message, fix)]
}
