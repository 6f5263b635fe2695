//! Sends an application's queries over the simple protocol, so that values go as untyped text, as most drivers send
//! them.

use anyhow::Result;
use async_trait::async_trait;

use super::connection::Connection;
use super::logins;
use crate::engine::queries::call_with;
use crate::engine::{
    CheckSession, Client, Endpoint, Extent, Mode, Parameter, Rejection, Routine, RowTaker, Schema, SessionId,
};
use crate::engine::{Counter, RefusingSetting, Role, TextRows, unless_denied};
use crate::model::{Flavour, TableName};
use crate::sql::{Dialect, Row};

const LIMIT: &str = "SET statement_timeout = '10s'";

/// Any table counts, since a trigger or a rule may send a row to another.
const ROWS_WRITTEN: &str = "
    SELECT sum(pg_stat_get_xact_tuples_inserted(oid) + pg_stat_get_xact_tuples_updated(oid))
    FROM pg_catalog.pg_class WHERE relkind = 'r' AND oid >= 16384 HAVING current_setting('track_counts')::bool";

pub struct PostgresClient {
    connection: Connection,
    /// It takes a superuser, which a hosted clone may not give.
    may_skip_triggers: bool,
    limit: &'static str,
}

impl PostgresClient {
    pub async fn for_application(endpoint: &Endpoint) -> Result<Self> {
        Self::open(endpoint, "workload", "").await
    }

    pub async fn for_checks(endpoint: &Endpoint) -> Result<Self> {
        let mut client = Self::open(endpoint, "checks", LIMIT).await?;
        client.may_skip_triggers =
            unless_denied(client.try_rolled_back("SET LOCAL session_replication_role = replica").await?)?.is_some();
        Ok(client)
    }

    /// A query that row security would hide rows from is rejected.
    pub async fn for_own_work(endpoint: &Endpoint, job: &str) -> Result<Self> {
        Ok(Self { connection: Connection::ours(endpoint, job).await?, may_skip_triggers: false, limit: "" })
    }

    async fn open(endpoint: &Endpoint, job: &str, limit: &'static str) -> Result<Self> {
        let client = Self::for_own_work(endpoint, job).await?;
        client.connection.batch_execute(&format!("SET row_security = on; {limit}")).await?;
        Ok(Self { limit, ..client })
    }
}

#[async_trait]
impl Client for PostgresClient {
    fn session(&self) -> SessionId {
        self.connection.session
    }

    fn dialect(&self) -> Dialect {
        Dialect(Flavour::Postgres)
    }

    async fn each_row(&mut self, sql: &str, take: RowTaker<'_>) -> Result<Result<u64, Rejection>> {
        self.connection.each_row(sql, take).await
    }

    async fn close(self: Box<Self>) {
        self.connection.close().await;
    }
}

#[async_trait]
impl CheckSession for PostgresClient {
    async fn schema(&mut self) -> Result<Schema> {
        self.connection.batch_execute("SET statement_timeout = 0").await?;
        let schema = Schema::read(self, Extent::default()).await?;
        self.connection.batch_execute(self.limit).await?;
        self.connection.redactor.allow_schema(self.dialect(), &schema);
        Ok(schema)
    }

    async fn try_rolled_back(&mut self, statements: &str) -> Result<Result<Vec<Row>, Rejection>> {
        let end = self.dialect().check_and_roll_back();
        let outcome = self.rows(&format!("/* migration-gate */ BEGIN; {statements}; {end}")).await?;
        if outcome.is_err() {
            self.run("ROLLBACK").await??;
        }
        Ok(outcome)
    }

