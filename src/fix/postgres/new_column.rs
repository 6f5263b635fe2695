//! A new column with a volatile default, which the server would work out for every row under its lock.

use super::backfill::{MovedRows, backfill};
use super::constraint::{not_null, of_column};
use super::facts::Facts;
use super::guard::Topic;
use super::quoting::{DIALECT, literal};
use super::retry::locking;
use super::{grants, index};
use crate::engine::{Column, ColumnDetails};
use crate::fix::request::Request;
use crate::fix::rewrite::{Part, Rewrite, Step, derived_name};

pub fn rewrite(request: &Request, facts: &Facts, column: &Column) -> Result<Rewrite, String> {
    let (settings, table, ColumnDetails { sql: name, type_sql, .. }) =
        (request.settings, facts.after.sql(), &*column.details);
    let Some(default) = column.details.expression.as_ref().filter(|_| !column.is_generated) else {
        return Err(format!(
            "no existing column can become a stored generated or identity column such as {name} online"
        ));
    };
    let (assignment, missing) = (format!("{name} = {default}"), format!("{name} IS NULL"));
    // It tells the column of an earlier run from someone else's, which is an error, as it is for the original.
    let mark = derived_name(&format!("{}_{}", facts.after.name.table, column.name), "is_being_filled");
    let is_missing = format!(
        "NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = {}::regclass AND conname = {})",
        literal(table),
        literal(&mark)
    );
    let filling = backfill(request, facts, &assignment, &missing, MovedRows::AreSwept, &is_missing)?;
    let mark = DIALECT.name(&mark);
    let add = format!(
        "IF {is_missing} THEN
    ALTER TABLE {table} ADD COLUMN {name} {type_sql}, ADD CONSTRAINT {mark} CHECK (true) NOT VALID;
END IF"
    );
    let unmark = format!("ALTER TABLE {table} DROP CONSTRAINT {mark}");
    let mut swap = vec![
        Part::new(
            "Stops unless the table is as it was when this was proven.",
            facts.guard(&[Topic::Triggers], Vec::new()).block(&filling.checks),
        ),
        Part::new("A default that is set afterwards holds for new rows only, so the table is not rewritten.", add),
    ];
    if let Some(sequence) = &column.details.sequence {
        let create = format!("CREATE SEQUENCE IF NOT EXISTS {} AS {}", sequence.sql, sequence.type_sql);
        swap.push(Part::new("", create));
        swap.push(Part::new("", grants::give_to_owner_of(table, &format!("SEQUENCE {}", sequence.sql))));
        swap.push(Part::new("", format!("ALTER SEQUENCE {} OWNED BY {table}.{name}", sequence.sql)));
    }
    swap.push(Part::new("", format!("ALTER TABLE {table} ALTER COLUMN {name} SET DEFAULT {default}")));
    let mut finish = vec![filling.step, index::analyze(table)];
    let mut last = vec![Part::new("The column is filled.", &unmark)];
    if column.details.is_required {
        let required = not_null(settings, &facts.after, column);
        finish.extend(required.prepare);
        last.extend(required.swap);
    }
    finish.push(Step { is_repeatable: false, ..locking(settings, table, last) });
    Ok(Rewrite {
        summary: format!("adds {name} empty, sets its default, and fills the old rows in batches"),
        swap,
        finish,
        is_done: Some(format!("{is_missing} AND {}", of_column(&facts.after, column, "true"))),
        notes: Vec::from_iter(
            (!column.details.is_required)
                .then(|| format!("until this has ended, a NULL that is written to {name} may be filled too")),
        ),
        rights: filling.checks,
        locks: Some(table.to_owned()),
        moves_rows_of: Some(facts.before.name.clone()),
        abandon: vec![format!("{unmark}, DROP COLUMN {name}")],
        ..Rewrite::default()
    })
}
