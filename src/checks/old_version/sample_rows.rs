//! Chooses the real rows that inserts and updates are modelled on, and tells the recent ones from the old.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::dates::follows_the_clock;
use super::focus::Focus;
use super::trial::{GapCause, Matters, Trial};
use crate::engine::queries::{Pick, Queries};
use crate::engine::{DefaultKind, QueryFault, Rejection, Relation, TypeClass};
use crate::sql::{Cell, Row};

/// The recent rows are the newest tenth of a table, but at least this many, and at most half of it.
const FEWEST_RECENT: usize = 200;
const MOST_RECENT: u64 = 100_000;
/// A table with fewer rows has no old ones.
const TINY_TABLE: usize = 20;
const FEW_VALUES: usize = 16;
/// How many of a column's values are looked for, beyond those of the newest rows.
const RARE_VALUES: usize = 8;
/// No further search of a table begins after this long.
const TIME_FOR_SEARCHES: Duration = Duration::from_secs(10);
const UNREAD: &str = "its rows cannot be read, so its constraints were not tried";

#[derive(Default, Clone, Serialize, Deserialize)]
pub struct SampleRows {
    /// The newest row first, and the old ones last. Empty where the table is, or its rows cannot be read.
    pub rows: Vec<Row>,
    /// How many of them are recent, and so show what the running version writes.
    pub recent: usize,
    /// A condition for the recent rows, with a row's value in it. None where all count as recent.
    pub recent_condition: Option<String>,
    /// The column that holds the time of each insert.
    pub clock: Option<usize>,
    /// The columns whose dates move with it, itself too.
    pub moving_dates: Vec<usize>,
    /// The columns with a default that recent rows have, or that is no constant.
    pub defaults_in_use: Vec<usize>,
}

pub async fn choose(trial: &mut Trial, relation: &Relation, estimate: u64, focus: &Focus) -> Result<SampleRows> {
    let queries = Queries::new(trial.dialect, relation);
    if !focus.is_on(relation) {
        let rows = read(trial, relation, &queries.sample(&Pick::Newest(2))).await?;
        let rows = trial.answer(Matters::IfNarrowed, UNREAD, rows).unwrap_or_default();
        return Ok(SampleRows { recent: rows.len(), rows, ..SampleRows::default() });
    }
    let (mut age, newest) = (age_column(relation), Pick::Newest(2 * FEWEST_RECENT));
    let mut rows = read(trial, relation, &queries.sample_among(&newest, age, "TRUE")).await?;
    // Sorting a large table by a column without an index may take too long.
    if rows.as_ref().is_err_and(|it| it.fault == QueryFault::Transient) && age.take().is_some() {
        rows = read(trial, relation, &queries.sample(&newest)).await?;
    }
    let mut rows = trial.answer(Matters::IfNarrowed, UNREAD, rows).unwrap_or_default();
    let age = age.filter(|_| rows.len() >= TINY_TABLE);
    let older = rows.split_off(if age.is_some() { rows.len() / 2 } else { rows.len() });
    let mut boundary = age.zip(rows.last()).map(|(at, row)| (at, row[at].clone()));
    // An estimate differs a little between two restores, and the boundary must not.
    let tenth = (estimate / 10).checked_ilog2().map_or(0, |bits| 1 << bits).min(MOST_RECENT);
    if let Some((at, value)) = boundary.as_mut().filter(|_| tenth > FEWEST_RECENT as u64) {
        let what = "its recent rows were not told from the old";
        let found = trial.read(Matters::IfNarrowed, what, &queries.value_from_top(*at, tenth)).await?;
        *value = found.into_iter().flatten().flatten().next().unwrap_or(value.clone());
    }
    let narrowed: Vec<_> =
        (0..relation.columns.len()).filter(|at| focus.narrows(relation, &relation.columns[*at])).collect();
    let mut search =
        Search { trial, relation, age, narrowed, deadline: Instant::now() + TIME_FOR_SEARCHES, rows: Vec::new() };
    let recent_condition =
        boundary.filter(|(_, value)| *value != Cell::Null).map(|(at, value)| queries.at_least(at, &value));
    search.add(&rows, recent_condition.as_deref().unwrap_or("TRUE")).await?;
    let recent = search.rows.len();
    if recent_condition.is_some() {
        search.add(&older, "TRUE").await?;
    }
    let clock = clock_column(relation, &rows);
    Ok(SampleRows {
        recent,
        recent_condition,
        clock,
        moving_dates: dates(relation).filter(|at| clock.is_some_and(|it| follows_the_clock(&rows, *at, it))).collect(),
        defaults_in_use: defaults_in_use(relation, &rows),
        rows: search.rows,
    })
}

