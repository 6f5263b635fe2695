//! A migration's wait or run time has grown, since earlier runs, by more than runs differ anyway.

use super::{finding, measures, median, spread, trend};
use crate::model::{Baseline, Comparison, Finding, FindingId, Report, Severity, Status};
use crate::support::duration::measured;
use crate::support::text::counted;

/// How many of the latest runs say what is usual.
const RECENT: usize = 7;
/// A checkpoint, or a busy neighbour, costs this much.
const NOISE_MS: f64 = 500.0;
const MOST_FINDINGS: usize = 5;

/// Replaces what an earlier comparison left in the report.
pub fn compare(report: &mut Report, baseline: &Baseline) {
    let started = report.started();
    let is_earlier = |(at, run): &&(_, Report)| !run.is_same_run_as(report) && started.is_none_or(|now| *at <= now);
    let runs: Vec<_> = baseline.runs.iter().filter(is_earlier).collect();
    let (mut compared, mut grown) = (0, Vec::new());
    for migration in &report.migrations {
        let Some((Status::Applied | Status::Killed, now)) = measures(report, &migration.name) else { continue };
        // What was killed or failed would have taken longer than it shows.
        let applied = runs.iter().rev().filter_map(|(_, run)| measures(run, &migration.name));
        let earlier: Vec<_> = applied.filter(|(status, _)| *status == Status::Applied).take(RECENT).collect();
        compared += usize::from(!earlier.is_empty());
        let changes: Vec<_> = ["longest wait", "run time"]
            .into_iter()
            .enumerate()
            .filter_map(|(index, what)| {
                let values: Vec<_> = earlier.iter().map(|(_, all)| all[index] as f64).collect();
                let usual = outgrown(&values, now[index] as f64)?;
                Some(format!("its {what} grew from {} to {}", measured(usual as u64), measured(now[index])))
            })
            .collect();
        if !changes.is_empty() {
            grown.push((now, grown_finding(&migration.name, &changes, earlier.len())));
        }
    }
    grown.sort_by_key(|(now, _)| std::cmp::Reverse(*now));
    let mut findings: Vec<_> = grown.into_iter().map(|(_, finding)| finding).collect();
    let rest: Vec<_> = findings.drain(MOST_FINDINGS.min(findings.len())..).flat_map(|it| it.objects).collect();
    if let Some(last) = findings.last_mut().filter(|_| !rest.is_empty()) {
        last.notes.push(format!("these have grown too: {}", crate::support::text::abridged(&rest)));
        last.objects.extend(rest);
    }
    report.baseline = Some(Comparison {
        path: baseline.path.display().to_string(),
        reports: runs.len(),
        migrations: compared,
        trends: trend::all(report, &runs),
        cost_trends: trend::of_cost(report, &runs),
    });
    report.findings.retain(|finding| !finding.is(FindingId::GrownBeyondBaseline));
    super::add(report, findings);
}

fn grown_finding(name: &str, changes: &[String], runs: usize) -> Finding {
    let message = format!("{name} has outgrown its baseline: {}", changes.join(", and "));
    let fix = "if the file is unchanged, its tables have grown or the machine is slower; deploy it soon, \
        or rewrite it so that no wait depends on a table's size";
    let mut finding = finding(FindingId::GrownBeyondBaseline, Severity::Warning, name, message, fix);
    finding.notes.extend((runs > 1).then(|| format!("the baseline is the median of {}", counted(runs, "run"))));
    finding
}

/// The usual value, if `now` is beyond its noise. With too few runs to measure the noise, more is allowed for.
fn outgrown(earlier: &[f64], now: f64) -> Option<f64> {
    let usual = median(earlier.iter().copied())?;
    let noise = if earlier.len() < 3 { usual * 0.5 } else { (usual * 0.25).max(3.0 * spread(earlier)) };
    (now > usual + noise.max(NOISE_MS)).then_some(usual)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_noise_is_that_of_the_earlier_runs() {
        assert_eq!(outgrown(&[], 9_000.0), None);
        assert_eq!(outgrown(&[20.0], 400.0), None);
        assert_eq!(outgrown(&[10_000.0], 14_000.0), None);
        assert_eq!(outgrown(&[10_000.0], 16_000.0), Some(10_000.0));
        assert_eq!(outgrown(&[10_000.0, 10_100.0, 9_900.0, 60_000.0, 9_950.0], 14_000.0), Some(10_000.0));
        assert_eq!(outgrown(&[10_000.0, 13_000.0, 7_000.0, 12_000.0, 8_000.0], 16_000.0), None);
    }
}
