//! The folder has files that look like migrations and were not run.

use crate::model::{Finding, FindingId, Severity};
use crate::verdict::{Evidence, finding, listed};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let skipped = &evidence.plan.skipped;
    if skipped.is_empty() {
        return Vec::new();
    }
    let message = format!("not rehearsed: {}", listed(skipped));
    vec![finding(
        FindingId::SkippedFile,
        Severity::Warning,
        message,
        "if the deploy runs these, name them like the other migrations; if not, move them out of the folder",
    )]
}
