//! Tracks writes to each table that the migration swapped for a copy, in a second rehearsal on a second clone.
//! Committed rows use up ids and fire triggers, so on the first clone they would change what every other check finds.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
use tokio::sync::Mutex;

use super::PAUSE;
use super::losses::Losses;
use super::marked_rows::MarkedRows;
use super::session::WriteSession;
use crate::checks::requests::{Action, Requests};
use crate::checks::second_clone::SecondClone;
use crate::checks::transition::TablePair;
use crate::checks::{Check, CheckResults, Context, Migrated, Outcome, Outcomes};
use crate::model::{TableName, any_matches};
use crate::rehearsal::{self, Checkpoint, CommitPoint, Observations, Rehearsal};
use crate::sql::has_transactional_ddl;
use crate::support::text::abridged;
use crate::workload::Load;

#[derive(Default)]
pub struct SwappedTables {
    outcomes: Outcomes<Losses>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Timing {
    Throughout,
    /// No write can then deadlock with the migration.
    BetweenStatements,
}

fn untracked(why: &str) -> Outcome<Losses> {
    Outcome::NotChecked(format!("it is swapped for a copy, and lost writes were not looked for: {why}"))
}

/// A table that is made anew and left empty is no copy. One from an earlier release may be.
fn is_swapped_for_copy(pair: &TablePair, requests: &Requests) -> bool {
    let is_new = pair.history.has(|action| matches!(action, Action::Create));
    pair.is_swapped() && pair.before.is_table() && (pair.copy().is_some() || !is_new || requests.has_dynamic_sql)
}

#[async_trait]
impl Check for SwappedTables {
    async fn after(&mut self, context: &Context, migrated: &Migrated<'_>) -> Result<()> {
        let transition = migrated.transition(context);
        let mut pairs = transition.pairs();
        pairs.retain(|pair| {
            let name = pair.before.name.to_string();
            is_swapped_for_copy(pair, transition.requests)
                && !any_matches(&context.settings.retired, &name)
                && !context.settings.tracked.iter().any(|tracked| tracked.table.matches(&name))
        });
        if pairs.is_empty() {
            return Ok(());
        }
        let names: Vec<_> = pairs.iter().map(|pair| pair.before.name.to_string()).collect();
        context.rehearsal.events.phase(format!("rehearsing again, with tracked writes to {}", abridged(&names)));
        let mut failure = None;
        for timing in [Timing::Throughout, Timing::BetweenStatements] {
            let clone = match SecondClone::open(context).await? {
                Ok(clone) => clone,
                Err(why) => {
                    failure = Some(format!("{why}; name the table under `workload.track_writes`"));
                    break;
                }
            };
            let outcome = rehearse(context, &clone, &pairs, timing, migrated.seen.runtime).await;
            clone.remove().await?;
            match outcome? {
                Ok(outcomes) => {
                    for (table, outcome) in outcomes {
                        if let Some(why) = failure.as_ref().filter(|_| !matches!(outcome, Outcome::NotChecked(_))) {
                            let reason = format!("writes were tracked only between statements, since {why}");
                            self.outcomes.add(&table, Outcome::NotChecked(reason));
                        }
                        self.outcomes.add(table, outcome);
                    }
                    return Ok(());
                }
                Err(why) => failure = Some(why),
            }
        }
        let why = failure.unwrap_or_default();
        pairs.iter().for_each(|pair| self.outcomes.add(&pair.before.name, untracked(&why)));
        Ok(())
    }

