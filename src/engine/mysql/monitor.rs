//! Samples metadata locks, threads' states and InnoDB's lock waits.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;

use super::connection::Connection;
use crate::engine::{Access, Lock, Monitor, ObjectId, Sample, SessionId, TableName, Waiter, WaitsFor};

/// `innodb_trx` is a cache that is refreshed only after 100 ms without a reader. Read more often, it never changes.
const INNODB_REST: Duration = Duration::from_millis(115);

const THREADS: &str = "SELECT thread_id, processlist_id, processlist_state FROM performance_schema.threads
    WHERE type = 'FOREGROUND' AND processlist_user IS NOT NULL AND processlist_command <> 'Daemon'
      AND processlist_user NOT IN ('system user', 'event_scheduler')";

const METADATA_LOCKS: &str = "SELECT owner_thread_id, object_type, object_schema, object_name, lock_type, lock_status, owner_event_id
    FROM performance_schema.metadata_locks
    WHERE lock_status IN ('GRANTED', 'PENDING') AND coalesce(object_schema, '') NOT IN ('performance_schema', 'information_schema')";

const TRANSACTIONS: &str = "SELECT trx_id, trx_mysql_thread_id, trx_state FROM information_schema.innodb_trx";

pub struct MysqlMonitor {
    connection: Connection,
    innodb_read: Option<Instant>,
}

struct MetadataLock<'a> {
    session: SessionId,
    /// Its type, schema and name.
    object: [&'a str; 3],
    mode: &'a str,
    granted: bool,
    event: &'a str,
}

impl MetadataLock<'_> {
    fn is_on_table(&self) -> bool {
        self.object[0] == "TABLE"
    }

    fn stops(&self) -> Option<Access> {
        match self.mode {
            "EXCLUSIVE" | "SHARED_NO_READ_WRITE" => Some(Access::Read),
            "SHARED_NO_WRITE" | "SHARED_READ_ONLY" => Some(Access::Write),
            _ => None,
        }
    }

    fn access(&self) -> Access {
        if self.mode.starts_with("SHARED_WRITE") { Access::Write } else { Access::Read }
    }

    /// Whether this keeps a pending lock on the same object waiting. Strong requests go ahead of queries in the queue.
    fn holds_up(&self, pending: &Self) -> bool {
        let stops = |strong: &Self, weak: &Self| strong.stops().is_some_and(|mildest| mildest <= weak.access());
        stops(self, pending) && (self.granted || pending.stops().is_none()) || (self.granted && stops(pending, self))
    }
}

impl MysqlMonitor {
    pub async fn new(mut connection: Connection) -> Result<Self> {
        let instrument = "SELECT 1 FROM performance_schema.setup_instruments WHERE name = 'wait/lock/metadata/sql/mdl' AND enabled = 'YES'";
        let enabled =
            !connection.rows(instrument).await?.context("the monitor needs SELECT on performance_schema")?.is_empty();
        ensure!(
            enabled,
            "the server hides its metadata locks; turn on performance_schema and its instrument wait/lock/metadata/sql/mdl"
        );
        Ok(Self { connection, innodb_read: None })
    }

    fn table_of(&self, lock: &MetadataLock) -> ObjectId {
        self.connection.id_of(&TableName { schema: lock.object[1].to_owned(), table: lock.object[2].to_owned() })
    }

    fn metadata_waiter(&self, pending: &MetadataLock, locks: &[MetadataLock]) -> Waiter {
        let rivals = || locks.iter().filter(|lock| lock.object == pending.object && lock.session != pending.session);
        let mut blockers: Vec<_> = rivals().filter(|lock| lock.holds_up(pending)).map(|lock| lock.session).collect();
        // It does wait, so where the modes do not explain that, as with the global read lock, any other mode may.
        if blockers.is_empty() {
            blockers.extend(rivals().filter(|lock| lock.mode != pending.mode || lock.granted).map(|lock| lock.session));
        }
        let waits_for = match pending.is_on_table() {
            true => WaitsFor::Object(self.table_of(pending)),
            false => WaitsFor::Other(format!("{} lock", pending.object[0].to_lowercase())),
        };
        Waiter { session: pending.session, blockers, waits_for }
    }

