//! The rehearsal cannot be trusted. That is never a pass.

use super::{Evidence, finding};
use crate::duration::{measured, millis};
use crate::rehearsal::Status;
use crate::report::{Finding, Severity};

pub const ID: &str = "no-verdict";

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let seen = evidence.seen;
    // A failure that was seen stands, whatever went wrong afterwards.
    if evidence.over_budget().is_some() || seen.files.iter().any(|run| run.status == Status::Failed) {
        return Vec::new();
    }
    let (message, fix) = match &evidence.lost {
        Some(cause) => (cause.clone(), "this says nothing of the migrations; mend the cause and run again"),
        None if seen.blind >= evidence.rules.budget => (
            format!(
                "the monitor fell behind, and a wait of up to {} may have passed unseen",
                measured(millis(seen.blind))
            ),
            "run again on a machine that is less busy",
        ),
        None => return Vec::new(),
    };
    vec![finding(ID, Severity::Error, message, fix)]
}
