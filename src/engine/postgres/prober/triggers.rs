//! Inserts and deletes that are sent for their triggers' sake, to meet an advisory lock that the migration holds.

use std::time::Instant;

use anyhow::Result;

use super::PostgresProber;
use crate::engine::postgres::catalog::Shape;
use crate::engine::{ONE_WAIT, ObjectId, ProbeOutcome};

/// The keys of the advisory locks that other sessions hold, as far as they fit in 32 bits.
const HELD_KEYS: &str = r"ARRAY(
    SELECT unnest(ARRAY[objid::bigint, nullif(classid::bigint, 0)])
    FROM pg_catalog.pg_locks
    WHERE locktype = 'advisory' AND granted AND pid <> pg_catalog.pg_backend_pid())";

/// Three rows: the columns that an insert may set; their values in a copy that breaks no unique key and draws from no
/// sequence; and the condition that some column, or its hash, is among the keys `held`.
fn pieces_of_sql(table: &ObjectId) -> String {
    format!(
        r"WITH columns AS (
              SELECT attnum, quote_ident(attname) AS name, typname, typcategory,
                     typname IN ('int2', 'int4', 'int8') AS is_integer,
                     EXISTS (SELECT FROM pg_index WHERE indrelid = attrelid AND indisunique AND attnum = ANY (indkey))
                     AND NOT EXISTS (SELECT FROM pg_constraint
                                     WHERE conrelid = attrelid AND contype = 'f' AND attnum = ANY (conkey)) AS differs
              FROM pg_attribute JOIN pg_type ON pg_type.oid = atttypid
              WHERE attrelid = {table} AND attnum > 0 AND NOT attisdropped AND attgenerated = ''
          )
          SELECT unnest(ARRAY[
              string_agg(name, ', ' ORDER BY attnum),
              string_agg(format(CASE WHEN differs AND is_integer THEN '-1 - %1$s'
                                     WHEN differs AND typname = 'uuid' THEN 'md5(random()::text)::uuid'
                                     WHEN differs AND typcategory = 'S'
                                         THEN 'left(md5(random()::text), least(8, length(%1$s))) || substr(%1$s, 9)'
                                     ELSE '%1$s' END, name), ', ' ORDER BY attnum),
              coalesce(string_agg(format(CASE WHEN is_integer THEN '(%1$s::bigint & 4294967295) = ANY (held)'
                                              ELSE '(hashtext(%1$s::text)::bigint & 4294967295) = ANY (held)' END,
                                         name), ' OR ')
                           FILTER (WHERE is_integer OR typname = 'uuid' OR typcategory = 'S'), 'false')
          ])
          FROM columns"
    )
}

impl PostgresProber {
    /// A trigger's key may be a constant, or come from the row. So rows that have a held key in some column are tried
    /// beside an arbitrary one.
    pub(super) async fn fire_triggers(&self, table: &ObjectId, shape: &Shape) -> Result<ProbeOutcome<()>> {
        let pieces = match self.try_rolled_back(&pieces_of_sql(table)).await? {
            ProbeOutcome::Done(pieces) => pieces,
            other => return Ok(other.map(drop)),
        };
        let [columns, new_values, has_held_key] = &pieces[..] else { return Ok(ProbeOutcome::Done(())) };
        let name = &shape.name;
        let with_held_key = format!(
            r"SET LOCAL statement_timeout = 50;
              SELECT model.ctid FROM ONLY {name} AS model, (SELECT {HELD_KEYS} OFFSET 0) AS keys (held)
              WHERE {has_held_key}
              LIMIT 20"
        );
        let mut models = Vec::new();
        for sql in [format!("SELECT ctid FROM ONLY {name} LIMIT 1"), with_held_key] {
            if let ProbeOutcome::Done(rows) = self.try_rolled_back(&sql).await? {
                models.extend(rows.into_iter().map(|ctid| format!("'{ctid}'")));
            }
        }
        let those = format!("FROM ONLY {name} WHERE ctid = ANY (ARRAY[{}]::tid[])", models.join(", "));
        let insert = |values: &str| {
            format!(
                "INSERT INTO {name} ({columns}) OVERRIDING SYSTEM VALUE SELECT {values} {those} ON CONFLICT DO NOTHING"
            )
        };
        // An exact copy breaks no check, but fires only the triggers that come before the insert.
        let mut writes = vec![insert(new_values), insert(columns)];
        writes.extend(shape.column.as_ref().map(|column| {
            let rows = models.join(", ");
            format!("UPDATE ONLY {name} SET {column} = {column} WHERE ctid = ANY (ARRAY[{rows}]::tid[])")
        }));
        // A delete's cascades are costly, so it is sent only where it has a trigger to fire.
        writes.push(format!(
            r"DELETE {those}
              AND EXISTS (SELECT FROM pg_trigger WHERE tgrelid = {table} AND NOT tgisinternal AND tgtype & 8 > 0)"
        ));
        let mut outcome = ProbeOutcome::Done(());
        for write in writes {
            let began = Instant::now();
            let sent = self.try_write(&format!("{}{write}; SET CONSTRAINTS ALL IMMEDIATE", self.explain())).await?;
            if matches!(sent, ProbeOutcome::Cancelled | ProbeOutcome::Deadlocked) {
                outcome = sent;
                break;
            } else if began.elapsed() > ONE_WAIT {
                break;
            }
        }
        // A lock that a trigger took for the session outlives the rollback.
        while self.connection.run("SELECT pg_catalog.pg_advisory_unlock_all()").await?.is_err() {}
        Ok(outcome)
    }
}
