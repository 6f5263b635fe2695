//! The SQL side of a restore: loading a plain dump, preparing for `pg_restore`, and gathering statistics.

pub mod archive;
mod gaps;
mod load;
mod names;
pub mod pg_restore_log;
mod repair;
pub mod search_path;
mod stub_objects;

use anyhow::{Context, Result};
use futures_util::{TryStreamExt, stream};

pub use self::gaps::Gaps;
pub use self::load::{Loader, WITHOUT_TRIGGERS};
use super::connection::Connection;
use super::cut_off;
use crate::engine::Endpoint;
use crate::model::Events;
use crate::snapshot::dump_steps::postgres as dump_steps;
use crate::sql::postgres::quote;

/// The statement, for single-user mode, that lets the gate in. `user` and `password` are the gate's own plain words.
pub fn allow_login(user: &str, password: &str) -> String {
    format!(
        "DO $$ BEGIN IF to_regrole('{user}') IS NULL THEN CREATE ROLE {user}; END IF; END $$; \
         ALTER ROLE {user} SUPERUSER LOGIN PASSWORD '{password}'\n"
    )
}

/// The server is sent only a hash of it.
pub async fn change_password(endpoint: &Endpoint, password: &str) -> Result<()> {
    let hash = postgres_protocol::password::scram_sha_256(password.as_bytes());
    let sql = format!("ALTER ROLE {} PASSWORD '{hash}'", endpoint.user);
    Ok(open(endpoint, "template1").await?.batch_execute(&sql).await?)
}

/// None where the server does not have it.
pub async fn setting(endpoint: &Endpoint, name: &str) -> Result<Option<String>> {
    let connection = open(endpoint, "template1").await?;
    let row = connection.query_one("SELECT pg_catalog.current_setting($1, true)", &[&name]).await?;
    connection.close().await;
    Ok(row.try_get(0)?)
}

async fn open(endpoint: &Endpoint, database: &str) -> Result<Connection> {
    Connection::ours(&Endpoint { database: database.to_owned(), ..endpoint.clone() }, "restore").await
}

pub async fn create_database(endpoint: &Endpoint, any_bytes: bool) -> Result<()> {
    let sql = dump_steps::usual_database(&quote(&endpoint.database), any_bytes);
    create_unless_there(&open(endpoint, "template1").await?, &sql).await
}

async fn create_unless_there(connection: &Connection, sql: &str) -> Result<()> {
    match connection.run(sql).await? {
        Err(rejection) if rejection.sqlstate != "42P04" => Err(rejection).context("cannot create the database"),
        _ => Ok(()),
    }
}

/// What exists already, such as the first superuser or the database that we made, is no error.
async fn attempt(connection: &Connection, sql: &str, fallback: Option<&str>, events: &Events) -> Result<()> {
    if fallback.is_some() {
        // The server quotes the locale that it lacks.
        connection.redactor.allow_text(super::connection::DIALECT, sql);
    }
    match (connection.run(sql).await?, fallback) {
        (Err(rejection), Some(fallback)) if rejection.sqlstate != "42P04" => {
            events.note(format!("{}, so the database is created with this server's defaults", rejection.message));
            create_unless_there(connection, fallback).await
        }
        _ => Ok(()),
    }
}

/// Creates those that the server lacks, inside its data folder, and names them. A move to one copies as in production.
pub async fn stub_tablespaces(endpoint: &Endpoint, names: Vec<String>) -> Result<Vec<String>> {
    let connection = open(endpoint, "template1").await?;
    let mut created = Vec::new();
    for name in names {
        if connection.query("SELECT FROM pg_tablespace WHERE spcname = $1::text::name", &[&name]).await?.is_empty() {
            for sql in [
                "SET allow_in_place_tablespaces = on".to_owned(),
                format!("CREATE TABLESPACE {} LOCATION ''", quote(&name)),
                format!("GRANT CREATE ON TABLESPACE {} TO PUBLIC", quote(&name)),
            ] {
                let done = connection.run(&sql).await?;
                done.with_context(|| format!("cannot create a stub for the tablespace {name}"))?;
            }
            created.push(name);
        }
    }
    Ok(created)
}

/// The extensions that a copy of a data folder has, and whose files the server lacks.
pub async fn extensions_without_files(endpoint: &Endpoint) -> Result<Vec<String>> {
    let sql = "SELECT extname::text FROM pg_extension EXCEPT SELECT name::text FROM pg_available_extensions";
    let rows = open(endpoint, &endpoint.database).await?.query(sql, &[]).await?;
    Ok(rows.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()?)
}

/// The databases that have tables.
pub async fn databases(endpoint: &Endpoint) -> Result<Vec<String>> {
    let list = "SELECT datname::text FROM pg_catalog.pg_database WHERE datallowconn AND NOT datistemplate ORDER BY 1";
    // pg_cron's tables are often alone in the database `postgres`.
    let tables = r"
        SELECT FROM pg_catalog.pg_class c
        WHERE relkind IN ('r', 'p') AND oid >= 16384 AND NOT EXISTS (
            SELECT FROM pg_catalog.pg_depend WHERE classid = c.tableoid AND objid = c.oid AND deptype = 'e')
        LIMIT 1";
    let mut found = Vec::new();
    for row in open(endpoint, "template1").await?.query_typed(list, &[]).await? {
        let name: String = row.try_get(0)?;
        if !open(endpoint, &name).await?.query_typed(tables, &[]).await?.is_empty() {
            found.push(name);
        }
    }
    Ok(found)
}

/// Leaves the database as autovacuum keeps production's: with statistics, hint bits and a visibility map.
pub async fn gather_statistics(endpoint: &Endpoint, jobs: usize) -> Result<()> {
    let connection = open(endpoint, &endpoint.database).await?;
    let large = r"
        SELECT oid::regclass::text FROM pg_catalog.pg_class
        WHERE relkind IN ('r', 'm') AND pg_catalog.pg_relation_size(oid) > 8e6
        ORDER BY pg_catalog.pg_relation_size(oid) DESC";
    let large = connection.query_typed(large, &[]).await?;
    // Large tables go side by side. The pass over everything then skips their pages.
    let tables = stream::iter(large.iter().map(|row| Ok(row.try_get::<_, String>(0)?)).collect::<Vec<Result<_>>>());
    tables
        .try_for_each_concurrent(jobs, |table| async move {
            vacuum(&open(endpoint, &endpoint.database).await?, &table).await.map(drop)
        })
        .await?;
    if vacuum(&connection, "(ANALYZE)").await? {
        return Ok(());
    }
    // A parent's statistics are drawn from its children, foreign ones too, and one refusal ends the whole pass.
    let all = r"
        SELECT oid::regclass::text FROM pg_catalog.pg_class
        WHERE relkind IN ('r', 'p', 'm') AND relpersistence <> 't'";
    for table in connection.query_typed(all, &[]).await? {
        vacuum(&connection, &format!("(ANALYZE) {}", table.try_get::<_, &str>(0)?)).await?;
    }
    Ok(())
}

/// False where it needs another server.
async fn vacuum(connection: &Connection, what: &str) -> Result<bool> {
    match connection.run(&format!("VACUUM {what}")).await? {
        Err(rejection) if rejection.message.ends_with(cut_off::EXPLANATION) => Ok(false),
        outcome => outcome.map(|()| true).context("cannot gather statistics"),
    }
}
