//! The migration changed a table whose rows could not be compared with those from before.

use super::grouped;
use crate::model::{Finding, FindingId, Severity};
use crate::verdict::{Evidence, distinct, finding, listed};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let tables = evidence.results.data.not_compared.iter();
    let found = grouped(tables.map(|(table, why)| (why, table))).into_iter().map(|(why, tables)| {
        let message = format!("a loss of data in {} would go unseen: {why}", listed(&tables));
        let fix = "remove the cause, or say what must hold of these rows under `checks` in the gate file";
        Finding { objects: distinct(tables), ..finding(FindingId::DataNotCompared, Severity::Warning, message, fix) }
    });
    found.collect()
}
