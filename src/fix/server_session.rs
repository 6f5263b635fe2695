//! What a session does in the server, as another session sees it: its commits within one statement, and its end.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::mysql::texts;
use crate::engine::{Client, SessionId};

/// The last number of each row.
async fn numbers(client: &mut dyn Client, query: &str) -> Result<Vec<u64>> {
    Ok(texts(client, query).await?.iter().filter_map(|row| row.last()?.parse().ok()).collect())
}

/// A number that grows with each commit. PostgreSQL numbers a session's transactions, and shows that only during one.
/// MySQL shows no other session's counters, so there it counts the `COMMIT` statements of all.
pub async fn commits_so_far(client: &mut dyn Client, SessionId(id): SessionId) -> Result<u64> {
    let of_postgres = format!(
        "SELECT split_part(virtualtransaction, '/', 2) FROM pg_catalog.pg_locks
         WHERE pid = {id} AND locktype = 'virtualxid'"
    );
    let query = client.dialect().either(of_postgres.as_str(), "SHOW GLOBAL STATUS LIKE 'Com_commit'");
    Ok(numbers(client, query).await?.pop().unwrap_or(0))
}

/// Counters of this session, of which at least one grows with each batch. A MySQL procedure may leave the commits to
/// autocommit.
pub async fn batch_counters(client: &mut dyn Client) -> Result<Vec<u64>> {
    if client.dialect().either(true, false) {
        let id = client.session();
        return Ok(vec![commits_so_far(client, id).await?]);
    }
    let query = "SHOW SESSION STATUS WHERE variable_name IN ('Com_commit', 'Com_update', 'Com_update_multi',
                     'Com_delete', 'Com_delete_multi', 'Com_insert_select', 'Com_replace_select')";
    numbers(client, query).await
}

/// How much the counters grow over a statement that commits nothing itself, and the query that reads them.
pub fn growth_without_batches(client: &dyn Client) -> u64 {
    client.dialect().either(2, 0)
}

/// Returns once the session's statement has committed something. `before` is from that session, just before it.
pub async fn first_commit(
    monitor: &mut dyn Client,
    session: SessionId,
    before: u64,
    at_the_latest: Duration,
) -> Result<()> {
    let (began, goal) = (Instant::now(), before + monitor.dialect().either(2, 1));
    while commits_so_far(monitor, session).await? < goal && began.elapsed() < at_the_latest {
        tokio::time::sleep(began.elapsed() / 20).await;
    }
    Ok(())
}

/// The server ends a session whose client is gone only after its statement.
pub async fn wait_for_end(monitor: &mut dyn Client, SessionId(id): SessionId) -> Result<()> {
    let sessions =
        monitor.dialect().either("pg_catalog.pg_stat_activity WHERE pid", "information_schema.processlist WHERE id");
    while !texts(monitor, &format!("SELECT 1 FROM {sessions} = {id}")).await?.is_empty() {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}
