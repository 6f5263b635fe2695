//! The SQL side of a restore: loading a plain dump, preparing for `pg_restore`, and gathering statistics.

use std::io::BufRead;
use std::pin::pin;

use anyhow::{Context, Result, anyhow};
use futures_util::future::join_all;
use futures_util::{SinkExt, TryStreamExt, stream};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::connection::{Connection, copy_line, hide_values, judged, quote};
use super::cut_off;
use super::loader::{self, Step};
use super::roles::{Roles, create_missing};
use super::script::{statements, tokens, with_code};
use crate::engine::{Endpoint, Reader, Rejection, ScriptError};
use crate::event::Events;

/// The statement, for single-user mode, that lets the gate in. `user` and `password` are the gate's own plain words.
pub fn admit(user: &str, password: &str) -> String {
    format!(
        "DO $$ BEGIN IF to_regrole('{user}') IS NULL THEN CREATE ROLE {user}; END IF; END $$; \
         ALTER ROLE {user} SUPERUSER LOGIN PASSWORD '{password}'\n"
    )
}

pub async fn ping(endpoint: &Endpoint) -> Result<()> {
    open(endpoint, "template1").await?.close().await;
    Ok(())
}

async fn open(endpoint: &Endpoint, database: &str) -> Result<Connection> {
    Connection::ours(&Endpoint { database: database.to_owned(), ..endpoint.clone() }, "restore").await
}

pub async fn create_database(endpoint: &Endpoint, any_bytes: bool) -> Result<()> {
    let sql = loader::usual_database(&quote(&endpoint.database), any_bytes);
    create_unless_there(&open(endpoint, "template1").await?, &sql).await
}

async fn create_unless_there(connection: &Connection, sql: &str) -> Result<()> {
    match judged(connection.batch_execute(sql).await, sql)? {
        Err(rejection) if rejection.sqlstate != "42P04" => Err(rejection).context("cannot create the database"),
        _ => Ok(()),
    }
}

/// Loads a plain dump and stops at its first error, which is a [`ScriptError`].
pub async fn load(
    endpoint: &Endpoint,
    dump: impl BufRead + Send + 'static,
    closed_by_comment: bool,
    show_values: bool,
    events: &Events,
) -> Result<()> {
    let (sender, steps) = mpsc::channel(8);
    let reader = tokio::task::spawn_blocking(move || {
        loader::steps(dump, closed_by_comment, |step| sender.blocking_send(step).is_ok())
    });
    let connection = open(endpoint, &endpoint.database).await?;
    Load { endpoint, connection, steps, show_values, events }.run(reader).await
}

struct Load<'a> {
    endpoint: &'a Endpoint,
    connection: Connection,
    steps: mpsc::Receiver<Step>,
    show_values: bool,
    events: &'a Events,
}

