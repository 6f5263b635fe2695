//! Hands what a run recorded to the verdict, and adds to the report what needs no clone.

use std::time::{Instant, SystemTime};

use super::{Input, Options};
use crate::checks::CheckResults;
use crate::model::{Report, Repository, timestamp};
use crate::rehearsal::Observations;
use crate::support::duration::millis;
use crate::verdict::nightly::{self, grown_beyond_baseline, projected_over_budget, skipped_snapshot, stale_snapshot};
use crate::verdict::{self, Evidence};

/// What a run has seen so far.
pub struct Recording {
    started: SystemTime,
    clock: Instant,
    pub seen: Observations,
    /// None until a rollback begins.
    pub seen_in_rollback: Option<Observations>,
    pub results: CheckResults,
}

impl Recording {
    pub fn start() -> Self {
        Self {
            started: SystemTime::now(),
            clock: Instant::now(),
            seen: Observations::default(),
            seen_in_rollback: None,
            results: CheckResults::default(),
        }
    }

    /// `lost` is what ended the run before its time.
    pub fn judge(&self, input: &Input, options: &Options, lost: Option<anyhow::Error>) -> Report {
        let evidence = Evidence {
            snapshot: input.snapshot.as_ref(),
            flavour: input.flavour,
            clone: input.clone.as_ref(),
            plan: &input.plan,
            rules: &input.gate.rules(&input.plan),
            seen: &self.seen,
            seen_in_rollback: self.seen_in_rollback.as_ref(),
            results: &self.results,
            policy: &input.gate.policy,
            role: input.gate.migrations.role.as_deref(),
            in_rollback: false,
            lost: lost.map(|error| format!("{error:#}")),
            show_values: input.gate.sandbox.show_values,
        };
        let mut report = verdict::judge(&evidence, |report| {
            (report.started_at, report.duration_ms) = (Some(timestamp(self.started)), millis(self.clock.elapsed()));
            report.labels = input.gate.reports.labels.clone();
            self.add_nightly_findings(report, input, options);
        });
        report.repository = Repository::of(&report, options.gate_file);
        report
    }

    fn add_nightly_findings(&self, report: &mut Report, input: &Input, options: &Options) {
        let (settings, taken_at) = (&input.gate.snapshot, input.snapshot_taken_at);
        let twin = input.snapshot.as_ref().and_then(|snapshot| snapshot.twin.as_deref());
        let mut production_rows = twin.map(|twin| verdict::twin::full_sizes(twin, report)).unwrap_or_default();
        production_rows.retain(|name, _| {
            name.split_once('.').is_none_or(|(_, bare)| !settings.production_rows.contains_key(bare))
        });
        production_rows.extend(settings.production_rows.clone());
        projected_over_budget::project(report, &production_rows);
        if let Some(baseline) = options.baseline {
            grown_beyond_baseline::compare(report, baseline);
        }
        if let Some(snapshot) = &input.snapshot {
            report.snapshot_taken_at = taken_at.map(timestamp);
            let stale = settings.max_age.and_then(|most| stale_snapshot::find(snapshot, taken_at, self.started, most));
            nightly::add(report, skipped_snapshot::find(snapshot).into_iter().chain(stale));
        }
    }
}
