//! The migration touches a table that the twin could not fill as production has it, or whose size is a guess.

use crate::model::{Finding, FindingId, Severity};
use crate::sql::Identifiers;
use crate::verdict::{Evidence, finding, listed};

/// Of the locks that were seen, only those that stop queries are known here, so the names in the statements count too.
fn touched<'a>(evidence: &'a Evidence) -> impl Fn(&str) -> bool + 'a {
    let seen = evidence.seen;
    let names = Identifiers::of(evidence.planned().map(|(_, statement)| statement));
    move |table| {
        let own = evidence.twin().and_then(|twin| twin.tables.iter().find(|it| it.name.to_string() == table));
        let partitions = own.into_iter().flat_map(|it| &it.partitions).map(|it| it.name.to_string());
        partitions.chain([table.to_owned()]).any(|name| {
            // A write also waits for the tables that its foreign keys or triggers reach, which does not touch its own.
            let blocked = seen.blocks.iter().filter(|it| it.blame.object == it.table.table).map(|it| &it.table);
            let mut locked = seen.empty.iter().chain(seen.strong_locks.values()).chain(blocked);
            locked.any(|it| it.to_string() == name)
                || names.contains(name.split_once('.').map_or(&name, |(_, bare)| bare))
        })
    }
}

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let Some(clone) = evidence.clone.filter(|clone| !clone.gaps.shortfalls.is_empty()) else { return Vec::new() };
    let is_touched = touched(evidence);
    let found = clone.gaps.shortfalls.iter().filter(|(table, _)| is_touched(table)).map(|(table, shortfall)| {
        let message = format!("the rehearsal proves little for {table}, which in the twin {shortfall}");
        let fix = "in the twin file, put a line `fill EXPRESSION` below the column in the way; or rehearse on a backup";
        Finding { objects: vec![table.clone()], ..finding(FindingId::UnfilledTable, Severity::Warning, message, fix) }
    });
    found.collect()
}

pub fn guessed_sizes(evidence: &Evidence) -> Vec<Finding> {
    let Some(twin) = evidence.twin() else { return Vec::new() };
    let is_touched = touched(evidence);
    let guessed = twin.tables.iter().filter(|table| table.is_guessed).map(|table| table.name.to_string());
    let objects: Vec<_> = guessed.filter(|table| is_touched(table)).collect();
    if objects.is_empty() {
        return Vec::new();
    }
    let message = format!("the twin does not know the size of {}, so the times there prove little", listed(&objects));
    let fix = "write the twin again with --rows TABLE=ROWS, or from a backup";
    vec![Finding { objects, ..finding(FindingId::GuessedSize, Severity::Warning, message, fix) }]
}
