//! A query waited for the migration for as long as the budget allows.

use super::{Evidence, finding, listed};
use crate::duration::{configured, measured, millis};
use crate::engine::{self, Harm};
use crate::rehearsal::{Block, Status};
use crate::report::{Finding, Severity};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let Evidence { seen, rules, .. } = evidence;
    // One lock often stops several tables; the one that the statement names is the one that its author knows.
    let is_named = |block: &Block| {
        evidence.statement(block.blame.place).is_some_and(|it| it.mentions.first() == Some(&block.table.table))
    };
    let Some(block) = seen
        .blocks
        .iter()
        .filter(|block| block.waited >= rules.budget)
        .min_by_key(|block| (!is_named(block), block.access))
    else {
        return Vec::new();
    };
    let blame = &block.blame;
    let killed = seen.files.iter().any(|run| run.status == Status::Killed);
    let message = format!(
        "{} waited {} (budget {}){}",
        block.access.on(&block.table),
        measured(millis(block.waited)),
        configured(millis(rules.budget)),
        if killed { "; the migration was killed" } else { "" }
    );
    let harm = match () {
        () if blame.queued => Harm::Queue,
        () if blame.on_rows => Harm::HeldRows,
        () if block.during != blame.place => Harm::KeptLock,
        () => Harm::SlowStatement,
    };
    let advice = evidence
        .statement(blame.place)
        .zip(evidence.clone)
        .map(|(statement, clone)| engine::advice(clone.server.flavour, statement, harm));
    let fix = advice.unwrap_or("commit before slow work, and change large tables in small steps");
    let mut finding = finding("blocked-over-budget", Severity::Error, message, fix);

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
            other.waited >= rules.budget / 2 && (&other.table, other.access) != (&block.table, block.access)
        })
        .collect();
    if !others.is_empty() {
        finding.notes.push(format!("{} waited too", listed(others.iter().map(|other| other.access.on(&other.table)))));
    }
    finding.notes.extend(seen.kill.filter(|_| killed).map(|kill| match kill.locks_gone_after {
        Some(after) => format!("its locks were gone {} after the kill", measured(millis(after))),
        None => format!("the server's rollback still held its locks {} after the kill; in production the outage would go on until it ended", measured(millis(kill.watched_for))),
    }));
    finding.notes.extend(evidence.half_applied().filter(|_| killed));
    vec![finding]
}

fn rows(count: u64) -> String {
    match count {
        0..10_000 => crate::text::counted(count as usize, "row"),
        10_000..999_500 => format!("{:.0}k rows", count as f64 / 1e3),
        _ => format!("{:.1}M rows", count as f64 / 1e6),
    }
}
