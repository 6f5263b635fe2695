//! Prometheus metrics: of a report, for a file or a Pushgateway, and of a run that is going on.

mod label;
mod live;
mod push;

use std::collections::BTreeMap;
use std::time::SystemTime;

use anyhow::Result;
use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{GaugeVec, Opts, TextEncoder};

pub use label::Label;
pub use live::{Endpoint, LiveMetrics};
pub use push::Pushgateway;

use super::wording;
use crate::model::{Access, Availability, Compatibility, Cost, Release, Report, Verdict, moment};

const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn render(report: &Report) -> Result<String> {
    let mut sheet = MetricSet::new(&report.labels);
    sheet.report(report)?;
    sheet.text()
}

/// Gauges that all have the user's labels.
struct MetricSet<'a> {
    labels: &'a BTreeMap<String, String>,
    families: Vec<MetricFamily>,
}

fn seconds(ms: u64) -> f64 {
    ms as f64 / 1000.0
}

fn since_epoch(moment: SystemTime) -> f64 {
    moment.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

fn access(access: Access) -> &'static str {
    if access == Access::Read { "read" } else { "write" }
}

impl<'a> MetricSet<'a> {
    fn new(labels: &'a BTreeMap<String, String>) -> Self {
        Self { labels, families: Vec::new() }
    }

    fn text(&self) -> Result<String> {
        Ok(TextEncoder::new().encode_to_string(&self.families)?)
    }

    fn one(&mut self, name: &str, help: &str, value: Option<f64>) -> Result<()> {
        self.many(name, help, [], value.map(|value| ([], value)))
    }

