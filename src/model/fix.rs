//! A rewrite that `migration-gate fix` has proven.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct ProvenFix {
    /// What was proven, a sentence each.
    pub proof: Vec<String>,
    pub files: Vec<FileChange>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct FileChange {
    /// From the top of the repository, where the file is in one.
    pub path: String,
    /// Null for a new file.
    pub old: Option<String>,
    /// Null for a file that is removed, since its migration gets another version.
    pub new: Option<String>,
}
