//! A strong lock that would wait for as long as production's longest transaction lasts, with every query behind it.

use crate::migrations::Wrapping;
use crate::model::{Family, Finding, FindingId, Severity, TableName};
use crate::rehearsal::StatementId;
use crate::sql::{Dialect, Operation, Statement};
use crate::verdict::advice::asks_for_strong_lock;
use crate::verdict::{Evidence, distinct, finding, listed};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    Vec::from_iter(super::ran_within_budget(evidence).then(|| warning(evidence)).flatten())
}

fn warning(evidence: &Evidence) -> Option<Finding> {
    if evidence.results.session_settings.has_lock_timeout || evidence.seen.command.has_lock_timeout {
        return None;
    }
    let bare = locks_without_timeout(evidence);
    let (place, _) = *bare.first()?;
    let objects = distinct(bare.iter().map(|(_, table)| table));
    let dialect = Dialect(evidence.clone?.server.flavour);
    let (setting, value) = match dialect.family() {
        Family::Postgres => ("lock_timeout", "'2s'"),
        Family::Mysql => ("lock_wait_timeout", "2"),
    };
    let message = format!("a strong lock is taken with no {setting} on {}", listed(&objects));
    let measure = match evidence.rules.long_transaction {
        None => "--long-transaction 30s measures the queue",
        Some(_) => "it did not wait for this run's long transaction, but would for one that has written to the table",
    };
    let fix = format!("begin the file with SET {setting} = {value}, and retry when it times out; {measure}");
    let mut found = finding(FindingId::NoLockTimeout, Severity::Warning, message, fix);
    found
        .locations
        .extend(evidence.location(place, "behind one long transaction this waits, and every query queues behind it"));
    Some(Finding { objects, ..found })
}

/// A lock of a millisecond is seldom in a sample, so the text is asked too. Where the long transaction contested a
/// lock, its queue was measured, and it is left out.
fn locks_without_timeout<'a>(evidence: &Evidence<'a>) -> Vec<(StatementId, &'a TableName)> {
    let Evidence { plan, results, seen, .. } = *evidence;
    let sets_one = |statement: &Statement| {
        const TIMEOUTS: &[&str] = &["lock_timeout", "lock_wait_timeout", "statement_timeout"];
        let is_one =
            |it: &Operation| matches!(it, Operation::Set(setting) if TIMEOUTS.contains(&setting.name.as_str()));
        statement
            .operations()
            .any(|it| is_one(it) || matches!(it, Operation::Create(routine) if routine.body.iter().any(is_one)))
    };
    let (mut is_set, mut bare) = (false, Vec::new());
    for (file, migration) in plan.migrations.iter().enumerate() {
        is_set =
            (is_set && plan.shares_session()) || plan.session.iter().chain(&migration.bookkeeping.first).any(sets_one);
        // Within one transaction, a table that was waited for stays locked.
        let mut won = Vec::new();
        let statements = if plan.command.is_some() { &seen.command_statements } else { &migration.statements };
        for (index, statement) in statements.iter().enumerate() {
            let place = StatementId { file, statement: index };
            is_set |= sets_one(statement);
            let named = || {
                let mut tables = results.before.storage.keys();
                tables.find(|table| statement.mentions.first() == Some(&table.table))
            };
            let named = (asks_for_strong_lock(statement) || stops_writes(statement)).then(named).flatten();
            let table = named.or(seen.strong_locks.get(&place)).filter(|it| results.before.storage.contains_key(it));
            let Some(table) = table else { continue };
            let is_locked_already = seen.ran_under_lock.get(&place).is_some_and(|(locked, _)| locked == table);
            if seen.contested.contains(&place) {
                won.extend((migration.wrapping != Wrapping::None).then_some(table));
            } else if !is_set && !statement.never_queues && !won.contains(&table) && !is_locked_already {
                bare.push((place, table));
            }
        }
    }
    bare
}

fn stops_writes(statement: &Statement) -> bool {
    matches!(statement.operation(), Operation::CreateIndex(index) if !index.is_concurrent)
}
