//! Sends an application's queries, in the server's own SQL mode.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
use mysql_async::Value;
use mysql_async::consts::ColumnType;
use tokio_util::task::AbortOnDropHandle;

use super::connection::Connection;
use super::{logins, role_login, schema};
use crate::engine::queries::call_with;
use crate::engine::{
    CheckSession, Client, Endpoint, Extent, Mode, QueryFault, Rejection, Routine, RowTaker, Schema, SessionId,
};
use crate::engine::{Counter, ErrorKind, RefusingSetting, Role};
use crate::model::TableName;
use crate::sql::mysql::literal;
use crate::sql::{Cell, Dialect, Row};

const LIMIT_SECONDS: u32 = 10;
/// An argument that fails when it is worked out, which is after the routine is found and before it runs.
const POISON: &str = "(SELECT 1 UNION ALL SELECT 2)";

pub struct MysqlClient {
    connection: Connection,
    endpoint: Endpoint,
    limit: u32,
    /// A session for each account whose rights were asked for, or none where the account is gone.
    as_roles: HashMap<String, Option<MysqlClient>>,
}

impl MysqlClient {
    pub async fn for_application(endpoint: &Endpoint) -> Result<Self> {
        Self::open(endpoint, "innodb_lock_wait_timeout = 100000000, lock_wait_timeout = 31536000", 0).await
    }

    pub async fn for_own_work(endpoint: &Endpoint) -> Result<Self> {
        let connection = Connection::ours(endpoint).await?;
        Ok(Self { connection, endpoint: endpoint.clone(), limit: 0, as_roles: HashMap::new() })
    }

    /// An id of 0 is taken as it is, so that an insert need not use one up.
    pub async fn for_checks(endpoint: &Endpoint) -> Result<Self> {
        let settings = format!(
            "innodb_lock_wait_timeout = {LIMIT_SECONDS}, lock_wait_timeout = {LIMIT_SECONDS}, sql_safe_updates = 0,
            group_concat_max_len = 1000000, sql_mode = CONCAT_WS(',', NULLIF(@@sql_mode, ''), 'NO_AUTO_VALUE_ON_ZERO')"
        );
        Self::open(endpoint, &settings, LIMIT_SECONDS).await
    }

    async fn open(endpoint: &Endpoint, settings: &str, limit: u32) -> Result<Self> {
        let mut connection = Connection::plain(endpoint).await?;
        connection.run(format!("SET SESSION autocommit = 1, wait_timeout = 2147483, {settings}")).await??;
        connection.limit_queries(limit).await?;
        Ok(Self { connection, endpoint: endpoint.clone(), limit, as_roles: HashMap::new() })
    }

    /// The account's grants are copied when this session first asks for it.
    async fn session_of(&mut self, role: &str) -> Result<Result<&mut Self, Rejection>> {
        if !self.as_roles.contains_key(role) {
            let name = format!("migration_gate_as_{}", self.as_roles.len());
            let session = match role_login::create(&self.endpoint, role, &name).await? {
                Some(login) => Some(Self::for_checks(&Endpoint { database: String::new(), ..login }).await?),
                None => None,
            };
            self.as_roles.insert(role.to_owned(), session);
        }
        Ok(self.as_roles.get_mut(role).and_then(Option::as_mut).ok_or_else(|| {
            let message = format!("there is no account {role}");
            Rejection {
                sqlstate: "28000".into(),
                unredacted: message.clone(),
                full_message: message.clone(),
                message,
                cause: ErrorKind::Other,
                fault: QueryFault::Shape,
                lines_down: 0,
            }
        }))
    }

    /// In an XA transaction the server refuses `COMMIT` and DDL. MySQL's time limit is not for a `CALL`.
    async fn call_in_xa_transaction(&mut self, call: &str) -> Result<Result<(), Rejection>> {
        let (session, endpoint) = (self.session().0, self.endpoint.clone());
        self.run(&format!("XA START 'migration_gate_{session}'")).await??;
        let _time_limit = AbortOnDropHandle::new(tokio::spawn(async move {
            tokio::time::sleep(Duration::from_secs(3)).await;
            Connection::plain(&endpoint).await?.run(format!("KILL QUERY {session}")).await
        }));
        let outcome = self.run(call).await?;
        for step in ["END", "ROLLBACK"] {
            // After a deadlock there is nothing left to end.
            self.run(&format!("XA {step} 'migration_gate_{session}'")).await?.ok();
        }
        Ok(outcome.map(drop))
    }
}

fn cell(column: &mysql_async::Column, value: Value) -> Cell {
    use ColumnType::*;
    const BINARY: u16 = 63;
    let Value::Bytes(bytes) = value else { return Cell::Null };
    let is_text = match column.column_type() {
        kind if kind.is_numeric_type() => return Cell::Number(String::from_utf8_lossy(&bytes).into_owned()),
        MYSQL_TYPE_JSON | MYSQL_TYPE_DATE | MYSQL_TYPE_TIME | MYSQL_TYPE_DATETIME | MYSQL_TYPE_TIMESTAMP
        | MYSQL_TYPE_YEAR => true,
        MYSQL_TYPE_BIT => false,
        _ => column.character_set() != BINARY,
    };
    if is_text {
        String::from_utf8(bytes).map_or_else(|error| Cell::Bytes(error.into_bytes()), Cell::Text)
    } else {
        Cell::Bytes(bytes)
    }
}

