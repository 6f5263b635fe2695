//! Samples `pg_locks`, `pg_stat_activity` and `pg_blocking_pids`.

use anyhow::{Context, Result};
use async_trait::async_trait;
use tokio_postgres::{Row, Statement};

use super::connection::{Connection, pid, session};
use crate::engine::{Activity, Lock, MOST_ADVISORY_LOCKS, Monitor, ObjectId, Sample, SessionId, Waiter, WaitsFor};
use crate::model::Access;

/// The migration is known by not being ours, so changing its role or `application_name` does not hide it. Without
/// `pg_read_all_stats`, another user's session shows no type.
const MIGRATION: &str = r"
    SELECT pid, query, state
    FROM pg_catalog.pg_stat_activity
    WHERE coalesce(backend_type = 'client backend', usesysid IS NOT NULL)
      AND datname = pg_catalog.current_database()
      AND pid <> ALL ($1)";

pub struct PostgresMonitor {
    connection: Connection,
    sample: Statement,
    activity: Statement,
    kill: Statement,
}

impl PostgresMonitor {
    pub async fn new(connection: Connection) -> Result<Self> {
        // Objects below 16384 are the system's.
        let sample = format!(
            r"/* migration-gate */
            SELECT l.pid, l.locktype, l.relation, l.mode, l.granted, l.virtualtransaction,
                   m.pid IS NOT NULL AND l.locktype = 'relation' AND l.relation >= 16384,
                   CASE WHEN NOT l.granted THEN pg_catalog.pg_blocking_pids(l.pid) END,
                   CASE WHEN l.granted AND l.locktype = 'advisory' THEN l.classid::text || '/' || l.objid::text END
            FROM pg_catalog.pg_locks l LEFT JOIN ({MIGRATION}) m USING (pid)
            WHERE NOT l.granted
               OR m.pid IS NOT NULL AND (l.locktype = 'advisory' OR l.locktype = 'relation' AND l.relation >= 16384)"
        );
        let kill = format!(
            r"/* migration-gate */
            SELECT pg_catalog.pg_cancel_backend(pid), pg_catalog.pg_terminate_backend(pid)
            FROM ({MIGRATION}) m"
        );
        connection.batch_execute("SET plan_cache_mode = force_generic_plan").await?;
        Ok(Self {
            sample: connection.prepare(&sample).await?,
            activity: connection.prepare(MIGRATION).await?,
            kill: connection.prepare(&kill).await?,
            connection,
        })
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
        let (mut sample, mut advisory_keys) = (Sample::default(), Vec::new());
        for row in self.connection.query(&self.sample, &[&pids(ours)]).await? {
            if row.try_get(6)? {
                sample.locks.extend(lock(&row)?);
            }
            advisory_keys.extend(row.try_get::<_, Option<String>>(8)?);
            if let Some(blockers) = row.try_get::<_, Option<Vec<i32>>>(7)? {
                let waits_for = match row.try_get(1)? {
                    "relation" => WaitsFor::Object(ObjectId::new(row.try_get::<_, u32>(2)?)),
                    "transactionid" | "tuple" => WaitsFor::Row,
                    "advisory" => WaitsFor::Object(ObjectId::advisory()),
                    other => WaitsFor::Other(format!("{other} lock")),
                };
                let blockers = blockers.into_iter().map(session).collect();
                sample.waiters.push(Waiter { session: session(row.try_get(0)?), blockers, waits_for });
            }
        }
        sample.locks.extend(advisory_keys.into_iter().take(MOST_ADVISORY_LOCKS).map(Lock::advisory));
        Ok(sample)
    }

    async fn activity(&mut self, ours: &[SessionId]) -> Result<Vec<Activity>> {
        let read = |row: &Row| {
            let (query, state): (Option<String>, Option<&str>) = (row.try_get(1).unwrap_or_default(), row.try_get(2)?);
            Ok(Activity {
                session: session(row.try_get(0)?),
                query: query.unwrap_or_default(),
                is_running: state == Some("active"),
            })
        };
        self.connection.query(&self.activity, &[&pids(ours)]).await?.iter().map(read).collect()
    }

    async fn connections(&mut self) -> Result<Option<u64>> {
        if self.connection.version < 140_000 {
            return Ok(None);
        }
        let sql = "SELECT sessions FROM pg_catalog.pg_stat_database WHERE datname = pg_catalog.current_database()";
        Ok(self.connection.query_typed_one(sql, &[]).await?.try_get::<_, i64>(0)?.try_into().ok())
    }

    async fn cancel(&mut self, session: SessionId) -> Result<()> {
        Ok(self.connection.batch_execute(&format!("SELECT pg_catalog.pg_cancel_backend({})", pid(session))).await?)
    }

    async fn kill(&mut self, ours: &[SessionId]) -> Result<()> {
        self.connection
            .execute(&self.kill, &[&pids(ours)])
            .await
            .context("ending another user's session takes the role pg_signal_backend")?;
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
        covers_writes: mode == "RowExclusiveLock",
    }))
}
