//! The parts of the report that look beyond one run: back at earlier ones, and ahead to production's size.

use serde::{Deserialize, Serialize};

use super::Unchecked;
use crate::engine::Access;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Comparison {
    pub path: String,
    /// How many earlier runs with a verdict it holds.
    pub reports: usize,
    /// How many of this run's migrations one of them applied.
    pub migrations: usize,
    pub trends: Vec<Trend>,
}

/// One measure over the runs, this one last.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Trend {
    /// The migration whose longest wait this is; absent for the run time of all the migrations.
    pub migration: Option<String>,
    pub budget_ms: Option<u64>,
    pub points: Vec<Point>,
    /// Absent where the points are too few, or rise by no more than the noise.
    pub growth_ms_per_day: Option<f64>,
    /// When it would reach the budget at that rate, in RFC 3339. An estimate.
    pub crosses_budget_at: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Point {
    pub at: String,
    pub ms: u64,
}

/// The waits on a sample, scaled to production's row counts. Estimates, which decide no verdict.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Projection {
    pub estimates: Vec<Estimate>,
    /// The tables that have a row count and no estimate.
    pub skipped: Vec<Unchecked>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Estimate {
    pub schema: String,
    pub table: String,
    pub access: Access,
    pub file: String,
    pub line: usize,
    pub sample_rows: u64,
    pub production_rows: u64,
    pub measured_ms: u64,
    pub estimated_ms: u64,
    pub budget_ms: u64,
}
