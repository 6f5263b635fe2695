//! What is within the budget today and grows with the table.

use std::time::Duration;

use crate::model::{Finding, FindingId, LARGE_TABLE, Severity, TableName};
use crate::rehearsal::StatementId;
use crate::sql::Operation;
use crate::support::duration::{configured, measured, millis};
use crate::support::text::rows;
use crate::verdict::advice::Harm;
use crate::verdict::{Evidence, distinct, finding, listed};

/// A wait is long from this on, or from half of its budget.
const LONG_WAIT: Duration = Duration::from_secs(2);

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    if !super::ran_within_budget(evidence) {
        return Vec::new();
    }
    let mut found = Vec::from_iter(table_rewrite(evidence));
    let told = |found: &[Finding]| found.iter().flat_map(|finding| finding.objects.clone()).collect::<Vec<_>>();
    found.extend(long_lock(evidence, &told(&found)));
    found.extend(super::scan_under_lock::find(evidence, &told(&found)));
    found
}

pub(super) fn size(evidence: &Evidence, table: &TableName) -> String {
    let storage = evidence.results.before.storage.get(table);
    storage.map(|it| format!(" ({}, {})", rows(it.rows), indicatif::DecimalBytes(it.bytes))).unwrap_or_default()
}

/// Only where queries waited: a rewrite that lets them through is what we advise.
fn table_rewrite(evidence: &Evidence) -> Option<Finding> {
    let is_large =
        |table: &&TableName| evidence.results.before.storage.get(table).is_some_and(|it| it.rows >= LARGE_TABLE);
    let wait_on = |table: &TableName| {
        evidence.seen.blocks.iter().find(|block| block.table == *table && block.blame.is_held_table_lock())
    };
    let rewrites = |place: StatementId| {
        let operation = evidence.statement(place).map(|it| it.operation());
        matches!(
            operation,
            Some(Operation::AlterTable(_) | Operation::Alter(_) | Operation::Maintain(_) | Operation::Block)
        )
    };
    let tables = evidence.results.schema_changes.rewritten.iter().filter(is_large).filter_map(wait_on);
    let mut blocks: Vec<_> =
        tables.filter(|block| rewrites(block.during) && block.waited >= Duration::from_millis(20)).collect();
    blocks.sort_by_key(|block| std::cmp::Reverse(block.waited));
    let longest = blocks.first()?;
    let tables = listed(blocks.iter().map(|block| format!("{}{}", block.table, size(evidence, &block.table))));
    let message = format!(
        "the migration rewrites {tables}; queries waited {}, which grows with the table",
        measured(millis(longest.waited))
    );
    let mut found = evidence.advised_in_own_words(
        finding(FindingId::TableRewrite, Severity::Warning, message, ""),
        longest.during,
        Harm::SlowStatement,
    );
    found.locations.extend(evidence.location(longest.during, "rewrites the table"));
    Some(Finding { objects: blocks.iter().map(|block| block.table.to_string()).collect(), ..found })
}

fn long_lock(evidence: &Evidence, told: &[String]) -> Option<Finding> {
    let budget = |table| evidence.rules.budget_for(table);
    let blocks = evidence.seen.blocks.iter().filter(|block| !told.contains(&block.table.to_string()));
    let blocks: Vec<_> = blocks.filter(|block| block.waited >= LONG_WAIT.min(budget(&block.table) / 2)).collect();
    let block = blocks.first()?;
    let (waited, budget) = (measured(millis(block.waited)), configured(millis(budget(&block.table))));
    let message = format!(
        "{}{} waited {waited}, within the budget of {budget} today",
        block.access.on(&block.table),
        size(evidence, &block.table)
    );
    let mut found = evidence.advised_in_own_words(
        finding(FindingId::LongLock, Severity::Warning, message, ""),
        block.blame.place,
        super::blocked_over_budget::harm(block),
    );
    found.locations.extend(evidence.location(block.blame.place, super::blocked_over_budget::label(block, "")));
    found.objects = distinct(blocks.iter().map(|block| &block.table));
    Some(found)
}
