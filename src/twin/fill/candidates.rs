//! Guesses from a check's text what might satisfy it. The server judges each guess, so a wrong one costs only a query.

use std::collections::BTreeSet;

use chrono::{Months, NaiveDate, NaiveTime};

use super::filler::Filler;
use super::pattern::Pattern;
use super::plan::{Plan, Source};
use super::values::{DAY, Values, limits, usual_span};
use crate::model::Family;
use crate::sql::Dialect;
use crate::sql::tokens::unquote;
use crate::twin::expression::operands;
use crate::twin::value_type::{Kind, UNLIMITED};

/// Of a long list, such as a default partition's, only the ends are tried.
const MOST_POINTS: usize = 16;

/// What checks usually ask of text, beside the patterns that they spell out.
const USUAL_TEXTS: &[&str] = &["[a-z]+", "[A-Z]+", "[0-9]+", r"[a-z]+@example\.com", r"https://example\.com/[a-z]+"];
const USUAL_LITERALS: &[&str] = &["'{}'", "'[]'", "''", "'0'", "'1'", "'a'", "'(0,0)'", "'[1]'", "'empty'"];

pub enum Edit {
    Values(Values),
    Present(f64, f64),
    NullUnless(String),
}

/// Edits that are made together, each to the source with that number.
pub type Candidate = Vec<(usize, Edit)>;

pub struct Guesser<'a> {
    pub plan: &'a Plan,
    pub table: usize,
    pub segment: Option<usize>,
    pub check: &'a str,
    /// The other checks on its columns, such as the far end of a range.
    pub related: &'a str,
    /// Those that the check reads, and that may be edited.
    pub sources: &'a [usize],
}

