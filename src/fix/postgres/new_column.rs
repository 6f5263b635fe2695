//! A new column with a volatile default, which the server would work out for every row under its lock.

use super::batches::backfill;
use super::catalog::{Column, Facts};
use super::constraint::not_null;
use super::page_batches::MovedRows;
use super::retry::locking;
use crate::fix::rewrite::{Part, Rewrite};
use crate::fix::rewriter::Request;

pub fn rewrite(request: &Request, facts: &Facts, column: &Column) -> Result<Rewrite, String> {
    let (settings, table, Column { sql: name, type_sql, .. }) = (request.settings, &facts.after.sql, column);
    let Some(default) = column.default.as_ref().filter(|_| !column.is_generated) else {
        return Err(format!(
            "no existing column can become a stored generated or identity column such as {name} online"
        ));
    };
    let mut swap = vec![Part::new(
        "A default that is set afterwards holds for new rows only, so the table is not rewritten.",
        format!("ALTER TABLE {table} ADD COLUMN IF NOT EXISTS {name} {type_sql}"),
    )];
    if let Some(sequence) = &column.sequence {
        let create = format!("CREATE SEQUENCE IF NOT EXISTS {} AS {}", sequence.sql, sequence.type_sql);
        swap.push(Part::new("", create));
        swap.push(Part::new("", format!("ALTER SEQUENCE {} OWNER TO {}", sequence.sql, facts.after.owner_sql)));
        swap.push(Part::new("", format!("ALTER SEQUENCE {} OWNED BY {table}.{name}", sequence.sql)));
    }
    swap.push(Part::new("", format!("ALTER TABLE {table} ALTER COLUMN {name} SET DEFAULT {default}")));
    let (assignment, missing) = (format!("{name} = {default}"), format!("{name} IS NULL"));
    let mut finish = vec![backfill(settings, facts, &assignment, &missing, MovedRows::AreSwept)?];
    if column.is_required {
        let required = not_null(settings, &facts.after, column);
        finish.extend(required.prepare);
        finish.push(locking(settings, table, required.swap));
    }
    Ok(Rewrite {
        summary: format!("adds {name} empty, sets its default, and fills the old rows in batches"),
        swap,
        finish,
        locks: Some(table.clone()),
        moves_rows_of: Some(facts.before.table_name()),
        ..Rewrite::default()
    })
}
