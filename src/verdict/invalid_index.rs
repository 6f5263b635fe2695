//! An index whose build did not finish: writes keep it up, and no read uses it.

use super::{Evidence, finding};
use crate::model::{Finding, FindingId, Flavour, Severity};
use crate::sql::Dialect;

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let changes = &evidence.results.schema_changes;
    let found = changes.invalid_indexes.iter().map(|index| {
        let (message, label) = if index.is_in_snapshot {
            (
                format!("index {} is invalid in the snapshot, and IF NOT EXISTS takes it for finished", index.name),
                "does nothing, since the name is taken",
            )
        } else {
            (format!("the migration leaves the invalid index {} behind", index.name), "did not finish the index")
        };
        let fix = format!(
            "run DROP INDEX CONCURRENTLY IF EXISTS {} before building it",
            Dialect(Flavour::Postgres).table(&index.name)
        );
        let mut found = finding(FindingId::InvalidIndex, Severity::Error, message, fix);
        let place = evidence.statement_to_blame(
            0..=evidence.seen.files.len().saturating_sub(1),
            &[&index.name.table],
            &[],
            &["create"],
        );
        found.locations.extend(place.and_then(|place| evidence.location(place, label)));
        Finding { objects: vec![index.name.to_string()], ..found }
    });
    found.collect()
}
