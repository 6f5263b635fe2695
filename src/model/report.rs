//! The JSON report. Fields may be added; none is ever renamed or taken away.
//! A field that is added needs a default, so that earlier reports still open.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Access, Cost, Finding, Flavour, Timeline};

pub const SCHEMA_VERSION: u32 = 1;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Report {
    pub schema_version: u32,
    pub gate_version: String,
    pub verdict: Verdict,
    pub availability: Availability,
    pub compatibility: Compatibility,
    pub budget_ms: u64,
    pub longest_block_ms: u64,
    /// Absent for an external clone.
    pub snapshot: Option<SnapshotFacts>,
    /// `plain`, a tool's name, or `command`; absent where the run ended before that was known.
    pub tool: Option<String>,
    /// Absent where no server was started.
    pub server: Option<ServerFacts>,
    pub migrations: Vec<MigrationResult>,
    pub blocks: Vec<Block>,
    pub kill: Option<Kill>,
    pub probes: Probes,
    pub findings: Vec<Finding>,
    /// When the run began, in RFC 3339.
    pub started_at: Option<String>,
    /// The whole run, with the restore.
    #[serde(default)]
    pub duration_ms: u64,
    /// Absent where either axis is unknown.
    pub quadrant: Option<Quadrant>,
    /// The time in which at least one query waited.
    #[serde(default)]
    pub total_block_ms: u64,
    /// The budgets beside `budget_ms`.
    #[serde(default)]
    pub budgets: Budgets,
    /// Absent where the run ended before the old version's queries were tried on the new schema.
    pub checked: Option<Checked>,
    #[serde(default)]
    pub latency: Vec<Latency>,
    /// Absent where no rollback was asked for.
    pub rollback: Option<Rollback>,
    #[serde(default)]
    pub timeline: Timeline,
    /// What tells this run from those of other databases.
    #[serde(default)]
    pub labels: BTreeMap<String, String>,
    #[serde(default)]
    pub repository: Repository,
    /// When the snapshot was taken, at the latest, in RFC 3339.
    #[serde(default)]
    pub snapshot_taken_at: Option<String>,
    #[serde(default)]
    pub baseline: Option<super::Comparison>,
    #[serde(default)]
    pub projection: Option<super::Projection>,
    /// The tables whose rows the migrations changed.
    #[serde(default)]
    pub changes: Vec<super::TableChange>,
    /// The role whose rights and settings the migrations had.
    /// Absent where a superuser, or an external clone's user, sent them.
    #[serde(default)]
    pub role: Option<String>,
    /// Absent but in a report of `migration-gate fix` that has a proven rewrite.
    #[serde(default)]
    pub fix: Option<super::ProvenFix>,
    /// Absent unless the rows were generated from a twin.
    #[serde(default)]
    pub twin: Option<super::TwinFacts>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum Quadrant {
    OnlineCompatible,
    OnlineBreaking,
    OfflineCompatible,
    OfflineBreaking,
}

impl Quadrant {
    pub fn of(availability: Availability, compatibility: Compatibility) -> Option<Self> {
        match (availability, compatibility) {
            (Availability::Online, Compatibility::Compatible) => Some(Self::OnlineCompatible),
            (Availability::Online, Compatibility::Breaking) => Some(Self::OnlineBreaking),
            (Availability::Offline, Compatibility::Compatible) => Some(Self::OfflineCompatible),
            (Availability::Offline, Compatibility::Breaking) => Some(Self::OfflineBreaking),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        ["online-compatible", "online-breaking", "offline-compatible", "offline-breaking"][self as usize]
    }

    /// What it means for the deploy.
    pub fn meaning(self) -> &'static str {
        match self {
            Self::OnlineCompatible => {
                "it can run under traffic, and the running version keeps working on the new schema"
            }
            Self::OnlineBreaking => {
                "nobody waits, but the running version fails on the new schema: no rolling deploy, \
                 and no going back to the old code"
            }
            Self::OfflineCompatible => {
                "the running version works on the new schema, but stalls while it is made: rewrite the migration, \
                 or take a maintenance window"
            }
            Self::OfflineBreaking => {
                "queries stall, and the running version then fails: it needs downtime, \
                 with the code and the schema changed together"
            }
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Budgets {
    /// By the table's name, as the gate file has it.
    pub tables_ms: BTreeMap<String, u64>,
    pub total_ms: Option<u64>,
    pub runtime_ms: Option<u64>,
    pub disk_bytes: Option<u64>,
    pub log_bytes: Option<u64>,
    pub replica_lag_ms: Option<u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Checked {
    /// How many of the running version's queries worked before the migrations, and were tried after them.
    pub queries: usize,
    pub unchecked: Vec<Unchecked>,
    /// The roles that some of the queries ran as.
    #[serde(default)]
    pub roles: Vec<String>,
    /// How many tables had their rows compared with those before the migrations.
    #[serde(default)]
    pub tables_compared: usize,
    /// How many tables, views and routines the migrations could not have affected, and whose queries were left out.
    #[serde(default)]
    pub unaffected: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Unchecked {
    pub object: String,
    pub reason: String,
}

/// One query of a workload, or the generated `reads` or `writes` of the workload `probes`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Latency {
    pub workload: String,
    /// Absent for the probes.
    pub release: Option<Release>,
    pub query: String,
    pub before: Timings,
    pub during: Timings,
    pub after: Timings,
}

/// Which version of an application.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Release {
    Current,
    Next,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Timings {
    /// The queries that succeeded, which the percentiles are of.
    pub count: u64,
    pub errors: u64,
    pub p50_ms: Option<f64>,
    pub p99_ms: Option<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Rollback {
    pub status: RollbackStatus,
    /// The down migrations, in the order in which they run.
    pub migrations: Vec<MigrationResult>,
    /// The migrations that are left in place.
    pub standalone: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum RollbackStatus {
    /// The schema is what it was, and the old version works.
    Restored,
    Incomplete,
    /// The migrations did not get to their end.
    NotRun,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Pass,
    Fail,
    #[default]
    Error,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Availability {
    Online,
    Offline,
    #[default]
    Unknown,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Compatibility {
    Compatible,
    Breaking,
    #[default]
    Unknown,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct SnapshotFacts {
    pub path: String,
    pub bytes: u64,
    /// The server that it was dumped from, where it says.
    pub engine: Option<Flavour>,
    pub version: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct ServerFacts {
    pub engine: Flavour,
    pub version: Option<String>,
    pub provider: Provider,
    pub image: Option<String>,
    pub database: String,
    pub from_cache: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct MigrationResult {
    pub name: String,
    pub path: String,
    pub status: Status,
    pub duration_ms: u64,
    pub statements: usize,
    /// The lines of the statements that were committed, in a file that was killed or failed.
    pub committed_lines: Vec<usize>,
    /// A command stays one entry. These are the migrations that it ran, as far as they could be named.
    #[serde(default)]
    pub steps: Vec<Step>,
    /// Null for one that was not run.
    #[serde(default)]
    pub cost: Option<Cost>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Block {
    pub schema: String,
    pub table: String,
    pub access: Access,
    pub duration_ms: u64,
    pub lock: String,
    /// The table, index or sequence that the lock is on.
    pub locked_object: String,
    /// The migration was itself waiting for the lock, and the query stood behind it.
    pub queued: bool,
    /// Where the lock was taken.
    pub file: String,
    pub line: usize,
    pub statement: String,
    /// The statement that ran for most of the wait.
    pub running_file: String,
    pub running_line: usize,
    pub witness: Witness,
    /// The server's estimate; 0 where it has none.
    #[serde(default)]
    pub table_rows: u64,
    /// `workload: name`, where one of an application's own queries waited.
    pub query: Option<String>,
    #[serde(default)]
    pub in_rollback: bool,
    /// The tool's own name for the migration that took the lock.
    #[serde(default)]
    pub migration: Option<String>,
}

/// One of a command's migrations.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Step {
    /// The tool's own name for it.
    pub name: String,
    pub status: Status,
    pub duration_ms: u64,
    /// Its source file, where that was found.
    pub path: Option<String>,
    #[serde(default)]
    pub cost: Option<Cost>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Kill {
    /// Null where the locks were still held after `watched_ms`.
    pub locks_released_ms: Option<u64>,
    pub watched_ms: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Probes {
    pub reads: Tally,
    pub writes: Tally,
}

/// How many probes finished before, during and after the migration.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Tally {
    pub before: u64,
    pub during: u64,
    pub after: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    Applied,
    Killed,
    Failed,
    #[default]
    NotRun,
}

impl Status {
    pub fn name(self) -> &'static str {
        match self {
            Self::Applied => "applied",
            Self::Killed => "killed",
            Self::Failed => "failed",
            Self::NotRun => "not-run",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum Witness {
    /// A probe waited, and the lock views showed for whom.
    Probe,
    /// No probe was free or could get there; the wait is the time for which the lock was held.
    LockView,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Provider {
    /// A fitting image that is present, else a fitting installed server, else a pull
    #[default]
    Auto,
    /// A container
    Docker,
    /// A server that is installed on this machine
    Local,
    /// A throwaway clone that something else makes; see --url
    External,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Repository {
    /// From the top of the repository, as are the values of `paths`.
    pub gate_file: Option<String>,
    /// Those of the report's paths that read otherwise from there.
    pub paths: BTreeMap<String, String>,
}
