//! The gate file, and the settings that it and the flags come to.

mod budget;
mod compatibility;
mod file;
mod list;
pub mod reports;
pub mod snapshot;
mod value;
pub mod workload;
mod yaml;

use std::path::PathBuf;
use std::time::Duration;

pub use file::read;
pub use value::Size;

use crate::engine::Access;
use crate::names::Pattern;
use crate::rehearsal::{Limits, LongTransaction, Rules};
use crate::report::Release;
use crate::server::Flavour;
use crate::verdict::Acceptance;
use crate::{examination, migrations, sandbox};

/// What `init` writes, and what `run` reads when it is told nothing else.
pub const USUAL_NAME: &str = "migration-gate.yaml";

/// A run's settings, with defaults for all that neither the file nor a flag gives.
#[derive(Clone, Debug)]
pub struct Gate {
    pub snapshot: snapshot::Settings,
    pub migrations: migrations::Options,
    pub engine: Option<Flavour>,
    pub sandbox: sandbox::Options,
    pub keep: bool,
    pub budget: Duration,
    pub limits: Limits,
    /// A wait over its budget ends the run.
    pub kills: bool,
    pub workloads: Vec<(Release, PathBuf)>,
    pub examination: examination::Settings,
    pub accepted: Vec<Acceptance>,
    pub long_transaction: Option<Duration>,
    pub long_transaction_access: Access,
    pub reports: reports::Settings,
}

impl Default for Gate {
    fn default() -> Self {
        Self {
            snapshot: snapshot::Settings::default(),
            migrations: migrations::Options::default(),
            engine: None,
            sandbox: sandbox::Options { cache: sandbox::default_cache_folder(), ..Default::default() },
            keep: false,
            budget: Duration::from_secs(90),
            limits: Limits::default(),
            kills: true,
            workloads: Vec::new(),
            examination: examination::Settings::default(),
            accepted: Vec::new(),
            long_transaction: None,
            long_transaction_access: Access::Read,
            reports: reports::Settings::default(),
        }
    }
}

impl Gate {
    pub fn rules(&self) -> Rules {
        let long_transaction =
            self.long_transaction.map(|length| LongTransaction { length, access: self.long_transaction_access });
        // A kill would leave no verdict on what comes after a finding that is accepted.
        let accepting = |id: &'static str| self.accepted.iter().filter(move |acceptance| acceptance.id == id);
        let any_table = || Pattern("*".into());
        let spared =
            accepting("blocked-over-budget").map(|acceptance| acceptance.object.clone().unwrap_or_else(any_table));
        Rules {
            budget: self.budget,
            limits: self.limits.clone(),
            long_transaction,
            spared: spared.chain((!self.kills).then(any_table)).collect(),
            kills_for_total: self.kills && accepting("blocked-in-total").next().is_none(),
            kills_for_runtime: accepting("runtime-over-budget").next().is_none(),
        }
    }
}
