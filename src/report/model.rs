//! The JSON report. Fields may be added; none is ever renamed or taken away.

use serde::{Deserialize, Serialize};

use crate::engine::Access;
use crate::rehearsal::{Status, Tally, Witness};
use crate::sandbox::Provider;
use crate::server::Flavour;

pub const SCHEMA_VERSION: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Pass,
    Fail,
    Error,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Availability {
    Online,
    Offline,
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Compatibility {
    Compatible,
    Breaking,
    Unknown,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotFacts {
    pub path: String,
    pub bytes: u64,
    /// The server that it was dumped from, where it says.
    pub engine: Option<Flavour>,
    pub version: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ServerFacts {
    pub engine: Flavour,
    pub version: Option<String>,
    pub provider: Provider,
    pub image: Option<String>,
    pub database: String,
    pub from_cache: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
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
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Kill {
    /// Null where the locks were still held after `watched_ms`.
    pub locks_released_ms: Option<u64>,
    pub watched_ms: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Probes {
    pub reads: Tally,
    pub writes: Tally,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    pub id: String,
    pub severity: Severity,
    pub message: String,
    pub fix: String,
    pub sqlstate: Option<String>,
    /// The statement to blame comes first.
    pub locations: Vec<Location>,
    pub notes: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Location {
    pub file: String,
    pub path: String,
    pub line: usize,
    pub column: usize,
    /// The statement's first lines.
    pub sql: String,
    pub label: String,
}
