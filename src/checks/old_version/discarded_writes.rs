//! Writes that succeed and are not kept, since a rule or a `BEFORE` trigger skips the row or puts an old value back.

use std::collections::BTreeSet;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::breaks::{Break, BreakKind};
use super::derived_query::{DerivedQuery, TableState, values};
use super::trial::{Matters, Trial};
use crate::engine::{Relation, TypeClass};
use crate::sql::Identifiers;

const MOST_UPDATES: usize = 3;

const NOT_KNOWN: &str = "it is not known whether its triggers keep a write";

/// The writes whose effect is looked for, with what the triggers made of them before the migration.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct WriteEffects {
    /// An insert and a delete that were kept. Only PostgreSQL's triggers can skip a row.
    kept: Vec<DerivedQuery>,
    /// The sample rows whose values the newest row can take.
    other_rows: Vec<usize>,
    ignored_before: BTreeSet<usize>,
}

/// Columns by their places.
#[derive(Default)]
struct UpdatedColumns {
    tried: BTreeSet<usize>,
    ignored: BTreeSet<usize>,
}

impl WriteEffects {
    pub async fn read(trial: &mut Trial, state: &TableState<'_>, working: &[DerivedQuery]) -> Result<Self> {
        let mut effects = Self::default();
        for query in working {
            let may_be_skipped = match query {
                DerivedQuery::UpdateTwice(other) if effects.other_rows.len() < MOST_UPDATES => {
                    effects.other_rows.push(*other);
                    false
                }
                _ if trial.session.rows_written().is_none() => false,
                DerivedQuery::Reinsert(rows) => *rows == [0],
                DerivedQuery::Insert(row) => *row == 0 && state.address(0).is_none(),
                DerivedQuery::Delete(_) => true,
                _ => false,
            };
            if may_be_skipped && skipped(trial, state, query).await?.is_none() {
                effects.kept.push(query.clone());
            }
        }
        effects.ignored_before = effects.update(trial, state).await?.ignored;
        Ok(effects)
    }

    pub async fn try_again(&self, trial: &mut Trial, state: &TableState<'_>) -> Result<Vec<Break>> {
        let mut breaks = Vec::new();
        for query in &self.kept {
            breaks.extend(skipped(trial, state, query).await?);
        }
        let UpdatedColumns { tried, ignored } = self.update(trial, state).await?;
        let names: Vec<_> = ignored.difference(&self.ignored_before).map(|at| &*state.old.columns[*at].name).collect();
        if !names.is_empty() {
            // A trigger may be meant to freeze a column, but not all of them, nor one that it copies to a new one.
            let is_mistake = (names.len() > 1 && ignored == tried) || has_trigger_on_new_column(state);
            let kind = if is_mistake { BreakKind::Discarded } else { BreakKind::IgnoredUpdate };
            let error = format!("a trigger keeps the old value of {}, with no error", names.join(", "));
            breaks.push(Break::new(kind, "updates of", &state.old.name, &names, error));
        }
        Ok(breaks)
    }

    /// Gives the newest row other values and then its own, and reads it before, between and after.
    async fn update(&self, trial: &mut Trial, state: &TableState<'_>) -> Result<UpdatedColumns> {
        let (mut found, queries, rows) = (UpdatedColumns::default(), state.queries(), &state.samples.rows);
        let Some(address) = state.address(0).filter(|_| state.now.has_triggers) else { return Ok(found) };
        let columns = state.interchangeable();
        for other in self.other_rows.iter().filter(|_| !columns.is_empty()) {
            let [away, back] = [*other, 0].map(|row| queries.update(&values(&rows[row], columns.clone()), &address));
            let read = queries.find(&columns, &address);
            let script = format!("{read}; {away}; {read}; {back}; {read}");
            let states = trial.write(Matters::IfNarrowed, NOT_KNOWN, &script).await?;
            let Some([first, second, third]) = states.as_deref() else { continue };
            for (position, at) in columns.iter().copied().enumerate() {
                if rows[*other][at] != rows[0][at] && takes_values_as_given(state.old, at, state.now) {
                    found.tried.insert(at);
                    let is_ignored = [first, second, third].iter().all(|row| row.get(position) == Some(&rows[0][at]));
                    found.ignored.extend(is_ignored.then_some(at));
                }
            }
        }
        Ok(found)
    }
}

/// A new type may make two values one, and triggers rightly set times by themselves.
fn takes_values_as_given(old: &Relation, column: usize, now: &Relation) -> bool {
    let column = &old.columns[column];
    column.class != TypeClass::Date && now.column(&column.name).is_some_and(|now| now.type_name == column.type_name)
}

fn has_trigger_on_new_column(state: &TableState) -> bool {
    let used = Identifiers::in_code(state.dialect, &state.now.code);
    let new = state.now.columns.iter().filter(|column| state.old.position(&column.name).is_none());
    new.filter(|column| column.class != TypeClass::Date).any(|column| used.contains(&column.name))
}

async fn skipped(trial: &mut Trial, state: &TableState<'_>, query: &DerivedQuery) -> Result<Option<Break>> {
    let Some(script) = state.script(query, trial).filter(|_| state.now.has_triggers) else { return Ok(None) };
    let write = &script.sql;
    let find = state.address(0).map(|address| state.queries().find(&[address[0].0], &address));
    // A table with no key has no way to find a new row by.
    let sql = match (query, find, trial.session.rows_written()) {
        (DerivedQuery::Insert(_), _, Some(count)) => format!("{count}; {write}; {count}"),
        (_, Some(find), _) => format!("{write}; {find}"),
        _ => return Ok(None),
    };
    let Some(rows) = trial.write(Matters::IfNarrowed, NOT_KNOWN, &sql).await? else {
        return Ok(None);
    };
    let is_skipped = match (query, &rows[..]) {
        (DerivedQuery::Insert(_), [before, after]) => before == after,
        (DerivedQuery::Insert(_), _) => {
            trial.not_tried(Matters::IfNarrowed, format!("{NOT_KNOWN}: `track_counts` is off"));
            false
        }
        (DerivedQuery::Reinsert(_), found) => found.is_empty(),
        (_, found) => !found.is_empty(),
    };
    let error = "a trigger or a rule skips the row, with no error";
    let found = Break::new(BreakKind::Discarded, query.action(), &state.old.name, &[], error);
    Ok(is_skipped.then_some(Break { query: script.shown, ..found }))
}
