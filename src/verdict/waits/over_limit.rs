//! The budgets for a whole run: the time in which something waited, and the time that it took.

use crate::model::{Finding, FindingId, Severity};
use crate::rehearsal::StatementId;
use crate::support::duration::{measured, millis};
use crate::verdict::{Evidence, against, finding};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let Evidence { seen, rules, .. } = evidence;
    let killed = evidence.was_killed();
    let mut findings = Vec::new();
    // One wait over its own budget says more.
    if let Some(budget) =
        evidence.over_total().filter(|_| evidence.over_budget().all(|block| rules.is_exempt(&block.table)))
    {
        let message = format!("queries waited for {}", against(seen.total_blocked, " in all", budget, killed));
        let mut found = finding(
            FindingId::BlockedInTotal,
            Severity::Error,
            message,
            "shorten the longest locks, or spread the migrations over several deploys",
        );
        let longest = seen.blocks.first();
        found.locations.extend(longest.and_then(|block| {
            evidence
                .location(block.blame.place, format!("caused the longest wait, of {}", measured(millis(block.waited))))
        }));
        findings.push(found);
    }
    if let Some(budget) = rules.limits.runtime.filter(|budget| seen.runtime >= *budget) {
        let message = format!("the migrations ran for {}", against(seen.runtime, "", budget, killed));
        let mut found = finding(
            FindingId::RuntimeOverBudget,
            Severity::Error,
            message,
            "move the slow work to a job of its own, outside the deploy, or raise `budget.runtime`",
        );
        let slowest = seen
            .timeline
            .statements
            .in_order()
            .into_iter()
            .max_by_key(|span| span.length)
            .map_or(StatementId::default(), |span| span.what);
        found.locations.extend(evidence.location(slowest, "ran the longest"));
        findings.push(found);
    }
    findings
}
