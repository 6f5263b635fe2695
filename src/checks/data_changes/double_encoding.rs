//! Finds UTF-8 that was kept in a latin1 column, and that a conversion has encoded a second time.

use anyhow::{Context, Result};

use crate::checks::transition::ColumnPair;
use crate::engine::{Client, Column, Relation};

pub fn is_latin1(column: &Column) -> bool {
    column.collation.as_ref().is_some_and(|collation| collation.starts_with("latin1_"))
}

/// How many values now read as `Ã©` does for `é`. True latin1 beyond ASCII is next to never valid UTF-8.
pub async fn count(session: &mut dyn Client, table: &Relation, column: &ColumnPair<'_>) -> Result<u64> {
    if !is_latin1(column.before) || is_latin1(column.after) || column.after.collation.is_none() {
        return Ok(0);
    }
    let (dialect, name) = (session.dialect(), session.dialect().name(&column.after.name));
    let old_bytes = format!("CAST(CONVERT({name} USING latin1) AS BINARY)");
    let as_utf8 = format!("CONVERT({old_bytes} USING utf8mb4)");
    let query = format!(
        r"/* migration-gate */
        SELECT count(*) FROM {}
        WHERE CHAR_LENGTH({as_utf8}) < CHAR_LENGTH({name}) AND HEX({as_utf8}) = HEX({old_bytes})",
        dialect.table(&table.name)
    );
    session.number(&query).await.with_context(|| format!("cannot check the encoding of {}", table.name))
}