impl Guesser<'_> {
    /// Those that change the measured shape least come first.
    pub fn candidates(&self) -> Vec<Candidate> {
        let literals = Literals::in_check(self.plan.dialect, &format!("{} AND {}", self.check, self.related));
        let mut single: Vec<_> =
            self.sources.iter().flat_map(|at| self.values(*at, &literals).into_iter().map(|it| (*at, it))).collect();
        let kept_share = |(at, values): &(usize, Values)| {
            let wanted = self.source(*at).distinct.max(1);
            std::cmp::Reverse(u128::from(values.capacity().min(wanted)) * 1_000_000_000 / u128::from(wanted))
        };
        single.sort_by_cached_key(kept_share);
        let (whole, narrower): (Vec<_>, Vec<_>) =
            single.into_iter().partition(|(at, values)| values.capacity() >= self.source(*at).distinct);
        let alone = |(at, values)| vec![(at, Edit::Values(values))];

        let nullable: Vec<_> = self.sources.iter().copied().filter(|at| self.is_nullable(*at)).collect();
        let has_nulls = |at: &&usize| self.source(**at).present != (0.0, 1.0);
        let mut all: Vec<Candidate> = self.equations();
        all.extend(whole.into_iter().map(alone));
        all.extend(self.pairs());
        all.extend(self.shared_nulls(&nullable));
        all.extend(nullable.iter().filter(has_nulls).map(|at| vec![(*at, Edit::Present(0.0, 1.0))]));
        if self.sources.len() > 1 && self.segment.is_none() && self.check.to_lowercase().contains("null") {
            let only_where_allowed =
                |at: &usize| vec![(*at, Edit::Present(0.0, 1.0)), (*at, Edit::NullUnless(self.check.into()))];
            all.extend(nullable.iter().filter(|at| self.source(**at).null_unless.is_none()).map(only_where_allowed));
        }
        all.extend(narrower.into_iter().map(alone));
        all.extend(nullable.iter().map(|at| match self.segment {
            Some(_) => vec![(*at, Edit::Values(Values::List(vec!["NULL".into()])))],
            None => vec![(*at, Edit::Present(0.0, 0.0))],
        }));
        all
    }

    fn source(&self, at: usize) -> &Source {
        &self.plan.tables[self.table].sources[at]
    }

    fn kind(&self, at: usize) -> &Kind {
        &self.plan.catalog[self.table].types[at].kind
    }

    fn name(&self, at: usize) -> String {
        self.plan.dialect.name(&self.plan.catalog[self.table].columns[at].name)
    }

    /// A column that others refer to has a value in every row.
    fn is_nullable(&self, at: usize) -> bool {
        let columns = &self.source(at).columns;
        let mut references = self.plan.tables.iter().flat_map(|table| &table.references);
        columns.iter().any(|column| self.plan.catalog[self.table].columns[*column].is_nullable)
            && !references
                .any(|it| it.parent == self.table && it.parent_columns.iter().any(|own| columns.contains(own)))
    }

    fn values(&self, at: usize, literals: &Literals) -> Vec<Values> {
        let (source, kind, dialect) = (self.source(at), self.kind(at), self.plan.dialect);
        if let Some(reference) = source.reference {
            let parent = &self.plan.tables[self.plan.tables[self.table].references[reference].parent];
            let partitions = parent.segment_rows().into_iter().map(|rows| (rows.start, rows.end));
            // A parent's keys count from 1, so a number in the check is also one of its rows.
            let keys = ranges(
                &literals.points(&Kind::Number { least: 1, most: i64::MAX, decimals: 0 }),
                (1, i64::MAX),
                i64::MAX,
            );
            let keys = keys.into_iter().map(|(from, to)| (from.unsigned_abs() - 1, to.unsigned_abs()));
            let windows = partitions.chain(keys).filter(|(from, _)| *from < parent.rows);
            return windows.map(|(from, to)| Values::Parent { from, to: to.min(parent.rows) }).collect();
        }
        let mut all = Vec::new();
        let listed = match kind {
            Kind::Number { .. } => literals.numbers.iter().map(|it| format!("'{it}'")).collect(),
            Kind::Boolean => vec!["'false'".into(), "'true'".into()],
            _ => literals.texts.iter().map(|it| dialect.text(it)).collect::<Vec<_>>(),
        };
        all.extend((listed.len() > 1).then(|| Values::List(listed.clone())));
        if let Some(limits) = limits(kind) {
            let span = if matches!(kind, Kind::Number { .. }) { i64::MAX } else { usual_span(kind) };
            all.extend(
                ranges(&literals.points(kind), limits, span).into_iter().map(|(from, to)| Values::Range { from, to }),
            );
        }
        match kind {
            Kind::Number { least, most, .. } => {
                all.extend(
                    [(1, 999), (1, 9), (0, 0)]
                        .map(|(from, to)| Values::Range { from: from.max(*least), to: to.min(*most).max(*least) }),
                );
            }
            Kind::Enum(labels) => {
                let others = labels.iter().filter(|label| !literals.texts.contains(label));
                let others: Vec<_> = others.map(|label| dialect.text(label)).collect();
                all.extend((!others.is_empty()).then_some(Values::List(others)));
            }
            Kind::Text { length } => all.extend(self.texts(source, *length, literals)),
            Kind::Json => {
                all.push(Values::Formula { sql: "concat('[', {}, ']')".into(), values: UNLIMITED });
                let members: Vec<_> = literals
                    .texts
                    .iter()
                    .map(|key| format!("{}:\"1\"", serde_json::Value::from(key.as_str())))
                    .collect();
                all.push(Values::List(vec![dialect.text(&format!("{{{}}}", members.join(",")))]));
            }
            _ => {}
        }
        let sizes = literals.numbers.iter().filter_map(|it| it.parse::<u64>().ok()).take(4);
        for size in sizes.flat_map(|size| [size, size + 1, size.saturating_sub(1)]).filter(|size| *size < 1 << 20) {
            match source.values_in(self.segment) {
                Values::Filler(filler) => all.extend(
                    [(0, size), (size, UNLIMITED), (size, size)].map(|(a, b)| Values::Filler(filler.within(a, b))),
                ),
                Values::Array { element, .. } => all.push(Values::Array { element: element.clone(), items: size }),
                _ => {}
            }
        }
        if let Values::Array { items, .. } = source.values_in(self.segment) {
            let items = (*items).clamp(1, listed.len().max(1) as u64);
            all.extend(
                (!listed.is_empty()).then(|| Values::Array { element: Values::List(listed.clone()).into(), items }),
            );
        }
        all.extend(listed.into_iter().take(MOST_POINTS).map(|literal| Values::List(vec![literal])));
        if matches!(kind, Kind::Text { .. } | Kind::Json | Kind::Array(_) | Kind::Formula { .. } | Kind::Unknown) {
            all.extend(USUAL_LITERALS.iter().map(|literal| Values::List(vec![(*literal).into()])));
        }
        let mut distinct = Vec::new();
        for values in all {
            if !distinct.contains(&values) && values != *source.values_in(self.segment) {
                distinct.push(values);
            }
        }
        distinct
    }

    fn texts(&self, source: &Source, length: u64, literals: &Literals) -> Vec<Values> {
        let mut all = Vec::new();
        if self.check.to_lowercase().contains("json") {
            all.push(Values::Filler(Filler::json(&source.shape, length)));
        }
        let without_spaces = crate::snapshot::twin::ColumnShape { spaces: 0.0, ..source.shape.clone() };
        all.push(Values::Filler(Filler::text(&without_spaces, length)));
        let width = source.shape.width.unwrap_or(8).clamp(1, 60).min(length) as u32;
        let sizes = literals.numbers.iter().filter_map(|it| it.parse::<u32>().ok()).filter(|it| (1..200).contains(it));
        let mut patterns = Vec::new();
        for repeats in [width, 5, 2].into_iter().chain(sizes.take(2)) {
            for literal in literals.texts.iter().take(4) {
                patterns.extend(Pattern::of_regex(literal, repeats));
                patterns.extend(Pattern::of_like(literal, repeats).filter(|_| literal.contains(['%', '_'])));
                // For a prefix that a function looks for, a pattern with no end, or a partition's lower bound.
                patterns.extend(Pattern::of_regex(&format!("{literal}[a-z]+"), repeats));
            }
            patterns.extend(USUAL_TEXTS.iter().filter_map(|regex| Pattern::of_regex(regex, repeats)));
        }
        all.extend(patterns.into_iter().filter(|it| it.length() <= length && it.capacity() > 1).map(Values::Pattern));
        all.extend((length >= 36).then_some(Values::Uuid));
        all
    }

    /// `total = price * quantity`.
    fn equations(&self) -> Vec<Candidate> {
        let catalog = &self.plan.catalog[self.table];
        let [left, right] = &operands(self.plan.dialect, self.check, "=")[..] else { return Vec::new() };
        let solved_for = |(side, other): (&String, &String)| {
            let ([column], others) = (&catalog.columns_in(side)[..], catalog.columns_in(other)) else { return None };
            let is_free = self.sources.contains(column) && self.source(*column).reference.is_none();
            let expression = Values::Expression(other.clone());
            (is_free && !others.is_empty() && !others.contains(column))
                .then(|| vec![(*column, Edit::Values(expression))])
        };
        [(left, right), (right, left)].into_iter().filter_map(solved_for).collect()
    }

    /// `starts_at < ends_at`, `follower_id <> followee_id`.
    fn pairs(&self) -> Vec<Candidate> {
        let (mut all, some) = (Vec::new(), &self.sources[..self.sources.len().min(5)]);
        for (low, high) in some.iter().flat_map(|a| some.iter().map(move |b| (*a, *b))).filter(|(a, b)| a != b) {
            let (lower, upper, name) = (self.source(low), self.source(high), self.name(low));
            if lower.reference.is_some() && upper.reference.is_some() {
                let half = self.plan.parent_rows(self.table, lower) / 2;
                let [lower, upper] =
                    [(0, half), (half, u64::MAX)].map(|(from, to)| Edit::Values(Values::Parent { from, to }));
                all.push(vec![(low, lower), (high, upper)]);
            }
            let Some((_, most)) = limits(self.kind(high)).filter(|_| upper.reference.is_none()) else { continue };
            let after = match self.kind(high) {
                Kind::Number { .. } => format!("{name} + 1"),
                Kind::Date => format!("{name} + INTERVAL '1' DAY"),
                _ => format!("{name} + INTERVAL '1' SECOND"),
            };
            if lower.present_count(2) == 2 || self.plan.catalog[self.table].columns[high].is_nullable {
                all.push(vec![(high, Edit::Values(Values::Expression(after)))]);
            }
            if let Values::Range { from, to } = lower.values_in(self.segment) {
                let later = match self.kind(high) {
                    Kind::Number { .. } => (from.saturating_add(lower.distinct.cast_signed()), most),
                    kind => (to + 1, (to + usual_span(kind)).min(most)),
                };
                let middle = from / 2 + to / 2;
                let range = |(from, to)| Edit::Values(Values::Range { from, to });
                all.extend((later.0 <= later.1).then(|| vec![(high, range(later))]));
                all.extend((middle < most).then(|| {
                    vec![(low, range((*from, middle))), (high, range((middle + 1, (*to).min(most).max(middle + 1))))]
                }));
            }
        }
        all
    }

    /// Exactly one of them has a value, in their measured proportions; or all have one, or none.
    fn shared_nulls(&self, nullable: &[usize]) -> Vec<Candidate> {
        if nullable.len() < 2 {
            return Vec::new();
        }
        let share = |at: &usize| (self.source(*at).present.1 - self.source(*at).present.0).max(0.0);
        let (total, mut sum) = (nullable.iter().map(share).sum::<f64>(), 0.0);
        let in_turn = nullable.iter().enumerate().map(|(place, at)| {
            let from = sum;
            sum += if total > 0.0 { share(at) / total } else { 1.0 / nullable.len() as f64 };
            (*at, Edit::Present(from, if place + 1 == nullable.len() { 1.0 } else { sum }))
        });
        let most = nullable.iter().map(share).fold(0.0, f64::max);
        let only = |one: &usize| nullable.iter().map(|at| (*at, Edit::Present(0.0, f64::from(at == one)))).collect();
        let mut all = vec![in_turn.collect(), nullable.iter().map(|at| (*at, Edit::Present(0.0, most))).collect()];
        all.extend(nullable.iter().map(only));
        all
    }
}

