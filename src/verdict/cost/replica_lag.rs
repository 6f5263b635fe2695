//! A replica fell behind by more than its budget, or would by an estimate.

use std::time::Duration;

use crate::model::{Finding, FindingId, Severity};
use crate::support::duration::{configured, measured, millis};
use crate::verdict::{Evidence, finding};

/// With no budget of its own, lag is held to the budget for a wait, within these.
const WORTH_A_WARNING: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));

pub fn over_budget(evidence: &Evidence) -> Vec<Finding> {
    let worst = evidence.costliest(|_, usage| usage.replica_lag).zip(evidence.rules.limits.replica_lag);
    let Some(((place, usage), budget)) = worst.filter(|((_, it), budget)| it.replica_lag >= *budget) else {
        return Vec::new();
    };
    let message = format!(
        "the replica fell {}{} behind (budget {})",
        if evidence.seen.costs.is_lag_cut_short { "at least " } else { "" },
        measured(millis(usage.replica_lag)),
        configured(millis(budget))
    );
    let found = finding(FindingId::ReplicaLagOverBudget, Severity::Error, message, fix(evidence));
    vec![evidence.blamed_on(place, "took the replica longest to replay".into(), found)]
}

pub fn estimated(evidence: &Evidence) -> Vec<Finding> {
    let longest = evidence.costliest(|place, usage| evidence.lag_estimate(place, usage));
    let Some((place, usage)) = longest.filter(|_| evidence.estimates_lag()) else { return Vec::new() };
    let (rules, lag) = (evidence.rules, evidence.lag_estimate(place, &usage));
    if lag < rules.limits.replica_lag.unwrap_or(rules.budget.clamp(WORTH_A_WARNING.0, WORTH_A_WARNING.1)) {
        return Vec::new();
    }
    let message = format!("a replica would fall about {} behind (an estimate)", measured(millis(lag)));
    let mut found = finding(FindingId::ReplicaLag, Severity::Warning, message, fix(evidence));
    found.notes.push("a replica replays an ALTER or a transaction in one piece, once the primary has ended it".into());
    found.notes.extend(rules.limits.replica_lag.is_none().then(|| "`budget.replica_lag` measures a real one".into()));
    vec![evidence.blamed_on(place, "ran for that long".into(), found)]
}

fn fix(evidence: &Evidence) -> &'static str {
    match evidence.is_postgres() {
        true => "do the work in batches with pauses, or take reads off the replicas for that time",
        false => {
            "change rows in batches that each commit, and a large table through gh-ost or pt-online-schema-change; \
             or take reads off the replicas for that time"
        }
    }
}
