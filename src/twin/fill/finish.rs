//! What follows from the rows: where the sequences stand, and what the materialized views hold.

use anyhow::Result;

use super::Shortfalls;
use crate::engine::{Client, Engine, ErrorKind, TextRows};
use crate::model::{Events, Family};
use crate::twin::session;
use crate::twin::table::Table;

/// For each sequence that fills or belongs to an integer column, a statement that sets it past the column's values.
const POSTGRES_SEQUENCES: &str = r"
    SELECT DISTINCT format(
        'SELECT setval(%s, greatest) FROM (SELECT max(%I)::bigint AS greatest FROM %s) AS keys, %s AS own
         WHERE greatest >= own.last_value', seqrelid::oid, attname, attrelid::regclass, seqrelid::regclass)
    FROM (SELECT objid AS sequence, refobjid AS relation, refobjsubid AS number FROM pg_depend
          WHERE classid = 'pg_class'::regclass AND refclassid = 'pg_class'::regclass AND deptype IN ('a', 'i')
          UNION
          SELECT refobjid, adrelid, adnum FROM pg_depend JOIN pg_attrdef d ON d.oid = objid
          WHERE classid = 'pg_attrdef'::regclass AND refclassid = 'pg_class'::regclass) AS uses
    JOIN pg_sequence ON seqrelid = sequence
    JOIN pg_attribute ON (attrelid, attnum) = (relation, number)
    JOIN pg_type t ON t.oid = atttypid
    JOIN pg_class c ON c.oid = attrelid
    WHERE seqincrement > 0 AND typcategory = 'N' AND relkind IN ('r', 'p') AND NOT relispartition";

/// A sequence whose own limit is below the keys stays where it is.
pub async fn advance_sequences(session: &mut dyn Client, tables: &[Table]) -> Result<()> {
    match session.dialect().family() {
        Family::Postgres => {
            for [sql] in session.text_rows(POSTGRES_SEQUENCES).await? {
                session.run(&sql).await?.ok();
            }
        }
        // `AUTO_INCREMENT` follows the keys by itself, and MariaDB's sequences do not.
        Family::Mysql => {
            let columns = tables.iter().flat_map(|table| table.columns.iter().map(move |it| (table, it)));
            for (table, column) in columns.collect::<Vec<_>>() {
                let sequence = column.default.as_ref().and_then(|it| it.strip_prefix("nextval(")?.strip_suffix(')'));
                let Some(sequence) = sequence else { continue };
                let query = format!("SELECT MAX({}) FROM {}", column.details.sql, table.own_rows());
                let [greatest] = session.text_row(&query).await?;
                if let Ok(greatest) = greatest.parse::<u64>() {
                    session.run(&format!("DO SETVAL({sequence}, {greatest})")).await?.ok();
                }
            }
        }
    }
    Ok(())
}

/// For PostgreSQL. The dump created them in an order in which each follows those that it reads.
pub async fn refresh_materialized_views(engine: &dyn Engine, events: &Events) -> Result<Shortfalls> {
    let mut session = session::open(engine).await?;
    // Made-up values may join to far more rows than real ones do.
    session
        .run("SET session_replication_role = replica; SET statement_timeout = '30min'; RESET row_security")
        .await??;
    let sql = r"
        SELECT format('%I.%I', nspname, relname), nspname || '.' || relname
        FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE relkind = 'm' AND NOT relispopulated ORDER BY c.oid";
    let mut shortfalls = Shortfalls::new();
    for [quoted, name] in session.text_rows(sql).await? {
        events.phase(format!("refreshing {name}"));
        match session.run(&format!("REFRESH MATERIALIZED VIEW {quoted}")).await? {
            Ok(_) => {}
            Err(rejection) => {
                let is_cut_off = rejection.message.ends_with(crate::engine::postgres::cut_off::EXPLANATION);
                anyhow::ensure!(rejection.cause != ErrorKind::Resources || is_cut_off, rejection);
                shortfalls.insert(name, format!("is empty: its query fails on the generated rows: {rejection}"));
            }
        }
    }
    Ok(shortfalls)
}