/// MySQL keeps zero dates that it would refuse today. Such a row would fail every write, and so hide its table.
async fn read(trial: &mut Trial, relation: &Relation, query: &str) -> Result<Result<Vec<Row>, Rejection>> {
    let mut rows = trial.session.rows(query).await?;
    for (cell, column) in rows.iter_mut().flatten().flat_map(|row| row.iter_mut().zip(&relation.columns)) {
        let is_zero = |text: &str| text.get(..10).is_some_and(|date| date.starts_with("0000") || date.contains("-00"));
        if column.class == TypeClass::Date && cell.text().is_some_and(is_zero) {
            *cell = Cell::Text("2001-01-01".into());
        }
    }
    Ok(rows)
}

/// A column that is greater in a newer row: a counter, a number that leads the key, or the time of the insert.
fn age_column(relation: &Relation) -> Option<usize> {
    let columns = || relation.columns.iter().enumerate();
    let is_number = |at: &usize| {
        matches!(relation.columns[*at].class, TypeClass::Integer { .. }) && !relation.columns[*at].is_reference
    };
    let counter = columns().filter(|(_, column)| column.is_counter()).map(|(at, _)| at).find(is_number);
    let key = || relation.addresses().next()?.first().copied().filter(is_number);
    let time = || {
        let is_created = |name: &str| ["creat", "insert"].iter().any(|word| name.to_lowercase().contains(word));
        let is_in_key = |at: usize| relation.addresses().next().is_some_and(|key| key.contains(&at));
        let times = columns().filter(|(_, column)| column.class == TypeClass::Date && !column.is_nullable);
        times
            .min_by_key(|(at, it)| (!is_created(&it.name), !is_in_key(*at), it.fill != DefaultKind::Default))
            .map(|(at, _)| at)
    };
    counter.or_else(key).or_else(time)
}

pub fn dates(relation: &Relation) -> impl Iterator<Item = usize> {
    (0..relation.columns.len()).filter(|at| relation.columns[*at].class == TypeClass::Date)
}

/// Its default is the clock, or else it rises from each of the `newest` rows to the next, or it chooses the partition.
fn clock_column(relation: &Relation, newest: &[Row]) -> Option<usize> {
    let has_default = |at: &usize| {
        relation.columns[*at].fill == DefaultKind::Default && relation.columns[*at].constant_default.is_none()
    };
    let rises = |at: &usize| {
        let values: Option<Vec<_>> = newest.iter().rev().map(|row| row[*at].text()).collect();
        values.is_some_and(|values| {
            values.len() >= TINY_TABLE / 2 && values.is_sorted() && values.first() != values.last()
        })
    };
    let divides = |at: &usize| relation.partition_key.contains(&relation.columns[*at].name);
    dates(relation).find(has_default).or_else(|| dates(relation).find(rises)).or_else(|| dates(relation).find(divides))
}

fn defaults_in_use(relation: &Relation, recent: &[Row]) -> Vec<usize> {
    let is_in_use = |at: &usize| {
        let column = &relation.columns[*at];
        let is_had = |default: &String| {
            recent.iter().any(|row| row[*at].comparable() == Cell::Text(default.clone()).comparable())
        };
        column.fill == DefaultKind::Default
            && column.constant_default.as_ref().map_or(column.class != TypeClass::Date, is_had)
    };
    (0..relation.columns.len()).filter(is_in_use).collect()
}

/// Gathers rows that differ in what a new rule may be about.
struct Search<'a> {
    trial: &'a mut Trial,
    relation: &'a Relation,
    age: Option<usize>,
    narrowed: Vec<usize>,
    deadline: Instant,
    rows: Vec<Row>,
}

