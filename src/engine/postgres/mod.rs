//! PostgreSQL, through tokio-postgres.

mod advice;
mod catalog;
mod clerk;
mod client;
mod connection;
pub mod cut_off;
mod definitions;
mod holder;
pub(super) mod loader;
mod migrator;
mod monitor;
mod prober;
pub mod restore;
mod roles;
mod schema;
mod script;
mod splitter;
mod tls;

use std::path::Path;

use anyhow::Result;
use async_trait::async_trait;

pub(super) use advice::advice;
pub(super) use connection::quote;
pub use script::statements;
pub(super) use script::tokens;

use self::catalog::Shapes;
use self::connection::Connection;
use super::{Clerk, Client, Endpoint, Engine, Examiner, Holder, Librarian, Migrator, Monitor, Prober, Statement};

pub struct Postgres {
    endpoint: Endpoint,
    shapes: Shapes,
}

impl Postgres {
    pub fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, shapes: Shapes::default() }
    }
}

#[async_trait]
impl Engine for Postgres {
    async fn migrator(&self) -> Result<Box<dyn Migrator>> {
        Ok(Box::new(migrator::PostgresMigrator::new(Connection::plain(&self.endpoint).await?)))
    }

    async fn monitor(&self) -> Result<Box<dyn Monitor>> {
        Ok(Box::new(monitor::PostgresMonitor::new(Connection::ours(&self.endpoint, "monitor").await?).await?))
    }

    async fn librarian(&self) -> Result<Box<dyn Librarian>> {
        Ok(Box::new(catalog::PostgresLibrarian::new(
            Connection::ours(&self.endpoint, "catalog").await?,
            self.shapes.clone(),
        )))
    }

    async fn prober(&self) -> Result<Box<dyn Prober>> {
        Ok(Box::new(prober::PostgresProber::new(Connection::ours(&self.endpoint, "probe").await?, self.shapes.clone())))
    }

    async fn holder(&self) -> Result<Box<dyn Holder>> {
        Ok(Box::new(holder::PostgresHolder::new(Connection::ours(&self.endpoint, "long transaction").await?)))
    }

    async fn clerk(&self) -> Result<Box<dyn Clerk>> {
        Ok(Box::new(clerk::PostgresClerk(Connection::ours(&self.endpoint, "history").await?)))
    }

    async fn client(&self) -> Result<Box<dyn Client>> {
        Ok(Box::new(client::PostgresClient::for_application(&self.endpoint).await?))
    }

    async fn examiner(&self) -> Result<Box<dyn Examiner>> {
        Ok(Box::new(client::PostgresClient::for_examining(&self.endpoint).await?))
    }

    fn client_environment(&self, _: &Path) -> Result<Vec<(&'static str, String)>> {
        let Endpoint { host, port, user, password, database, tls, options } = self.endpoint.clone();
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
        let mut roles = roles::Roles::default();
        let needed: Vec<_> = statements
            .iter()
            .filter(|statement| statement.effect.may_change_schema() || statement.starts_with("SET"))
            .flat_map(|statement| roles.needed_by(&script::with_code(tokens(&statement.sql))))
            .collect();
        if needed.is_empty() {
            return Ok(needed);
        }
        let connection = Connection::ours(&self.endpoint, "roles").await?;
        let created = roles::create_missing(&connection, needed).await?;
        connection.close().await;
        Ok(created)
    }
}
