//! Samples metadata locks, threads' states and InnoDB's lock waits.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;

use super::connection::Connection;
use crate::engine::{Activity, Lock, MOST_ADVISORY_LOCKS, Monitor, ObjectId, Sample, SessionId, Waiter, WaitsFor};
use crate::model::{Access, TableName};

/// `innodb_trx` is a cache that is refreshed only after 100 ms without a reader. Read more often, it never changes.
const INNODB_REST: Duration = Duration::from_millis(115);

const THREADS: &str = "SELECT thread_id, processlist_id, processlist_state FROM performance_schema.threads
    WHERE type = 'FOREGROUND' AND processlist_user IS NOT NULL AND processlist_command <> 'Daemon'
      AND processlist_user NOT IN ('system user', 'event_scheduler')";

const METADATA_LOCKS: &str = r"
    SELECT owner_thread_id, object_type, object_schema, object_name, lock_type, lock_status, owner_event_id
    FROM performance_schema.metadata_locks
    WHERE lock_status IN ('GRANTED', 'PENDING')
      AND coalesce(object_schema, '') NOT IN ('performance_schema', 'information_schema')";

const TRANSACTIONS: &str =
    "SELECT trx_id, trx_mysql_thread_id, trx_state, trx_operation_state FROM information_schema.innodb_trx";

/// The type of a lock from `GET_LOCK`.
const USER_LOCK: &str = "USER LEVEL LOCK";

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

    fn is_global_read_lock(&self) -> bool {
        matches!((self.object[0], self.mode), ("GLOBAL" | "COMMIT", "SHARED")) || self.mode.starts_with("BACKUP_FTWRL")
    }

    fn stops(&self) -> Option<Access> {
        match self.mode {
            "EXCLUSIVE" | "SHARED_NO_READ_WRITE" => Some(Access::Read),
            "SHARED_NO_WRITE" | "SHARED_READ_ONLY" => Some(Access::Write),
            _ if self.is_global_read_lock() => Some(Access::Write),
            _ => None,
        }
    }

    fn access(&self) -> Access {
        if self.mode.starts_with("SHARED_WRITE") || !self.is_on_table() { Access::Write } else { Access::Read }
    }

    /// Whether this keeps a pending lock on the same object waiting. Strong requests go ahead of queries in the queue.
    fn holds_up(&self, pending: &Self) -> bool {
        let stops = |strong: &Self, weak: &Self| strong.stops().is_some_and(|mildest| mildest <= weak.access());
        stops(self, pending) && (self.granted || pending.stops().is_none()) || (self.granted && stops(pending, self))
    }
}

impl MysqlMonitor {
    pub async fn new(mut connection: Connection) -> Result<Self> {
        let instrument = "name = 'wait/lock/metadata/sql/mdl'";
        // A clone that something else made may refuse these. Without statement events, which MariaDB ships switched
        // off, `owner_event_id` never changes, and the batches of a procedure look like one long transaction.
        for statement in [
            &format!("UPDATE performance_schema.setup_instruments SET enabled = 'YES' WHERE {instrument}"),
            "UPDATE performance_schema.setup_consumers SET enabled = 'YES' WHERE name = 'events_statements_current'",
        ] {
            connection.run(statement).await?.ok();
        }
        let missing = |privilege: &str| {
            format!("the monitor would be blind without the privilege {privilege}; grant it to this user")
        };
        let enabled = format!(
            r"{THREADS} LIMIT 0;
              {METADATA_LOCKS} LIMIT 0;
              SELECT 1 FROM performance_schema.setup_instruments WHERE {instrument} AND enabled = 'YES'"
        );
        ensure!(
            !connection.rows(&enabled).await?.with_context(|| missing("SELECT ON performance_schema.*"))?.is_empty(),
            "the server hides its metadata locks; start it with performance_schema=ON and \
             performance_schema_instrument='wait/lock/metadata/sql/mdl=ON'"
        );
        connection.rows(TRANSACTIONS).await?.with_context(|| missing("PROCESS ON *.*"))?;
        Ok(Self { connection, innodb_read: None })
    }

    fn table_of(&self, lock: &MetadataLock) -> ObjectId {
        self.connection.id_of(&TableName { schema: lock.object[1].to_owned(), table: lock.object[2].to_owned() })
    }

    fn metadata_waiter(&self, pending: &MetadataLock, locks: &[MetadataLock]) -> Waiter {
        let rivals = || locks.iter().filter(|lock| lock.object == pending.object && lock.session != pending.session);
        let mut blockers: Vec<_> = rivals().filter(|lock| lock.holds_up(pending)).map(|lock| lock.session).collect();
        // It does wait, so where the modes do not explain that, any holder may.
        if blockers.is_empty() {
            blockers.extend(rivals().filter(|lock| lock.granted).map(|lock| lock.session));
        }
        let waits_for = match pending.object[0] {
            "TABLE" => WaitsFor::Object(self.table_of(pending)),
            USER_LOCK => WaitsFor::Object(ObjectId::advisory()),
            _ if rivals().any(MetadataLock::is_global_read_lock) => WaitsFor::Object(ObjectId::server()),
            other => WaitsFor::Other(format!("{} lock", other.to_lowercase())),
        };
        Waiter { session: pending.session, blockers, waits_for }
    }

