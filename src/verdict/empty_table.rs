//! The migration touched a table that has no rows here, so its time says nothing of production's.

use super::{Evidence, finding, listed};
use crate::model::{Finding, FindingId, Severity};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let empty = &evidence.seen.empty;
    if empty.is_empty() {
        return Vec::new();
    }
    let message =
        format!("the migration touches {}, empty in the snapshot, so the rehearsal proves little there", listed(empty));
    let objects = empty.iter().map(ToString::to_string).collect();
    vec![Finding {
        objects,
        locations: Vec::from_iter(empty.iter().find_map(|name| evidence.location_in_command(&name.table))),
        ..finding(
            FindingId::EmptyTable,
            Severity::Warning,
            message,
            "if production has rows there, use a snapshot that includes them",
        )
    }]
}
