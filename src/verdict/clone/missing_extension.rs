//! The snapshot has extensions that the clone's server lacks, and that none of the application's tables is made of.

use crate::model::{Finding, FindingId, Severity};
use crate::verdict::{Evidence, finding, listed};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let Some(gaps) = evidence.clone.map(|clone| &clone.gaps).filter(|gaps| !gaps.extensions.is_empty()) else {
        return Vec::new();
    };
    let names: Vec<_> = gaps.extensions.iter().cloned().collect();
    let message = format!("the server lacks these extensions, so the clone is without them: {}", names.join(", "));
    let fix = "a trigger or a routine that calls one is not checked; if there is none, nothing needs doing";
    let mut finding = finding(FindingId::MissingExtension, Severity::Warning, message, fix);
    if !gaps.unloaded_tables.is_empty() {
        finding.notes.push(format!("the rows of {} are left out", listed(&gaps.unloaded_tables)));
    }
    finding.objects = names;
    vec![finding]
}
