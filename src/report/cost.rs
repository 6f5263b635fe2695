//! The words for what migrations cost.

use crate::model::{Cost, Report, SizeChange, StatementCost};
use crate::support::duration::measured;
use crate::support::text::{abridged, bytes, rows};

/// Less than this of log and of disk is not worth a line.
const WORTH_SHOWING: u64 = 1_000_000;

fn signed(change: i64) -> String {
    format!("{}{}", if change < 0 { "-" } else { "+" }, bytes(change.unsigned_abs()))
}

/// Nothing where it is not known.
pub fn amount(amount: Option<u64>) -> String {
    amount.map(bytes).unwrap_or_default()
}

pub fn size_change(cost: &Cost) -> String {
    cost.size_change_bytes.map(signed).unwrap_or_default()
}

/// The measured one, or else the estimate.
pub fn lag(measured_ms: Option<u64>, estimated_ms: Option<u64>) -> Option<String> {
    let estimate = estimated_ms.filter(|ms| *ms >= 1000).map(|ms| format!("about {} (an estimate)", measured(ms)));
    measured_ms.map(measured).or(estimate)
}

/// `public.orders +40.2 MB`, `index orders_email +8.1 MB`.
pub fn size(size: &SizeChange) -> String {
    let name =
        size.index.as_ref().map_or_else(|| format!("{}.{}", size.schema, size.table), |it| format!("index {it}"));
    format!("{name} {}", signed(size.change_bytes))
}

/// `12.0 MB of log, 40.2 MB of extra disk`.
fn figures(log: Option<u64>, disk: Option<u64>, rows_changed: u64, lag: Option<String>) -> String {
    let parts = [
        log.map(|it| format!("{} of log", bytes(it))),
        disk.map(|it| format!("{} of extra disk at the peak", bytes(it))),
        (rows_changed > 0).then(|| format!("{} changed", rows(rows_changed))),
        lag.map(|lag| format!("replica lag {lag}")),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

pub fn of_statement(cost: &StatementCost) -> String {
    figures(cost.log_bytes, cost.peak_disk_bytes, cost.rows_changed, cost.replica_lag_ms.map(measured))
}

/// None where it is next to nothing.
pub fn of_migration(cost: &Cost) -> Option<String> {
    let lag = lag(cost.replica_lag_ms, cost.estimated_replica_lag_ms);
    let largest = cost.log_bytes.max(cost.peak_disk_bytes).max(cost.size_change_bytes.map(i64::unsigned_abs));
    if largest < Some(WORTH_SHOWING) && lag.is_none() {
        return None;
    }
    let sizes: Vec<_> = cost.sizes.iter().map(size).collect();
    let sizes = if sizes.is_empty() { String::new() } else { format!("; {}", abridged(&sizes)) };
    Some(figures(cost.log_bytes, cost.peak_disk_bytes, cost.rows_changed, lag) + &sizes)
}

/// A line for each of the few costliest migrations, a command's included, in their own order.
pub fn lines(report: &Report) -> Vec<String> {
    let mut costs = Vec::new();
    for migration in &report.migrations {
        costs.extend(migration.cost.as_ref().filter(|_| migration.steps.is_empty()).map(|it| (&migration.name, it)));
        costs.extend(migration.steps.iter().filter_map(|step| Some((&step.name, step.cost.as_ref()?))));
    }
    let weight = |(_, it): &(_, &Cost)| (it.log_bytes.max(it.peak_disk_bytes), it.replica_lag_ms);
    let line = |(name, cost): &(&String, &Cost)| Some(format!("cost of {name}: {}", of_migration(cost)?));
    super::wording::most_important(&costs, 3, weight).into_iter().filter_map(line).collect()
}
