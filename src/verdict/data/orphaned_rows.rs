//! Rows break a foreign key whose checks the migration switched off.

use crate::checks::data_changes::Orphans;
use crate::model::{Finding, FindingId, Severity};
use crate::support::text::counted;
use crate::verdict::{Evidence, finding};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let all = evidence.results.data.orphans.iter();
    let found = all.map(|Orphans { table, key, columns, parent, rows, rows_before, place }| {
        let (rows, columns) = (counted(*rows as usize, "row"), columns.join(", "));
        let message =
            format!("the foreign key {key} is broken by {rows} of {table}: {parent} has no row for {columns}");
        let fix = "leave the checks on, which also keeps cascades working; or delete or repoint these rows yourself";
        let mut found = finding(FindingId::OrphanedRows, Severity::Error, message, fix);
        found.locations.extend(place.and_then(|place| evidence.location(place, "switches the checks off")));
        found.notes.extend(match rows_before {
            Some(0) => None,
            Some(before) => Some(format!("{before} broke it before the migration")),
            None => Some("how many broke it before the migration could not be counted".into()),
        });
        Finding { objects: vec![table.to_string()], ..found }
    });
    found.collect()
}