    async fn try_as(&mut self, role: &str, statements: &str) -> Result<Result<Vec<Row>, Rejection>> {
        let (name, text) = (self.dialect().name(role), self.dialect().text(role));
        // The role's own search path, and the variables that its policies may read. The query gives no row.
        let sql = format!(
            r"SELECT FROM (
                  SELECT DISTINCT ON (1) split_part(setting, '=', 1) AS name, setting
                  FROM pg_catalog.pg_db_role_setting, unnest(setconfig) AS setting
                  WHERE setrole = (SELECT oid FROM pg_catalog.pg_roles WHERE rolname = {text})
                    AND setdatabase IN (0, (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database()))
                    AND setting ~ '^(search_path|\w+\.\w+)='
                  ORDER BY 1, setdatabase DESC
              ) AS own WHERE set_config(name, substr(setting, length(name) + 2), true) IS NULL;
              SET LOCAL ROLE {name};
              {statements}"
        );
        self.try_rolled_back(&sql).await
    }

    /// Within a transaction block, the server refuses a procedure's `COMMIT`.
    async fn try_call(&mut self, role: Option<&str>, call: &str) -> Result<Result<(), Rejection>> {
        let sql = format!("SET LOCAL statement_timeout = '3s'; {call}");
        let outcome = match role {
            Some(role) => self.try_as(role, &sql).await?,
            None => self.try_rolled_back(&sql).await?,
        };
        Ok(outcome.map(drop))
    }

    async fn logins(&mut self) -> Result<Option<Vec<Role>>> {
        logins::read(self).await.map(Some)
    }

    async fn refusing_settings(&mut self) -> Result<Vec<RefusingSetting>> {
        logins::refusing_settings(self).await
    }

    fn rows_written(&self) -> Option<&'static str> {
        Some(ROWS_WRITTEN)
    }

    async fn counter(&mut self, table: &TableName, column: &str) -> Result<Result<Option<Counter>, Rejection>> {
        let (table, column) = (self.dialect().text(&self.dialect().table(table)), self.dialect().text(column));
        let find = format!(
            r"SELECT seqrelid::regclass::text, format('%s.%s', n.nspname, c.relname), seqincrement,
                     CASE WHEN seqincrement > 0 THEN seqmax ELSE seqmin END
              FROM pg_attribute a, pg_sequence
              JOIN pg_class c ON c.oid = seqrelid JOIN pg_namespace n ON n.oid = c.relnamespace
              WHERE a.attrelid = {table}::regclass AND a.attname = {column} AND seqrelid IN (
                  SELECT objid FROM pg_depend
                  WHERE classid = 'pg_class'::regclass AND deptype = 'i'
                    AND (refobjid, refobjsubid) = (attrelid, attnum)
                  UNION ALL
                  SELECT refobjid FROM pg_depend JOIN pg_attrdef d ON classid = 'pg_attrdef'::regclass AND objid = d.oid
                  WHERE (adrelid, adnum) = (attrelid, attnum) AND pg_get_expr(adbin, adrelid) ~ '^nextval\([^()]*\)$')"
        );
        let [quoted, name, step, last_possible] = match self.try_text_rows(&find).await?.map(|mut rows| rows.pop()) {
            Ok(Some(found)) => found,
            other => return Ok(other.map(|_| None)),
        };
        let read = format!("SELECT last_value::numeric + is_called::int * {step} FROM {quoted}");
        Ok(self.try_text_rows(&read).await?.map(|mut rows| {
            let [next] = rows.pop()?;
            let [next, step, last_possible] = [next, step, last_possible].map(|number| number.parse().ok());
            Some(Counter { sequence: Some(name), next: next?, step: step?, last_possible: last_possible? })
        }))
    }

    async fn counter_resets(&mut self) -> Result<Vec<String>> {
        let reads = r"
            SELECT format('SELECT format(%L, last_value, is_called::text) FROM %s',
                          format('SELECT pg_catalog.setval(%s, %%s, %%s)', seqrelid::oid), seqrelid::regclass)
            FROM pg_catalog.pg_sequence JOIN pg_catalog.pg_class c ON c.oid = seqrelid
            WHERE relpersistence <> 't' AND has_schema_privilege(relnamespace, 'USAGE')
              AND has_sequence_privilege(seqrelid, 'SELECT')";
        let reads = self.texts(reads).await?.concat();
        Ok(self.texts(&reads.join("; ")).await?.concat())
    }

    fn without_triggers(&self, delete: &str) -> String {
        let role = "SET LOCAL session_replication_role";
        if self.may_skip_triggers { format!("{role} = replica; {delete}; {role} = origin") } else { delete.to_owned() }
    }

    async fn resolve(&mut self, query: &str) -> Result<Result<(), Rejection>> {
        self.connection.judged(self.connection.prepare(query).await.map(drop), "")
    }

    async fn resolve_call(&mut self, routine: &Routine, arguments: usize) -> Result<Result<(), Rejection>> {
        let dialect = self.dialect();
        let typed = call_with(dialect, routine, arguments, |at| typed_null(&routine.parameters[at]));
        match self.resolve(&typed).await? {
            // A type has a new name, which a caller need not spell.
            Err(rejection) if rejection.sqlstate == "42704" => {
                self.resolve(&call_with(dialect, routine, arguments, |_| "NULL".into())).await
            }
            outcome => Ok(outcome),
        }
    }

    async fn lift_time_limit(&mut self) -> Result<()> {
        self.limit = "SET statement_timeout = 0";
        Ok(self.connection.batch_execute(self.limit).await?)
    }
}

fn typed_null(parameter: &Parameter) -> String {
    let type_name = match parameter.type_name.as_str() {
        "anyelement" | "anynonarray" | "anycompatible" | "anycompatiblenonarray" | "\"any\"" => "integer",
        "anyarray" | "anycompatiblearray" => "integer[]",
        "anyrange" | "anycompatiblerange" => "int4range",
        other => other,
    };
    format!("{}NULL::{type_name}", if parameter.mode == Mode::Variadic { "VARIADIC " } else { "" })
}
