//! An insert that names its ids leaves the sequence behind. Until it commits, the application's next insert draws one of
//! those ids, and waits. The probe reads the sequence and draws nothing.

use anyhow::Result;

use super::PostgresProber;
use crate::engine::postgres::catalog::Shape;
use crate::engine::{ErrorKind, ObjectId, ProbeOutcome, ProbeTarget, TargetKind};

const NO_WAIT: &str = "SET LOCAL lock_timeout = 5";
/// A trigger may draw from a sequence that the migration counts on.
pub(super) const WITHOUT_TRIGGERS: &str = "SELECT WHERE current_setting('is_superuser')::bool AND set_config('session_replication_role', 'replica', true) = ''";

/// Three rows, where a sequence fills a unique key of one column: a query for its next value, that column, and the
/// other columns that an insert may set. `pg_get_expr` would lock the table.
fn pieces_of_sql(table: &ObjectId, sequence: u32) -> String {
    format!(
        r"SELECT unnest(ARRAY[
              format('SELECT last_value + is_called::int * %s FROM %s', seqincrement, seqrelid::regclass),
              quote_ident(id.attname),
              (SELECT coalesce(string_agg(', ' || quote_ident(attname), '' ORDER BY attnum), '') FROM pg_attribute
               WHERE attrelid = {table} AND attnum > 0 AND attnum <> id.attnum AND NOT attisdropped
                 AND attgenerated = '')])
          FROM pg_sequence, pg_attribute id
          WHERE seqrelid = {sequence} AND id.attrelid = {table}
            AND EXISTS (SELECT FROM pg_index WHERE indrelid = {table} AND indisunique AND indnkeyatts = 1
                                               AND indkey[0] = id.attnum)
            AND id.attnum IN (
                SELECT refobjsubid FROM pg_depend
                WHERE classid = 'pg_class'::regclass AND objid = {sequence} AND refobjid = {table} AND deptype = 'i'
                UNION ALL
                SELECT adnum FROM pg_attrdef a JOIN pg_depend ON classid = 'pg_attrdef'::regclass AND objid = a.oid
                WHERE adrelid = {table} AND refobjid = {sequence})
            AND (current_setting('is_superuser')::bool
                 OR NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = {table} AND NOT tgisinternal))"
    )
}

impl PostgresProber {
    /// An insert that would wait, if the sequence's next id is in a row that is not committed.
    pub(super) async fn uncommitted_next_id(
        &self,
        table: &ObjectId,
        shape: &Shape,
        sequence: u32,
    ) -> Result<Option<ProbeTarget>> {
        let read = async |query: &str| match self.try_rolled_back(&format!("{NO_WAIT}; {query}")).await? {
            ProbeOutcome::Done(values) => anyhow::Ok(values),
            _ => Ok(Vec::new()),
        };
        let [read_next, id, others] = &read(&pieces_of_sql(table, sequence)).await?[..] else { return Ok(None) };
        let (Some(next), name) = (read(read_next).await?.pop(), &shape.name) else { return Ok(None) };
        let insert = format!(
            r"INSERT INTO {name} ({id}{others}) OVERRIDING SYSTEM VALUE
              SELECT {next}{others} FROM ONLY {name} LIMIT 1
              ON CONFLICT ({id}) DO NOTHING"
        );
        let trial = format!("{NO_WAIT}; {WITHOUT_TRIGGERS}; {}{insert}", self.explain());
        let would_wait = match self.rolled_back(&trial).await? {
            Ok(plan) => {
                self.count_wal(&plan);
                false
            }
            Err(rejection) => rejection.cause == ErrorKind::LockTimeout,
        };
        // Meanwhile the migration may have drawn this very id, which the application then never gets.
        Ok((would_wait && read(read_next).await? == [next]).then_some(ProbeTarget(TargetKind::NextId(insert))))
    }
}
