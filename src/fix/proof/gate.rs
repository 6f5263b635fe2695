//! The rewrite under the whole gate. A rewrite commits thousands of times, and a busy disk or core can stretch any one
//! of those past a short budget. Such a wait does not come back, and one that belongs to the rewrite does.

use anyhow::{Context, Result};

use super::claim::Claim;
use crate::fix::clones::{Clones, MOST_RUNS};
use crate::fix::refusal::refusal;
use crate::fix::suspects::first_error;
use crate::model::{Finding, FindingId, Location, Report, Severity, Verdict};
use crate::report::console::note;
use crate::support::duration::{configured, measured, millis};
use crate::support::text::{abridged, counted};

/// The findings that say of a query of the running version that it fails, for good or for a while.
const FAILURES: &[FindingId] =
    &[FindingId::Breaking, FindingId::Downtime, FindingId::TransientBreak, FindingId::WorkloadErrors];
/// Those that say that it would go wrong in some other way. The gate passes with each of them.
const RISKS: &[FindingId] = &[
    FindingId::Deadlock,
    FindingId::DirectInsertFails,
    FindingId::IgnoredUpdate,
    FindingId::LoginChanged,
    FindingId::LostWrites,
    FindingId::OldRowsBreakRule,
    FindingId::RacingCopy,
    FindingId::RemovedValue,
    FindingId::ViewEmptied,
];

/// `before` is the gate's report on the original.
pub async fn prove(clones: &mut Clones<'_>, claim: &Claim, before: &Report) -> Result<Vec<String>> {
    let (mut stalls, mut run, mut has_passed) = (Vec::new(), 0, false);
    loop {
        run += 1;
        let after = clones.run_gate_on(&claim.migrations).await?;
        if let Some(Finding { id, message, .. }) = new_break(before, &after).filter(|_| after.verdict == Verdict::Pass)
        {
            return Err(refusal!("the rewrite breaks what the original does not: warning[{id}]: {message}"));
        }
        let why = match after.verdict {
            Verdict::Pass => match stalls.iter().find(|place| !has_passed && is_near_the_budget(&after, place)) {
                None => return Ok(told(clones, before, &after, &stalls, run)),
                Some(place) => format!("the wait at {} is near the budget, and at times over it", at(place)),
            },
            _ => first_error(&after).context("the gate failed with no error")?,
        };
        has_passed |= after.verdict == Verdict::Pass;
        match stalled_at(&after).filter(|_| run < MOST_RUNS) {
            Some(places) => stalls.extend(places),
            None => {
                let runs = if run > 1 { format!(" in {run} runs") } else { String::new() };
                return Err(refusal!("the rewrite does not pass the gate{runs}: {why}"));
            }
        }
        note(&format!("{why}; another run tells whether that was the rewrite or a stall of this machine"));
    }
}

fn new_break<'a>(before: &Report, after: &'a Report) -> Option<&'a Finding> {
    let is_failure = |finding: &Finding| finding.is_any(FAILURES);
    let is_new = |new: &&Finding| {
        let alike = || before.findings.iter().filter(|old| old.id == new.id || (is_failure(old) && is_failure(new)));
        alike().next().is_none() || new.objects.iter().any(|object| alike().all(|old| !old.objects.contains(object)))
    };
    after.findings.iter().filter(|it| is_failure(it) || it.is_any(RISKS)).find(is_new)
}

fn at(place: &Location) -> String {
    format!("{}:{}", place.file, place.line)
}

/// None unless all that fails the gate is a wait.
fn stalled_at(report: &Report) -> Option<Vec<Location>> {
    let errors = report.findings.iter().filter(|finding| finding.severity == Severity::Error);
    errors.map(|it| it.locations.first().filter(|_| it.is(FindingId::BlockedOverBudget)).cloned()).collect()
}

/// One pass by a narrow margin does not show that the earlier wait was an accident. Two do.
fn is_near_the_budget(report: &Report, place: &Location) -> bool {
    let mut own = report.blocks.iter().filter(|block| (&block.file, block.line) == (&place.file, place.line));
    own.any(|block| block.duration_ms * 3 >= report.budget_ms * 2)
}

fn told(clones: &Clones, before: &Report, after: &Report, stalls: &[Location], runs: usize) -> Vec<String> {
    let length = clones.gate.long_transaction.map(|length| configured(millis(length)));
    let beside = length.map(|length| format!(", beside a transaction of {length}")).unwrap_or_default();
    let mut warnings: Vec<_> = after.findings.iter().map(|finding| finding.id.clone()).collect();
    warnings.sort();
    warnings.dedup();
    let warnings = if warnings.is_empty() { String::new() } else { format!("; it warns of {}", abridged(&warnings)) };
    let [before, now] = [before, after].map(|report| measured(report.longest_block_ms));
    let budget = configured(after.budget_ms);
    let mut proof = vec![format!(
        "passes the gate{beside}: the longest wait goes from {before} to {now} (budget {budget}){warnings}"
    )];
    proof.extend((!stalls.is_empty()).then(|| {
        format!(
            "took {} for that: a wait at {} was over the budget and did not come back, as when the machine stalls",
            counted(runs, "run"),
            abridged(&stalls.iter().map(at).collect::<Vec<_>>())
        )
    }));
    proof
}
