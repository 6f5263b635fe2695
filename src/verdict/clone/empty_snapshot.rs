//! The snapshot has no rows at all, and on empty tables every migration is quick.

use crate::model::{Finding, FindingId, Severity};
use crate::verdict::{Evidence, finding};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    if !evidence.seen.has_no_rows {
        return Vec::new();
    }
    let message =
        "THE SNAPSHOT HAS NO ROWS, so this rehearsal proves little: on a schema-only dump every migration is quick"
            .into();
    vec![finding(FindingId::EmptySnapshot, Severity::Warning, message, "rehearse on a backup with production's data")]
}
