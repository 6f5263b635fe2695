//! What is within the budget today and grows with the table, or with production's longest transaction.

use std::time::Duration;

use super::{Evidence, distinct, finding, listed};
use crate::duration::{configured, measured, millis};
use crate::engine::{self, Dialect, Harm, Statement, TableName};
use crate::names::Words;
use crate::rehearsal::Place;
use crate::report::words::rows;
use crate::report::{Finding, Severity};

/// A smaller table is rewritten in the blink of an eye, however it grows in a year.
const LARGE_TABLE: u64 = 10_000;
/// A wait is long from this on, or from half of its budget.
const LONG_WAIT: Duration = Duration::from_secs(2);

/// These are left out where a wait is over its budget, so that the error is what gets read.
pub fn find(evidence: &Evidence) -> Vec<Finding> {
    if evidence.over_budget().next().is_some() || !evidence.results.is_complete {
        return Vec::new();
    }
    let rewrite = table_rewrite(evidence);
    let told = rewrite.as_ref().map_or(&[][..], |finding| &finding.objects);
    let long = long_lock(evidence, told);
    no_lock_timeout(evidence).into_iter().chain(rewrite).chain(long).collect()
}

fn size(evidence: &Evidence, table: &TableName) -> String {
    let storage = evidence.results.before.storage.get(table);
    storage.map(|it| format!(" ({}, {})", rows(it.rows), indicatif::DecimalBytes(it.bytes))).unwrap_or_default()
}

/// Only where queries waited: a rewrite that lets them through is what we advise.
fn table_rewrite(evidence: &Evidence) -> Option<Finding> {
    let is_large =
        |table: &&TableName| evidence.results.before.storage.get(table).is_some_and(|it| it.rows >= LARGE_TABLE);
    let wait_on = |table: &TableName| {
        evidence.seen.blocks.iter().find(|block| block.table == *table && !block.blame.on_rows && !block.blame.queued)
    };
    let rewrites = |place: Place| {
        evidence.statement(place).is_some_and(|it| {
            ["ALTER", "VACUUM", "CLUSTER", "REFRESH", "OPTIMIZE", "DO"].iter().any(|word| it.starts_with(word))
        })
    };
    let tables = evidence.results.changes.rewritten.iter().filter(is_large).filter_map(wait_on);
    let mut blocks: Vec<_> =
        tables.filter(|block| rewrites(block.during) && block.waited >= Duration::from_millis(20)).collect();
    blocks.sort_by_key(|block| std::cmp::Reverse(block.waited));
    let longest = blocks.first()?;
    let tables = listed(blocks.iter().map(|block| format!("{}{}", block.table, size(evidence, &block.table))));
    let message = format!(
        "the migration rewrites {tables}; queries waited {}, which grows with the table",
        measured(millis(longest.waited))
    );
    let mut found = evidence.advised(
        finding("table-rewrite", Severity::Warning, message, ""),
        longest.during,
        longest,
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
    let mut found = evidence.advised(
        finding("long-lock", Severity::Warning, message, ""),
        block.blame.place,
        block,
        super::blocked_over_budget::harm(block),
    );
    found
        .locations
        .extend(evidence.location(block.blame.place, format!("takes {} on {}", block.blame.lock, block.blame.object)));
    found.objects = distinct(blocks.iter().map(|block| &block.table));
    Some(found)
}

/// A lock of a millisecond is seldom in a sample, so the text is asked too. With `--long-transaction` the queue is measured.
fn no_lock_timeout(evidence: &Evidence) -> Option<Finding> {
    let Evidence { plan, results, seen, .. } = evidence;
    let sets_one = |statement: &Statement| {
        Words::of([statement]).have_any(&["lock_timeout", "lock_wait_timeout", "statement_timeout"])
    };
    let mut is_set = plan.session.iter().any(sets_one);
    if results.has_lock_timeout || evidence.rules.long_transaction.is_some() || is_set {
        return None;
    }
    let mut bare: Vec<(Place, &TableName)> = Vec::new();
    for (file, migration) in plan.migrations.iter().enumerate() {
        is_set = (is_set && plan.shares_session()) || migration.bookkeeping.first.iter().any(sets_one);
        for (index, statement) in migration.statements.iter().enumerate() {
            let place = Place { file, statement: index };
            is_set |= sets_one(statement);
            let named = || {
                results
                    .before
                    .storage
                    .keys()
                    .find(|table| statement.mentions.first() == Some(&table.table))
                    .filter(|_| engine::asks_for_strong_lock(statement))
            };
            let table =
                named().or(seen.strong_locks.get(&place)).filter(|table| results.before.storage.contains_key(table));
            bare.extend(table.filter(|_| !is_set && !statement.never_queues).map(|table| (place, table)));
        }
    }
    let (place, _) = *bare.first()?;
    let objects = distinct(bare.iter().map(|(_, table)| table));
    let dialect = Dialect(evidence.clone?.server.flavour);
    let message = format!(
        "a strong lock is taken with no {} on {}",
        dialect.either("lock_timeout", "lock_wait_timeout"),
        listed(&objects)
    );
    let fix = format!(
        "begin the file with {}, and retry when it times out; --long-transaction 30s measures the queue",
        dialect.either("SET lock_timeout = '2s'", "SET lock_wait_timeout = 2")
    );
    let mut found = finding("no-lock-timeout", Severity::Warning, message, fix);
    found
        .locations
        .extend(evidence.location(place, "behind one long transaction this waits, and every query queues behind it"));
    Some(Finding { objects, ..found })
}