impl Load<'_> {
    async fn run(mut self, reader: JoinHandle<Result<(), ScriptError>>) -> Result<()> {
        while let Some(step) = self.steps.recv().await {
            let (line, outcome) = match step {
                Step::Connect { database, line } => {
                    self.connection = open(self.endpoint, &database)
                        .await
                        .map_err(|error| ScriptError::new(line, format!("{error:#}")))?;
                    continue;
                }
                Step::NeedRoles(roles) => {
                    create_missing(&self.connection, roles).await?;
                    continue;
                }
                Step::Sql { sql, line } => match judged(self.connection.batch_execute(&sql).await, &sql)? {
                    Err(rejection) if self.leaves_view_empty(&sql, &rejection) => continue,
                    outcome => (line, outcome),
                },
                Step::Copy { sql, line, encoding } => (line, judged(self.copy(&sql, &encoding).await, &sql)?),
                Step::Attempt { sql, fallback } => {
                    attempt(&self.connection, &sql, fallback.as_deref(), self.events).await?;
                    continue;
                }
                Step::Inserts(inserts) => {
                    let outcomes = join_all(inserts.iter().map(|(sql, _)| self.connection.batch_execute(sql))).await;
                    let Some(((sql, line), failed)) =
                        inserts.iter().zip(outcomes).find(|(_, outcome)| outcome.is_err())
                    else {
                        continue;
                    };
                    (*line, judged(failed, sql)?)
                }
                Step::Rows(_) => continue,
            };
            if let Err(rejection) = outcome {
                return Err(ScriptError::new(line + rejection.lines_down, self.explained(&rejection)).into());
            }
        }
        reader.await??;
        let open_work =
            self.connection.query_typed_one("SELECT pg_catalog.txid_current_if_assigned() IS NOT NULL", &[]).await?;
        anyhow::ensure!(
            !open_work.try_get::<_, bool>(0)?,
            "the snapshot ends inside a transaction, so it is cut short or lacks a COMMIT"
        );
        Ok(())
    }

    /// A view that reads from another server cannot be filled, nor then can one that reads from that view.
    fn leaves_view_empty(&self, sql: &str, rejection: &Rejection) -> bool {
        let is_out_of_reach =
            rejection.message.ends_with(cut_off::EXPLANATION) || rejection.message.ends_with("has not been populated");
        let view = sql.strip_prefix("REFRESH MATERIALIZED VIEW ").filter(|_| is_out_of_reach);
        view.inspect(|view| {
            self.events.note(format!("the materialized view {view} is left empty: {}", rejection.message))
        })
        .is_some()
    }

    async fn copy(&mut self, sql: &str, encoding: &str) -> Result<(), tokio_postgres::Error> {
        // The statement is prepared while the session still speaks UTF-8.
        let statement = self.connection.prepare(sql).await?;
        self.connection.batch_execute(&format!("SET client_encoding = '{encoding}'")).await?;
        let mut sink = pin!(self.connection.copy_in(&statement).await?);
        loop {
            match self.steps.recv().await {
                Some(Step::Rows(rows)) if rows.is_empty() => break,
                Some(Step::Rows(rows)) => sink.send(rows).await?,
                // The reader stopped, and will say why.
                _ => return Ok(()),
            }
        }
        sink.finish().await?;
        self.connection.batch_execute("SET client_encoding = 'UTF8'").await
    }

    fn explained(&self, rejection: &Rejection) -> String {
        let text = rejection.text(self.show_values);
        let text = if self.show_values { text.to_owned() } else { without_token(text) };
        format!("{text} (SQLSTATE {})", rejection.sqlstate)
    }
}

/// What exists already, such as the first superuser or the database that we made, is no error.
async fn attempt(connection: &Connection, sql: &str, fallback: Option<&str>, events: &Events) -> Result<()> {
    match (judged(connection.batch_execute(sql).await, sql)?, fallback) {
        (Err(rejection), Some(fallback)) if rejection.sqlstate != "42P04" => {
            events.note(format!("{}, so the database is created with this server's defaults", rejection.message));
            create_unless_there(connection, fallback).await
        }
        _ => Ok(()),
    }
}

/// A syntax error quotes the token that it met, which in a dump may be a row's value.
fn without_token(message: &str) -> String {
    let is_word = |token: &str| token.trim_matches('"').chars().all(|c| c.is_ascii_uppercase() || "(),;".contains(c));
    match message.split_once(" at or near ") {
        Some((cause, token)) if !is_word(token) => format!("{cause} at or near \"…\""),
        _ => message.to_owned(),
    }
}

