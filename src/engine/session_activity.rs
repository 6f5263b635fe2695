//! What a session does in the server: its commits within one statement, and its end.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{Client, SessionId};
use crate::model::Family;

/// The last number of each row.
async fn numbers(client: &mut dyn Client, query: &str) -> Result<Vec<u64>> {
    Ok(client.texts(query).await?.iter().filter_map(|row| row.last()?.parse().ok()).collect())
}

/// A number that grows with each commit. PostgreSQL numbers a session's transactions, and shows that only during one.
/// MySQL shows no other session's counters, so there it counts the `COMMIT` statements of all.
pub async fn commits_so_far(client: &mut dyn Client, SessionId(id): SessionId) -> Result<u64> {
    let query = match client.dialect().family() {
        Family::Postgres => &format!(
            "SELECT split_part(virtualtransaction, '/', 2) FROM pg_catalog.pg_locks
             WHERE pid = {id} AND locktype = 'virtualxid'"
        ),
        Family::Mysql => "SHOW GLOBAL STATUS LIKE 'Com_commit'",
    };
    Ok(numbers(client, query).await?.pop().unwrap_or(0))
}

/// Counters of one session, of which at least one grows with each batch. A MySQL procedure may leave the commits to
/// autocommit.
pub struct BatchCounters(Vec<u64>);

impl BatchCounters {
    pub async fn read(client: &mut dyn Client) -> Result<Self> {
        const STATEMENTS: &str = "
            SHOW SESSION STATUS WHERE variable_name IN ('Com_commit', 'Com_update', 'Com_update_multi', 'Com_delete',
                                                        'Com_delete_multi', 'Com_insert_select', 'Com_replace_select')";
        let id = client.session();
        Ok(Self(match client.dialect().family() {
            Family::Postgres => vec![commits_so_far(client, id).await?],
            Family::Mysql => numbers(client, STATEMENTS).await?,
        }))
    }

    /// How many batches the one statement has committed that the session sent since.
    pub async fn batches_since(&self, client: &mut dyn Client) -> Result<u64> {
        let now = Self::read(client).await?;
        let growth = now.0.iter().zip(&self.0).map(|(now, before)| now.saturating_sub(*before)).max();
        let without_batches = match client.dialect().family() {
            // The statement's own transaction, and that of the query which reads the counter.
            Family::Postgres => 2,
            Family::Mysql => 0,
        };
        Ok(growth.unwrap_or(0).saturating_sub(without_batches))
    }
}

/// Returns once the session's statement has committed something. `before` is from that session, just before it.
pub async fn first_commit(
    monitor: &mut dyn Client,
    session: SessionId,
    before: u64,
    at_the_latest: Duration,
) -> Result<()> {
    let goal = match monitor.dialect().family() {
        Family::Postgres => before + 2,
        Family::Mysql => before + 1,
    };
    let began = Instant::now();
    while commits_so_far(monitor, session).await? < goal && began.elapsed() < at_the_latest {
        tokio::time::sleep(began.elapsed() / 20).await;
    }
    Ok(())
}

/// The server ends a session whose client is gone only after its statement.
pub async fn wait_for_end(monitor: &mut dyn Client, SessionId(id): SessionId) -> Result<()> {
    let query = match monitor.dialect().family() {
        Family::Postgres => format!("SELECT 1 FROM pg_catalog.pg_stat_activity WHERE pid = {id}"),
        Family::Mysql => format!("SELECT 1 FROM information_schema.processlist WHERE id = {id}"),
    };
    while !monitor.texts(&query).await?.is_empty() {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}
