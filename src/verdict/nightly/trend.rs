//! How the waits, the run time and the cost move over the runs, and when they would reach their budgets.

use std::time::{Duration, SystemTime};

use super::{measures, median, spread};
use crate::model::{CostMeasure, CostPoint, CostTrend, Point, Report, Status, Trend, timestamp};

const DAY: f64 = 86_400.0;
const MOST_WAITS: usize = 6;
/// A smaller rise over all the runs is noise.
const LEAST_RISE_MS: f64 = 100.0;
const LEAST_RISE_BYTES: f64 = 1e6;
const FURTHEST_DAYS: f64 = 3650.0;

type Points = Vec<(SystemTime, u64)>;

/// None unless this run and an earlier one have the measure.
fn series(report: &Report, runs: &[&(SystemTime, Report)], measure: impl Fn(&Report) -> Option<u64>) -> Option<Points> {
    let now = report.started().or(runs.last().map(|(at, _)| *at)).unwrap_or(SystemTime::UNIX_EPOCH);
    let earlier = runs.iter().filter_map(|(at, run)| Some((*at, measure(run)?)));
    Some(earlier.chain([(now, measure(report)?)]).collect::<Vec<_>>()).filter(|points| points.len() > 1)
}

/// Whether `run` applied these very migrations.
fn has_applied_all_of(report: &Report, run: &Report) -> bool {
    let is_same = run.migrations.iter().map(|it| &it.name).eq(report.migrations.iter().map(|it| &it.name));
    is_same && !run.migrations.is_empty() && run.migrations.iter().all(|it| it.status == Status::Applied)
}

/// The waits that are nearest their budgets, and then the run time.
pub fn all(report: &Report, runs: &[&(SystemTime, Report)]) -> Vec<Trend> {
    let waits = report.migrations.iter().filter_map(|migration| {
        let block = report.longest_block_of(&migration.name)?;
        let budget = report.budget_for(&block.schema, &block.table);
        let points = series(report, runs, |run| match measures(run, &migration.name)? {
            (Status::Applied | Status::Killed, [wait, _]) => Some(wait),
            _ => None,
        })?;
        Some((block.duration_ms as f64 / budget.max(1) as f64, trend(Some(&migration.name), Some(budget), &points)))
    });
    let mut waits: Vec<_> = waits.collect();
    waits.sort_by(|(a, _), (b, _)| b.total_cmp(a));

    let run_time = series(report, runs, |run| has_applied_all_of(report, run).then(|| run.run_time_ms()));
    let run_time = run_time.map(|points| trend(None, report.budgets.runtime_ms, &points));
    waits.into_iter().take(MOST_WAITS).map(|(_, trend)| trend).chain(run_time).collect()
}

/// The log and the extra disk, where they are more than a trifle.
pub fn of_cost(report: &Report, runs: &[&(SystemTime, Report)]) -> Vec<CostTrend> {
    let of = |measure: CostMeasure, budget_bytes: Option<u64>| {
        let points = series(report, runs, |run| {
            let cost = has_applied_all_of(report, run).then(|| run.total_cost())?;
            if measure == CostMeasure::Log { cost.log_bytes } else { cost.peak_disk_bytes }
        })?;
        let (growth_bytes_per_day, crosses_budget_at) = course(&points, budget_bytes, LEAST_RISE_BYTES);
        let points: Vec<_> = points.iter().map(|(at, bytes)| CostPoint { at: timestamp(*at), bytes: *bytes }).collect();
        let is_trifle = points.iter().all(|point| (point.bytes as f64) < LEAST_RISE_BYTES);
        (!is_trifle).then_some(CostTrend { measure, budget_bytes, points, growth_bytes_per_day, crosses_budget_at })
    };
    let budgets = [(CostMeasure::Disk, report.budgets.disk_bytes), (CostMeasure::Log, report.budgets.log_bytes)];
    budgets.into_iter().filter_map(|(measure, budget)| of(measure, budget)).collect()
}

fn trend(migration: Option<&str>, budget_ms: Option<u64>, points: &Points) -> Trend {
    let (growth_ms_per_day, crosses_budget_at) = course(points, budget_ms, LEAST_RISE_MS);
    Trend {
        migration: migration.map(str::to_owned),
        budget_ms,
        points: points.iter().map(|(at, ms)| Point { at: timestamp(*at), ms: *ms }).collect(),
        growth_ms_per_day,
        crosses_budget_at,
    }
}

/// The growth in a day, and when that would reach the budget.
fn course(points: &Points, budget: Option<u64>, least_rise: f64) -> (Option<f64>, Option<String>) {
    let (now, last) = points.last().copied().unwrap_or((SystemTime::UNIX_EPOCH, 0));
    let day = |at| -now.duration_since(at).unwrap_or_default().as_secs_f64() / DAY;
    let line = rising_line(&points.iter().map(|(at, value)| (day(*at), *value as f64)).collect::<Vec<_>>(), least_rise);
    let days_left = line
        .zip(budget.filter(|budget| last < *budget))
        .map(|((slope, today), budget)| ((budget as f64 - today) / slope).max(0.0));
    let crossing = days_left
        .filter(|days| *days <= FURTHEST_DAYS)
        .and_then(|days| now.checked_add(Duration::from_secs_f64(days * DAY)));
    (line.map(|(slope, _)| slope), crossing.map(timestamp))
}

/// The slope and the value on day 0, by the median of the slopes between all pairs (Theil–Sen), which one odd night
/// does not move. None unless it rises by more than the points scatter.
fn rising_line(points: &[(f64, f64)], least_rise: f64) -> Option<(f64, f64)> {
    let [(first_day, _), _, _, ..] = points else { return None };
    let pairs = points.iter().enumerate().flat_map(|(index, a)| points[index + 1..].iter().map(move |b| (a, b)));
    let slope = median(pairs.filter(|(a, b)| b.0 > a.0).map(|(a, b)| (b.1 - a.1) / (b.0 - a.0)))?;
    let levels: Vec<_> = points.iter().map(|(day, ms)| ms - slope * day).collect();
    let today = median(levels.iter().copied())?;
    let noise = (2.0 * spread(&levels)).max(today * 0.1).max(least_rise);
    (slope * -first_day > noise).then_some((slope, today))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nightly(values: &[f64]) -> Option<(f64, f64)> {
        let day = |index: usize| index as f64 + 1.0 - values.len() as f64;
        rising_line(&values.iter().enumerate().map(|(index, ms)| (day(index), *ms)).collect::<Vec<_>>(), LEAST_RISE_MS)
    }

    #[test]
    fn only_a_steady_rise_is_a_trend() {
        assert_eq!(nightly(&[1000.0, 2000.0, 90_000.0, 4000.0, 5000.0]), Some((1000.0, 5000.0)));
        assert_eq!(nightly(&[1000.0, 2000.0]), None);
        assert_eq!(nightly(&[5000.0, 4000.0, 3000.0]), None);
        assert_eq!(nightly(&[5000.0, 5600.0, 4700.0, 5500.0, 4900.0, 5400.0]), None);
        assert_eq!(rising_line(&[(0.0, 1.0), (0.0, 2000.0), (0.0, 9000.0)], LEAST_RISE_MS), None);
    }
}