pub async fn each_row(connection: &mut Connection, sql: &str, take: RowTaker<'_>) -> Result<Result<u64, Rejection>> {
    let convert = |row: mysql_async::Row| {
        let columns = row.columns();
        let names: Vec<_> = columns.iter().map(|column| column.name_str().into_owned()).collect();
        take(&names, columns.iter().zip(row.unwrap()).map(|(column, value)| cell(column, value)).collect());
    };
    connection.visit(sql, convert).await
}

#[async_trait]
impl Client for MysqlClient {
    fn session(&self) -> SessionId {
        self.connection.session()
    }

    fn dialect(&self) -> Dialect {
        self.connection.dialect()
    }

    async fn each_row(&mut self, sql: &str, take: RowTaker<'_>) -> Result<Result<u64, Rejection>> {
        each_row(&mut self.connection, sql, take).await
    }

    async fn close(self: Box<Self>) {
        self.connection.close().await;
    }
}

#[async_trait]
impl CheckSession for MysqlClient {
    async fn schema(&mut self) -> Result<Schema> {
        self.connection.limit_queries(0).await?;
        let schema = Schema::read(self, Extent::default()).await?;
        self.connection.redactor.allow_schema(self.dialect(), &schema);
        self.connection.limit_queries(self.limit).await.map(|()| schema)
    }

    async fn try_rolled_back(&mut self, statements: &str) -> Result<Result<Vec<Row>, Rejection>> {
        let outcome = self.rows(&format!("/* migration-gate */ START TRANSACTION; {statements}; ROLLBACK")).await?;
        if outcome.is_err() {
            self.run("ROLLBACK; SET foreign_key_checks = 1").await??;
        }
        Ok(outcome)
    }

    async fn try_as(&mut self, role: &str, statements: &str) -> Result<Result<Vec<Row>, Rejection>> {
        match self.session_of(role).await? {
            Ok(session) => session.try_rolled_back(statements).await,
            Err(rejection) => Ok(Err(rejection)),
        }
    }

    async fn try_call(&mut self, role: Option<&str>, call: &str) -> Result<Result<(), Rejection>> {
        let Some(role) = role else { return self.call_in_xa_transaction(call).await };
        match self.session_of(role).await? {
            Ok(session) => session.call_in_xa_transaction(call).await,
            Err(rejection) => Ok(Err(rejection)),
        }
    }

    async fn logins(&mut self) -> Result<Option<Vec<Role>>> {
        logins::read(&mut self.connection).await
    }

    async fn refusing_settings(&mut self) -> Result<Vec<RefusingSetting>> {
        logins::refusing_settings(&mut self.connection).await
    }

    fn rows_written(&self) -> Option<&'static str> {
        None
    }

    async fn counter(&mut self, table: &TableName, _: &str) -> Result<Result<Option<Counter>, Rejection>> {
        let next = schema::auto_increments(self, Some(table)).await?.pop();
        Ok(Ok(next.map(|(_, next)| Counter { sequence: None, next, step: 1, last_possible: u64::MAX.into() })))
    }

    async fn counter_resets(&mut self) -> Result<Vec<String>> {
        let (dialect, all) = (self.dialect(), schema::auto_increments(self, None).await?);
        Ok(all
            .iter()
            .map(|(table, next)| format!("ALTER TABLE {} AUTO_INCREMENT = {next}", dialect.table(table)))
            .collect())
    }

    fn without_triggers(&self, delete: &str) -> String {
        format!("SET foreign_key_checks = 0; {delete}; SET foreign_key_checks = 1")
    }

    async fn resolve(&mut self, query: &str) -> Result<Result<(), Rejection>> {
        Ok(self.run(&format!("PREPARE migration_gate FROM {}", literal(query))).await?.map(drop))
    }

    /// Preparing a call does not always count its arguments, so one that the catalog does not vouch for is made, with
    /// an argument that fails, in a session that cannot write.
    async fn resolve_call(&mut self, routine: &Routine, arguments: usize) -> Result<Result<(), Rejection>> {
        let modes = |routine: &Routine| routine.parameters.iter().map(|parameter| parameter.mode).collect::<Vec<_>>();
        let namesakes = schema::routines(self, Some(&routine.name)).await?;
        if namesakes.iter().any(|now| now.is_procedure == routine.is_procedure && modes(now) == modes(routine)) {
            return Ok(Ok(()));
        }
        let argument = |at: usize| if routine.parameters[at].mode == Mode::Out { "@out" } else { POISON }.to_owned();
        self.run("SET SESSION TRANSACTION READ ONLY").await??;
        let outcome = self.run(&call_with(self.dialect(), routine, arguments, argument)).await?;
        self.run("ROLLBACK; SET SESSION TRANSACTION READ WRITE").await??;
        Ok(match outcome {
            Err(rejection) if rejection.fault == QueryFault::Transient => Err(rejection),
            Err(rejection) if rejection.sqlstate == "42000" && rejection.fault == QueryFault::Shape => Err(rejection),
            _ => Ok(()),
        })
    }

    async fn lift_time_limit(&mut self) -> Result<()> {
        self.limit = 0;
        self.connection.limit_queries(0).await
    }
}
