//! Lays out one measure over the runs, with its budget, and the line on to where they would meet.

use std::time::SystemTime;

use super::percent;
use crate::model::moment;
use crate::report::series::Series;
use crate::report::wording;

pub struct Plot {
    pub title: String,
    pub course: String,
    pub dots: Vec<Dot>,
    pub lines: Vec<Line>,
    /// The level that is drawn across: the budget, or else the highest point.
    pub level_y: String,
    pub level: String,
    pub first_day: String,
    pub last_day: String,
}

pub struct Dot {
    pub at: Spot,
    pub title: String,
}

pub struct Line {
    pub class: &'static str,
    pub from: Spot,
    pub to: Spot,
}

pub struct Spot {
    pub x: String,
    pub y: String,
}

impl Plot {
    pub fn of(series: Series) -> Option<Self> {
        let seconds = |at: &str| Some(moment(at)?.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs_f64());
        let points: Vec<_> = series.points.iter().filter_map(|(at, value)| Some((seconds(at)?, *value, *at))).collect();
        let (first, last) = (*points.first()?, *points.last()?);
        let highest = points.iter().map(|(_, value, _)| *value).max()?;
        // A crossing or a budget that is far off would squeeze the points into a corner.
        let crossing = series.crosses_budget_at.and_then(|at| Some((seconds(at)?, at)));
        let crossing = crossing.filter(|(at, _)| at - last.0 <= (last.0 - first.0) * 8.0);
        let budget = series.budget.filter(|budget| crossing.is_some() || *budget <= highest.saturating_mul(8));

        let width = crossing.map_or(last.0, |(at, _)| at) - first.0;
        let height = highest.max(budget.unwrap_or(0)).max(1) as f64;
        let spot = |at: f64, value: u64| Spot {
            x: percent(0.02 + 0.96 * if width > 0.0 { (at - first.0) / width } else { 0.5 }, 1.0),
            y: percent(0.86 - 0.72 * value as f64 / height, 1.0),
        };
        let line =
            |class, from: (f64, u64), to: (f64, u64)| Line { class, from: spot(from.0, from.1), to: spot(to.0, to.1) };
        let steps = points.windows(2).map(|it| line("measured", (it[0].0, it[0].1), (it[1].0, it[1].1)));
        let ahead = crossing.zip(budget).map(|((at, _), budget)| line("estimated", (last.0, last.1), (at, budget)));
        Some(Self {
            title: series.title.clone(),
            course: series.course(),
            dots: points
                .iter()
                .map(|(at, value, time)| Dot {
                    at: spot(*at, *value),
                    title: format!("{}: {}", wording::day(time), (series.spell)(*value)),
                })
                .collect(),
            lines: steps.chain(ahead).collect(),
            level_y: spot(first.0, budget.unwrap_or(highest)).y,
            level: budget.map_or_else(
                || format!("highest {}", (series.spell)(highest)),
                |it| format!("budget {}", (series.spell_budget)(it)),
            ),
            first_day: wording::day(first.2).to_owned(),
            last_day: wording::day(crossing.map_or(last.2, |(_, at)| at)).to_owned(),
        })
    }
}