    /// Of the samples that have the same labels, the largest counts.
    fn many<'v, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([&'v str; N], f64)>,
    ) -> Result<()> {
        debug_assert!(labels.iter().all(|label| label::OWN.contains(label)));
        let options = Opts::new(name, help).namespace("migration_gate");
        let gauges = GaugeVec::new(options.const_labels(self.labels.clone().into_iter().collect()), &labels)?;
        let mut largest = BTreeMap::new();
        for (values, sample) in samples {
            let value = largest.entry(values.map(wording::line)).or_insert(sample);
            *value = sample.max(*value);
        }
        // One at a time: the crate tells samples by their values joined, to which `a`, `bc` and `ab`, `c` are the same.
        let mut metrics = Vec::new();
        for (values, sample) in largest {
            gauges.reset();
            gauges.get_metric_with_label_values(&values)?.set(sample);
            metrics.extend(gauges.collect().iter_mut().flat_map(MetricFamily::take_metric));
        }
        if let Some(mut family) = gauges.collect().pop().filter(|_| !metrics.is_empty()) {
            family.set_metric(metrics);
            self.families.push(family);
        }
        Ok(())
    }

    fn report(&mut self, report: &Report) -> Result<()> {
        let flag = |holds: bool| f64::from(u8::from(holds));
        let verdicts = [("pass", Verdict::Pass), ("fail", Verdict::Fail), ("error", Verdict::Error)];
        let verdicts = verdicts.map(|(name, verdict)| ([name], flag(report.verdict == verdict)));
        self.many("verdict", "1 for the run's verdict, and 0 for the others.", ["verdict"], verdicts)?;
        let online = Some(report.availability).filter(|it| *it != Availability::Unknown);
        self.one("online", "Whether the waits kept to the budget.", online.map(|it| flag(it == Availability::Online)))?;
        let compatible = Some(report.compatibility).filter(|it| *it != Compatibility::Unknown);
        let compatible = compatible.map(|it| flag(it == Compatibility::Compatible));
        self.one("compatible", "Whether the running version works on the new schema.", compatible)?;

        let ended = report.started().map(|at| since_epoch(at) + seconds(report.duration_ms));
        self.one("last_run_timestamp_seconds", "When the run ended.", ended)?;
        self.one(
            "run_duration_seconds",
            "The whole run, with the restore.",
            ended.map(|_| seconds(report.duration_ms)),
        )?;
        let taken = report.snapshot_taken_at.as_deref().and_then(moment).map(since_epoch);
        self.one("snapshot_timestamp_seconds", "When the snapshot was taken, at the latest.", taken)?;
        let scale = report.twin.as_ref().map(|twin| twin.scale);
        self.one("twin_scale", "For a run on a twin: the share of production's rows that was generated.", scale)?;

        let mut counts = BTreeMap::new();
        for finding in &report.findings {
            *counts.entry([finding.id.as_str(), wording::severity(finding)]).or_insert(0.0) += 1.0;
        }
        self.many("findings", "How many findings the run had.", ["finding", "severity"], counts)?;
        self.one("pending_migrations", "How many migrations were pending.", Some(report.migrations.len() as f64))?;
        let times = report.migrations.iter().map(|it| ([it.name.as_str(), it.status.name()], seconds(it.duration_ms)));
        self.many("migration_duration_seconds", "How long a migration ran.", ["migration", "status"], times)?;
        self.waits(report)?;
        self.cost(report)?;
        self.traffic(report)
    }

    fn waits(&mut self, report: &Report) -> Result<()> {
        self.one("budget_seconds", "The longest that one query may wait.", Some(seconds(report.budget_ms)))?;
        // A run with no verdict that saw no wait has not measured a wait of zero.
        let seen = |ms| (report.verdict != Verdict::Error || ms > 0).then(|| seconds(ms));
        self.one("longest_block_seconds", "The longest wait of one query.", seen(report.longest_block_ms))?;
        let blocked = report.total_block_ms.max(report.longest_block_ms);
        self.one("blocked_seconds", "The time in which at least one query waited.", seen(blocked))?;

        let labels = ["schema", "table", "access"];
        let blocks = report
            .blocks
            .iter()
            .map(|it| ([it.schema.as_str(), &it.table, access(it.access)], seconds(it.duration_ms)));
        self.many("block_seconds", "The longest wait on a table.", labels, blocks)?;
        let estimates = report.projection.iter().flat_map(|it| &it.estimates);
        let estimates =
            estimates.map(|it| ([it.schema.as_str(), &it.table, access(it.access)], seconds(it.estimated_ms)));
        self.many("estimated_block_seconds", "An estimate of that wait at production's size.", labels, estimates)?;
        let trends = report.baseline.iter().flat_map(|it| &it.trends);
        let crossings = trends.filter_map(|it| {
            Some(([it.migration.as_deref()?], since_epoch(moment(it.crosses_budget_at.as_deref()?)?)))
        });
        let help = "An estimate of when a migration's growing wait reaches the budget.";
        self.many("budget_crossing_timestamp_seconds", help, ["migration"], crossings)
    }

    fn cost(&mut self, report: &Report) -> Result<()> {
        let mut each = |name: &str, help: &str, figure: fn(&Cost) -> Option<f64>| {
            let samples =
                report.migrations.iter().filter_map(|it| Some(([it.name.as_str()], figure(it.cost.as_ref()?)?)));
            self.many(name, help, ["migration"], samples)
        };
        each("migration_log_bytes", "The WAL or binary log that a migration wrote.", |it| Some(it.log_bytes? as f64))?;
        each("migration_peak_disk_bytes", "The most extra disk that it needed.", |it| {
            Some(it.peak_disk_bytes? as f64)
        })?;
        each("migration_size_change_bytes", "What it left the database larger by.", |it| {
            Some(it.size_change_bytes? as f64)
        })?;
        each("migration_rows_changed", "The rows that its statements changed.", |it| Some(it.rows_changed as f64))?;
        each("replica_lag_seconds", "How far a real replica fell behind.", |it| it.replica_lag_ms.map(seconds))?;
        each("estimated_replica_lag_seconds", "An estimate of that, with no replica.", |it| {
            it.estimated_replica_lag_ms.map(seconds)
        })?;
        let budgets = &report.budgets;
        self.one("disk_budget_bytes", "The most extra disk that is allowed.", budgets.disk_bytes.map(|it| it as f64))?;
        self.one("log_budget_bytes", "The most log that is allowed.", budgets.log_bytes.map(|it| it as f64))?;
        self.one("replica_lag_budget_seconds", "The most lag that is allowed.", budgets.replica_lag_ms.map(seconds))
    }

    fn traffic(&mut self, report: &Report) -> Result<()> {
        let probes =
            [("read", report.probes.reads), ("write", report.probes.writes)].into_iter().flat_map(|(kind, it)| {
                [("before", it.before), ("during", it.during), ("after", it.after)]
                    .map(|(phase, count)| ([kind, phase], count as f64))
            });
        self.many("probes", "How many generated queries finished.", ["access", "phase"], probes)?;

        let timings = report.latency.iter().flat_map(|it| {
            let release = it.release.map_or("", |release| if release == Release::Next { "next" } else { "current" });
            [("before", it.before), ("during", it.during), ("after", it.after)]
                .map(|(phase, timings)| ([it.workload.as_str(), release, &it.query, phase], timings))
        });
        let labels = ["workload", "release", "query", "phase"];
        let medians = timings.clone().filter_map(|(values, it)| Some((values, it.p50_ms? / 1000.0)));
        self.many("query_p50_seconds", "A query's median latency.", labels, medians)?;
        let tails = timings.clone().filter_map(|(values, it)| Some((values, it.p99_ms? / 1000.0)));
        self.many("query_p99_seconds", "The 99th percentile of a query's latency.", labels, tails)?;
        let errors = timings.map(|(values, it)| (values, it.errors as f64));
        self.many("query_errors", "How often a query failed.", labels, errors)
    }
}