    async fn row_waiters(&mut self) -> Result<Vec<Waiter>> {
        let transactions = self.connection.text_rows(TRANSACTIONS).await??;
        let waiting: Vec<_> = transactions.iter().filter(|[_, _, state, _]| state == "LOCK WAIT").collect();
        let mut waiters = Vec::new();
        if !waiting.is_empty() {
            // By transaction, since MySQL credits a lock that was implicit to the thread that ran into it.
            let waits = match self.connection.is_mariadb {
                true => "SELECT requesting_trx_id, blocking_trx_id FROM information_schema.innodb_lock_waits",
                false => {
                    r"SELECT DISTINCT requesting_engine_transaction_id, blocking_engine_transaction_id
                      FROM performance_schema.data_lock_waits"
                }
            };
            let waits = self.connection.text_rows(waits).await??;
            // On MariaDB all transactions that have only read have the id 0, so an id may stand for several sessions.
            let sessions = |[_, blocking]: &[String; 2]| -> Vec<_> {
                transactions
                    .iter()
                    .filter(|[id, ..]| id == blocking)
                    .filter_map(|[_, thread, ..]| session(thread))
                    .collect()
            };
            for [id, thread, _, operation] in waiting {
                let Some(session) = session(thread) else { continue };
                let blockers = waits.iter().filter(|[requesting, _]| requesting == id).flat_map(sessions);
                let waits_for_counter = operation == "setting auto-inc lock";
                waiters.push(Waiter {
                    session,
                    blockers: blockers.filter(|blocker| *blocker != session).collect(),
                    waits_for: if waits_for_counter { WaitsFor::AutoIncrement } else { WaitsFor::Row },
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
        for lock in locks
            .iter()
            .filter(|lock| (lock.is_on_table() || lock.is_global_read_lock()) && !ours.contains(&lock.session))
        {
            sample.locks.push(Lock {
                object: if lock.is_on_table() { self.table_of(lock) } else { ObjectId::server() },
                mode: if lock.is_on_table() { lock.mode } else { "the global read lock" }.to_owned(),
                tenure: format!("{}/{}", lock.session.0, lock.event),
                granted: lock.granted,
                stops: lock.stops(),
                covers_rows: matches!(lock.mode, "SHARED_READ" | "SHARED_WRITE" | "SHARED_WRITE_LOW_PRIO"),
                covers_writes: lock.mode.starts_with("SHARED_WRITE"),
            });
        }
        let named = locks.iter().filter(|lock| lock.object[0] == USER_LOCK && !ours.contains(&lock.session));
        let held = named.filter(|lock| lock.granted).take(MOST_ADVISORY_LOCKS);
        sample.locks.extend(held.map(|lock| Lock::advisory(lock.object.concat())));
        sample
            .waiters
            .extend(locks.iter().filter(|lock| !lock.granted).map(|pending| self.metadata_waiter(pending, &locks)));
        sample.waiters.extend(threads.values().filter_map(|(session, state)| table_waiter(*session, state, &locks)));
        if !sample.partial {
            sample.waiters.extend(self.row_waiters().await?);
        }
        Ok(sample)
    }

    async fn activity(&mut self, ours: &[SessionId]) -> Result<Vec<Activity>> {
        let query = THREADS.replacen("processlist_state", "processlist_info", 1);
        let rows = self.connection.text_rows(&query).await??;
        let read = |[_, id, query]: [String; 3]| {
            Some(Activity { session: session(&id)?, is_running: !query.is_empty(), query })
        };
        Ok(rows.into_iter().filter_map(read).filter(|activity| !ours.contains(&activity.session)).collect())
    }

    /// Logins that failed are not counted.
    async fn connections(&mut self) -> Result<Option<u64>> {
        let query = "SHOW GLOBAL STATUS LIKE 'Connections'; SHOW GLOBAL STATUS LIKE 'Aborted_connects'";
        let rows = self.connection.rows(query).await??;
        let counts: Vec<u64> = rows.iter().filter_map(|row| row.get(1)?.parse().ok()).collect();
        Ok(counts.first().zip(counts.get(1)).map(|(all, failed)| all.saturating_sub(*failed)))
    }

    async fn cancel(&mut self, session: SessionId) -> Result<()> {
        self.connection.run(format!("KILL QUERY {}", session.0)).await??;
        Ok(())
    }

    /// Ending the connection ends its query too. `KILL QUERY` alone would not do: a `SLEEP` that it ends reports
    /// success.
    async fn kill(&mut self, ours: &[SessionId]) -> Result<()> {
        let threads = self.connection.rows(THREADS).await??;
        for session in threads.iter().filter_map(|row| session(row.get(1)?)).filter(|session| !ours.contains(session)) {
            // It may be gone by now; whether its locks are is seen afterwards.
            self.connection.run(format!("KILL CONNECTION {}", session.0)).await?.ok();
        }
        Ok(())
    }
}
