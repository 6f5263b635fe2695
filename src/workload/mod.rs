//! The application's own queries: as its files give them, on the clone, and as load.

mod app;
mod draft;
mod load;
mod query_replay;

use std::collections::BTreeMap;
use std::path::PathBuf;

pub use app::App;
pub use draft::draft;
pub use load::{FailureStreak, Load, QueryStats, QueryTimings, moment_of};
pub use query_replay::{Failure, QueryReplay, Slower};

use crate::model::Release;

/// One application's file.
#[derive(Clone, Debug)]
pub struct Workload {
    pub name: String,
    pub path: PathBuf,
    pub release: Release,
    /// Queries in a second, over all connections.
    pub rate: f64,
    pub connections: usize,
    /// Runs first on each connection.
    pub setup: Vec<String>,
    /// Each with the query whose rows it is drawn from.
    pub parameters: BTreeMap<String, String>,
    pub queries: Vec<Query>,
}

impl Workload {
    /// As the file has it, without the values of its parameters.
    pub fn sql(&self) -> impl Iterator<Item = &String> {
        self.setup.iter().chain(self.parameters.values()).chain(self.queries.iter().flat_map(|query| &query.statements))
    }
}

#[derive(Clone, Debug)]
pub struct Query {
    pub name: String,
    pub weight: f64,
    /// More than one make a transaction.
    pub statements: Vec<String>,
    pub commits: bool,
}
