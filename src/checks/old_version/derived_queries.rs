//! All that an application written for the old schema does, derived from the catalog.

use std::collections::BTreeSet;

use anyhow::Result;

use super::affected::Affected;
use super::breaks::{Break, Broken};
use super::cached_queries::CachedQueries;
use super::checked_routine::CheckedRoutine;
use super::checked_table::CheckedTable;
use super::failure_cause::Schemas;
use super::focus::Focus;
use super::side_effects::unsafe_to_run;
use super::trial::{GapCause, Matters, Stage, Trial};
use super::{Scope, parents_and_children};
use crate::checks::failure_history::{FailureHistory, FailureWindow, Progress};
use crate::engine::{Engine, ForeignKey, Schema};
use crate::model::TableName;

/// An object is given by its place among the histories.
#[derive(Default)]
pub struct DerivedQueries {
    /// In the order of their names.
    pub tables: Vec<CheckedTable>,
    /// For each table, the keys for which a new parent is given a child.
    foreign_keys: Vec<Vec<ForeignKey>>,
    routines: Vec<CheckedRoutine>,
    /// One for each table, and then one for each routine.
    histories: Vec<FailureHistory<Broken>>,
    /// Those on which a query has timed out. They are not checked in full anyway, and wait for the last pass.
    slow: BTreeSet<usize>,
    /// From the last pass: what fails, though nothing shows that the running version does it.
    pub risks: Vec<(TableName, Break)>,
}

impl DerivedQueries {
    /// Takes from `cached` what it has, and adds to it.
    pub async fn derive(
        trial: &mut Trial,
        engine: &dyn Engine,
        scope: &Scope<'_>,
        cached: &mut CachedQueries,
    ) -> Result<Self> {
        let (mut derived, focus, has_cache) = (Self::default(), scope.focus, cached.is_in_use());
        for relation in scope.schema.relations.values().filter(|it| !scope.is_retired(&it.name.to_string())) {
            trial.turn_to(&relation.name);
            let is_cacheable = has_cache && !focus.points_at(relation);
            let table = match cached.tables.get(trial, |it| is_cacheable && it.relation == *relation) {
                Some(table) => table,
                None => CheckedTable::new(trial, relation, scope).await?,
            };
            if is_cacheable {
                cached.tables.keep(trial, &table);
            }
            derived.tables.push(table);
        }
        for table in &derived.tables {
            trial.turn_to(&table.relation.name);
            let keys = match cached.foreign_keys.get(trial, |_| true) {
                Some(keys) => keys,
                None => parents_and_children::working_keys(trial, table, &derived.tables, scope).await?,
            };
            if has_cache && focus.is_everywhere {
                cached.foreign_keys.keep(trial, &keys);
            }
            derived.foreign_keys.push(keys);
        }
        let (not_to_run, mut for_calls) =
            (unsafe_to_run(trial.dialect, scope.schema, &scope.schema.non_transactional), None);
        for routine in scope.schema.routines.iter().filter(|it| !scope.is_retired(&it.signature())) {
            trial.turn_to_routine(routine);
            let is_cacheable = has_cache && !focus.points_at_routine(routine);
            if let Some(known) = cached.routines.get(trial, |it| is_cacheable && it.routine == *routine) {
                derived.routines.push(known);
                continue;
            }
            let mut checked = CheckedRoutine::new(trial, routine).await?;
            let rights_may_change = focus.may_change_rights() && !routine.roles.is_empty();
            let is_due =
                (focus.is_everywhere || focus.points_at_routine(routine) || rights_may_change) && checked.is_resolved();
            if is_due && not_to_run.contains(&routine.name.table) {
                trial.not_tried(
                    Matters::IfNarrowed,
                    "it was found and not run, since a rollback may not undo what it does",
                );
            } else if is_due {
                // Calls have a session of their own, so that an advisory lock or a setting that one leaves goes with it.
                let own = match for_calls.take() {
                    Some(session) => session,
                    None => engine.check_session().await?,
                };
                let usual = std::mem::replace(&mut trial.session, own);
                checked.add_calls(trial, &derived.tables, scope).await?;
                for_calls = Some(std::mem::replace(&mut trial.session, usual));
            }
            if is_cacheable {
                cached.routines.keep(trial, &checked);
            }
            derived.routines.push(checked);
        }
        derived.histories.resize_with(derived.tables.len() + derived.routines.len(), FailureHistory::default);
        Ok(derived)
    }

