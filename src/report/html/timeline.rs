//! Lays out the timeline. Across, all is in percent, so that the chart fits any screen and its text keeps its size.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::percent;
use crate::model::Report;
use crate::report::wording;
use crate::report::wording::place;
use crate::support::duration::{configured, measured};
use crate::support::text::{clipped, counted};

/// In each of the three groups. What is left over shares one lane.
const MOST_LANES: usize = 6;
const AXIS_HEIGHT: usize = 22;
const HEADING_HEIGHT: usize = 26;
const LANE_HEIGHT: usize = 36;

pub struct Chart {
    pub height: usize,
    pub ticks: Vec<Tick>,
    pub groups: Vec<Group>,
}

pub struct Tick {
    pub x: String,
    pub label: String,
}

pub struct Group {
    pub title: &'static str,
    pub y: usize,
    pub lanes: Vec<Lane>,
}

pub struct Lane {
    pub y: usize,
    pub time: String,
    pub label: String,
    pub bars: Vec<Bar>,
}

pub struct Bar {
    pub class: &'static str,
    pub x: String,
    pub width: String,
    pub title: String,
}

struct Span {
    lane: String,
    title: String,
    class: &'static str,
    start: u64,
    length: u64,
    budget: Option<u64>,
}

impl Chart {
    pub fn of(report: &Report) -> Option<Self> {
        let timeline = &report.timeline;
        let statements = timeline.statements.iter().map(|it| {
            let lane = format!("{} {}", place(&it.file, it.migration.as_deref(), it.line), it.statement);
            Span {
                title: lane.clone(),
                lane,
                class: "statement",
                start: it.start_ms,
                length: it.duration_ms,
                budget: None,
            }
        });
        let locks = timeline.locks.iter().map(|it| {
            let lane = format!("{} on {}", it.lock, it.object);
            let title = format!("{lane}, from {}", place(&it.file, it.migration.as_deref(), it.line));
            Span { lane, title, class: "lock", start: it.start_ms, length: it.duration_ms, budget: None }
        });
        let waits = timeline.waits.iter().map(|it| {
            let (lane, budget) =
                (it.access.on(format!("{}.{}", it.schema, it.table)), report.budget_for(&it.schema, &it.table));
            let class = if it.duration_ms >= budget { "wait over" } else { "wait" };
            Span { title: lane.clone(), lane, class, start: it.start_ms, length: it.duration_ms, budget: Some(budget) }
        });
        let groups: [(_, Vec<_>); 3] = [
            ("Statements", statements.collect()),
            ("Locks held", locks.collect()),
            ("Queries waiting", waits.collect()),
        ];
        let end = groups.iter().flat_map(|(_, spans)| spans).map(|it| it.start.saturating_add(it.length)).max()?;
        let end = end.max(1) as f64 * 1.04;

        let mut chart = Self { height: AXIS_HEIGHT, ticks: ticks(end), groups: Vec::new() };
        for (title, spans) in groups.into_iter().filter(|(_, spans)| !spans.is_empty()) {
            let mut group = Group { title, y: chart.height, lanes: Vec::new() };
            chart.height += HEADING_HEIGHT;
            for (label, spans) in lanes(spans) {
                group.lanes.extend(Lane::new(&label, &spans, chart.height, end));
                chart.height += LANE_HEIGHT;
            }
            chart.groups.push(group);
        }
        Some(chart)
    }
}

/// Those with the longest spans, in the order in which they begin.
fn lanes(spans: Vec<Span>) -> Vec<(String, Vec<Span>)> {
    let mut by_name = BTreeMap::<_, Vec<_>>::new();
    for span in spans {
        by_name.entry(span.lane.clone()).or_default().push(span);
    }
    let mut lanes: Vec<_> = by_name.into_iter().collect();
    lanes.sort_by_cached_key(|(_, spans)| Reverse(spans.iter().map(|it| it.length).max()));
    let rest = lanes.split_off(if lanes.len() > MOST_LANES { MOST_LANES - 1 } else { lanes.len() });
    lanes.sort_by_cached_key(|(_, spans)| spans.iter().map(|it| it.start).min());
    if !rest.is_empty() {
        let label = format!("at most, for {}", counted(rest.len(), "other"));
        lanes.push((label, rest.into_iter().flat_map(|(_, spans)| spans).collect()));
    }
    lanes
}

impl Lane {
    fn new(label: &str, spans: &[Span], y: usize, end: f64) -> Option<Self> {
        let longest = spans.iter().max_by_key(|it| it.length)?;
        let bar = |class, start: u64, length: u64, title| Bar {
            class,
            x: percent(start as f64, end),
            width: percent((length as f64).max(end / 300.0).min(end - start as f64), end),
            title,
        };
        let mut bars: Vec<_> = spans
            .iter()
            .map(|it| bar(it.class, it.start, it.length, format!("{}: {}", measured(it.length), it.title)))
            .collect();
        let mut time = measured(longest.length);
        if let Some(budget) = longest.budget {
            bars.push(bar("budget", longest.start, budget, format!("the budget, {}", configured(budget))));
            time += &format!(" of {}", configured(budget));
        }
        Some(Self { y, time, label: clipped(&wording::line(label), 130), bars })
    }
}

/// At most six, at round times.
fn ticks(end: f64) -> Vec<Tick> {
    let short = [1, 2, 5, 10, 20, 50, 100, 200, 500];
    let seconds = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14_400, 43_200, 86_400];
    let mut steps = short.into_iter().chain(seconds.map(|it: u64| it * 1000));
    let step = steps.find(|step| end / *step as f64 <= 6.0).unwrap_or((end / 6.0) as u64);
    let times = (0..6).map(|index| step.saturating_mul(index)).filter(|ms| (*ms as f64) < end * 0.9);
    times
        .map(|ms| Tick { x: percent(ms as f64, end), label: if ms == 0 { "0".into() } else { configured(ms) } })
        .collect()
}
