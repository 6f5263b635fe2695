//! Other statements that rely on an `UPDATE` or a `DELETE` being atomic. While batches run, the application writes to
//! rows that they have passed, or have yet to reach.

use super::operations::drops_a_table;
use crate::migrations::Plan;
use crate::rehearsal::StatementId;
use crate::sql::operation::{Alteration, Insert, Name, ObjectKind, Operation};
use crate::sql::{Identifiers, Statement};

/// Why the statement at `place` cannot be cut into batches.
pub fn why_needed(plan: &Plan, place: StatementId) -> Option<String> {
    let file = plan.migrations.get(place.file)?;
    let (earlier, [own, later @ ..]) = file.statements.split_at_checked(place.statement)? else { return None };
    match own.operation() {
        Operation::Delete(rows) => {
            let copy = earlier.iter().find(|it| copies(it, &rows.table))?;
            Some(format!(
                "line {} copies its rows first, and a row written during the batches would be lost",
                copy.line
            ))
        }
        Operation::Update(update) => {
            let is_its_trigger = |it: &Operation| {
                matches!(it, Operation::Create(create) if create.kind == ObjectKind::Trigger)
                    && it.table().is_some_and(|table| table.is(&update.rows.table.name))
            };
            if let Some(trigger) = later.iter().find(|it| it.operations().any(is_its_trigger)) {
                return Some(format!(
                    "the trigger of line {} would miss the writes during the batches; create it first",
                    trigger.line
                ));
            }
            let later_files = plan.migrations.iter().skip(place.file + 1).flat_map(|it| &it.statements);
            let used = Identifiers::of([own]);
            let drop = later.iter().chain(later_files).find(|it| takes_away(it, own, &used))?;
            Some(format!(
                "`{}` takes away what it reads or fills, so a write during the batches would be lost; keep both in \
                 step with a trigger, and leave that for a later release",
                drop.summary()
            ))
        }
        _ => None,
    }
}

fn names(statement: &Statement, table: &Name) -> bool {
    statement.parsed.tables.iter().any(|it| it.is(&table.name))
}

/// Whether it may put rows of the table into another.
fn copies(statement: &Statement, table: &Name) -> bool {
    let stores_rows = |operation: &Operation| match operation {
        Operation::CreateTable(create) => create.query.is_some(),
        Operation::Insert(Insert { table: target, .. }) | Operation::Merge(target) => !target.is(&table.name),
        _ => false,
    };
    names(statement, table) && statement.operations().any(stores_rows)
}

/// Whether it drops a table that `update` names, or drops or renames one of the columns that it uses.
fn takes_away(statement: &Statement, update: &Statement, used: &Identifiers) -> bool {
    let takes_a_column = |change: &Alteration| match change {
        Alteration::DropColumn { column, .. } | Alteration::RenameColumn { from: column, .. } => {
            used.contains(&column.name)
        }
        Alteration::RedefineColumn { column, definition } => {
            !column.is(&definition.name.name) && used.contains(&column.name)
        }
        _ => false,
    };
    let takes = |it: &Operation| drops_a_table(it) || it.table_changes().any(takes_a_column);
    update.parsed.tables.iter().any(|table| names(statement, table))
        && (*statement.operation() == Operation::Unknown || statement.operations().any(takes))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::migrations::Migration;
    use crate::model::Flavour;
    use crate::sql::{Reader, split};

    #[test]
    fn batches_are_refused_where_a_neighbour_counts_on_one_instant() {
        for (sql, statement, is_needed) in [
            ("INSERT INTO old SELECT * FROM t; DELETE FROM t", 1, true),
            ("INSERT INTO totals SELECT (SELECT sum(a) FROM t); DELETE FROM t", 1, true),
            ("INSERT INTO log VALUES ('t'); CREATE TABLE u (LIKE t); DELETE FROM t", 2, false),
            ("UPDATE t SET a = b; ALTER TABLE t RENAME b TO c", 0, true),
            ("UPDATE t SET a = b; ALTER TABLE t DROP c; ALTER TABLE u DROP b", 0, false),
        ] {
            let statements = split(Flavour::Postgres, sql, Reader::Client).unwrap();
            let plan = Plan { migrations: vec![Migration { statements, ..Migration::default() }], ..Plan::default() };
            assert_eq!(why_needed(&plan, StatementId { file: 0, statement }).is_some(), is_needed, "{sql}");
        }
    }
}
