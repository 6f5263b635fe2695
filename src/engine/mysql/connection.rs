//! Connections, and what the driver's errors mean.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use mysql_async::consts::StatusFlags;
use mysql_async::prelude::Queryable;
use mysql_async::{Conn, DriverError, OptsBuilder, SslOpts, Value};

use super::errors::{ends_the_session, rejection};
use crate::engine::{Endpoint, ObjectId, Redactor, Rejection, SessionId, Tls, TlsMode, Warnings};
use crate::model::{Flavour, TableName};
use crate::sql::Dialect;
use crate::sql::mysql::quote;

/// No timeout ends a wait early: InnoDB's own is 50 s. `READ COMMITTED` takes no gap locks, and with the foreign keys
/// unchecked a probe locks nothing in other tables.
const OUR_SETTINGS: &str =
    "SET SESSION innodb_lock_wait_timeout = 100000000, lock_wait_timeout = 31536000, wait_timeout = 2147483,
        autocommit = 1, sql_mode = '', sql_safe_updates = 0, foreign_key_checks = 0;
    SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED, READ WRITE";

pub const SYSTEM_SCHEMAS: &str = "('mysql', 'sys', 'information_schema', 'performance_schema')";

/// A row of the text protocol, with NULL as the empty string.
pub type Row = Vec<String>;

pub struct Connection {
    conn: Conn,
    pub is_mariadb: bool,
    /// The server takes table names in any case, and its lock views have them in lower case.
    folds_names: bool,
    pub redactor: Redactor,
}

impl Connection {
    /// A session as the `mysql` client would have it.
    pub async fn plain(endpoint: &Endpoint) -> Result<Self> {
        let options = OptsBuilder::default()
            .ip_or_hostname(&endpoint.host)
            .tcp_port(endpoint.port)
            .user(Some(&endpoint.user))
            .pass(Some(&endpoint.password))
            .db_name(Some(&endpoint.database).filter(|name| !name.is_empty()))
            // Or the driver may move to the socket of another server on this machine.
            .prefer_socket(false)
            .max_allowed_packet(Some(1 << 30));
        let conn = tokio::time::timeout(Duration::from_secs(30), connect(options, &endpoint.tls))
            .await
            .map_err(|_| anyhow!("no answer in 30s"))
            .and_then(|connected| Ok(connected?))
            .with_context(|| format!("cannot connect to the clone at {}:{}", endpoint.host, endpoint.port))?;
        endpoint.redactor.allow_names([endpoint.database.as_str(), &endpoint.user]);
        let mut connection = Self { conn, is_mariadb: false, folds_names: false, redactor: endpoint.redactor.clone() };
        let facts = connection.rows("SET NAMES utf8mb4; SELECT @@version, @@lower_case_table_names").await??;
        if let Some([version, folding]) = facts.first().map(Vec::as_slice) {
            (connection.is_mariadb, connection.folds_names) = (version.contains("MariaDB"), folding != "0");
        }
        Ok(connection)
    }

    /// A session for the gate's own work.
    pub async fn ours(endpoint: &Endpoint) -> Result<Self> {
        let mut connection = Self::plain(endpoint).await?;
        connection.run(OUR_SETTINGS).await??;
        connection.limit_queries(0).await?;
        Ok(connection)
    }

    /// Zero is no limit. MySQL limits only a `SELECT`.
    pub async fn limit_queries(&mut self, seconds: u32) -> Result<()> {
        let (name, value) =
            if self.is_mariadb { ("max_statement_time", seconds) } else { ("max_execution_time", seconds * 1000) };
        self.run(format!("SET SESSION {name} = {value}")).await??;
        Ok(())
    }

    pub fn dialect(&self) -> Dialect {
        Dialect(if self.is_mariadb { Flavour::Mariadb } else { Flavour::Mysql })
    }

    pub fn session(&self) -> SessionId {
        SessionId(self.conn.id().into())
    }

    /// A table's id is its quoted name.
    pub fn id_of(&self, name: &TableName) -> ObjectId {
        let quoted = format!("{}.{}", quote(&name.schema), quote(&name.table));
        ObjectId::new(if self.folds_names { quoted.to_lowercase() } else { quoted })
    }

    pub fn in_transaction(&self) -> Option<bool> {
        self.conn.last_ok_packet().map(|ok| ok.status_flags().contains(StatusFlags::SERVER_STATUS_IN_TRANS))
    }

