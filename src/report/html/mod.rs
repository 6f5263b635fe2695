//! One HTML file that loads nothing and runs no script. The template escapes every value.

mod timeline;
mod trend;

use anyhow::Result;
use askama::Template;

use self::timeline::Chart;
use self::trend::Plot;
use super::series::Series;
use super::{cost, wording};
use crate::model::{
    Availability, Block, Compatibility, Finding, Latency, MigrationResult, Quadrant, Release, Report, RollbackStatus,
    Status, Timings, Verdict, Witness,
};
use crate::support::duration::{configured, measured};
use crate::support::text::{bytes, counted};

/// A longer table shows its notable rows, and folds the whole away.
const MOST_ROWS: usize = 12;

#[derive(Template)]
#[template(path = "report.html")]
struct Page<'a> {
    report: &'a Report,
    findings: Vec<&'a Finding>,
    chart: Option<Chart>,
    plots: Vec<Plot>,
    migrations: Vec<Table<'a, MigrationResult>>,
    /// Those that cost more than a trifle.
    costly: Vec<Table<'a, MigrationResult>>,
    blocks: Vec<Table<'a, Block>>,
    latency: Vec<Table<'a, Latency>>,
}

struct Table<'a, T> {
    /// What opens it, if it is folded away.
    fold: Option<String>,
    rows: Vec<&'a T>,
}

struct Cell {
    name: &'static str,
    advice: &'static str,
    is_this_run: bool,
    /// One axis is unknown, and the other allows it.
    may_be_this_run: bool,
}

pub fn render(report: &Report) -> Result<String> {
    let is_costly = |it: &&MigrationResult| it.cost.as_ref().and_then(cost::of_migration).is_some();
    let costly: Vec<_> = report.migrations.iter().filter(is_costly).cloned().collect();
    let page = Page {
        report,
        findings: wording::by_importance(report),
        chart: Chart::of(report),
        plots: report.baseline.iter().flat_map(Series::all).filter_map(Plot::of).collect(),
        migrations: tables(&report.migrations, "migration", |it| wording::importance_of(report, it)),
        costly: tables(&costly, "migration", |it| it.cost.as_ref().map(|it| it.log_bytes.max(it.peak_disk_bytes))),
        blocks: tables(&report.blocks, "wait", |it| it.duration_ms),
        latency: tables(&report.latency, "row", |it| (it.after.errors, it.during.p99_ms.map(|ms| ms as u64))),
    };
    Ok(wording::lines(&page.render()?) + "\n")
}

fn tables<'a, T, K: Ord>(all: &'a [T], noun: &str, weight: impl Fn(&T) -> K) -> Vec<Table<'a, T>> {
    let first = Table { fold: None, rows: wording::most_important(all, MOST_ROWS, weight) };
    let whole = Table { fold: Some(format!("All {}", counted(all.len(), noun))), rows: all.iter().collect() };
    [(!all.is_empty()).then_some(first), (all.len() > MOST_ROWS).then_some(whole)].into_iter().flatten().collect()
}

/// A share of the whole, as an SVG or CSS length.
fn percent(part: f64, whole: f64) -> String {
    format!("{:.2}%", if whole > 0.0 { (part / whole * 100.0).clamp(0.0, 100.0) } else { 0.0 })
}