    pub fn queries(&self, objects: &[usize]) -> usize {
        let of = |object: &usize| match self.tables.get(*object) {
            Some(table) => table.queries() + self.foreign_keys[*object].len(),
            None => self.routines[object - self.tables.len()].queries(),
        };
        objects.iter().map(of).sum()
    }

    pub fn roles(&self, objects: &[usize]) -> Vec<String> {
        let tables = objects.iter().filter_map(|object| self.tables.get(*object));
        tables.flat_map(CheckedTable::roles).cloned().collect::<BTreeSet<_>>().into_iter().collect()
    }

    pub fn count(&self) -> usize {
        self.histories.len()
    }

    /// Those that are `affected`, that the text of the `focus` points at, or that are failing.
    pub fn due(&self, affected: &Affected, focus: &Focus) -> Vec<usize> {
        let tables = self.tables.iter().map(|it| {
            let may_lose_rights = focus.may_change_rights() && it.roles().next().is_some();
            (&it.relation.name, focus.points_at(&it.relation) || may_lose_rights)
        });
        let routines = self.routines.iter().map(|it| (&it.routine.name, focus.points_at_routine(&it.routine)));
        let all = tables.chain(routines).zip(&self.histories).enumerate();
        let due = all
            .filter(|(_, ((name, is_on), history))| *is_on || affected.includes(&name.table) || history.is_failing());
        due.map(|(at, _)| at).collect()
    }

    /// Tries them as if the schema were the old one, which spares reading it. False, with nothing recorded, unless all
    /// work and have worked so far.
    pub async fn work_unchanged(
        &mut self,
        trial: &mut Trial,
        objects: &[usize],
        before: &Schema,
        at: Progress,
    ) -> Result<bool> {
        let known = trial.gaps.len();
        for &object in objects {
            if self.histories[object].is_failing()
                || self.slow.contains(&object)
                || !self.try_object(trial, object, Schemas { before, now: before }).await?.1.is_empty()
                || trial.gaps.len() > known
            {
                trial.gaps.truncate(known);
                return Ok(false);
            }
        }
        objects.iter().for_each(|object| self.histories[*object].record(at, None, |_, _| false));
        Ok(true)
    }

    pub async fn try_again(
        &mut self,
        trial: &mut Trial,
        objects: &[usize],
        schemas: Schemas<'_>,
        at: Progress,
    ) -> Result<()> {
        for &object in objects {
            if trial.stage != Stage::Last && self.slow.contains(&object) {
                continue;
            }
            let (name, breaks) = self.try_object(trial, object, schemas).await?;
            self.slow.extend(trial.new_gaps().iter().any(|gap| gap.cause == GapCause::TimedOut).then_some(object));
            let (risks, breaks): (Vec<_>, Vec<_>) = breaks.into_iter().partition(|it| it.kind.is_only_a_risk());
            if trial.stage == Stage::Last {
                self.risks.extend(risks.into_iter().map(|risk| (name.clone(), risk)));
            }
            let goes_on = |old: &Broken, new: &Broken| {
                old.breaks.iter().flat_map(|it| &it.objects).any(|it| new.breaks[0].objects.contains(it))
            };
            self.histories[object].record(at, (!breaks.is_empty()).then_some(Broken { name, breaks }), goes_on);
        }
        Ok(())
    }

    async fn try_object(
        &self,
        trial: &mut Trial,
        object: usize,
        schemas: Schemas<'_>,
    ) -> Result<(TableName, Vec<Break>)> {
        let Some(table) = self.tables.get(object) else {
            let checked = &self.routines[object - self.tables.len()];
            trial.turn_to_routine(&checked.routine);
            return Ok((checked.routine.name.clone(), checked.try_again(trial, schemas.now).await?));
        };
        trial.turn_to(&table.relation.name);
        let mut breaks = table.try_again(trial, schemas).await?;
        for key in &self.foreign_keys[object] {
            breaks.extend(parents_and_children::try_again(trial, table, key, &self.tables, schemas.now).await?);
        }
        Ok((table.relation.name.clone(), breaks))
    }

    pub fn take_failures(&mut self) -> Vec<FailureWindow<Broken>> {
        self.histories.iter_mut().filter_map(FailureHistory::take).collect()
    }
}
