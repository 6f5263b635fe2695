//! When each statement ran, each lock was held and each query waited.

use serde::{Deserialize, Serialize};

use super::Access;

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
    /// The tool's own name for the migration that the statement is in.
    #[serde(default)]
    pub migration: Option<String>,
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
    /// The tool's own name for the migration that the statement is in.
    #[serde(default)]
    pub migration: Option<String>,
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
