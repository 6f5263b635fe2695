//! A unique key that could only be built because the migration took duplicates away. The running version wrote those,
//! and the clone no longer has them, so they are counted on a second clone of the snapshot.

use anyhow::Result;

use super::breaks::{Break, BreakKind};
use super::checked_table::CheckedTable;
use crate::engine::{CheckSession, Relation, UniqueKey};
use crate::support::text::counted;

/// Those on columns that the table had, and that no older key made unique.
pub fn of<'a>(old: &Relation, now: &'a Relation) -> Vec<&'a UniqueKey> {
    let follows_from = |key: &UniqueKey, older: &UniqueKey| {
        (older.parts == key.parts && older.condition == key.condition)
            || (older.is_plain && older.parts.iter().all(|part| key.parts.contains(part)))
    };
    let is_new = |key: &&UniqueKey| {
        !key.parts.is_empty()
            && key.columns.iter().all(|name| old.position(name).is_some())
            && !old.keys.iter().any(|older| follows_from(key, older))
    };
    now.keys.iter().filter(is_new).collect()
}

/// `original` is on the snapshot as it was. A key that uses a new column fails there, and gives nothing.
pub async fn duplicates(
    original: &mut dyn CheckSession,
    table: &CheckedTable,
    key: &UniqueKey,
) -> Result<Option<Break>> {
    let (name, recent) = (&table.relation.name, table.samples.recent_condition.as_deref().unwrap_or("TRUE"));
    let given: String = key.parts.iter().map(|part| format!(" AND {part} IS NOT NULL")).collect();
    let sql = format!(
        r"SELECT COUNT(*), COALESCE(SUM(is_recent), 0) FROM (
              SELECT MAX(CASE WHEN {recent} THEN 1 ELSE 0 END) AS is_recent
              FROM {} WHERE ({}){given}
              GROUP BY {} HAVING COUNT(*) > 1
          ) AS duplicated",
        original.dialect().table(name),
        key.condition.as_deref().unwrap_or("TRUE"),
        key.parts.join(", ")
    );
    let counts = original.rows(&sql).await?.unwrap_or_default().concat();
    let counts: Vec<usize> = counts.iter().filter_map(|cell| cell.text()?.parse().ok()).collect();
    let [all @ (1..), recent] = counts[..] else { return Ok(None) };
    let error = format!(
        "the new unique key {} rejects duplicates, of which the snapshot had {}",
        key.name,
        counted(all, "set")
    );
    let (kind, error) = if recent == 0 {
        (BreakKind::OldRowsOnly, error)
    } else {
        (BreakKind::Rejected, format!("{error}, {recent} with recent rows"))
    };
    Ok(Some(Break::new(kind, "inserts into", name, &[&key.name], error)))
}
