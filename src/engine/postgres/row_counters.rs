//! Reads how many rows a session has updated and deleted in each table, from the server's statistics.

use std::collections::HashMap;

use anyhow::Result;

use crate::engine::{Client, RowCount, TextRows, WrittenRows};

const TABLES: &str = "SELECT oid FROM pg_catalog.pg_class WHERE oid >= 16384 AND relkind = 'r'";

/// By each table's oid.
pub struct RowCounters {
    tables: HashMap<String, Counters>,
    in_transaction: bool,
}

#[derive(Clone, Copy, Default)]
struct Counters {
    written: WrittenRows,
    /// Outside a transaction the counters are all sessions', with the probes' writes that were rolled back. This one
    /// has only committed writes, of any kind, and starts anew at each `ANALYZE`.
    committed: u64,
    analyses: u64,
}

impl RowCounters {
    /// None where the server keeps no counts, or before version 15 cannot be made to publish a session's.
    pub async fn read(session: &mut dyn Client, in_transaction: bool) -> Result<Option<Self>> {
        let query = if in_transaction {
            format!(
                r"SELECT oid, pg_catalog.pg_stat_get_xact_tuples_updated(oid),
                       pg_catalog.pg_stat_get_xact_tuples_deleted(oid), 0, 0
                FROM ({TABLES}) AS tables"
            )
        } else if session.run("SELECT pg_catalog.pg_stat_force_next_flush()").await?.is_ok() {
            format!(
                r"SELECT oid, pg_catalog.pg_stat_get_tuples_updated(oid), pg_catalog.pg_stat_get_tuples_deleted(oid),
                       pg_catalog.pg_stat_get_mod_since_analyze(oid),
                       pg_catalog.pg_stat_get_analyze_count(oid) + pg_catalog.pg_stat_get_autoanalyze_count(oid)
                FROM ({TABLES}) AS tables"
            )
        } else {
            return Ok(None);
        };
        let query = format!("/* migration-gate */ {query} WHERE pg_catalog.current_setting('track_counts')::bool");
        let mut tables = HashMap::new();
        for [oid, updated, deleted, committed, analyses] in session.text_rows(&query).await? {
            let written = WrittenRows { updated: updated.parse()?, deleted: deleted.parse()? };
            tables.insert(oid, Counters { written, committed: committed.parse()?, analyses: analyses.parse()? });
        }
        Ok((!tables.is_empty()).then_some(Self { tables, in_transaction }))
    }

    pub fn tables(&self) -> usize {
        self.tables.len()
    }

    /// A table that is dropped takes its counts with it.
    pub fn since(self, earlier: &Self) -> RowCount {
        if earlier.tables.keys().any(|oid| !self.tables.contains_key(oid)) {
            return RowCount::Unknown;
        }
        let gains = self.tables.into_iter().map(|(oid, now)| {
            let then = earlier.tables.get(&oid).copied().unwrap_or_default();
            let is_bounded = !self.in_transaction && now.analyses == then.analyses;
            let most = now.committed.checked_sub(then.committed).filter(|_| is_bounded).unwrap_or(u64::MAX);
            let WrittenRows { updated, deleted } = now.written.since(then.written);
            (oid, WrittenRows { updated: updated.min(most), deleted: deleted.min(most) })
        });
        RowCount::ByTable(gains.filter(|(_, rows)| *rows != WrittenRows::default()).collect())
    }
}
