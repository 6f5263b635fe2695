//! One of the gate file's `checks` does not hold.

use crate::model::{Finding, FindingId, Severity};
use crate::verdict::{Evidence, finding};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let failed = &evidence.results.assertions;
    let found = failed.iter().map(|(name, how)| {
        let fix = "fix the migration, or the check; --keep leaves the clone to look into";
        Finding {
            objects: vec![name.clone()],
            ..finding(FindingId::CheckFailed, Severity::Error, format!("check `{name}` does not hold: {how}"), fix)
        }
    });
    found.collect()
}