    async fn row_waiters(&mut self) -> Result<Vec<Waiter>> {
        let transactions = self.connection.rows(TRANSACTIONS).await??;
        let mut waiters = Vec::new();
        if transactions.iter().any(|row| row.get(2).is_some_and(|state| state == "LOCK WAIT")) {
            // By transaction, since MySQL credits a lock that was implicit to the thread that ran into it.
            let waits = match self.connection.is_mariadb {
                true => "SELECT requesting_trx_id, blocking_trx_id FROM information_schema.innodb_lock_waits",
                false => {
                    "SELECT DISTINCT requesting_engine_transaction_id, blocking_engine_transaction_id FROM performance_schema.data_lock_waits"
                }
            };
            let waits = self.connection.rows(waits).await??;
            // On MariaDB all transactions that have only read have the id 0, so an id may stand for several sessions.
            let sessions = |id: &String| {
                transactions
                    .iter()
                    .filter(|row| row.first() == Some(id))
                    .filter_map(|row| session(row.get(1)?))
                    .collect::<Vec<_>>()
            };
            for row in transactions.iter().filter(|row| row.get(2).is_some_and(|state| state == "LOCK WAIT")) {
                let Some(session) = row.get(1).and_then(|id| session(id)) else { continue };
                let blockers = waits
                    .iter()
                    .filter(|wait| wait.first() == row.first())
                    .filter_map(|wait| wait.get(1))
                    .flat_map(sessions);
                waiters.push(Waiter {
                    session,
                    blockers: blockers.filter(|blocker| *blocker != session).collect(),
                    waits_for: WaitsFor::Row,
                });
            }
        }
        self.innodb_read = Some(Instant::now());
        Ok(waiters)
    }
}

fn session(id: &str) -> Option<SessionId> {
    id.parse().ok().map(SessionId)
}

/// MyISAM's table locks and `FLUSH TABLES` are in no lock view. They are held by sessions that have the table open.
fn table_waiter(session: SessionId, state: &str, locks: &[MetadataLock]) -> Option<Waiter> {
    let lock = state.strip_prefix("Waiting for ").filter(|lock| ["table level lock", "table flush"].contains(lock))?;
    let own: Vec<_> =
        locks.iter().filter(|lock| lock.session == session && lock.is_on_table()).map(|lock| lock.object).collect();
    let blockers = locks.iter().filter(|lock| lock.session != session && lock.granted && own.contains(&lock.object));
    Some(Waiter {
        session,
        blockers: blockers.map(|lock| lock.session).collect(),
        waits_for: WaitsFor::Other(lock.to_owned()),
    })
}

#[async_trait]
impl Monitor for MysqlMonitor {
    fn session(&self) -> SessionId {
        self.connection.session()
    }

    async fn sample(&mut self, ours: &[SessionId]) -> Result<Sample> {
        let rows = self.connection.rows(&format!("{THREADS}; {METADATA_LOCKS}")).await??;
        let mut threads = HashMap::new();
        let mut locks = Vec::new();
        for row in &rows {
            match row.as_slice() {
                [thread, id, state] => threads.extend(session(id).map(|session| (thread, (session, state)))),
                [thread, kind, schema, name, mode, status, event] => {
                    locks.extend(threads.get(thread).map(|(session, _)| MetadataLock {
                        session: *session,
                        object: [kind, schema, name],
                        mode,
                        granted: status == "GRANTED",
                        event,
                    }))
                }
                _ => {}
            }
        }
        ensure!(
            threads.values().any(|(session, _)| *session == self.session()),
            "performance_schema no longer shows the sessions"
        );

        let mut sample =
            Sample { partial: self.innodb_read.is_some_and(|read| read.elapsed() < INNODB_REST), ..Sample::default() };
        for lock in locks.iter().filter(|lock| lock.is_on_table() && !ours.contains(&lock.session)) {
            sample.locks.push(Lock {
                object: self.table_of(lock),
                mode: lock.mode.to_owned(),
                tenure: format!("{}/{}", lock.session.0, lock.event),
                granted: lock.granted,
                stops: lock.stops(),
                covers_rows: matches!(lock.mode, "SHARED_READ" | "SHARED_WRITE" | "SHARED_WRITE_LOW_PRIO"),
            });
        }
        sample
            .waiters
            .extend(locks.iter().filter(|lock| !lock.granted).map(|pending| self.metadata_waiter(pending, &locks)));
        sample.waiters.extend(threads.values().filter_map(|(session, state)| table_waiter(*session, state, &locks)));
        if !sample.partial {
            sample.waiters.extend(self.row_waiters().await?);
        }
        Ok(sample)
    }

    async fn cancel(&mut self, session: SessionId) -> Result<()> {
        self.connection.run(format!("KILL QUERY {}", session.0)).await??;
        Ok(())
    }

    /// Ending the connection ends its query too. `KILL QUERY` alone would not do: a `SLEEP` that it ends reports success.
    async fn kill(&mut self, ours: &[SessionId]) -> Result<()> {
        let threads = self.connection.rows(THREADS).await??;
        for session in threads.iter().filter_map(|row| session(row.get(1)?)).filter(|session| !ours.contains(session)) {
            // It may be gone by now; whether its locks are is seen afterwards.
            self.connection.run(format!("KILL CONNECTION {}", session.0)).await?.ok();
        }
        Ok(())
    }
}
