//! How a table is named, and how a query uses it.

use std::fmt;

use serde::{Deserialize, Serialize};

/// From this many rows on, a scan under a lock is a warning and `fix` rewrites it, however short it is today.
pub const LARGE_TABLE: u64 = 10_000;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TableName {
    pub schema: String,
    pub table: String,
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.schema, self.table)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Access {
    Read,
    Write,
}

impl Access {
    pub const BOTH: [Self; 2] = [Self::Read, Self::Write];

    /// `reads of public.events`, `writes to public.events`.
    pub fn on(self, table: impl std::fmt::Display) -> String {
        match self {
            Self::Read => format!("reads of {table}"),
            Self::Write => format!("writes to {table}"),
        }
    }
}
