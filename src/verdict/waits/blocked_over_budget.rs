//! A query waited for the migration for as long as the budget allows.

use crate::engine::ADVISORY_LOCK;
use crate::model::{Finding, FindingId, Severity};
use crate::rehearsal::{Blame, BlockedQuery, StatementId};
use crate::support::duration::{measured, millis};
use crate::support::text::rows;
use crate::verdict::advice::Harm;
use crate::verdict::{Evidence, against, distinct, finding, listed};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let mut places: Vec<_> = evidence.over_budget().map(|block| block.blame.place).collect();
    places.sort();
    places.dedup();
    places.into_iter().filter_map(|place| caused_by(evidence, place)).collect()
}

pub fn harm(block: &BlockedQuery) -> Harm {
    match () {
        () if block.blame.queued => Harm::Queue,
        // The cure is the same as for rows: batches.
        () if block.blame.on_rows || block.blame.lock == Blame::AUTO_INC_LOCK => Harm::HeldRows,
        () if block.during != block.blame.place => Harm::KeptLock,
        () => Harm::SlowStatement,
    }
}

/// What the statement to blame does. `size` follows the table's name.
pub fn label(block: &BlockedQuery, size: &str) -> String {
    let Blame { lock, object, .. } = &block.blame;
    match lock.as_str() {
        _ if block.blame.queued => {
            format!("waits for {lock} on {object} behind an open transaction, and queries queue behind it")
        }
        Blame::GAP_LOCK => format!("locks a gap in an index of {object}{size}, so inserts into that gap wait"),
        Blame::UNCOMMITTED_KEYS => {
            format!(
                "inserts unique keys into {object}{size}; until they commit, inserts and upserts of the same keys wait"
            )
        }
        Blame::AUTO_INC_LOCK => {
            format!("holds the AUTO-INC lock of {object}{size} until it ends, so every insert waits")
        }
        ADVISORY_LOCK => format!("holds an advisory lock that queries on {object} ask for too"),
        _ if block.blame.on_rows => format!("holds row locks in {object}{size}"),
        _ => format!("holds {lock} on {object}{size}"),
    }
}

fn caused_by(evidence: &Evidence, place: StatementId) -> Option<Finding> {
    let Evidence { seen, rules, .. } = evidence;
    let blocks = || evidence.over_budget().filter(|block| block.blame.place == place);
    // One lock often stops several tables; the one that the statement names is the one that its author knows.
    let is_named = |block: &BlockedQuery| {
        evidence.statement(place).is_some_and(|it| it.mentions.first() == Some(&block.table.table))
    };
    let block = blocks().min_by_key(|block| (rules.is_exempt(&block.table), !is_named(block), block.access))?;
    let budget = rules.budget_for(&block.table);
    let blame = &block.blame;
    let killed = evidence.was_killed() && !rules.is_exempt(&block.table);
    let message = format!("{} waited {}", block.access.on(&block.table), against(block.waited, "", budget, killed));
    let harm = harm(block);
    let mut finding =
        evidence.advised_in_own_words(finding(FindingId::BlockedOverBudget, Severity::Error, message, ""), place, harm);
    finding.objects = distinct(blocks().map(|block| &block.table));
    let size = if blame.object == block.table.table && block.rows > 0 {
        format!(" ({})", rows(block.rows))
    } else {
        String::new()
    };
    finding.locations.extend(evidence.location(blame.place, label(block, &size)));
    if block.during != blame.place {
        finding.locations.extend(evidence.location(block.during, "the lock is still held while this runs"));
    }

    if seen.command.sampled.is_some() {
        let doubt = "this is what the server showed when the lock was first seen; a quicker statement just before it, \
                     in the same transaction, may have taken the lock";
        finding.notes.push(doubt.into());
    }

    let others: Vec<_> = seen
        .blocks
        .iter()
        .filter(|other| {
            other.blame.place == place
                && other.waited >= budget / 2
                && (&other.table, other.access) != (&block.table, block.access)
        })
        .collect();
    finding.notes.extend(block.query.as_ref().map(|query| format!("the query that waited is `{query}`")));
    if !others.is_empty() {
        finding.notes.push(format!("{} waited too", listed(others.iter().map(|other| other.access.on(&other.table)))));
    }
    finding.notes.extend(seen.kill.filter(|_| killed).map(|kill| match kill.locks_gone_after {
        Some(after) => format!("its locks were gone {} after the kill", measured(millis(after))),
        None => format!(
            "the server's rollback still held its locks {} after the kill; in production the outage would go on until \
             it ended",
            measured(millis(kill.watched_for))
        ),
    }));
    finding.notes.extend(evidence.half_applied().filter(|_| killed));
    Some(finding)
}
