//! Writes that succeed and are not kept, since a rule or a `BEFORE` trigger skips the row or puts an old value back.

use std::collections::BTreeSet;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::breaks::{Break, BreakKind};
use super::derived_query::{DerivedQuery, TableState, values};
use crate::engine::{CheckSession, Relation, TypeClass};
use crate::model::Flavour;
use crate::sql::Words;

const MOST_UPDATES: usize = 3;

/// For a table with no key to find a new row by. Any table counts, since a trigger or a rule may send the row to
/// another. It gives no row where the server does not count.
const ROWS_WRITTEN: &str = "
    SELECT sum(pg_stat_get_xact_tuples_inserted(oid) + pg_stat_get_xact_tuples_updated(oid))
    FROM pg_catalog.pg_class WHERE relkind = 'r' AND oid >= 16384 HAVING current_setting('track_counts')::bool";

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
    pub async fn read(
        session: &mut dyn CheckSession,
        state: &TableState<'_>,
        working: &[DerivedQuery],
    ) -> Result<Self> {
        let mut effects = Self::default();
        for query in working {
            let may_be_skipped = match query {
                DerivedQuery::UpdateTwice(other) if effects.other_rows.len() < MOST_UPDATES => {
                    effects.other_rows.push(*other);
                    false
                }
                _ if state.dialect.0 != Flavour::Postgres => false,
                DerivedQuery::Reinsert(rows) => *rows == [0],
                DerivedQuery::Insert(row) => *row == 0 && state.address(0).is_none(),
                DerivedQuery::Delete(_) => true,
                _ => false,
            };
            if may_be_skipped && skipped(session, state, query).await?.is_none() {
                effects.kept.push(query.clone());
            }
        }
        effects.ignored_before = effects.update(session, state).await?.ignored;
        Ok(effects)
    }

    pub async fn try_again(&self, session: &mut dyn CheckSession, state: &TableState<'_>) -> Result<Vec<Break>> {
        let mut breaks = Vec::new();
        for query in &self.kept {
            breaks.extend(skipped(session, state, query).await?);
        }
        let UpdatedColumns { tried, ignored } = self.update(session, state).await?;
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
    async fn update(&self, session: &mut dyn CheckSession, state: &TableState<'_>) -> Result<UpdatedColumns> {
        let (mut found, queries, rows) = (UpdatedColumns::default(), state.queries(), &state.samples.rows);
        let Some(address) = state.address(0).filter(|_| state.now.has_triggers) else { return Ok(found) };
        let columns = state.interchangeable();
        for other in self.other_rows.iter().filter(|_| !columns.is_empty()) {
            let [away, back] = [*other, 0].map(|row| queries.update(&values(&rows[row], columns.clone()), &address));
            let read = queries.find(&columns, &address);
            let states = session.try_rolled_back(&format!("{read}; {away}; {read}; {back}; {read}")).await?;
            let Ok([first, second, third]) = states.as_deref() else { continue };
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
    let words = Words::in_text(&state.now.code);
    let new = state.now.columns.iter().filter(|column| state.old.position(&column.name).is_none());
    new.filter(|column| column.class != TypeClass::Date).any(|column| words.have(&column.name))
}

async fn skipped(
    session: &mut dyn CheckSession,
    state: &TableState<'_>,
    query: &DerivedQuery,
) -> Result<Option<Break>> {
    let Some(script) = state.script(query, session).filter(|_| state.now.has_triggers) else { return Ok(None) };
    let write = &script.sql;
    let find = state.address(0).map(|address| state.queries().find(&[address[0].0], &address));
    let is_skipped = match (query, find) {
        (DerivedQuery::Reinsert(_), Some(find)) => gives_no_row(session, &format!("{write}; {find}")).await?,
        (DerivedQuery::Insert(_), _) => {
            let counts = session.try_rolled_back(&format!("{ROWS_WRITTEN}; {write}; {ROWS_WRITTEN}")).await?;
            matches!(counts.as_deref(), Ok([before, after]) if before == after)
        }
        (_, Some(find)) => {
            session.try_rolled_back(&format!("{write}; {find}")).await?.is_ok_and(|rows| !rows.is_empty())
        }
        (_, None) => false,
    };
    let error = "a trigger or a rule skips the row, with no error";
    let found = Break::new(BreakKind::Discarded, query.action(), &state.old.name, &[], error);
    Ok(is_skipped.then_some(Break { query: script.shown, ..found }))
}

async fn gives_no_row(session: &mut dyn CheckSession, statements: &str) -> Result<bool> {
    Ok(session.try_rolled_back(statements).await?.is_ok_and(|rows| rows.is_empty()))
}
