//! Connections, and what the driver's errors mean.

use std::ops::Deref;
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futures_util::TryStreamExt;
use tokio::task::JoinHandle;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::{DbError, ErrorPosition, Severity, SqlState};
use tokio_postgres::{Client, Config, SimpleQueryMessage};

use crate::engine::{Author, Endpoint, ErrorKind, QueryFault, Redactor, Rejection, RowTaker, SessionId, TlsMode};
use crate::model::Flavour;
use crate::sql::{Cell, Dialect};

/// Settings sent at login outrank those that a snapshot puts on roles and databases, so no timeout ends a wait early.
const OUR_SETTINGS: &str = "-c statement_timeout=0 -c lock_timeout=0 -c idle_in_transaction_session_timeout=0 \
    -c default_transaction_read_only=off -c default_transaction_isolation=read\\ committed \
    -c standard_conforming_strings=on -c max_parallel_workers_per_gather=0 -c jit=off -c row_security=off";

pub const DIALECT: Dialect = Dialect(Flavour::Postgres);

pub struct Connection {
    client: Client,
    driver: JoinHandle<()>,
    pub session: SessionId,
    /// `server_version_num`, such as 150004.
    pub version: i32,
    pub redactor: Redactor,
}

impl Deref for Connection {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Connection {
    /// A session as the deploy would have it.
    pub async fn plain(endpoint: &Endpoint) -> Result<Self> {
        Self::open(endpoint, "migration", "").await
    }

    /// A session for the gate's own work.
    pub async fn ours(endpoint: &Endpoint, job: &str) -> Result<Self> {
        // On a busy machine a session may time out before its first statement. Version 14 brought this setting.
        let is_unknown = |error: &anyhow::Error| {
            error.downcast_ref().and_then(tokio_postgres::Error::code) == Some(&SqlState::UNDEFINED_OBJECT)
        };
        let connection = match Self::open(endpoint, job, &format!("{OUR_SETTINGS} -c idle_session_timeout=0")).await {
            Err(error) if is_unknown(&error) => Self::open(endpoint, job, OUR_SETTINGS).await?,
            opened => opened?,
        };
        if connection.version >= 170_000 {
            connection.batch_execute("SET transaction_timeout = 0").await?;
        }
        Ok(connection)
    }

    async fn open(endpoint: &Endpoint, job: &str, settings: &str) -> Result<Self> {
        let mut config = Config::new();
        config.application_name(format!("migration-gate {job}"));
        config.options(format!("{} {settings}", endpoint.options.as_deref().unwrap_or_default()).trim());
        config.ssl_mode(match endpoint.tls.mode {
            TlsMode::Off => SslMode::Disable,
            TlsMode::IfOffered => SslMode::Prefer,
            _ => SslMode::Require,
        });
        config.host(&endpoint.host).port(endpoint.port).dbname(&endpoint.database);
        config.user(&endpoint.user).password(&endpoint.password);
        let (client, driver) =
            tokio::time::timeout(Duration::from_secs(30), config.connect(super::tls::connector(&endpoint.tls)?))
                .await
                .map_err(|_| anyhow!("no answer in 30s"))
                .and_then(|connected| Ok(connected?))
                .with_context(|| format!("cannot connect to the clone at {}:{}", endpoint.host, endpoint.port))?;
        let driver = tokio::spawn(async move {
            if let Err(error) = driver.await {
                tracing::debug!(%error, "a connection ended");
            }
        });
        let facts = "SELECT pg_catalog.pg_backend_pid(), pg_catalog.current_setting('server_version_num')::int";
        let row = client.query_typed_one(facts, &[]).await?;
        let redactor = endpoint.redactor.clone();
        redactor.allow_names([endpoint.database.as_str(), &endpoint.user]);
        Ok(Self { session: session(row.try_get(0)?), version: row.try_get(1)?, client, driver, redactor })
    }

    /// Tells a statement that the server rejected from a connection that is lost.
    pub fn judged<T>(&self, result: Result<T, tokio_postgres::Error>, sql: &str) -> Result<Result<T, Rejection>> {
        let error = match result {
            Ok(value) => return Ok(Ok(value)),
            Err(error) => error,
        };
        match error.as_db_error() {
            Some(error) if error.parsed_severity() == Some(Severity::Error) => {
                Ok(Err(rejection(error, sql, &self.redactor)))
            }
            Some(error) => Err(anyhow!("the server ended the connection: {}", redacted(error, &self.redactor))),
            None => Err(anyhow::Error::new(error).context("the connection to the server is lost")),
        }
    }

    /// Sends statements whose rows are of no interest.
    pub async fn run(&self, sql: &str) -> Result<Result<(), Rejection>> {
        self.judged(self.batch_execute(sql).await, sql)
    }

    /// Gives the number of rows that the last statement changed.
    pub async fn each_row(&self, sql: &str, take: RowTaker<'_>) -> Result<Result<u64, Rejection>> {
        let sent = self.send(sql, take).await;
        if sent.is_err() {
            self.redactor.allow_query(DIALECT, sql);
        }
        self.judged(sent, "")
    }