/// The stretches between these points, above them and below them, with and without their ends.
fn ranges(points: &[i64], (least, most): (i64, i64), span: i64) -> Vec<(i64, i64)> {
    let (Some(first), Some(last)) = (points.first().copied(), points.last().copied()) else { return Vec::new() };
    let above = |from: i64| (from, from.saturating_add(span));
    let mut all = vec![above(last), above(last + 1), (1, first), (1, first - 1), (0, first), (0, first - 1)];
    all.push((first.saturating_sub(span.min(1 << 30)), first - 1));
    let neighbours = points.windows(2).map(|pair| (pair[0], pair[1])).take(MOST_POINTS);
    for (from, to) in [(first, last)].into_iter().chain(neighbours) {
        all.extend([(from, to), (from, to - 1), (from + 1, to), (from + 1, to - 1)]);
    }
    all.into_iter().map(|(from, to)| (from.max(least), to.min(most))).filter(|(from, to)| from <= to).collect()
}

/// Each once, in the order of the text.
#[derive(Default)]
struct Literals {
    numbers: Vec<String>,
    texts: Vec<String>,
}

impl Literals {
    fn in_check(dialect: Dialect, check: &str) -> Self {
        let (tokens, mut found) = (dialect.tokens(check), Self::default());
        for (at, token) in tokens.iter().enumerate().filter(|(_, token)| token.is_literal()) {
            let Some(quote) = token.text.find('\'') else {
                let is_negative = tokens[..at].iter().rev().find(|it| !it.is("(")).is_some_and(|it| it.is("-"));
                found.add(format!("{}{}", if is_negative { "-" } else { "" }, token.text), false);
                continue;
            };
            let text = unquote(&token.text[quote..]);
            let text = match dialect.family() {
                Family::Postgres => text,
                Family::Mysql => text.replace("\\\\", "\\").replace("\\'", "'"),
            };
            match text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).filter(|it| !it.is_empty()) {
                Some(array) => array.split(',').for_each(|item| found.add(item.trim_matches('"').into(), true)),
                None => found.add(text, true),
            }
        }
        found
    }

    /// PostgreSQL quotes a negative number, and any of a type other than `integer`.
    fn add(&mut self, literal: String, is_quoted: bool) {
        let is_number = literal.parse::<f64>().is_ok_and(f64::is_finite);
        for (list, belongs) in [(&mut self.numbers, is_number), (&mut self.texts, is_quoted)] {
            if belongs && !list.contains(&literal) {
                list.push(literal.clone());
            }
        }
    }

    /// In the units of [`Values::Range`], rising.
    fn points(&self, kind: &Kind) -> Vec<i64> {
        let numbers = self.numbers.iter().filter_map(|it| it.parse::<f64>().ok());
        let points: BTreeSet<i64> = match kind {
            Kind::Number { decimals, .. } => {
                numbers.map(|it| (it * 10f64.powi(*decimals as i32)).round().clamp(-1e18, 1e18) as i64).collect()
            }
            Kind::Time => self.texts.iter().filter_map(|text| time_of_day(text)).collect(),
            _ => {
                let moments = self.texts.iter().filter_map(|text| moment(text));
                let moments = moments.chain(numbers.flat_map(|number| moments_meant_by(number as i64)));
                moments.map(|seconds| if *kind == Kind::Date { seconds.div_euclid(DAY) } else { seconds }).collect()
            }
        };
        points.into_iter().collect()
    }
}

