//! How the waits and the run time move over the runs, and when they would reach their budgets.

use std::time::{Duration, SystemTime};

use super::{measures, median, spread};
use crate::rehearsal::Status;
use crate::report::{Point, Report, Trend, timestamp};

const DAY: f64 = 86_400.0;
const MOST_WAITS: usize = 6;
/// A smaller rise over all the runs is noise.
const LEAST_RISE_MS: f64 = 100.0;
const FURTHEST_DAYS: f64 = 3650.0;

/// The waits that are nearest their budgets, and then the run time.
pub fn all(report: &Report, runs: &[&(SystemTime, Report)]) -> Vec<Trend> {
    let now = report.started().or(runs.last().map(|(at, _)| *at)).unwrap_or(SystemTime::UNIX_EPOCH);
    let series = |measure: &dyn Fn(&Report) -> Option<u64>| {
        let earlier = runs.iter().filter_map(|(at, run)| Some((*at, measure(run)?)));
        Some(earlier.chain([(now, measure(report)?)]).collect::<Vec<_>>()).filter(|points| points.len() > 1)
    };
    let waits = report.migrations.iter().filter_map(|migration| {
        let block = report.longest_block_of(&migration.name)?;
        let budget = report.budget_for(&block.schema, &block.table);
        let points = series(&|run| match measures(run, &migration.name)? {
            (Status::Applied | Status::Killed, [wait, _]) => Some(wait),
            _ => None,
        })?;
        Some((block.duration_ms as f64 / budget.max(1) as f64, trend(Some(&migration.name), Some(budget), &points)))
    });
    let mut waits: Vec<_> = waits.collect();
    waits.sort_by(|(a, _), (b, _)| b.total_cmp(a));

    // Only of the runs that applied these very migrations.
    let run_time = series(&|run| {
        let is_same = run.migrations.iter().map(|it| &it.name).eq(report.migrations.iter().map(|it| &it.name));
        let is_whole = !run.migrations.is_empty() && run.migrations.iter().all(|it| it.status == Status::Applied);
        (is_same && is_whole).then(|| run.run_time_ms())
    });
    let run_time = run_time.map(|points| trend(None, report.budgets.runtime_ms, &points));
    waits.into_iter().take(MOST_WAITS).map(|(_, trend)| trend).chain(run_time).collect()
}

fn trend(migration: Option<&str>, budget_ms: Option<u64>, points: &[(SystemTime, u64)]) -> Trend {
    let (now, last) = points.last().copied().unwrap_or((SystemTime::UNIX_EPOCH, 0));
    let day = |at| -now.duration_since(at).unwrap_or_default().as_secs_f64() / DAY;
    let line = rising_line(&points.iter().map(|(at, ms)| (day(*at), *ms as f64)).collect::<Vec<_>>());
    let days_left = line
        .zip(budget_ms.filter(|budget| last < *budget))
        .map(|((slope, today), budget)| ((budget as f64 - today) / slope).max(0.0));
    Trend {
        migration: migration.map(str::to_owned),
        budget_ms,
        points: points.iter().map(|(at, ms)| Point { at: timestamp(*at), ms: *ms }).collect(),
        growth_ms_per_day: line.map(|(slope, _)| slope),
        crosses_budget_at: days_left
            .filter(|days| *days <= FURTHEST_DAYS)
            .and_then(|days| now.checked_add(Duration::from_secs_f64(days * DAY)))
            .map(timestamp),
    }
}

/// The slope and the value on day 0, by the median of the slopes between all pairs (Theil–Sen), which one odd night
/// does not move. None unless it rises by more than the points scatter.
fn rising_line(points: &[(f64, f64)]) -> Option<(f64, f64)> {
    let [(first_day, _), _, _, ..] = points else { return None };
    let pairs = points.iter().enumerate().flat_map(|(index, a)| points[index + 1..].iter().map(move |b| (a, b)));
    let slope = median(pairs.filter(|(a, b)| b.0 > a.0).map(|(a, b)| (b.1 - a.1) / (b.0 - a.0)))?;
    let levels: Vec<_> = points.iter().map(|(day, ms)| ms - slope * day).collect();
    let today = median(levels.iter().copied())?;
    let noise = (2.0 * spread(&levels)).max(today * 0.1).max(LEAST_RISE_MS);
    (slope * -first_day > noise).then_some((slope, today))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nightly(values: &[f64]) -> Option<(f64, f64)> {
        let day = |index: usize| index as f64 + 1.0 - values.len() as f64;
        rising_line(&values.iter().enumerate().map(|(index, ms)| (day(index), *ms)).collect::<Vec<_>>())
    }

    #[test]
    fn only_a_steady_rise_is_a_trend() {
        assert_eq!(nightly(&[1000.0, 2000.0, 90_000.0, 4000.0, 5000.0]), Some((1000.0, 5000.0)));
        assert_eq!(nightly(&[1000.0, 2000.0]), None);
        assert_eq!(nightly(&[5000.0, 4000.0, 3000.0]), None);
        assert_eq!(nightly(&[5000.0, 5600.0, 4700.0, 5500.0, 4900.0, 5400.0]), None);
        assert_eq!(rising_line(&[(0.0, 1.0), (0.0, 2000.0), (0.0, 9000.0)]), None);
    }
}
