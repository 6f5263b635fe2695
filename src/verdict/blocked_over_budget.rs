//! A query waited for the migration for as long as the budget allows.

use super::{Evidence, against, distinct, finding, listed};
use crate::duration::{measured, millis};
use crate::engine::Harm;
use crate::rehearsal::{Block, Place};
use crate::report::words::rows;
use crate::report::{Finding, Severity};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let mut places: Vec<_> = evidence.over_budget().map(|block| block.blame.place).collect();
    places.sort();
    places.dedup();
    places.into_iter().filter_map(|place| caused_by(evidence, place)).collect()
}

pub fn harm(block: &Block) -> Harm {
    match () {
        () if block.blame.queued => Harm::Queue,
        () if block.blame.on_rows => Harm::HeldRows,
        () if block.during != block.blame.place => Harm::KeptLock,
        () => Harm::SlowStatement,
    }
}

fn caused_by(evidence: &Evidence, place: Place) -> Option<Finding> {
    let Evidence { seen, rules, .. } = evidence;
    let blocks = || evidence.over_budget().filter(|block| block.blame.place == place);
    // One lock often stops several tables; the one that the statement names is the one that its author knows.
    let is_named =
        |block: &Block| evidence.statement(place).is_some_and(|it| it.mentions.first() == Some(&block.table.table));
    let block = blocks().min_by_key(|block| (rules.spares(&block.table), !is_named(block), block.access))?;
    let budget = rules.budget_for(&block.table);
    let blame = &block.blame;
    let killed = evidence.was_killed() && !rules.spares(&block.table);
    let message = format!("{} waited {}", block.access.on(&block.table), against(block.waited, "", budget, killed));
    let harm = harm(block);
    let mut finding =
        evidence.advised(finding("blocked-over-budget", Severity::Error, message, ""), place, block, harm);
    finding.objects = distinct(blocks().map(|block| &block.table));
    let size = if blame.object == block.table.table && block.rows > 0 {
        format!(" ({})", rows(block.rows))
    } else {
        String::new()
    };
    let label = match harm {
        Harm::Queue => format!(
            "waits for {} on {} behind an open transaction, and queries queue behind it",
            blame.lock, blame.object
        ),
        Harm::HeldRows => format!("holds row locks in {}{size}", blame.object),
        _ => format!("holds {} on {}{size}", blame.lock, blame.object),
    };
    finding.locations.extend(evidence.location(blame.place, label));
    if block.during != blame.place {
        finding.locations.extend(evidence.location(block.during, "the lock is still held while this runs"));
    }

    if evidence.plan.command.is_some() {
        finding.notes.push("this is what the server showed when the lock was first seen; a quicker statement just before it, in the same transaction, may have taken the lock".into());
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
        None => format!("the server's rollback still held its locks {} after the kill; in production the outage would go on until it ended", measured(millis(kill.watched_for))),
    }));
    finding.notes.extend(evidence.half_applied().filter(|_| killed));
    Some(finding)
}
