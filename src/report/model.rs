//! The JSON report. Fields may be added; none is ever renamed or taken away.
//! A field that is added needs a default, so that earlier reports still open.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::engine::Access;
use crate::rehearsal::{Status, Tally, Witness};
use crate::sandbox::Provider;
use crate::server::Flavour;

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
    pub repository: super::Repository,
    /// When the snapshot was taken, at the latest, in RFC 3339.
    #[serde(default)]
    pub snapshot_taken_at: Option<String>,
    #[serde(default)]
    pub baseline: Option<super::Comparison>,
    #[serde(default)]
    pub projection: Option<super::Projection>,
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
                "nobody waits, but the running version fails on the new schema: no rolling deploy, and no going back to the old code"
            }
            Self::OfflineCompatible => {
                "the running version works on the new schema, but stalls while it is made: rewrite the migration, or take a maintenance window"
            }
            Self::OfflineBreaking => {
                "queries stall, and the running version then fails: it needs downtime, with the code and the schema changed together"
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
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Checked {
    /// How many of the running version's queries worked before the migrations, and were tried after them.
    pub queries: usize,
    pub unchecked: Vec<Unchecked>,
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

/// Times count from the start of the first migration; the rollback follows on the same clock. Each list keeps its
/// longest spans, in the order of their starts.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Timeline {
    pub statements: Vec<StatementSpan>,
    /// Only locks that stop queries.
    pub locks: Vec<LockSpan>,
    pub waits: Vec<WaitSpan>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct StatementSpan {
    pub file: String,
    pub line: usize,
    pub statement: String,
    pub start_ms: u64,
    pub duration_ms: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct LockSpan {
    pub object: String,
    pub lock: String,
    /// The statement that took it.
    pub file: String,
    pub line: usize,
    /// From when it was asked for.
    pub start_ms: u64,
    pub duration_ms: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct WaitSpan {
    pub schema: String,
    pub table: String,
    pub access: Access,
    pub start_ms: u64,
    pub duration_ms: u64,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Finding {
    pub id: String,
    pub severity: Severity,
    pub message: String,
    pub fix: String,
    pub sqlstate: Option<String>,
    /// The statement to blame comes first.
    pub locations: Vec<Location>,
    pub notes: Vec<String>,
    /// What it is about, as an acceptance names it.
    #[serde(default)]
    pub objects: Vec<String>,
    /// The reason for which the gate file accepts it. An accepted finding is a warning.
    pub accepted: Option<String>,
    /// A whole migration to use in place of the statement to blame.
    pub fix_sql: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Location {
    pub file: String,
    pub path: String,
    pub line: usize,
    pub column: usize,
    /// The statement's first lines.
    pub sql: String,
    pub label: String,
}
