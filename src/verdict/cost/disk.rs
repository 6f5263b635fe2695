//! The migrations need more disk than their budget, or than a server is likely to have free.

use super::peak_of;
use crate::model::{Finding, FindingId, Severity};
use crate::support::text::bytes;
use crate::verdict::{Evidence, finding};

/// Any server has this much to spare.
const FLOOR: u64 = 100_000_000;

pub fn over_budget(evidence: &Evidence) -> Vec<Finding> {
    let used = evidence.seen.costs.peak_disk_bytes.zip(evidence.rules.limits.disk);
    let Some((peak, budget)) = used.filter(|(peak, budget)| peak > budget) else { return Vec::new() };
    let message = format!("the migrations needed {} of extra disk {}", bytes(peak), evidence.against_size(budget));
    let fix = "add disk before the deploy and raise `budget.disk`, or rewrite one table or index in each deploy";
    Vec::from_iter(blamed(evidence, finding(FindingId::DiskOverBudget, Severity::Error, message, fix)))
}

pub fn large_share(evidence: &Evidence) -> Vec<Finding> {
    let (costs, has_budget) = (&evidence.seen.costs, evidence.rules.limits.disk.is_some());
    let is_large = |peak: &u64| !has_budget && *peak > FLOOR.max(costs.database_bytes / 2);
    let Some(peak) = costs.peak_disk_bytes.filter(is_large) else { return Vec::new() };
    let message = format!(
        "the migrations needed {} of extra disk, where the tables and indexes took {} in all",
        bytes(peak),
        bytes(costs.database_bytes)
    );
    let fix = "check that production and each replica have that much free, and give what they have as `budget.disk`";
    Vec::from_iter(blamed(evidence, finding(FindingId::ExtraDisk, Severity::Warning, message, fix)))
}

fn blamed(evidence: &Evidence, finding: Finding) -> Option<Finding> {
    let (place, usage) = evidence.costliest(|_, usage| peak_of(usage))?;
    Some(evidence.blamed_on(place, format!("needed {} at its peak", bytes(peak_of(&usage))), finding))
}
