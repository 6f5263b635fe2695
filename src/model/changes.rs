//! What the migrations did to the rows.

use serde::{Deserialize, Serialize};

/// The rows of one table, compared before and after the migrations.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct TableChange {
    pub schema: String,
    pub table: String,
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
}
