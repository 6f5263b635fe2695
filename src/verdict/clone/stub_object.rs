//! The snapshot refers to objects that it does not hold, as a dump of one schema does, and stubs stood in for them.

use crate::model::{Finding, FindingId, Severity};
use crate::verdict::{Evidence, finding, listed};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let Some(gaps) = evidence.clone.map(|clone| &clone.gaps) else { return Vec::new() };
    let mut facts = Vec::new();
    if !gaps.stubs.is_empty() {
        facts.push(format!("stubs stood in for what the snapshot refers to and lacks: {}", listed(&gaps.stubs)));
    }
    // Otherwise `missing-extension` names them.
    if gaps.extensions.is_empty() && !gaps.unloaded_tables.is_empty() {
        facts.push(format!("the clone has no place for the snapshot's rows of {}", listed(&gaps.unloaded_tables)));
    }
    if facts.is_empty() {
        return Vec::new();
    }
    let fix = "if the migrations touch these, rehearse on a dump of the whole database";
    vec![finding(FindingId::StubObject, Severity::Warning, facts.join("; "), fix)]
}