/// What a partition's bound may stand for: `YEAR()`, `MONTH()`, a year and a month, `TO_DAYS()` or `UNIX_TIMESTAMP()`.
fn moments_meant_by(number: i64) -> Vec<i64> {
    let ends_of = |year: i64, month: i64, months: u32| {
        let first = NaiveDate::from_ymd_opt(year as i32, month as u32, 1);
        let next = first.and_then(|first| first.checked_add_months(Months::new(months)));
        first.into_iter().chain(next).map(midnight).collect()
    };
    match number {
        1..=12 => ends_of(2020, number, 1),
        1900..=2200 => ends_of(number, 1, 12),
        190_001..=220_012 => ends_of(number / 100, (number % 100).clamp(1, 12), 1),
        600_000..=900_000 => vec![(number - 719_528) * DAY],
        100_000_000..=10_000_000_000 => vec![number],
        _ => Vec::new(),
    }
}

/// Seconds since 1970 of `2026-01-31` or `2026-01-31 03:00:00+00`. The session's zone is UTC.
fn moment(text: &str) -> Option<i64> {
    let (date, time) = text.split_once(' ').unwrap_or((text, "0:0"));
    Some(midnight(date.parse().ok()?) + time_of_day(time)?)
}

/// `24:00:00` is a time too.
fn time_of_day(text: &str) -> Option<i64> {
    let parts = text.split(['+', '.']).next()?.split(':').map(|part| part.parse::<u8>().ok().map(i64::from));
    Some(parts.collect::<Option<Vec<_>>>()?.iter().zip([3600, 60, 1]).map(|(count, unit)| count * unit).sum())
}

fn midnight(date: NaiveDate) -> i64 {
    date.and_time(NaiveTime::MIN).and_utc().timestamp()
}