    fn conclude(self: Box<Self>, _: &Context, results: &mut CheckResults) {
        results.swapped_tables = results.take(self.outcomes);
    }
}

/// The inner error says why the migration did not reach its end.
async fn rehearse(
    context: &Context,
    clone: &SecondClone,
    pairs: &[TablePair<'_>],
    timing: Timing,
    first_runtime: Duration,
) -> Result<Result<Vec<(TableName, Outcome<Losses>)>, String>> {
    let (engine, mut results, mut trackers) = (clone.engine.as_ref(), Vec::new(), Vec::new());
    clone.prepare_for_migrations(context).await?;

    let mut session = WriteSession::new(engine.check_session().await?);
    for pair in pairs {
        let Some(relation) = context.before.relations.get(&pair.before.name) else { continue };
        match MarkedRows::automatic(relation, |column| keeps_values(pair, column), &mut session).await? {
            Ok(tracker) => trackers.push(Arc::new(tracker)),
            Err(why) => results.push((relation.name.clone(), untracked(&why))),
        }
    }
    if trackers.is_empty() {
        return Ok(Ok(results));
    }

    let mut load = Load::default();
    // Where the copy and the swap can share a transaction, no pause between statements lies in the window.
    let pause = if has_transactional_ddl(context.rehearsal.flavour) { Duration::ZERO } else { PAUSE };
    for tracker in trackers.iter().filter(|_| timing == Timing::Throughout) {
        tracker.clone().join(&mut load, engine, pause).await?;
    }
    let rehearsal = Rehearsal {
        workload_sessions: load.workload_sessions.clone(),
        checkpoint: Some(Arc::new(WritesBetween { trackers: trackers.clone(), session: Mutex::new(session) })),
        ..clone.unjudged_rehearsal(context)
    };
    let (mut seen, limit) = (Observations::default(), first_runtime * 10 + Duration::from_secs(120));
    let Ok(outcome) = tokio::time::timeout(limit, rehearsal::rehearse(rehearsal, &mut seen)).await else {
        return Ok(Err("beside the tracked writes the migration took over ten times as long".into()));
    };
    outcome?;
    if !seen.has_applied(context.plan()) {
        let rejection = seen.files.last().and_then(|run| run.stop.as_ref()?.rejection());
        let cause = rejection.map(|rejection| format!(": {rejection}")).unwrap_or_default();
        return Ok(Err(format!("beside the tracked writes the migration failed{cause}")));
    }
    load.finish().await?;

    let mut session = engine.check_session().await?;
    session.lift_time_limit().await?;
    for tracker in trackers {
        let losses = tracker.verify(session.as_mut()).await?;
        let outcome = match &losses.unverified {
            Some(why) => untracked(why),
            None if !losses.has_controls => untracked("the copy leaves out or changes rows that were there before"),
            None if losses.first.is_none() => Outcome::Clean,
            None => Outcome::Found(losses),
        };
        results.push((tracker.table().clone(), outcome));
    }
    Ok(Ok(results))
}

/// Whether a mark in this column can be expected to reach the copy as it is.
fn keeps_values(pair: &TablePair, column: &str) -> bool {
    let Some(column) = pair.column(column).filter(|column| column.after.name == column.before.name) else {
        return false;
    };
    let is_set = pair.history.has(|action| match action {
        Action::Update { column: name, value, .. } => column.is_named(name) && !value.is_plain,
        Action::Copy(values) => {
            values.iter().any(|(_, it)| !it.is_plain && it.words.iter().any(|it| column.is_named(it)))
        }
        _ => false,
    });
    !is_set && column.before.family == column.after.family && !column.after.type_name.starts_with("enum")
}

struct WritesBetween {
    trackers: Vec<Arc<MarkedRows>>,
    session: Mutex<WriteSession>,
}

#[async_trait]
impl Checkpoint for WritesBetween {
    async fn check(&self, point: &CommitPoint<'_>) -> Result<()> {
        let mut session = self.session.lock().await;
        for tracker in &self.trackers {
            tracker.write_between(&mut session, point).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::checks::transition::fixture::*;

    #[test]
    fn a_copy_is_tracked_with_marks_in_the_columns_that_it_leaves_alone() {
        let marked = |sql: &str, after| {
            let change = Change::new(Mysql, "t#1: id, a text, b text", sql, after);
            let pair = &change.transition().pairs()[0];
            let is_tracked = is_swapped_for_copy(pair, &change.requests);
            if is_tracked {
                listed(["a", "b"].into_iter().filter(|it| keeps_values(pair, it)))
            } else {
                "untracked".into()
            }
        };
        let copy = |values| {
            format!("CREATE TABLE u LIKE t; INSERT INTO u SELECT {values} FROM t; RENAME TABLE t TO old, u TO t")
        };
        let same = "t#2: id, a text, b text";
        let cases = [
            (&*copy("*"), same, "a; b"),
            (&copy("id, lower(a), b"), same, "b"),
            (&copy("*"), "t#2: id, a text, b int", "a"),
            ("RENAME TABLE t TO old, from_last_release TO t", same, "a; b"),
            ("DROP TABLE t; CREATE TABLE t (id int, a text, b text)", same, "untracked"),
            ("ALTER TABLE t FORCE", same, "untracked"),
        ];
        agree(&cases.map(|(sql, after, expected)| (sql, marked(sql, after), expected)));
    }
}
