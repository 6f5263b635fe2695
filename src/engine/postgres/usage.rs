//! Reads the WAL's position and the sizes of files.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result};
use async_trait::async_trait;

use super::client::PostgresClient;
use super::connection::Connection;
use crate::engine::schema::unless_empty;
use crate::engine::{Client, DiskUse, Endpoint, LogPosition, ObjectSize, ObjectSizes, TextRows, UsageReader};
use crate::model::TableName;

const WAL_POSITION: &str = "SELECT pg_wal_lsn_diff(pg_current_wal_insert_lsn(), '0/0')";
const DATABASE_SIZE: &str = "SELECT pg_database_size(current_database())";

/// `pg_ls_tmpdir` leaves out the folders in which a parallel index build sorts.
const TEMPORARY_FILES: &str = r"
    SELECT coalesce(sum((pg_stat_file(concat_ws('/', 'base/pgsql_tmp', name, shared.file), true)).size), 0)
    FROM pg_ls_dir('base/pgsql_tmp', true, false) AS name
    LEFT JOIN pg_ls_dir(CASE WHEN name LIKE '%fileset' THEN 'base/pgsql_tmp/' || name END, true, false)
        AS shared (file) ON true";
/// For a role that has `pg_monitor` and is no superuser.
const LISTED_TEMPORARY_FILES: &str = "SELECT coalesce(sum(size), 0) FROM pg_ls_tmpdir()";

const OBJECT_SIZES: &str = r"
    SET LOCAL lock_timeout = '200ms';
    SELECT n.nspname, t.relname, CASE WHEN c.oid <> t.oid THEN c.relname END, c.relfilenode,
           CASE WHEN c.oid <> t.oid THEN pg_relation_size(c.oid) ELSE pg_table_size(c.oid) END
    FROM pg_class c
    LEFT JOIN pg_index i ON i.indexrelid = c.oid
    JOIN pg_class t ON t.oid = coalesce(i.indrelid, c.oid)
    JOIN pg_namespace n ON n.oid = t.relnamespace
    WHERE c.oid >= 16384 AND c.relkind IN ('r', 'm', 'i') AND t.relkind IN ('r', 'm') AND t.relpersistence <> 't'";

/// A message changes no table, and its commit waits until the WAL is where a replica can fetch it.
const HEARTBEAT: &str = "SELECT pg_wal_lsn_diff(pg_logical_emit_message(true, 'migration-gate', ''), '0/0')";
/// Its two records.
const BYTES_OF_A_HEARTBEAT: u64 = 112;

/// The WAL that the gate's own sessions have written. The server counts by session only since version 18.
#[derive(Clone, Default)]
pub struct OwnWal(Arc<AtomicU64>);

impl OwnWal {
    pub fn add(&self, bytes: u64) {
        self.0.fetch_add(bytes, Ordering::Relaxed);
    }
}

pub struct PostgresUsageReader {
    session: PostgresClient,
    own_wal: OwnWal,
    /// The query that this user may run.
    temporary_files: Option<&'static str>,
}

impl PostgresUsageReader {
    pub async fn new(mut session: PostgresClient, own_wal: OwnWal) -> Result<Self> {
        session.run("SET search_path = pg_catalog").await??;
        let mut reader = Self { session, own_wal, temporary_files: None };
        for query in [TEMPORARY_FILES, LISTED_TEMPORARY_FILES] {
            if reader.temporary_files.is_none() && reader.number(query).await?.is_some() {
                reader.temporary_files = Some(query);
            }
        }
        Ok(reader)
    }

    /// None where the server refuses the query.
    async fn rows<const N: usize>(&mut self, sql: &str) -> Result<Option<Vec<[String; N]>>> {
        Ok(self.session.try_text_rows(&format!("/* migration-gate */ {sql}")).await?.ok())
    }

    async fn number(&mut self, sql: &str) -> Result<Option<u64>> {
        Ok(self.rows(sql).await?.and_then(|mut rows| rows.pop()).and_then(|[number]| number.parse().ok()))
    }
}

#[async_trait]
impl UsageReader for PostgresUsageReader {
    async fn log_bytes(&mut self) -> Result<Option<u64>> {
        let position = self.number(WAL_POSITION).await?;
        Ok(position.map(|position| position.saturating_sub(self.own_wal.0.load(Ordering::Relaxed))))
    }

    async fn disk_use(&mut self) -> Result<Option<DiskUse>> {
        let sql = format!("{DATABASE_SIZE}; {}", self.temporary_files.unwrap_or("SELECT 0"));
        let rows = self.rows(&sql).await?;
        let Some([[data], [temporary]]) = rows.as_deref() else { return Ok(None) };
        Ok(data.parse().ok().zip(temporary.parse().ok()).map(|(data, temporary)| DiskUse { data, temporary }))
    }

    fn sees_work_in_progress(&self) -> bool {
        true
    }

    fn sees_temporary_files(&self) -> bool {
        self.temporary_files.is_some()
    }

    async fn object_sizes(&mut self) -> Result<Option<ObjectSizes>> {
        // A table that was dropped meanwhile has no size.
        let read = |[schema, table, index, file, bytes]: [String; 5]| {
            let size = ObjectSize { bytes: bytes.parse().ok()?, file: Some(file) };
            Some(((TableName { schema, table }, unless_empty(index)), size))
        };
        Ok(self.rows(OBJECT_SIZES).await?.map(|rows| rows.into_iter().filter_map(read).collect()))
    }

    async fn heartbeat(&mut self) -> Result<LogPosition> {
        let offset = self.number(HEARTBEAT).await?.context("the server refuses the heartbeat")?;
        self.own_wal.add(BYTES_OF_A_HEARTBEAT);
        Ok(LogPosition { file: 0, offset })
    }

    async fn is_connected(&mut self) -> Result<bool> {
        Ok(self.number("SELECT 1 FROM pg_stat_wal_receiver WHERE status = 'streaming'").await?.is_some())
    }

    async fn replayed(&mut self) -> Result<LogPosition> {
        let offset = self.number("SELECT pg_wal_lsn_diff(pg_last_wal_replay_lsn(), '0/0')").await?;
        Ok(LogPosition { file: 0, offset: offset.context("the replica is not in recovery")? })
    }
}

/// Keeps the WAL that a replica has not fetched yet.
pub async fn create_replication_slot(primary: &Endpoint, name: &str) -> Result<()> {
    let connection = Connection::ours(primary, "replica").await?;
    let sql = format!("SELECT pg_catalog.pg_create_physical_replication_slot('{name}', true)");
    connection
        .run(&sql)
        .await?
        .context("a replica needs `wal_level` and `max_replication_slots` as PostgreSQL has them by default")?;
    connection.close().await;
    Ok(())
}
