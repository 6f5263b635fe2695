//! The SQL side of a restore: loading a dump, gathering statistics and stopping the server.

use std::io::BufRead;

use anyhow::{Context, Result, ensure};
use tokio::sync::mpsc;

use super::connection::{Connection, SYSTEM_SCHEMAS};
use super::stub_accounts::create_missing;
use crate::engine::{Endpoint, Rejection};
use crate::snapshot::dump_steps::mysql::{self as dump_steps, Step};
use crate::snapshot::dump_steps::tablespaces;
use crate::sql::ScriptError;
use crate::sql::lines::Piece;
use crate::sql::mysql::script::tokens;
use crate::sql::mysql::splitter::Splitter;
use crate::sql::mysql::{literal, quote};

/// The statements, for `--init-file`, that let the gate in and shut everybody else out. `user` and `password` are the
/// gate's own plain words.
pub fn allow_login(user: &str, password: &str) -> String {
    format!(
        "CREATE USER IF NOT EXISTS {user}@'%';\n\
         ALTER USER {user}@'%' IDENTIFIED BY '{password}';\n\
         GRANT ALL ON *.* TO {user}@'%' WITH GRANT OPTION;\n\
         ALTER USER IF EXISTS root@localhost, root@'127.0.0.1', root@'::1' ACCOUNT LOCK;\n"
    )
}

async fn open(endpoint: &Endpoint) -> Result<Connection> {
    Connection::plain(&Endpoint { database: String::new(), ..endpoint.clone() }).await
}

pub async fn ping(endpoint: &Endpoint) -> Result<()> {
    open(endpoint).await?.close().await;
    Ok(())
}

/// Loads a dump and stops at its first error, which is a [`ScriptError`]. Tells whether it gave a database's options.
pub async fn load(
    endpoint: &Endpoint,
    dump: Splitter<impl BufRead + Send + 'static>,
    closed_by_comment: bool,
    show_values: bool,
) -> Result<bool> {
    let (sender, mut steps) = mpsc::channel(2);
    let reader = tokio::task::spawn_blocking(move || {
        dump_steps::steps_from(dump, closed_by_comment, |step| sender.blocking_send(step).is_ok())
    });
    let mut connection = open(endpoint).await?;
    set_redo_log(&mut connection, "DISABLE").await?;
    let create =
        format!("CREATE DATABASE IF NOT EXISTS {0}; USE {0}; SET foreign_key_checks = 0", quote(&endpoint.database));
    connection.run(create).await?.with_context(|| format!("cannot create the database {}", endpoint.database))?;
    // Production may have tables from before these checks. Only MySQL from 8.4 has the second.
    for check in ["innodb_strict_mode", "restrict_fk_on_non_standard_key"] {
        connection.run(format!("SET SESSION {check} = OFF")).await?.ok();
    }
    let mut has_options = false;
    while let Some(step) = steps.recv().await {
        match step {
            Step::DatabaseOptions(sql) => has_options |= connection.run(sql).await?.is_ok(),
            Step::NeedAccounts(accounts) => drop(create_missing(endpoint, accounts).await?),
            Step::Sql(raw) => {
                let is_rows = raw
                    .bytes
                    .get(..6)
                    .is_some_and(|verb| verb.eq_ignore_ascii_case(b"insert") || verb.eq_ignore_ascii_case(b"replac"));
                let may_let_in =
                    !is_rows && raw.bytes.windows(10).take(4000).any(|word| word.eq_ignore_ascii_case(b"identified"));
                if !is_rows && memchr::memmem::find(&raw.bytes, b"TABLESPACE").is_some() {
                    let names = tablespaces::used_by(&tokens(&String::from_utf8_lossy(&raw.bytes)));
                    stub_tablespaces(endpoint, names).await?;
                }
                let sql = if is_rows || connection.is_mariadb { raw.bytes } else { without_old_mode(raw.bytes) };
                // A statement with rows is large, and has its names at its start.
                let known = String::from_utf8_lossy(if is_rows { &sql[..sql.len().min(200)] } else { &sql });
                let known = if is_rows { known.split('(').next().unwrap_or_default() } else { &known };
                connection.redactor.allow_statement(connection.dialect(), known, true);
                match connection.run(sql).await? {
                    // We made it, and the dump makes it again.
                    Err(rejection) if rejection.message.starts_with("error 1007:") => {}
                    Err(rejection) => {
                        return Err(ScriptError::new(
                            raw.line + rejection.lines_down,
                            explained(&rejection, show_values),
                        )
                        .into());
                    }
                    Ok(_) if may_let_in => lock_accounts(endpoint).await?,
                    Ok(_) => {}
                }
            }
        }
    }
    reader.await??;
    ensure!(
        connection.in_transaction() != Some(true),
        "the snapshot ends inside a transaction, so it is cut short or lacks a COMMIT"
    );
    connection.close().await;
    Ok(has_options)
}

/// Creates those that the server lacks, and names them. MariaDB has no tablespaces, and passes over the clause.
pub async fn stub_tablespaces(endpoint: &Endpoint, names: Vec<String>) -> Result<Vec<String>> {
    let mut created = Vec::new();
    for name in names {
        let mut connection = open(endpoint).await?;
        if !connection.is_mariadb && connection.run(format!("CREATE TABLESPACE {}", quote(&name))).await?.is_ok() {
            created.push(name);
        }
        connection.close().await;
    }
    Ok(created)
}