    /// What the answer to the last statement says of them.
    pub fn warnings(&self) -> Warnings {
        Warnings::of_answer(self.conn.affected_rows(), self.conn.get_warnings(), &self.conn.info())
    }

    /// Gives the number of rows changed or returned. Rows are dropped as they come.
    pub async fn run(&mut self, sql: impl Into<Vec<u8>>) -> Result<Result<u64, Rejection>> {
        let mut returned = 0;
        let outcome = self.each_row(sql.into(), |_| returned += 1).await;
        self.judged(outcome.map(|()| returned.max(self.conn.affected_rows())))
    }

    /// The rows of all result sets.
    pub async fn rows(&mut self, sql: &str) -> Result<Result<Vec<Row>, Rejection>> {
        let text = |value| match value {
            Value::Bytes(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
            _ => String::new(),
        };
        let mut rows = Vec::new();
        let outcome = self
            .each_row(format!("/* migration-gate */ {sql}").into(), |row| {
                rows.push(row.unwrap().into_iter().map(text).collect())
            })
            .await;
        self.judged(outcome.map(|()| rows))
    }

    /// The same, of a query that has `N` columns.
    pub async fn text_rows<const N: usize>(&mut self, sql: &str) -> Result<Result<Vec<[String; N]>, Rejection>> {
        Ok(self.rows(sql).await?.map(|rows| rows.into_iter().filter_map(|row| row.try_into().ok()).collect()))
    }

    /// Gives the number of rows that the last statement changed.
    pub async fn visit(
        &mut self,
        sql: &str,
        take: impl FnMut(mysql_async::Row) + Send,
    ) -> Result<Result<u64, Rejection>> {
        let outcome = self.each_row(sql.into(), take).await;
        if outcome.is_err() {
            self.redactor.allow_query(self.dialect(), sql);
        }
        self.judged(outcome.map(|()| self.conn.affected_rows()))
    }

    /// A procedure may fail after its first result set, so all are read.
    async fn each_row(
        &mut self,
        sql: Vec<u8>,
        mut take: impl FnMut(mysql_async::Row) + Send,
    ) -> mysql_async::Result<()> {
        let mut result = self.conn.query_iter(sql).await?;
        loop {
            while let Some(row) = result.next().await? {
                take(row);
            }
            if result.is_empty() {
                return result.drop_result().await;
            }
        }
    }

    /// Tells a statement that the server rejected from a connection that is lost.
    fn judged<T>(&self, result: mysql_async::Result<T>) -> Result<Result<T, Rejection>> {
        match result {
            Ok(value) => Ok(Ok(value)),
            Err(mysql_async::Error::Server(error)) if !ends_the_session(error.code, self.is_mariadb) => {
                Ok(Err(rejection(&error, self.is_mariadb, &self.redactor)))
            }
            Err(error) => Err(anyhow!("the connection to the server is lost: {error}")),
        }
    }

    pub async fn close(self) {
        let _ = self.conn.disconnect().await;
    }
}

async fn connect(options: OptsBuilder, tls: &Tls) -> mysql_async::Result<Conn> {
    let secure = SslOpts::default()
        .with_danger_accept_invalid_certs(tls.mode < TlsMode::CheckIssuer)
        .with_disable_built_in_roots(tls.authority.is_some())
        .with_root_certs(tls.authority.iter().map(|file| file.clone().into()).collect());
    let error =
        match Conn::new(options.clone().ssl_opts(Some(secure.clone()).filter(|_| tls.mode != TlsMode::Off))).await {
            Err(error) => error,
            connected => return connected,
        };
    // The driver's own switch for skipping the name does not work with rustls, so a name that the certificate has is
    // asked for.
    let own_name = error
        .to_string()
        .split_once("valid for DnsName(\"")
        .and_then(|(_, rest)| Some(rest.split('"').next()?.replace('*', "any")));
    match (tls.mode, &error, own_name) {
        (TlsMode::IfOffered, mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer), _) => {
            Conn::new(options).await
        }
        (TlsMode::CheckIssuer, _, Some(name)) => {
            Conn::new(options.ssl_opts(secure.with_danger_tls_hostname_override(Some(name)))).await
        }
        _ => Err(error),
    }
}
