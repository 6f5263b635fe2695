//! What a migration takes of the server beside time: log, disk, and the replicas' lag.

use serde::{Deserialize, Serialize};

use super::Report;

/// A figure is null where the clone does not show it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default)]
pub struct Cost {
    /// Written to the WAL, or to the binary log.
    pub log_bytes: Option<u64>,
    /// The most that it needed above its start, with temporary files and without the log.
    pub peak_disk_bytes: Option<u64>,
    /// What it left the database larger by.
    pub size_change_bytes: Option<i64>,
    /// As the server counts them for each statement, so without those of triggers, cascades and routines.
    pub rows_changed: u64,
    /// Measured on a real replica, which `budget.replica_lag` starts.
    pub replica_lag_ms: Option<u64>,
    /// Without a replica, on MySQL and MariaDB: the longest statement or transaction that one would replay whole.
    pub estimated_replica_lag_ms: Option<u64>,
    /// The largest changes first.
    pub sizes: Vec<SizeChange>,
    /// The costliest first.
    pub statements: Vec<StatementCost>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct SizeChange {
    pub schema: String,
    pub table: String,
    /// Null for the table itself, which on MySQL and MariaDB includes its indexes.
    pub index: Option<String>,
    pub change_bytes: i64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct StatementCost {
    pub line: usize,
    pub statement: String,
    pub log_bytes: Option<u64>,
    /// Above this statement's own start.
    pub peak_disk_bytes: Option<u64>,
    pub rows_changed: u64,
    pub replica_lag_ms: Option<u64>,
}

/// The cost of all the migrations of a run.
#[derive(Clone, Copy, Debug, Default)]
pub struct TotalCost {
    pub log_bytes: Option<u64>,
    /// Above the start of the first.
    pub peak_disk_bytes: Option<u64>,
    pub size_change_bytes: Option<i64>,
    pub replica_lag_ms: Option<u64>,
    pub estimated_replica_lag_ms: Option<u64>,
}

impl Report {
    pub fn total_cost(&self) -> TotalCost {
        let add = |total: TotalCost, cost: &Cost| {
            let (log, size) = (total.log_bytes.unwrap_or(0), total.size_change_bytes.unwrap_or(0));
            TotalCost {
                log_bytes: total.log_bytes.max(cost.log_bytes.map(|bytes| bytes.saturating_add(log))),
                peak_disk_bytes: total
                    .peak_disk_bytes
                    .max(cost.peak_disk_bytes.map(|it| it.saturating_add_signed(size))),
                size_change_bytes: cost.size_change_bytes.map(|it| it.saturating_add(size)).or(total.size_change_bytes),
                replica_lag_ms: total.replica_lag_ms.max(cost.replica_lag_ms),
                estimated_replica_lag_ms: total.estimated_replica_lag_ms.max(cost.estimated_replica_lag_ms),
            }
        };
        self.migrations.iter().filter_map(|migration| migration.cost.as_ref()).fold(TotalCost::default(), add)
    }
}
