//! What a report says of a run on a twin.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct TwinFacts {
    /// The share of production's rows that was generated.
    pub scale: f64,
    /// The tables that had their real rows.
    pub kept_tables: Vec<String>,
    /// By the name of each table that differs from what the twin says: how, and why.
    pub shortfalls: BTreeMap<String, String>,
    /// What generated rows cannot show.
    pub cannot_show: String,
}

impl TwinFacts {
    pub const CANNOT_SHOW: &str = "duplicates, odd values, or a WHERE that matches real rows";

    /// `a twin with generated rows, at 10% of production's size`.
    pub fn title(&self) -> String {
        let percent = (self.scale * 1e6).round() / 1e4;
        let size = if self.scale < 1.0 { format!(", at {percent}% of production's size") } else { String::new() };
        format!("a twin with generated rows{size}")
    }

    pub fn sentence(&self) -> String {
        format!("ran on {}; that cannot show {}", self.title(), self.cannot_show)
    }
}
