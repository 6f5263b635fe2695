//! MySQL and MariaDB, through mysql_async.

mod accounts;
mod advice;
mod catalog;
mod clerk;
mod client;
mod connection;
mod definitions;
mod errors;
mod holder;
pub(super) mod loader;
mod lock_report;
mod migrator;
mod monitor;
mod prober;
pub mod restore;
mod schema;
mod script;
mod shape;
mod splitter;

use std::path::Path;

use anyhow::Result;
use async_trait::async_trait;

pub(super) use advice::advice;
pub(super) use connection::{literal, quote};
pub use script::statements;
pub(super) use script::tokens;

use self::catalog::Shapes;
use self::connection::Connection;
use super::{Clerk, Client, Endpoint, Engine, Examiner, Holder, Librarian, Migrator, Monitor, Prober, Statement};

pub struct Mysql {
    endpoint: Endpoint,
    shapes: Shapes,
}

impl Mysql {
    pub fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, shapes: Shapes::default() }
    }
}

#[async_trait]
impl Engine for Mysql {
    async fn migrator(&self) -> Result<Box<dyn Migrator>> {
        Ok(Box::new(migrator::MysqlMigrator::new(Connection::plain(&self.endpoint).await?, self.shapes.clone())))
    }

    async fn monitor(&self) -> Result<Box<dyn Monitor>> {
        Ok(Box::new(monitor::MysqlMonitor::new(Connection::ours(&self.endpoint).await?).await?))
    }

    async fn librarian(&self) -> Result<Box<dyn Librarian>> {
        Ok(Box::new(catalog::MysqlLibrarian::new(Connection::ours(&self.endpoint).await?, self.shapes.clone())))
    }

    async fn prober(&self) -> Result<Box<dyn Prober>> {
        Ok(Box::new(prober::MysqlProber::new(Connection::ours(&self.endpoint).await?, self.shapes.clone())))
    }

    async fn holder(&self) -> Result<Box<dyn Holder>> {
        Ok(Box::new(holder::MysqlHolder::new(Connection::ours(&self.endpoint).await?).await?))
    }

    async fn clerk(&self) -> Result<Box<dyn Clerk>> {
        Ok(Box::new(clerk::MysqlClerk(Connection::ours(&self.endpoint).await?)))
    }

    async fn client(&self) -> Result<Box<dyn Client>> {
        Ok(Box::new(client::MysqlClient::for_application(&self.endpoint).await?))
    }

    async fn examiner(&self) -> Result<Box<dyn Examiner>> {
        Ok(Box::new(client::MysqlClient::for_examining(&self.endpoint).await?))
    }

    /// The clients read no user from the environment, but they do read `$MYSQL_HOME/my.cnf`.
    fn client_environment(&self, folder: &Path) -> Result<Vec<(&'static str, String)>> {
        let Endpoint { host, port, user, password, database, tls, .. } = self.endpoint.clone();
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
        let mut accounts = accounts::Accounts::default();
        let needed: Vec<_> = statements
            .iter()
            .filter(|statement| statement.effect.may_change_schema())
            .flat_map(|statement| accounts.needed_by(&tokens(&statement.sql)))
            .collect();
        if needed.is_empty() {
            return Ok(Vec::new());
        }
        accounts::create_missing(&self.endpoint, needed).await
    }
}