    async fn send(&self, sql: &str, take: RowTaker<'_>) -> Result<u64, tokio_postgres::Error> {
        let mut messages = pin!(self.simple_query_raw(sql).await?);
        let (mut names, mut changed) = (Vec::new(), 0);
        while let Some(message) = messages.try_next().await? {
            match message {
                SimpleQueryMessage::RowDescription(columns) => {
                    names = columns.iter().map(|column| column.name().to_owned()).collect()
                }
                SimpleQueryMessage::Row(row) => {
                    let cell =
                        |at| row.try_get(at).ok().flatten().map_or(Cell::Null, |text| Cell::Text(text.to_owned()));
                    take(&names, (0..row.len()).map(cell).collect());
                }
                SimpleQueryMessage::CommandComplete(count) => changed = count,
                _ => {}
            }
        }
        Ok(changed)
    }

    /// A driver that is only dropped waits for the answer to its last query.
    pub fn hang_up(self) {
        self.driver.abort();
    }

    pub async fn close(self) {
        drop(self.client);
        let _ = self.driver.await;
    }
}

pub fn session(pid: i32) -> SessionId {
    SessionId(pid.unsigned_abs().into())
}

pub fn pid(session: SessionId) -> i32 {
    i32::try_from(session.0).unwrap_or_default()
}

pub fn first_value(message: &SimpleQueryMessage) -> Option<String> {
    match message {
        SimpleQueryMessage::Row(row) => row.try_get(0).ok().flatten().map(str::to_owned),
        _ => None,
    }
}

fn redacted(error: &DbError, redactor: &Redactor) -> String {
    let author = Author::on_postgres(error.code().code(), error.routine().unwrap_or_default());
    // `RAISE` may put anything in these fields.
    if author == Author::Server {
        let names = [error.schema(), error.table(), error.column(), error.datatype(), error.constraint()];
        redactor.allow_names(names.into_iter().flatten());
    }
    redactor.redact(error.message(), author)
}

fn rejection(error: &DbError, sql: &str, redactor: &Redactor) -> Rejection {
    let sqlstate = error.code().code();
    let cause = match (sqlstate, sqlstate.get(..2).unwrap_or_default()) {
        ("25001" | "2D000", _) => ErrorKind::NeedsNoTransaction,
        ("40P01", _) => ErrorKind::Deadlock,
        ("57014", _) => ErrorKind::Cancelled,
        ("55P03", _) => ErrorKind::LockTimeout,
        ("42501", _) => ErrorKind::Denied,
        (_, "22" | "23") => ErrorKind::Data,
        // The lock table's size is a setting, which production has too.
        ("53200", _) if error.hint().is_some() => ErrorKind::Other,
        ("53000" | "53100" | "53200" | "53300" | "58030", _) => ErrorKind::Resources,
        _ => ErrorKind::Other,
    };
    let (message, unredacted) = (redacted(error, redactor), error.message().to_owned());
    let lines_down = match error.position() {
        Some(ErrorPosition::Original(position)) => {
            sql.chars().take(position.saturating_sub(1) as usize).filter(|c| *c == '\n').count()
        }
        _ => error.where_().and_then(copy_line).map_or(0, |row| row + sql.matches('\n').count()),
    };
    let full_message = [Some(error.message()), error.detail()].into_iter().flatten().collect::<Vec<_>>().join(": ");
    let (sqlstate, fault) = (sqlstate.to_owned(), fault(error));
    let mut rejection = Rejection { sqlstate, message, unredacted, full_message, cause, fault, lines_down };
    if super::cut_off::is_cause_of(&rejection.full_message) {
        let explained = |text: &str| format!("{text}: {}", super::cut_off::EXPLANATION);
        (rejection.message, rejection.full_message) = (explained(&rejection.message), explained(&rejection.unredacted));
        (rejection.cause, rejection.fault) = (ErrorKind::Resources, QueryFault::Transient);
    }
    rejection
}

fn fault(error: &DbError) -> QueryFault {
    let sqlstate = error.code().code();
    match (sqlstate, sqlstate.get(..2).unwrap_or_default()) {
        ("23502", _) => QueryFault::Required,
        ("23505" | "23P01", _) => QueryFault::Duplicate,
        ("23503" | "23001", _) => QueryFault::Reference,
        (_, "22") => QueryFault::Type,
        (_, "23" | "44" | "P0") => QueryFault::Rule,
        ("55P03" | "57014", _) | (_, "40" | "53" | "58") => QueryFault::Transient,
        // `RAISE` may choose any SQLSTATE.
        _ if error.routine() == Some("exec_stmt_raise") => QueryFault::Rule,
        _ => QueryFault::Shape,
    }
}

/// Reads the row from `COPY events, line 3, column kind: ...`.
pub fn copy_line(context: &str) -> Option<usize> {
    let (_, rest) = context.strip_prefix("COPY ")?.split_once(", line ")?;
    rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}
