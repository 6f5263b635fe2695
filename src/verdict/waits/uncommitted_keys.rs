//! New values of a unique key stayed uncommitted for longer than the budget. Whether the application inserts the same
//! values meanwhile is not known, so this is a warning.

use crate::model::{Finding, FindingId, Severity};
use crate::support::duration::{configured, measured, millis};
use crate::verdict::{Evidence, finding};

const FIX: &str = "insert these rows last, or commit them before the slow work; insert many rows in batches";

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let Evidence { seen, rules, .. } = evidence;
    if !super::ran_within_budget(evidence) {
        return Vec::new();
    }
    let held = seen.uncommitted_keys.iter();
    held.filter(|(table, key)| key.held >= rules.budget_for(table) && !rules.is_exempt(table))
        .map(|(table, key)| {
            let message = format!(
                "new values of the unique key {} in {table} were uncommitted for up to {} (budget {}); an insert or \
                 upsert of one of them waits for the commit",
                key.index,
                measured(millis(key.held)),
                configured(millis(rules.budget_for(table)))
            );
            let mut found = finding(FindingId::UncommittedKeys, Severity::Warning, message, FIX);
            found.locations.extend(evidence.location(key.inserted_by, "inserts them"));
            Finding { objects: vec![table.to_string()], ..found }
        })
        .collect()
}
