//! The parts of the report that look beyond one run: back at earlier ones, and ahead to production's size.

use std::path::PathBuf;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::{Access, Report, Unchecked};
use crate::support::duration::{configured, measured};
use crate::support::text::rows;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Comparison {
    pub path: String,
    /// How many earlier runs with a verdict it holds.
    pub reports: usize,
    /// How many of this run's migrations one of them applied.
    pub migrations: usize,
    pub trends: Vec<Trend>,
    #[serde(default)]
    pub cost_trends: Vec<CostTrend>,
}

/// The log or the extra disk of all the migrations over the runs, this one last.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct CostTrend {
    pub measure: CostMeasure,
    pub budget_bytes: Option<u64>,
    pub points: Vec<CostPoint>,
    /// Absent where the points are too few, or rise by no more than the noise.
    pub growth_bytes_per_day: Option<f64>,
    /// When it would reach the budget at that rate, in RFC 3339. An estimate.
    pub crosses_budget_at: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum CostMeasure {
    Log,
    Disk,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct CostPoint {
    pub at: String,
    pub bytes: u64,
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

/// The earlier runs that had a verdict, the oldest first.
pub struct Baseline {
    pub path: PathBuf,
    pub runs: Vec<(SystemTime, Report)>,
    /// Why each of a folder's other JSON files is left out.
    pub unreadable: Vec<String>,
}

impl Estimate {
    pub fn sentence(&self) -> String {
        format!(
            "{} would wait an estimated {} at production's {} (budget {}); they waited {} at the sample's {}",
            self.access.on(format!("{}.{}", self.schema, self.table)),
            measured(self.estimated_ms),
            rows(self.production_rows),
            configured(self.budget_ms),
            measured(self.measured_ms),
            rows(self.sample_rows),
        )
    }
}
