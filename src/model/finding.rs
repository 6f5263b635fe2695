//! A finding, as the JSON report has it.

use serde::{Deserialize, Serialize};

use super::FindingId;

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
    /// Whether `fix_sql` was rehearsed.
    #[serde(default)]
    pub fix_proven: bool,
}

impl Finding {
    pub fn is(&self, id: FindingId) -> bool {
        self.id == id.as_str()
    }

    pub fn is_any(&self, ids: &[FindingId]) -> bool {
        ids.iter().any(|id| self.is(*id))
    }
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
    /// The tool's own name for the migration that the statement is in.
    #[serde(default)]
    pub migration: Option<String>,
}
