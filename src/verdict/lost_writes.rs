//! The server acknowledged a write during the migration, and its work is not there afterwards.

use super::{Evidence, finding};
use crate::report::{Finding, Severity};
use crate::text::counted;

pub const ID: &str = "lost-writes";

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let found = evidence.results.losses.iter().filter_map(|losses| {
        let kinds = [(losses.inserts, "insert"), (losses.updates, "update"), (losses.deletes, "delete")];
        let lost: Vec<_> = kinds.into_iter().filter(|(count, _)| *count > 0).map(|(count, kind)| counted(count, kind)).collect();
        let mut found = match &losses.unverified {
            Some(why) => {
                let message = format!("the tracked writes to {} cannot be looked for after the migration: {why}", losses.table);
                finding(ID, Severity::Error, message, "track a table and a column that keep their names, or verify this one with `checks`")
            }
            None if lost.is_empty() => return None,
            None => {
                let message = format!("the migration lost {}, of {} acknowledged writes to {}", lost.join(" and "), losses.writes, losses.table);
                let fix = format!("from before the copy until the swap, pass every change of {} on with INSERT, UPDATE and DELETE triggers", losses.table.table);
                finding(ID, Severity::Error, message, fix)
            }
        };
        found.locations.extend(losses.first.and_then(|place| evidence.location(place, "was running at the first of them")));
        Some(Finding { objects: vec![losses.table.to_string()], ..found })
    });
    found.collect()
}
