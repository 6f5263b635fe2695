//! A new column with a volatile default, which the server would work out for every row under its lock.

use super::backfill::{MovedRows, backfill};
use super::catalog::{Column, Facts};
use super::constraint::{not_null, of_column};
use super::guard::Topic;
use super::retry::locking;
use super::{grants, index, literal};
use crate::fix::rewrite::{Part, Rewrite};
use crate::fix::rewriter::Request;

pub fn rewrite(request: &Request, facts: &Facts, column: &Column) -> Result<Rewrite, String> {
    let (settings, table, Column { sql: name, type_sql, .. }) = (request.settings, &facts.after.sql, column);
    let Some(default) = column.default.as_ref().filter(|_| !column.is_generated) else {
        return Err(format!(
            "no existing column can become a stored generated or identity column such as {name} online"
        ));
    };
    let (assignment, missing) = (format!("{name} = {default}"), format!("{name} IS NULL"));
    // A column of that name that an earlier run has not added is an error, as it is for the original.
    let is_ours = format!("atthasdef AND format_type(atttypid, atttypmod) = {}", literal(column.bare_type()));
    let is_missing = of_column(&facts.after, column, &is_ours) + " IS NOT TRUE";
    let filling = backfill(request, facts, &assignment, &missing, MovedRows::AreSwept, &is_missing)?;
    let add = format!("IF {is_missing} THEN\n    ALTER TABLE {table} ADD COLUMN {name} {type_sql};\nEND IF");
    let mut swap = vec![
        Part::new(
            "Stops unless the table is as it was when this was proven.",
            facts.guard(&[Topic::Triggers], Vec::new()).block(&filling.checks),
        ),
        Part::new("A default that is set afterwards holds for new rows only, so the table is not rewritten.", add),
    ];
    if let Some(sequence) = &column.sequence {
        let create = format!("CREATE SEQUENCE IF NOT EXISTS {} AS {}", sequence.sql, sequence.type_sql);
        swap.push(Part::new("", create));
        swap.push(Part::new("", grants::give_to_owner_of(table, &format!("SEQUENCE {}", sequence.sql))));
        swap.push(Part::new("", format!("ALTER SEQUENCE {} OWNED BY {table}.{name}", sequence.sql)));
    }
    swap.push(Part::new("", format!("ALTER TABLE {table} ALTER COLUMN {name} SET DEFAULT {default}")));
    let mut finish = vec![filling.step, index::analyze(table)];
    if column.is_required {
        let required = not_null(settings, &facts.after, column);
        finish.extend(required.prepare);
        finish.push(locking(settings, table, required.swap));
    }
    Ok(Rewrite {
        summary: format!("adds {name} empty, sets its default, and fills the old rows in batches"),
        swap,
        finish,
        is_done: Some(of_column(&facts.after, column, if column.is_required { "attnotnull" } else { "atthasdef" })),
        locks: Some(table.clone()),
        moves_rows_of: Some(facts.before.table_name()),
        abandon: vec![format!("ALTER TABLE {table} DROP COLUMN {name}")],
        ..Rewrite::default()
    })
}
