//! MySQL and MariaDB, through mysql_async.

mod catalog;
mod client;
mod connection;
mod errors;
mod lock_report;
mod logins;
mod long_transaction;
mod migration_session;
mod monitor;
mod prober;
pub mod restore;
mod role_login;
pub(super) mod schema;
mod shape;
mod stub_accounts;
pub mod usage;

use std::path::Path;
use std::sync::OnceLock;

use anyhow::Result;
use async_trait::async_trait;

use self::catalog::Shapes;
use self::connection::Connection;
use super::{
    CatalogReader, CheckSession, Client, Endpoint, Engine, HistoryReader, LongTransactionSession, MigrationSession,
    Monitor, Prober, UsageReader,
};
use crate::sql::Statement;
use crate::sql::roles::Roles;

pub struct Mysql {
    endpoint: Endpoint,
    /// Set where the migration logs in as another user than the gate.
    migration_endpoint: OnceLock<Endpoint>,
    shapes: Shapes,
}

impl Mysql {
    pub fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, migration_endpoint: OnceLock::new(), shapes: Shapes::default() }
    }
}

#[async_trait]
impl Engine for Mysql {
    async fn migration_session(&self) -> Result<Box<dyn MigrationSession>> {
        Ok(Box::new(migration_session::MysqlMigrationSession::new(
            Connection::plain(&self.migration_endpoint()).await?,
            self.shapes.clone(),
        )))
    }

    async fn monitor(&self) -> Result<Box<dyn Monitor>> {
        Ok(Box::new(monitor::MysqlMonitor::new(Connection::ours(&self.endpoint).await?).await?))
    }

    async fn catalog_reader(&self) -> Result<Box<dyn CatalogReader>> {
        Ok(Box::new(catalog::MysqlCatalogReader::new(Connection::ours(&self.endpoint).await?, self.shapes.clone())))
    }

    async fn prober(&self) -> Result<Box<dyn Prober>> {
        Ok(Box::new(prober::MysqlProber::new(Connection::ours(&self.endpoint).await?, self.shapes.clone())))
    }

    async fn long_transaction(&self) -> Result<Box<dyn LongTransactionSession>> {
        Ok(Box::new(long_transaction::MysqlLongTransaction::new(Connection::ours(&self.endpoint).await?).await?))
    }

    async fn history_reader(&self) -> Result<HistoryReader> {
        Ok(HistoryReader(Box::new(client::MysqlClient::for_own_work(&self.endpoint).await?)))
    }

    async fn usage_reader(&self) -> Result<Box<dyn UsageReader>> {
        Ok(Box::new(usage::MysqlUsageReader::new(Connection::ours(&self.endpoint).await?)))
    }

    async fn client(&self) -> Result<Box<dyn Client>> {
        Ok(Box::new(client::MysqlClient::for_application(&self.endpoint).await?))
    }

    async fn check_session(&self) -> Result<Box<dyn CheckSession>> {
        Ok(Box::new(client::MysqlClient::for_checks(&self.endpoint).await?))
    }

    fn migration_endpoint(&self) -> Endpoint {
        self.migration_endpoint.get().unwrap_or(&self.endpoint).clone()
    }

    async fn send_migrations_as(&self, role: &str) -> Result<bool> {
        let login = role_login::create(&self.endpoint, role, role_login::FOR_MIGRATIONS).await?;
        Ok(login.map(|login| self.migration_endpoint.get_or_init(|| login)).is_some())
    }

    /// Tables have no owners here.
    async fn send_migrations_as_owner(&self, _: &[String]) -> Result<Option<String>> {
        Ok(None)
    }

    async fn set_superuser(&self, _: &str, _: bool) -> Result<()> {
        Ok(())
    }

    /// The clients read no user from the environment, but they do read `$MYSQL_HOME/my.cnf`.
    fn client_environment(&self, folder: &Path) -> Result<Vec<(&'static str, String)>> {
        let Endpoint { host, port, user, password, database, tls, .. } = self.migration_endpoint();
        let line = |name: &str, value: &str| {
            format!("{name}=\"{}\"\n", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
        };
        let authority = tls.authority.map(|file| line("ssl-ca", &file.to_string_lossy())).unwrap_or_default();
        let login = [
            line("host", &host),
            line("port", &port.to_string()),
            line("user", &user),
            line("password", &password),
            authority,
        ]
        .concat();
        std::fs::write(
            folder.join("my.cnf"),
            format!("[client]\nprotocol=tcp\n{login}[mysql]\n{}", line("database", &database)),
        )?;
        Ok(vec![
            ("MYSQL_HOME", folder.display().to_string()),
            ("MYSQL_HOST", host),
            ("MYSQL_TCP_PORT", port.to_string()),
            ("MYSQL_PORT", port.to_string()),
            ("MYSQL_USER", user),
            ("MYSQL_PWD", password.clone()),
            ("MYSQL_PASSWORD", password),
            ("MYSQL_DATABASE", database),
        ])
    }

    async fn stub_roles(&self, statements: &[&Statement]) -> Result<Vec<String>> {
        let mut accounts = Roles::default();
        let needed: Vec<_> = statements.iter().flat_map(|statement| accounts.needed_by(&statement.parsed)).collect();
        if needed.is_empty() {
            return Ok(Vec::new());
        }
        stub_accounts::create_missing(&self.endpoint, needed).await
    }
}
