//! An `UPDATE` or a `DELETE` found none of the generated rows. In production it may find many, and hold them.

use crate::model::{Finding, FindingId, Severity, Status};
use crate::verdict::{Evidence, finding};

const MOST_PLACES: usize = 5;

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let Some(twin) = evidence.twin() else { return Vec::new() };
    let has_ended = |file: usize| evidence.seen.files.get(file).is_some_and(|run| run.status == Status::Applied);
    let idle =
        evidence.seen.costs.statements.iter().filter(|(at, usage)| usage.rows_changed == 0 && has_ended(at.file));
    let (mut objects, mut locations) = (Vec::new(), Vec::new());
    for (place, statement) in idle.filter_map(|(place, _)| Some((*place, evidence.statement(*place)?))) {
        let operation = statement.operation();
        let chosen = operation.rows().filter(|rows| operation.writes_rows() && rows.condition.is_some());
        if let Some(table) =
            chosen.and_then(|rows| twin.generated_tables().find(|table| rows.table.matches(&table.name)))
        {
            objects.push(table.name.to_string());
            locations.extend(evidence.location(place, "matches no generated row"));
        }
    }
    if objects.is_empty() {
        return Vec::new();
    }
    objects.sort();
    objects.dedup();
    locations.truncate(MOST_PLACES);
    let message = "a WHERE matched no row of the twin, so the rows that it would lock in production were not timed";
    let fix = "in the twin file, put a line `fill EXPRESSION` below the column, with values that it matches as often \
        as production's do; or rehearse on a backup";
    vec![Finding {
        objects,
        locations,
        ..finding(FindingId::UnmatchedWhere, Severity::Warning, message.to_owned(), fix)
    }]
}
