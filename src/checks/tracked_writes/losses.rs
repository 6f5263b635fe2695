//! Looks for the work of each acknowledged write to a marked row.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result};

use super::session::{Kind, Logged};
use super::table::WrittenTable;
use crate::engine::{Client, unless_transient};
use crate::model::TableName;
use crate::rehearsal::StatementId;
use crate::sql::Cell;

/// The first rows are never changed. Where they do not arrive as they were, the migration filters or converts rows.
pub const CONTROL_ROWS: usize = 3;
/// Whether a write falls into a shorter window than this is a matter of chance.
const BRIEF_WINDOW: Duration = Duration::from_secs(1);

/// Of the acknowledged writes to one table.
#[derive(Debug)]
pub struct Losses {
    pub table: TableName,
    pub writes: usize,
    pub inserts: usize,
    pub updates: usize,
    pub deletes: usize,
    pub first: Option<StatementId>,
    /// The lost writes met a window that another run may miss.
    pub is_race: bool,
    /// The rows that were in place before the migration are there as they were.
    pub has_controls: bool,
    /// Why the rows could not be looked for.
    pub unverified: Option<String>,
}

pub async fn look_for(
    log: &[Logged],
    table: &WrittenTable,
    marked: Option<usize>,
    client: &mut dyn Client,
) -> Result<Losses> {
    let mut losses = Losses {
        table: table.relation.name.clone(),
        writes: log.len(),
        inserts: 0,
        updates: 0,
        deletes: 0,
        first: None,
        is_race: false,
        has_controls: true,
        unverified: None,
    };
    let (column, from) = (marked.map_or("1".into(), |at| table.name(at)), table.dialect.table(&losses.table));
    let mut lost_writes = Vec::new();
    client.run("BEGIN").await??;
    for (at, logged) in last_writes(log).into_iter().enumerate() {
        let query = format!("SELECT {column} FROM {from} WHERE {} LIMIT 1", logged.write.rows.concat());
        let found = match unless_transient(client.rows(&query).await?).context("cannot look for a tracked row")? {
            Ok(rows) => rows.into_iter().flatten().next(),
            Err(rejection) => {
                losses.unverified = Some(rejection.to_string());
                break;
            }
        };
        let mark = logged.write.values.iter().find(|(at, _)| Some(*at) == marked);
        let is_marked = |found: &Cell| mark.is_none_or(|(_, mark)| mark.comparable() == found.comparable());
        let lost = match (logged.write.kind, &found) {
            (Kind::Delete, None) => continue,
            (Kind::Delete, Some(_)) => &mut losses.deletes,
            (_, Some(found)) if is_marked(found) => continue,
            (Kind::Update, Some(_)) => &mut losses.updates,
            _ => &mut losses.inserts,
        };
        *lost += 1;
        lost_writes.push(logged);
        losses.has_controls &= at >= CONTROL_ROWS;
    }
    client.run("ROLLBACK").await??;
    let first = lost_writes.iter().map(|logged| logged.moment.place).min();
    Ok(Losses { first, is_race: is_race(log, &lost_writes), ..losses })
}

/// One for each row, in the order of the inserts. A new table's counter may give an id again: where its row was deleted,
/// the insert takes that row's place, and where it was not, there are two rows, of which one is lost.
fn last_writes(log: &[Logged]) -> Vec<&Logged> {
    let (mut last, mut places) = (Vec::<&Logged>::new(), HashMap::<_, usize>::new());
    for logged in log {
        let place = places.get(&logged.write.rows).copied();
        match place.filter(|at| logged.write.kind != Kind::Insert || last[*at].write.kind == Kind::Delete) {
            Some(at) => last[at] = logged,
            None => {
                places.insert(&logged.write.rows, last.len());
                last.push(logged);
            }
        }
    }
    last
}

/// Each lost write ran beside a statement; and either the window was brief, or the triggers work and only a change of a
/// row that was being copied got lost.
fn is_race(log: &[Logged], lost: &[&Logged]) -> bool {
    let times = lost.iter().map(|logged| logged.at);
    let is_brief = times.clone().max().zip(times.min()).is_some_and(|(last, first)| last - first < BRIEF_WINDOW);
    let is_change = |logged: &Logged| logged.write.kind != Kind::Insert;
    let has_tried_triggers = log.iter().any(|logged| is_change(logged) && logged.moment.is_between_statements);
    let are_all_changes = lost.iter().all(|logged| is_change(logged));
    lost.iter().all(|logged| !logged.moment.is_between_statements)
        && if are_all_changes { has_tried_triggers } else { is_brief }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::super::session::{Moment, TimeZone, Write};
    use super::Kind::{Delete, Insert, Update};
    use super::*;

    fn logged(kind: Kind, row: &str, at: Instant, is_between_statements: bool) -> Logged {
        let (table, rows) = (TableName { schema: "s".into(), table: "t".into() }, vec![row.to_owned()]);
        let (sql, values, is_by_new_name, rejection) = Default::default();
        let write = Write { table, kind, sql, rows, values, is_by_new_name, rejection };
        Logged { write, time_zone: TimeZone::Server, moment: Moment { is_between_statements, ..Moment::default() }, at }
    }

    #[test]
    fn an_id_that_is_given_again_hides_no_lost_row() {
        let writes = [(Insert, "1"), (Insert, "2"), (Insert, "3"), (Delete, "1"), (Update, "3")];
        let log = writes.into_iter().chain([(Insert, "1"), (Insert, "2"), (Insert, "3"), (Delete, "2")]);
        let log: Vec<_> = log.map(|(kind, row)| logged(kind, row, Instant::now(), false)).collect();
        let told = |it: &Logged| format!("{} {}", it.write.kind.word(), it.write.rows.concat());
        let last: Vec<_> = last_writes(&log).into_iter().map(told).collect();
        assert_eq!(last, ["insert 1", "insert 2", "update 3", "delete 2", "insert 3"]);
    }

    #[test]
    fn a_loss_is_a_race_only_if_another_run_may_miss_it() {
        let start = Instant::now();
        let beside = |kind, millis| logged(kind, "", start + Duration::from_millis(millis), false);
        let between = |kind| logged(kind, "", start, true);
        for (case, kept, lost, expected) in [
            ("a brief window", vec![], vec![beside(Insert, 0), beside(Insert, 900)], true),
            ("a long window", vec![between(Update)], vec![beside(Insert, 0), beside(Delete, 1100)], false),
            ("while the migration stood still", vec![], vec![between(Insert)], false),
            ("the triggers work", vec![between(Update)], vec![beside(Delete, 0), beside(Update, 5000)], true),
            ("the triggers were never tried", vec![between(Insert)], vec![beside(Delete, 0)], false),
        ] {
            let (first_lost, log) = (kept.len(), Vec::from_iter(kept.into_iter().chain(lost)));
            assert_eq!(is_race(&log, &Vec::from_iter(&log[first_lost..])), expected, "{case}");
        }
    }
}
