//! One measure over the runs, be it a time or a size, as the formats show it.

use super::wording::day;
use crate::model::{Comparison, CostMeasure, CostTrend, Trend, moment};
use crate::support::duration::{configured, measured};
use crate::support::text::{bytes, counted};

pub struct Series<'a> {
    pub title: String,
    /// Each with its time, in RFC 3339.
    pub points: Vec<(&'a str, u64)>,
    pub budget: Option<u64>,
    growth_per_day: Option<f64>,
    pub crosses_budget_at: Option<&'a str>,
    pub spell: fn(u64) -> String,
    pub spell_budget: fn(u64) -> String,
}

impl<'a> Series<'a> {
    pub fn all(baseline: &'a Comparison) -> impl Iterator<Item = Self> {
        baseline.trends.iter().map(Self::of_time).chain(baseline.cost_trends.iter().map(Self::of_size))
    }

    fn of_time(trend: &'a Trend) -> Self {
        let wait = trend.migration.as_ref().map(|name| format!("the longest wait in {name}"));
        Self {
            title: wait.unwrap_or("the migrations' run time".into()),
            points: trend.points.iter().map(|point| (point.at.as_str(), point.ms)).collect(),
            budget: trend.budget_ms,
            growth_per_day: trend.growth_ms_per_day,
            crosses_budget_at: trend.crosses_budget_at.as_deref(),
            spell: measured,
            spell_budget: configured,
        }
    }

    fn of_size(trend: &'a CostTrend) -> Self {
        Self {
            title: format!("the migrations' {}", if trend.measure == CostMeasure::Log { "log" } else { "extra disk" }),
            points: trend.points.iter().map(|point| (point.at.as_str(), point.bytes)).collect(),
            budget: trend.budget_bytes,
            growth_per_day: trend.growth_bytes_per_day,
            crosses_budget_at: trend.crosses_budget_at.as_deref(),
            spell: bytes,
            spell_budget: bytes,
        }
    }

    /// Completes the sentence that the title begins.
    pub fn course(&self) -> String {
        let last = self.points.last();
        if self.budget.zip(last).is_some_and(|(budget, (_, last))| *last >= budget) {
            return "has reached the budget".into();
        }
        let Some(growth) = self.growth_per_day else {
            let is_early = self.points.len() < 3;
            return if is_early { "needs three runs to show a trend" } else { "does not grow beyond the noise" }.into();
        };
        let grows = format!("grows by about {} a day", (self.spell)((growth.round() as u64).max(1)));
        let Some((at, budget)) = self.crosses_budget_at.zip(self.budget.map(self.spell_budget)) else { return grows };
        let ahead = last.and_then(|(last, _)| moment(at)?.duration_since(moment(last)?).ok()).unwrap_or_default();
        let when = match (ahead.as_secs_f64() / 86_400.0).round() as usize {
            0 => "within a day".to_owned(),
            days => format!("in {}", counted(days, "day")),
        };
        format!("{grows}, and would cross the budget of {budget} around {}, {when} (an estimate)", day(at))
    }
}
