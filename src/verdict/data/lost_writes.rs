//! The server acknowledged a write during the migration, and its work is not there afterwards.

use crate::checks::tracked_writes::Losses;
use crate::model::{Finding, FindingId, Severity};
use crate::support::text::counted;
use crate::verdict::{Evidence, finding};

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let configured = evidence.results.tracked_writes.losses.iter();
    let swapped = evidence.results.swapped_tables.iter();
    let all = configured.map(|losses| (losses, false)).chain(swapped.map(|losses| (losses, losses.is_race)));
    all.filter_map(|(losses, is_race)| of_table(evidence, losses, is_race)).collect()
}

/// Whether a race is met differs from run to run, so it does not decide the verdict unless the gate file asks for it.
fn of_table(evidence: &Evidence, losses: &Losses, is_race: bool) -> Option<Finding> {
    let Losses { table, writes, .. } = losses;
    let kinds = [(losses.inserts, "insert"), (losses.updates, "update"), (losses.deletes, "delete")];
    let lost: Vec<_> =
        kinds.into_iter().filter(|(count, _)| *count > 0).map(|(count, it)| counted(count, it)).collect();
    let kinds_lost = match &lost[..] {
        [others @ .., last] if !others.is_empty() => format!("{} and {last}", others.join(", ")),
        _ => lost.concat(),
    };
    let message = format!("the migration lost {kinds_lost} of {writes} acknowledged writes to {table}");
    let mut found = match &losses.unverified {
        Some(why) => {
            let message = format!("the tracked writes to {table} cannot be looked for after the migration: {why}");
            let fix = "track a table and a column that keep their names, or verify this one with `checks`";
            finding(FindingId::LostWrites, Severity::Error, message, fix)
        }
        None if lost.is_empty() => return None,
        None if is_race => {
            let fix = "lock a small table against writes before it is copied; for a large one, pass writes on with \
                triggers, and have the copy read its rows FOR SHARE";
            finding(FindingId::RacingCopy, Severity::Warning, format!("{message}; they raced with the copy"), fix)
        }
        None => {
            let fix = format!(
                "from before the copy until the swap, pass every change of {} on \
                with INSERT, UPDATE and DELETE triggers",
                table.table
            );
            finding(FindingId::LostWrites, Severity::Error, message, fix)
        }
    };
    found.locations.extend(losses.first.and_then(|place| evidence.location(place, "ran at the first of them")));
    Some(Finding { objects: vec![table.to_string()], ..found })
}
