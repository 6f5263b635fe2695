//! The gate file, and the settings that it and the flags come to.

mod budget;
mod compatibility;
mod file;
mod list;
mod migrations;
pub mod reports;
pub mod snapshot;
mod value;
pub mod workload;
mod yaml;

use std::path::PathBuf;
use std::time::Duration;

pub use file::read;

use crate::migrations::Plan;
use crate::model::{Access, FindingId, Flavour, Pattern, Release};
use crate::rehearsal::{Limits, LongTransaction, Rules};
use crate::verdict::Policy;
use crate::{checks, sandbox};

/// What `init` writes, and what `run` reads when it is told nothing else.
pub const USUAL_NAME: &str = "migration-gate.yaml";

/// A run's settings, with defaults for all that neither the file nor a flag gives.
#[derive(Clone, Debug)]
pub struct Gate {
    pub snapshot: snapshot::Settings,
    pub migrations: crate::migrations::Options,
    pub engine: Option<Flavour>,
    pub sandbox: sandbox::Options,
    pub keep: bool,
    pub budget: Duration,
    pub limits: Limits,
    /// A wait over its budget ends the run.
    pub kills: bool,
    pub workloads: Vec<(Release, PathBuf)>,
    pub checks: checks::Settings,
    pub policy: Policy,
    pub long_transaction: Option<Duration>,
    pub long_transaction_access: Access,
    pub reports: reports::Settings,
}

impl Default for Gate {
    fn default() -> Self {
        Self {
            snapshot: snapshot::Settings::default(),
            migrations: crate::migrations::Options::default(),
            engine: None,
            sandbox: sandbox::Options { cache: sandbox::default_cache_folder(), ..Default::default() },
            keep: false,
            budget: Duration::from_secs(90),
            limits: Limits::default(),
            kills: true,
            workloads: Vec::new(),
            checks: checks::Settings::default(),
            policy: Policy::default(),
            long_transaction: None,
            long_transaction_access: Access::Read,
            reports: reports::Settings::default(),
        }
    }
}

impl Gate {
    /// With what the `migrations` section says of the server.
    pub fn sandbox_options(&self) -> sandbox::Options {
        sandbox::Options { reachable: self.migrations.network.listed().to_vec(), ..self.sandbox.clone() }
    }

    pub fn rules(&self, plan: &Plan) -> Rules {
        let long_transaction =
            self.long_transaction.map(|length| LongTransaction { length, access: self.long_transaction_access });
        let mut exempt = self.policy.tolerated(plan, FindingId::BlockedOverBudget);
        exempt.extend((!self.kills).then(|| Pattern("*".into())));
        Rules {
            budget: self.budget,
            limits: self.limits.clone(),
            long_transaction,
            exempt,
            kills_for_total: self.kills && self.policy.tolerated(plan, FindingId::BlockedInTotal).is_empty(),
            kills_for_runtime: self.policy.tolerated(plan, FindingId::RuntimeOverBudget).is_empty(),
            kills_for_disk: self.kills && self.policy.tolerated(plan, FindingId::DiskOverBudget).is_empty(),
            kills_for_log: self.kills && self.policy.tolerated(plan, FindingId::LogOverBudget).is_empty(),
        }
    }
}
