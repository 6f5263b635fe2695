//! A unique key that could only be built because the migration took duplicates away. The running version wrote those,
//! and the clone no longer has them, so they are counted on a second clone of the snapshot.

use anyhow::Result;

use super::breaks::{Break, BreakKind};
use super::checked_table::CheckedTable;
use super::gaps::{Gaps, Matters};
use crate::checks::requests::{WriteKind, Writes};
use crate::engine::{CheckSession, Relation, UniqueKey};
use crate::sql::{Operation, Row};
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

/// Whether rows that were there may have been changed, deleted, or left out of a copy.
pub fn may_lose_rows(table: &Relation, operations: &[Operation], writes: &Writes) -> bool {
    let copies = |operation: &Operation| match operation {
        Operation::Insert(insert) => insert.query.is_some(),
        Operation::CreateTable(table) => table.query.is_some(),
        Operation::AlterTable(alter) => alter.ignores_duplicates,
        other => *other == Operation::Unknown,
    };
    writes.to(&table.name).iter().any(|write| write.kind != WriteKind::Insert) || operations.iter().any(copies)
}

pub fn not_known(key: &UniqueKey) -> String {
    format!("it is not known whether {} had duplicates before", key.name)
}

/// `original` is on the snapshot as it was, which may lack a column or a function that the key uses.
pub async fn duplicates(
    original: &mut dyn CheckSession,
    table: &CheckedTable,
    key: &UniqueKey,
    gaps: &mut Gaps,
) -> Result<Option<Break>> {
    let (name, recent) = (&table.relation.name, table.samples.recent_condition.as_deref().unwrap_or("TRUE"));
    let given: String = key.parts.iter().map(|part| format!(" AND {part} IS NOT NULL")).collect();
    let table = original.dialect().table(name);
    let mut count_where = async |condition: &str| {
        let sql = format!(
            r"SELECT COUNT(*), COALESCE(SUM(is_recent), 0) FROM (
                  SELECT MAX(CASE WHEN {recent} THEN 1 ELSE 0 END) AS is_recent
                  FROM {table} WHERE ({condition}){given}
                  GROUP BY {} HAVING COUNT(*) > 1
              ) AS duplicated",
            key.parts.join(", ")
        );
        let numbers = |rows: Vec<Row>| rows.concat().iter().filter_map(|cell| cell.text()?.parse().ok()).collect();
        anyhow::Ok(original.rows(&sql).await?.map::<Vec<usize>, _>(numbers))
    };
    let counts = match count_where(key.condition.as_deref().unwrap_or("TRUE")).await? {
        Ok(counts) => counts,
        Err(rejection) => {
            if key.condition.is_none() || !count_where("TRUE").await?.is_ok_and(|counts| counts == [0, 0]) {
                gaps.refused(Matters::Always, &not_known(key), &rejection);
            }
            return Ok(None);
        }
    };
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
