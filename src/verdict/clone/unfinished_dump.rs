//! The dump has all its tables and rows, and does not say that it is whole.

use crate::model::{Finding, FindingId, Severity};
use crate::verdict::{Evidence, finding};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    if !evidence.clone.is_some_and(|clone| clone.gaps.lacks_closing_line) {
        return Vec::new();
    }
    let message = "the dump lacks pg_dump's closing line, so its last triggers, foreign keys and grants may be missing";
    vec![finding(
        FindingId::UnfinishedDump,
        Severity::Warning,
        message.into(),
        "unless it was edited, take or download it again",
    )]
}
