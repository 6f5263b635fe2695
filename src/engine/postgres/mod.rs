//! PostgreSQL, through tokio-postgres.

mod catalog;
mod client;
mod connection;
pub mod cut_off;
mod logins;
mod long_transaction;
mod migration_session;
mod monitor;
mod prober;
pub mod restore;
mod role_login;
mod row_counters;
pub(super) mod schema;
mod stub_roles;
pub mod tls;
pub mod usage;

use std::path::Path;
use std::sync::OnceLock;

use anyhow::Result;
use async_trait::async_trait;

use self::catalog::Shapes;
use self::connection::Connection;
use self::usage::{OwnWal, PostgresUsageReader};
use super::{
    CatalogReader, CheckSession, Client, Endpoint, Engine, HistoryReader, LongTransactionSession, MigrationSession,
    Monitor, Prober, UsageReader,
};
use crate::sql::Statement;
use crate::sql::roles::Roles;

pub struct Postgres {
    endpoint: Endpoint,
    /// Set where the migration logs in as another user than the gate.
    migration_endpoint: OnceLock<Endpoint>,
    shapes: Shapes,
    own_wal: OwnWal,
}

impl Postgres {
    pub fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, migration_endpoint: OnceLock::new(), shapes: Shapes::default(), own_wal: OwnWal::default() }
    }
}

#[async_trait]
impl Engine for Postgres {
    async fn migration_session(&self) -> Result<Box<dyn MigrationSession>> {
        Ok(Box::new(migration_session::PostgresMigrationSession::new(
            Connection::plain(&self.migration_endpoint()).await?,
        )))
    }

    async fn monitor(&self) -> Result<Box<dyn Monitor>> {
        Ok(Box::new(monitor::PostgresMonitor::new(Connection::ours(&self.endpoint, "monitor").await?).await?))
    }

    async fn catalog_reader(&self) -> Result<Box<dyn CatalogReader>> {
        Ok(Box::new(catalog::PostgresCatalogReader::new(
            Connection::ours(&self.endpoint, "catalog").await?,
            self.shapes.clone(),
        )))
    }

    async fn prober(&self) -> Result<Box<dyn Prober>> {
        let connection = Connection::ours(&self.endpoint, "probe").await?;
        Ok(Box::new(prober::PostgresProber::new(connection, self.shapes.clone(), self.own_wal.clone())))
    }

    async fn usage_reader(&self) -> Result<Box<dyn UsageReader>> {
        let session = client::PostgresClient::for_own_work(&self.endpoint, "cost").await?;
        Ok(Box::new(PostgresUsageReader::new(session, self.own_wal.clone()).await?))
    }

    async fn long_transaction(&self) -> Result<Box<dyn LongTransactionSession>> {
        Ok(Box::new(long_transaction::PostgresLongTransaction::new(
            Connection::ours(&self.endpoint, "long transaction").await?,
        )))
    }

    async fn history_reader(&self) -> Result<HistoryReader> {
        Ok(HistoryReader(Box::new(client::PostgresClient::for_own_work(&self.endpoint, "history").await?)))
    }

    async fn client(&self) -> Result<Box<dyn Client>> {
        Ok(Box::new(client::PostgresClient::for_application(&self.endpoint).await?))
    }

    async fn check_session(&self) -> Result<Box<dyn CheckSession>> {
        Ok(Box::new(client::PostgresClient::for_checks(&self.endpoint).await?))
    }

    fn migration_endpoint(&self) -> Endpoint {
        self.migration_endpoint.get().unwrap_or(&self.endpoint).clone()
    }

    async fn send_migrations_as(&self, role: &str) -> Result<bool> {
        let login = role_login::create(&self.endpoint, role, true).await?;
        Ok(login.map(|login| self.migration_endpoint.get_or_init(|| login)).is_some())
    }

    async fn send_migrations_as_owner(&self, foremost: &[String]) -> Result<Option<String>> {
        let Some(owner) = role_login::main_owner(&self.endpoint, foremost).await? else { return Ok(None) };
        let login = role_login::create(&self.endpoint, &owner, false).await?;
        Ok(login.map(|login| self.migration_endpoint.get_or_init(|| login)).and(Some(owner)))
    }

    async fn set_superuser(&self, role: &str, is_superuser: bool) -> Result<()> {
        role_login::set_superuser(&self.endpoint, role, is_superuser).await
    }

    fn client_environment(&self, _: &Path) -> Result<Vec<(&'static str, String)>> {
        let Endpoint { host, port, user, password, database, tls, options, .. } = self.migration_endpoint();
        let mut variables = vec![
            ("PGHOST", host),
            ("PGPORT", port.to_string()),
            ("PGUSER", user),
            ("PGPASSWORD", password),
            ("PGDATABASE", database),
        ];
        variables.push(("PGSSLMODE", tls.mode.libpq_name().into()));
        variables.extend(tls.trusts_system().then(|| ("PGSSLROOTCERT", "system".into())));
        variables.extend(tls.authority.map(|file| ("PGSSLROOTCERT", file.display().to_string())));
        variables.extend(options.map(|options| ("PGOPTIONS", options)));
        Ok(variables)
    }

    async fn stub_roles(&self, statements: &[&Statement]) -> Result<Vec<String>> {
        let mut roles = Roles::default();
        let needed: Vec<_> = statements.iter().flat_map(|statement| roles.needed_by(&statement.parsed)).collect();
        if needed.is_empty() {
            return Ok(Vec::new());
        }
        let connection = Connection::ours(&self.endpoint, "roles").await?;
        let created = stub_roles::create_missing(&connection, needed).await?;
        connection.close().await;
        Ok(created)
    }
}