impl Page<'_> {
    fn verdict(&self) -> &'static str {
        wording::verdict(self.report.verdict)
    }

    fn tone(&self) -> &'static str {
        match self.report.verdict {
            Verdict::Pass => "good",
            Verdict::Fail => "bad",
            Verdict::Error => "unsure",
        }
    }

    fn summary(&self) -> String {
        wording::summary(self.report)
    }

    fn coverage(&self) -> Vec<String> {
        wording::coverage(self.report)
    }

    fn facts(&self) -> Vec<(&str, String)> {
        wording::facts(self.report)
    }

    fn matrix(&self) -> [(&'static str, [Cell; 2]); 2] {
        let Report { availability, compatibility, .. } = *self.report;
        let here = Quadrant::of(availability, compatibility);
        let row = [Compatibility::Compatible, Compatibility::Breaking].map(|it| Quadrant::of(availability, it));
        let column = [Availability::Online, Availability::Offline].map(|it| Quadrant::of(it, compatibility));
        let cell = |it: Quadrant, advice| Cell {
            name: it.name(),
            advice,
            is_this_run: here == Some(it),
            may_be_this_run: here.is_none() && (row.contains(&Some(it)) || column.contains(&Some(it))),
        };
        let online = [
            cell(Quadrant::OnlineCompatible, "Safe under traffic"),
            cell(Quadrant::OnlineBreaking, "Change the code first"),
        ];
        let offline =
            [cell(Quadrant::OfflineCompatible, "Rewrite it"), cell(Quadrant::OfflineBreaking, "Needs downtime")];
        [("Waits within budget", online), ("Queries stall", offline)]
    }

    fn meaning(&self) -> String {
        let Report { availability, compatibility, .. } = *self.report;
        if let Some(quadrant) = Quadrant::of(availability, compatibility) {
            return format!("{}: {}.", quadrant.name(), quadrant.meaning());
        }
        let waits = match availability {
            Availability::Online => "Online: the waits kept to the budget.",
            Availability::Offline => "Offline: queries stall.",
            Availability::Unknown => "Whether queries stall is unknown.",
        };
        let code = match compatibility {
            Compatibility::Compatible => "The running version works on the new schema.",
            Compatibility::Breaking => "The running version fails on the new schema.",
            Compatibility::Unknown => "Whether the running version works on the new schema is unknown.",
        };
        format!("{waits} {code}")
    }

    fn budgets(&self) -> Vec<(String, String)> {
        let Report { budgets, migrations, .. } = self.report;
        let of = |ms, budget: Option<u64>| match budget {
            Some(budget) => format!("{} of {}", measured(ms), configured(budget)),
            None => measured(ms),
        };
        let longest = self.report.longest_block();
        let budget = longest.map_or(self.report.budget_ms, |it| self.report.budget_for(&it.schema, &it.table));

        let blocked = self.report.total_block_ms;
        let mut figures = vec![("Longest wait".into(), of(self.report.longest_block_ms, Some(budget)))];
        figures.extend((blocked > 0).then(|| ("Blocked in all".into(), of(blocked, budgets.total_ms))));
        figures.push(("Run time".into(), of(self.report.run_time_ms(), budgets.runtime_ms)));
        let total = self.report.total_cost();
        let sizes =
            [("Extra disk", total.peak_disk_bytes, budgets.disk_bytes), ("Log", total.log_bytes, budgets.log_bytes)];
        figures.extend(
            sizes.into_iter().filter_map(|(name, used, budget)| {
                Some((name.into(), format!("{} of {}", bytes(used?), bytes(budget?))))
            }),
        );
        figures.extend(total.replica_lag_ms.map(|ms| ("Replica lag".into(), of(ms, budgets.replica_lag_ms))));
        figures.retain(|_| migrations.iter().any(|it| it.status != Status::NotRun));
        figures
    }

    fn kind(&self, finding: &Finding) -> &'static str {
        wording::kind(finding)
    }

    fn time(&self, ms: &u64) -> String {
        measured(*ms)
    }

    fn budget(&self, ms: &u64) -> String {
        configured(*ms)
    }

    fn rows(&self, count: &u64) -> String {
        crate::support::text::rows(*count)
    }

    fn waiters(&self, block: &Block) -> String {
        wording::waiters(block)
    }

    fn is_over(&self, block: &Block) -> bool {
        block.duration_ms >= self.report.budget_for(&block.schema, &block.table)
    }

    fn share_of_budget(&self, block: &Block) -> String {
        percent(block.duration_ms as f64, self.report.budget_for(&block.schema, &block.table) as f64)
    }

    fn remarks(&self, block: &Block) -> String {
        let remarks = [
            (block.table_rows > 0).then(|| crate::support::text::rows(block.table_rows)),
            block.query.clone(),
            block.in_rollback.then(|| "in the rollback".into()),
            (block.witness == Witness::LockView).then(|| "told from how long the lock was held".into()),
        ];
        remarks.into_iter().flatten().collect::<Vec<_>>().join("; ")
    }

    fn status(&self, migration: &MigrationResult) -> String {
        wording::status(migration.status)
    }

    fn ran(&self, migration: &MigrationResult) -> String {
        if migration.status == Status::NotRun { "–".into() } else { measured(migration.duration_ms) }
    }

    fn waited(&self, migration: &MigrationResult) -> String {
        self.report.longest_wait_of(&migration.name).map_or("–".into(), measured)
    }

    fn source(&self, latency: &Latency) -> String {
        match latency.release {
            Some(Release::Current) => format!("{}, running version", latency.workload),
            Some(Release::Next) => format!("{}, next version", latency.workload),
            None => latency.workload.clone(),
        }
    }

    fn phases(&self, latency: &Latency) -> [(&'static str, Timings); 3] {
        [("Before", latency.before), ("During", latency.during), ("After", latency.after)]
    }

    fn percentiles(&self, timings: &Timings) -> String {
        let time = |ms: f64| if ms < 10.0 { format!("{ms:.1}ms") } else { measured(ms.round() as u64) };
        timings.p50_ms.zip(timings.p99_ms).map_or("–".into(), |(p50, p99)| format!("{} / {}", time(p50), time(p99)))
    }

    fn rollback(&self, status: &RollbackStatus) -> &'static str {
        match status {
            RollbackStatus::Restored => "The schema is what it was, and the old version works.",
            RollbackStatus::Incomplete => "The rollback did not bring the old schema back.",
            RollbackStatus::NotRun => "It was not run, since the migrations did not get to their end.",
        }
    }
}