/// Gets the database ready for an archive whose schema, as SQL with `--create`, is `schema`. Gives the database's own
/// settings, which `pg_restore` leaves out, for [`finish_archive`].
pub async fn prepare_for_archive(endpoint: &Endpoint, schema: &str, events: &Events) -> Result<Vec<String>> {
    let schema = &schema.replace("\n\\connect ", "\n-- ").replace("\n\\encoding ", "\n-- ");
    let statements = statements(schema, Reader::Client).context("cannot read the archive's schema")?;
    let name = quote(&endpoint.database);
    let any_bytes = statements.iter().any(|statement| statement.sql == "SET client_encoding = 'SQL_ASCII'");
    let usual = loader::usual_database(&name, any_bytes);
    // Its encoding and locale decide which text fits, and how long an index on text takes to build.
    let own = statements.iter().find_map(|statement| after_name(&statement.sql, "CREATE DATABASE "));
    let own = own.map_or_else(|| usual.clone(), |options| format!("CREATE DATABASE {name}{options}"));
    attempt(&open(endpoint, "template1").await?, &own, Some(&usual), events).await?;
    let connection = open(endpoint, &endpoint.database).await?;
    let mut roles = Roles::default();
    for statement in &statements {
        let tokens = with_code(tokens(&statement.sql));
        create_missing(&connection, roles.needed_by(&tokens)).await?;
        if tokens.starts_with(&["create", "schema", "public"]) {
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

pub async fn finish_archive(endpoint: &Endpoint, settings: &[String]) -> Result<()> {
    let connection = open(endpoint, &endpoint.database).await?;
    for sql in settings {
        // It may be of a library that this server has not loaded.
        judged(connection.batch_execute(sql).await, sql)?.ok();
    }
    Ok(())
}

/// The cause of a `pg_restore` failure, without the rows that it prints.
pub fn archive_failure(log: &str, show_values: bool) -> anyhow::Error {
    let Some((at, error)) =
        log.lines().enumerate().find_map(|(at, line)| Some((at, line.strip_prefix("pg_restore: error: ")?)))
    else {
        return anyhow!("pg_restore failed and gave no reason");
    };
    let cause = match error.split_once("ERROR:  ") {
        Some((work, message)) if !show_values && (work.starts_with("COPY") || may_quote_a_value(message)) => {
            format!("{work}{}", hide_values(message))
        }
        Some((work, message)) => format!("{work}{message}"),
        None if error.contains("end of file") || error.contains("too short") => {
            format!("{error}; the archive was cut short, so take or download it again")
        }
        None => error.to_owned(),
    };
    let row = log.lines().skip(at).find_map(|line| copy_line(line.strip_prefix("CONTEXT:  ")?));
    let entry = log.lines().take(at).filter_map(|line| line.strip_prefix("pg_restore: from ")).last();
    let place = [entry.map(str::to_owned), row.map(|row| format!("line {row} of its rows"))]
        .into_iter()
        .flatten()
        .collect::<Vec<_>>();
    let place = if place.is_empty() { String::new() } else { format!(" ({})", place.join(", ")) };
    anyhow!("{cause}{place}{}", extension_advice(error))
}

/// `pg_restore` gives no SQLSTATE by which to tell a data exception.
fn may_quote_a_value(message: &str) -> bool {
    ["invalid ", "malformed ", "out of range", "not a valid", "not recognized", ": \""]
        .iter()
        .any(|words| message.contains(words))
}

/// Names an image for `extension "postgis" is not available`.
pub fn extension_advice(message: &str) -> String {
    let quoted = message.split('"').nth(1).unwrap_or_default();
    let extension = match () {
        () if message.contains("extension control file") => {
            quoted.rsplit('/').next().unwrap_or_default().trim_end_matches(".control")
        }
        () if message.contains("extension \"") && message.contains("is not available") => quoted,
        () => return String::new(),
    };
    let image = match extension {
        name if name.starts_with("postgis") || name.starts_with("address_standardizer") => "postgis/postgis",
        "vector" => "pgvector/pgvector",
        name if name.starts_with("timescaledb") => "timescale/timescaledb",
        name if name.starts_with("citus") => "citusdata/citus",
        "pgrouting" => "pgrouting/pgrouting",
        "pg_cron" | "pg_net" | "pgsodium" | "pg_graphql" | "pgjwt" | "supabase_vault" | "pgaudit" | "pg_repack" => {
            "supabase/postgres"
        }
        _ => return format!("; the server lacks the extension {extension}, so pass --image with an image that has it"),
    };
    format!(
        "; the server lacks the extension {extension}, so pass --image with an image that has it, such as {image} in the snapshot's version"
    )
}

/// The databases that have tables.
pub async fn databases(endpoint: &Endpoint) -> Result<Vec<String>> {
    let list = "SELECT datname::text FROM pg_catalog.pg_database WHERE datallowconn AND NOT datistemplate ORDER BY 1";
    let tables = "SELECT FROM pg_catalog.pg_class WHERE relkind IN ('r', 'p') AND oid >= 16384 LIMIT 1";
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
    let large = "SELECT oid::regclass::text FROM pg_catalog.pg_class
        WHERE relkind IN ('r', 'm') AND pg_catalog.pg_relation_size(oid) > 8e6 ORDER BY pg_catalog.pg_relation_size(oid) DESC";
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
    let all = "SELECT oid::regclass::text FROM pg_catalog.pg_class WHERE relkind IN ('r', 'p', 'm') AND relpersistence <> 't'";
    for table in connection.query_typed(all, &[]).await? {
        vacuum(&connection, &format!("(ANALYZE) {}", table.try_get::<_, &str>(0)?)).await?;
    }
    Ok(())
}

/// False where it needs another server.
async fn vacuum(connection: &Connection, what: &str) -> Result<bool> {
    match judged(connection.batch_execute(&format!("VACUUM {what}")).await, "")? {
        Err(rejection) if rejection.message.ends_with(cut_off::EXPLANATION) => Ok(false),
        outcome => outcome.map(|()| true).context("cannot gather statistics"),
    }
}
