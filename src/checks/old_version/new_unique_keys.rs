//! A unique key that could only be built because the migration took duplicates away. The running version wrote those,
//! and the clone no longer has them, so they are counted on a second clone of the snapshot.

use anyhow::Result;

use super::breaks::{Break, BreakKind};
use super::checked_table::CheckedTable;
use super::trial::{Matters, Trial};
use crate::checks::requests::{WriteKind, Writes};
use crate::checks::second_clone::SecondClone;
use crate::checks::{Context, Migrated};
use crate::engine::{Index, Rejection, Relation};
use crate::model::TableName;
use crate::sql::{Operation, Row};
use crate::support::text::counted;

/// Those on columns that the table had, and that no older key made unique.
fn new_keys<'a>(old: &Relation, now: &'a Relation) -> Vec<&'a Index> {
    let follows_from = |key: &Index, older: &Index| {
        (older.parts == key.parts && older.predicate == key.predicate)
            || (older.is_plain() && older.parts.iter().all(|part| key.parts.contains(part)))
    };
    let is_new = |key: &&Index| {
        !key.parts.is_empty()
            && key.columns.iter().all(|name| old.position(name).is_some())
            && !old.keys.iter().any(|older| follows_from(key, older))
    };
    now.keys.iter().filter(is_new).collect()
}

/// Whether rows that were there may have been changed, deleted, or left out of a copy.
fn may_lose_rows(table: &Relation, operations: &[Operation], writes: &Writes) -> bool {
    let copies = |operation: &Operation| match operation {
        Operation::Insert(insert) => insert.query.is_some(),
        Operation::CreateTable(table) => table.query.is_some(),
        Operation::AlterTable(alter) => alter.ignores_duplicates,
        other => *other == Operation::Unknown,
    };
    writes.to(&table.name).iter().any(|write| write.kind != WriteKind::Insert) || operations.iter().any(copies)
}

pub async fn breaks(
    trial: &mut Trial,
    tables: &[CheckedTable],
    context: &Context,
    migrated: &Migrated<'_>,
    operations: &[Operation],
) -> Result<Vec<(TableName, Break)>> {
    let (now, mut keys, mut found) = (&migrated.schema, Vec::new(), Vec::new());
    for table in tables.iter().filter(|it| it.had_rows) {
        let new = now.successor_of(&table.relation).into_iter().flat_map(|now| new_keys(&table.relation, now));
        keys.extend(new.map(|key| (table, key)));
    }
    if !keys.is_empty() {
        let writes = Writes::of(&migrated.requests, trial.dialect, &[&context.before, now]);
        keys.retain(|(table, _)| may_lose_rows(&table.relation, operations, &writes));
    }
    if keys.is_empty() {
        return Ok(found);
    }
    let clone = SecondClone::open(context).await?;
    for (table, key) in keys {
        trial.turn_to(&table.relation.name);
        let broken = match &clone {
            Ok(clone) => duplicates(clone, table, key).await?.map_err(|rejection| rejection.to_string()),
            Err(why) => Err(why.clone()),
        };
        match broken {
            Ok(broken) => found.extend(broken.map(|it| (table.relation.name.clone(), it))),
            Err(why) => trial.not_tried(
                Matters::Always,
                format!("it is not known whether {} had duplicates before: {why}", key.name),
            ),
        }
    }
    if let Ok(clone) = clone {
        clone.remove().await?;
    }
    Ok(found)
}

/// The snapshot as it was may lack a column or a function that the key uses.
async fn duplicates(
    clone: &SecondClone,
    table: &CheckedTable,
    key: &Index,
) -> Result<Result<Option<Break>, Rejection>> {
    let mut original = clone.engine.check_session().await?;
    original.lift_time_limit().await?;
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
    let counts = match count_where(key.predicate.as_deref().unwrap_or("TRUE")).await? {
        Ok(counts) => counts,
        Err(rejection) => {
            let has_none = key.predicate.is_some() && count_where("TRUE").await?.is_ok_and(|counts| counts == [0, 0]);
            return Ok(if has_none { Ok(None) } else { Err(rejection) });
        }
    };
    let [all @ (1..), recent] = counts[..] else { return Ok(Ok(None)) };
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
    Ok(Ok(Some(Break::new(kind, "inserts into", name, &[&key.name], error))))
}
