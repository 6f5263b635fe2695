//! One of the gate file's `checks` does not hold.

use crate::checks::assertions::FailedAssertions;
use crate::model::{Finding, Severity};
use crate::verdict::{Evidence, finding};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let Some(FailedAssertions(failed)) = evidence.results.of::<FailedAssertions>() else { return Vec::new() };
    let found = failed.iter().map(|(name, how)| {
        let fix = "fix the migration, or the check; --keep leaves the clone to look into";
        Finding {
            objects: vec![name.clone()],
            ..finding("check-failed", Severity::Error, format!("check `{name}` does not hold: {how}"), fix)
        }
    });
    found.collect()
}
