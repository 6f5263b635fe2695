//! A check could not be applied to something that the migration changes. A strict run fails on that.

use std::collections::BTreeMap;

use super::{Evidence, distinct, finding, listed};
use crate::model::{Finding, FindingId, Severity};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let mut by_reason = BTreeMap::<_, Vec<_>>::new();
    for unchecked in &evidence.results.not_checked {
        by_reason.entry(&unchecked.reason).or_default().push(&unchecked.object);
    }
    let found = by_reason.into_iter().map(|(reason, objects)| {
        let objects = distinct(objects);
        let message = format!("{} could not be checked in full: {reason}", listed(&objects));
        let fix = "remove the cause, or cover it with a workload or with `checks` in the gate file";
        Finding { objects, ..finding(FindingId::NotChecked, Severity::Warning, message, fix) }
    });
    found.collect()
}