/// MySQL 5.7 and MariaDB dump each trigger and routine with its `sql_mode`, whose default has a word that MySQL 8
/// refuses.
fn without_old_mode(sql: Vec<u8>) -> Vec<u8> {
    const MODE: &str = "NO_AUTO_CREATE_USER";
    match str::from_utf8(&sql) {
        Ok(text) if text.contains(MODE) && tokens(text).starts_with(&["set", "sql_mode"]) => {
            text.replace(&format!(",{MODE}"), "").replace(&format!("{MODE},"), "").replace(MODE, "").into()
        }
        _ => sql,
    }
}

/// For a dump that does not give the database's collation, which new tables take. One that all tables share is most
/// likely it, and with another a new foreign key on text would be refused.
pub async fn infer_collation(endpoint: &Endpoint) -> Result<()> {
    let (mut connection, name) = (open(endpoint).await?, &endpoint.database);
    let sql = format!(
        r"SELECT DISTINCT table_collation FROM information_schema.tables
          WHERE table_schema = {} AND table_collation IS NOT NULL",
        literal(name)
    );
    if let [collation] = &connection.rows(&sql).await??.concat()[..] {
        connection.run(format!("ALTER DATABASE {} COLLATE {}", quote(name), quote(collation))).await??;
    }
    Ok(())
}

/// Runs what `mysql_tzinfo_to_sql` prints.
pub async fn load_time_zones(endpoint: &Endpoint, script: &[u8]) -> Result<()> {
    let mut connection = Connection::plain(&Endpoint { database: "mysql".into(), ..endpoint.clone() }).await?;
    let mut splitter = Splitter::new(script);
    while let Some(Piece::Sql(raw)) = splitter.next_piece()? {
        connection.run(raw.bytes).await??;
    }
    Ok(())
}

/// MySQL from 8.0.21 restores far faster without it; others refuse, and lose nothing.
async fn set_redo_log(connection: &mut Connection, state: &str) -> Result<()> {
    connection.run(format!("ALTER INSTANCE {state} INNODB REDO_LOG")).await.map(drop)
}

fn explained(rejection: &Rejection, show_values: bool) -> String {
    let text = rejection.text(show_values);
    let advice = match text {
        _ if !text.contains("Unknown collation") => "",
        _ if text.contains("uca1400") => "; it is a newer MariaDB's, so pass --provider docker --image mariadb:11.8",
        _ if text.contains("_0900_") => "; it is MySQL's, so pass --provider docker --image mysql:8.4",
        _ => "",
    };
    format!("{text} (SQLSTATE {}){advice}", rejection.sqlstate)
}

/// A data folder or a script brings production's accounts, whose passwords others know.
async fn lock_accounts(endpoint: &Endpoint) -> Result<()> {
    let mut connection = open(endpoint).await?;
    // MariaDB's roles have no host. In MySQL, no host is any.
    let condition = if connection.is_mariadb { "host <> ''" } else { "account_locked = 'N'" };
    for [user, host] in &connection.text_rows(&format!("SELECT user, host FROM mysql.user WHERE {condition}")).await?? {
        if *user != endpoint.user || host != "%" {
            // An account of a plugin that this server lacks cannot be altered, nor can it log in.
            connection.run(format!("ALTER USER {}@{} ACCOUNT LOCK", quote(user), quote(host))).await?.ok();
        }
    }
    connection.close().await;
    Ok(())
}

pub async fn lock_other_accounts(endpoint: &Endpoint) -> Result<()> {
    lock_accounts(endpoint).await?;
    open(endpoint).await?.run(format!("CREATE DATABASE IF NOT EXISTS {}", quote(&endpoint.database))).await??;
    Ok(())
}

/// The databases that have tables.
pub async fn databases(endpoint: &Endpoint) -> Result<Vec<String>> {
    let sql = format!(
        r"SELECT DISTINCT table_schema FROM information_schema.tables
          WHERE table_schema NOT IN {SYSTEM_SCHEMAS} ORDER BY 1"
    );
    Ok(open(endpoint).await?.rows(&sql).await??.into_iter().flatten().collect())
}

pub async fn gather_statistics(endpoint: &Endpoint) -> Result<()> {
    let mut connection = open(endpoint).await?;
    let sql = format!(
        r"SELECT table_schema, table_name FROM information_schema.tables
          WHERE engine IN ('InnoDB', 'MyISAM', 'Aria') AND table_schema NOT IN {SYSTEM_SCHEMAS}"
    );
    for tables in connection.text_rows(&sql).await??.chunks(100) {
        let names: Vec<_> =
            tables.iter().map(|[schema, table]| format!("{}.{}", quote(schema), quote(table))).collect();
        connection.run(format!("ANALYZE TABLE {}", names.join(", "))).await?.context("cannot gather statistics")?;
    }
    Ok(())
}

pub async fn shut_down(endpoint: &Endpoint) -> Result<()> {
    let mut connection = open(endpoint).await?;
    set_redo_log(&mut connection, "ENABLE").await?;
    // The server may close the connection before it answers.
    if let Ok(outcome) = connection.run("SHUTDOWN").await {
        outcome?;
    }
    Ok(())
}
