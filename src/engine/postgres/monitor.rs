//! Samples `pg_locks`, `pg_stat_activity` and `pg_blocking_pids`.

use anyhow::Result;
use async_trait::async_trait;
use tokio_postgres::{Row, Statement};

use super::connection::{Connection, pid, session};
use crate::engine::{Access, Lock, Monitor, ObjectId, Sample, SessionId, Waiter, WaitsFor};

/// The migration is known by not being ours, so changing its role or `application_name` does not hide it.
const MIGRATION: &str = "SELECT pid FROM pg_catalog.pg_stat_activity
    WHERE backend_type = 'client backend' AND datname = pg_catalog.current_database() AND pid <> ALL ($1)";

pub struct PostgresMonitor {
    connection: Connection,
    sample: Statement,
    kill: Statement,
}

impl PostgresMonitor {
    pub async fn new(connection: Connection) -> Result<Self> {
        // Objects below 16384 are the system's.
        let sample = format!(
            "/* migration-gate */
            SELECT l.pid, l.locktype, l.relation, l.mode, l.granted, l.virtualtransaction,
                   m.pid IS NOT NULL AND l.locktype = 'relation' AND l.relation >= 16384,
                   CASE WHEN NOT l.granted THEN pg_catalog.pg_blocking_pids(l.pid) END
            FROM pg_catalog.pg_locks l LEFT JOIN ({MIGRATION}) m USING (pid)
            WHERE NOT l.granted OR (m.pid IS NOT NULL AND l.locktype = 'relation' AND l.relation >= 16384)"
        );
        let kill = format!(
            "/* migration-gate */ SELECT pg_catalog.pg_cancel_backend(pid), pg_catalog.pg_terminate_backend(pid) FROM ({MIGRATION}) m"
        );
        connection.batch_execute("SET plan_cache_mode = force_generic_plan").await?;
        Ok(Self { sample: connection.prepare(&sample).await?, kill: connection.prepare(&kill).await?, connection })
    }
}

fn pids(sessions: &[SessionId]) -> Vec<i32> {
    sessions.iter().copied().map(pid).collect()
}

#[async_trait]
impl Monitor for PostgresMonitor {
    fn session(&self) -> SessionId {
        self.connection.session
    }

    async fn sample(&mut self, ours: &[SessionId]) -> Result<Sample> {
        let mut sample = Sample::default();
        for row in self.connection.query(&self.sample, &[&pids(ours)]).await? {
            if row.try_get(6)? {
                sample.locks.extend(lock(&row)?);
            }
            if let Some(blockers) = row.try_get::<_, Option<Vec<i32>>>(7)? {
                let waits_for = match row.try_get(1)? {
                    "relation" => WaitsFor::Object(ObjectId::new(row.try_get::<_, u32>(2)?)),
                    "transactionid" | "tuple" => WaitsFor::Row,
                    other => WaitsFor::Other(format!("{other} lock")),
                };
                let blockers = blockers.into_iter().map(session).collect();
                sample.waiters.push(Waiter { session: session(row.try_get(0)?), blockers, waits_for });
            }
        }
        Ok(sample)
    }

    async fn cancel(&mut self, session: SessionId) -> Result<()> {
        Ok(self.connection.batch_execute(&format!("SELECT pg_catalog.pg_cancel_backend({})", pid(session))).await?)
    }

    async fn kill(&mut self, ours: &[SessionId]) -> Result<()> {
        self.connection.execute(&self.kill, &[&pids(ours)]).await?;
        Ok(())
    }
}

fn lock(row: &Row) -> Result<Option<Lock>> {
    let mode: &str = row.try_get(3)?;
    let stops = match mode {
        "AccessExclusiveLock" => Some(Access::Read),
        "ShareLock" | "ShareRowExclusiveLock" | "ExclusiveLock" => Some(Access::Write),
        // A serializable transaction's note of what it read, which outlives it and stops nobody.
        "SIReadLock" => return Ok(None),
        _ => None,
    };
    Ok(Some(Lock {
        object: ObjectId::new(row.try_get::<_, u32>(2)?),
        mode: mode.to_owned(),
        tenure: row.try_get(5)?,
        granted: row.try_get(4)?,
        stops,
        covers_rows: matches!(mode, "RowExclusiveLock" | "RowShareLock"),
    }))
}
