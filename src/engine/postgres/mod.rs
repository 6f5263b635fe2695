//! PostgreSQL, through tokio-postgres.

mod advice;
mod catalog;
mod connection;
mod holder;
mod loader;
mod migrator;
mod monitor;
mod prober;
pub mod restore;
mod roles;
mod script;
mod splitter;

use anyhow::Result;
use async_trait::async_trait;

pub use advice::advice;
pub use script::statements;

use self::catalog::Shapes;
use self::connection::Connection;
use super::{Endpoint, Engine, Holder, Librarian, Migrator, Monitor, Prober, Statement};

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

    async fn stub_roles(&self, statements: &[&Statement]) -> Result<Vec<String>> {
        let mut roles = roles::Roles::default();
        let needed: Vec<_> = statements.iter().flat_map(|statement| roles.needed_by(&statement.sql)).collect();
        if needed.is_empty() {
            return Ok(needed);
        }
        let connection = Connection::ours(&self.endpoint, "roles").await?;
        let created = roles::create_missing(&connection, needed).await?;
        connection.close().await;
        Ok(created)
    }
}
