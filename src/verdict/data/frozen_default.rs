//! A default that was meant to be the time of each insert, and is the time of the migration.

use crate::model::{Finding, FindingId, Severity};
use crate::verdict::{Evidence, finding};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let frozen = evidence.results.schema_changes.frozen_defaults.iter();
    frozen
        .map(|(table, column)| {
            let message = format!("the default of {table}.{column} is one fixed time, which every new row gets");
            let fix = "for the time of each insert, write DEFAULT CURRENT_TIMESTAMP or CURRENT_DATE, without quotes";
            let place = evidence.statement_to_blame(evidence.all_files(), &[&table.table], &[column], &["default"]);
            Finding {
                objects: vec![format!("{table}.{column}")],
                locations: Vec::from_iter(place.and_then(|place| evidence.location(place, "sets the default"))),
                ..finding(FindingId::FrozenDefault, Severity::Warning, message, fix)
            }
        })
        .collect()
}
