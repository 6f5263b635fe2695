//! The migration and a query waited for each other.

use crate::engine::ErrorKind;
use crate::model::{Finding, FindingId, Severity};
use crate::verdict::{Evidence, finding, listed};

const FIX: &str = "take the strongest lock first, or commit between the two steps; \
                   or make sure that the application and the migration retry";

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let seen = evidence.seen;
    if seen
        .files
        .iter()
        .filter_map(|run| run.stop.as_ref()?.rejection())
        .any(|rejection| rejection.cause == ErrorKind::Deadlock)
    {
        return vec![finding(
            FindingId::Deadlock,
            Severity::Error,
            "the migration deadlocked with ordinary traffic, and the server ended it".into(),
            FIX,
        )];
    }
    let Some(first) = seen.deadlocks.values().min() else { return Vec::new() };
    let message = format!("the migration deadlocked with queries on {}", listed(seen.deadlocks.keys()));
    let mut finding = finding(FindingId::Deadlock, Severity::Warning, message, FIX);
    finding.locations.extend(evidence.location(*first, "waited for a query that was waiting for the migration"));
    finding.objects = seen.deadlocks.keys().map(ToString::to_string).collect();
    finding.notes.push("here the query gave way; in production the server ends either one with an error".into());
    vec![finding]
}
