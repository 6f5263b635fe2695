//! Sessions and catalogs of each kind of server. No other module uses a database driver.

mod catalog;
mod client;
mod endpoint;
mod history;
pub mod invent;
mod locks;
mod logins;
mod migration_session;
pub mod mysql;
pub mod postgres;
mod probe;
pub mod queries;
mod redaction;
mod rejection;
mod row_counts;
mod schema;
pub mod session_activity;
mod usage;

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use async_trait::async_trait;

pub use catalog::*;
pub use client::*;
pub use endpoint::*;
pub use history::*;
pub use locks::*;
pub use logins::*;
pub use migration_session::*;
pub use probe::*;
pub use redaction::*;
pub use rejection::*;
pub use row_counts::{RowCount, StatementCounts, Warnings, WrittenRows};
pub use schema::*;
pub use usage::*;

use crate::model::Flavour;
use crate::sql::Statement;

pub fn open(flavour: Flavour, endpoint: Endpoint) -> Arc<dyn Engine> {
    match flavour {
        Flavour::Postgres => Arc::new(postgres::Postgres::new(endpoint)),
        Flavour::Mysql | Flavour::Mariadb => Arc::new(mysql::Mysql::new(endpoint)),
    }
}

/// A database that is ready for the rehearsal. Each method opens a connection for one job. In all of these traits an
/// `Err` means that a connection is lost, which leaves the run without a verdict.
#[async_trait]
pub trait Engine: Send + Sync {
    async fn migration_session(&self) -> Result<Box<dyn MigrationSession>>;
    async fn monitor(&self) -> Result<Box<dyn Monitor>>;
    async fn catalog_reader(&self) -> Result<Box<dyn CatalogReader>>;
    async fn prober(&self) -> Result<Box<dyn Prober>>;
    async fn long_transaction(&self) -> Result<Box<dyn LongTransactionSession>>;
    async fn history_reader(&self) -> Result<HistoryReader>;
    async fn usage_reader(&self) -> Result<Box<dyn UsageReader>>;
    /// A session as an application has it, whose queries wait for as long as it takes.
    async fn client(&self) -> Result<Box<dyn Client>>;
    async fn check_session(&self) -> Result<Box<dyn CheckSession>>;
    /// Where and as whom the migration logs in.
    fn migration_endpoint(&self) -> Endpoint;

    /// From now on the migration has only this role's rights and settings. False if there is no such role.
    async fn send_migrations_as(&self, role: &str) -> Result<bool>;

    /// From now on new objects belong to the role that owns most tables, and get its default privileges. Names it.
    /// The tables of the `foremost` names count before all others.
    async fn send_migrations_as_owner(&self, foremost: &[String]) -> Result<Option<String>>;

    /// Makes that owner a superuser, or an ordinary role again.
    async fn set_superuser(&self, role: &str, is_superuser: bool) -> Result<()>;

    /// The variables that lead the engine's own clients here. `folder` is private, and may take a file of options.
    fn client_environment(&self, folder: &Path) -> Result<Vec<(&'static str, String)>>;
    /// Creates the roles that the statements name, that they do not create and that the snapshot lacks.
    async fn stub_roles(&self, statements: &[&Statement]) -> Result<Vec<String>>;
}
