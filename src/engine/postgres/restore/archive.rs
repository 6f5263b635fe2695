//! What comes before and after `pg_restore`.

use std::collections::{BTreeSet, HashSet};

use anyhow::{Context, Result};

use super::{attempt, open, stub_tablespaces};
use crate::engine::Endpoint;
use crate::engine::postgres::stub_roles::create_missing;
use crate::model::Events;
use crate::snapshot::dump_steps::{postgres as dump_steps, tablespaces};
use crate::sql::Reader;
use crate::sql::postgres::quote;
use crate::sql::postgres::script::{statements, tokens};
use crate::sql::roles::Roles;

/// Gets the database ready for an archive whose schema, as SQL with `--create`, is `schema`. Gives the database's own
/// settings, which `pg_restore` leaves out, for [`finish`]. `goes_whole` is for a restore by `pg_restore` alone, which
/// would not pass over a `CREATE SCHEMA public`.
pub async fn prepare(endpoint: &Endpoint, schema: &str, goes_whole: bool, events: &Events) -> Result<Vec<String>> {
    let schema = &schema.replace("\n\\connect ", "\n-- ").replace("\n\\encoding ", "\n-- ");
    let statements = statements(schema, Reader::Client).context("cannot read the archive's schema")?;
    let name = quote(&endpoint.database);
    let used = statements.iter().flat_map(|statement| tablespaces::used_by(&tokens(&statement.sql)));
    stub_tablespaces(endpoint, used.collect::<BTreeSet<_>>().into_iter().collect()).await?;
    let any_bytes = statements.iter().any(|statement| statement.sql == "SET client_encoding = 'SQL_ASCII'");
    let usual = dump_steps::usual_database(&name, any_bytes);
    // Its encoding and locale decide which text fits, and how long an index on text takes to build.
    let own = statements.iter().find_map(|statement| after_name(&statement.sql, "CREATE DATABASE "));
    let own = own.map_or_else(|| usual.clone(), |options| format!("CREATE DATABASE {name}{options}"));
    attempt(&open(endpoint, "template1").await?, &own, Some(&usual), events).await?;
    let connection = open(endpoint, &endpoint.database).await?;
    let mut roles = Roles::default();
    for statement in &statements {
        create_missing(&connection, roles.needed_by(&statement.parsed)).await?;
        if goes_whole && statement.opening().starts_with(&["create", "schema", "public"]) {
            connection.batch_execute("DROP SCHEMA public").await?;
        }
    }
    let changes = statements.iter().filter_map(|statement| after_name(&statement.sql, "ALTER DATABASE "));
    Ok(changes.filter(|change| change.starts_with(" SET ")).map(|set| format!("ALTER DATABASE {name}{set}")).collect())
}

/// What follows the name that follows `words`.
fn after_name<'a>(sql: &'a str, words: &str) -> Option<&'a str> {
    let rest = sql.strip_prefix(words)?;
    rest.strip_prefix(tokens(rest).first()?.text)
}

pub async fn finish(endpoint: &Endpoint, settings: &[String]) -> Result<()> {
    let connection = open(endpoint, &endpoint.database).await?;
    for sql in settings {
        // It may be of a library that this server has not loaded.
        connection.run(sql).await?.ok();
    }
    Ok(())
}

/// Undoes [`prepare`] and a restore that failed.
pub async fn drop_database(endpoint: &Endpoint) -> Result<()> {
    let connection = open(endpoint, "template1").await?;
    // pg_cron's launcher is connected to it.
    let end_sessions = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = $1::text";
    connection.execute(end_sessions, &[&endpoint.database]).await?;
    let force = if connection.version >= 130_000 { " WITH (FORCE)" } else { "" };
    Ok(connection.batch_execute(&format!("DROP DATABASE {}{force}", quote(&endpoint.database))).await?)
}

/// The tables that are no extension's, each as `pg_restore --list` writes it: `schema name`.
pub async fn own_tables(endpoint: &Endpoint) -> Result<HashSet<String>> {
    let sql = r"
        SELECT translate(n.nspname || ' ' || c.relname, E'\r\n', '  ')
        FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relkind IN ('r', 'p') AND c.oid >= 16384
          AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = c.tableoid AND objid = c.oid AND deptype = 'e')";
    let rows = open(endpoint, &endpoint.database).await?.query(sql, &[]).await?;
    Ok(rows.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()?)
}