impl Search<'_> {
    /// Adds those of the rows `at_hand` that show something new, and then looks `among` more for extreme and rare
    /// values.
    async fn add(&mut self, at_hand: &[Row], among: &str) -> Result<()> {
        self.add_varied(at_hand);
        let relation = self.relation;
        for at in self.narrowed.clone().into_iter().filter(|_| !at_hand.is_empty()) {
            let column = &relation.columns[at];
            if column.is_nullable && self.rows.iter().all(|row| row[at] != Cell::Null) {
                self.add_found(&Pick::Null(column), among).await?;
            }
            if matches!(
                column.class,
                TypeClass::Integer { .. } | TypeClass::Number | TypeClass::Date | TypeClass::Text { .. }
            ) {
                self.add_found(&Pick::Least(column), among).await?;
                self.add_found(&Pick::Most(column), among).await?;
            }
            // A column with few values, such as a status, may have one that none of the rows at hand has.
            for _ in (0..RARE_VALUES).filter(|_| has_few_values(at_hand, at)) {
                let known: Vec<_> =
                    self.rows.iter().map(|row| row[at].clone()).filter(|it| *it != Cell::Null).collect();
                if known.is_empty() || !self.add_found(&Pick::NoneOf(column, &known), among).await? {
                    break;
                }
            }
        }
        Ok(())
    }

    async fn add_found(&mut self, pick: &Pick<'_>, among: &str) -> Result<bool> {
        if Instant::now() >= self.deadline {
            let reason = "the search for its extreme values ran out of time".into();
            self.trial.add(Matters::IfNarrowed, GapCause::TimedOut, reason);
            return Ok(false);
        }
        let query = Queries::new(self.trial.dialect, self.relation).sample_among(pick, self.age, among);
        let found = read(self.trial, self.relation, &query).await?;
        let found = self.trial.answer(Matters::IfNarrowed, "its extreme values were not found", found);
        let found = found.and_then(|mut rows| rows.pop()).filter(|row| !self.rows.contains(row));
        let is_new = found.is_some();
        self.rows.extend(found);
        Ok(is_new)
    }

    /// The first two rows, and then each with a NULL in a new place, or a new value where that may matter. A trigger
    /// may branch on any column that has few values.
    fn add_varied(&mut self, rows: &[Row]) {
        let may_matter = |at: &usize| self.relation.has_triggers || self.narrowed.contains(at);
        let by_value: Vec<_> =
            (0..self.relation.columns.len()).filter(may_matter).filter(|at| has_few_values(rows, *at)).collect();
        let by_kind: Vec<_> = self.narrowed.iter().copied().filter(|at| !by_value.contains(at)).collect();
        let (earlier, mut shown) = (self.rows.clone(), HashSet::new());
        for (index, row) in earlier.iter().chain(rows).enumerate() {
            let nulls = row.iter().enumerate().map(|(at, cell)| (at, RowFeature::IsNull(*cell == Cell::Null)));
            let values = by_value.iter().map(|at| (*at, RowFeature::Value(&row[*at])));
            let kinds = by_kind.iter().map(|at| (*at, RowFeature::Has(kinds_of_characters(&row[*at]))));
            let known = shown.len();
            shown.extend(nulls.chain(values).chain(kinds));
            let has_room = self.rows.len() < earlier.len() + 2 * FEW_VALUES;
            if index >= earlier.len() && (self.rows.len() < 2 || (shown.len() > known && has_room)) {
                self.rows.push(row.clone());
            }
        }
    }
}

fn has_few_values(rows: &[Row], at: usize) -> bool {
    rows.iter().map(|row| &row[at]).collect::<HashSet<_>>().len() <= FEW_VALUES
}

#[derive(PartialEq, Eq, Hash)]
enum RowFeature<'a> {
    IsNull(bool),
    Value(&'a Cell),
    Has([bool; 5]),
}

fn kinds_of_characters(cell: &Cell) -> [bool; 5] {
    let kinds: [fn(char) -> bool; 5] =
        [char::is_uppercase, char::is_lowercase, char::is_whitespace, |c| c == '-', |c| !c.is_ascii()];
    kinds.map(|kind| cell.text().is_some_and(|text| text.contains(kind)))
}
