//! All that an application written for the old schema does, derived from the catalog.

use std::collections::BTreeSet;

use anyhow::Result;

use super::affected::Affected;
use super::breaks::{Break, Broken, TryResult};
use super::cached_queries::CachedQueries;
use super::checked_routine::CheckedRoutine;
use super::checked_table::CheckedTable;
use super::failure_cause::Schemas;
use super::focus::Focus;
use super::side_effects::unsafe_to_run;
use super::{CheckPass, Scope, parents_and_children};
use crate::checks::failure_history::{FailureHistory, FailureWindow, Progress};
use crate::engine::{CheckSession, Engine, ForeignKey, Schema};
use crate::model::{TableName, Unchecked};

pub struct DerivedQueries {
    /// In the order of their names.
    pub tables: Vec<CheckedTable>,
    /// For each table, the keys for which a new parent is given a child.
    foreign_keys: Vec<Vec<ForeignKey>>,
    routines: Vec<CheckedRoutine>,
    /// One for each table, and then one for each routine.
    histories: Vec<FailureHistory<Broken>>,
    /// From the last pass: what fails, though nothing shows that the running version does it.
    pub risks: Vec<(TableName, Break)>,
    pub unchecked: Vec<Unchecked>,
}

impl DerivedQueries {
    /// Takes from `cached` what it has, and adds to it.
    pub async fn derive(
        session: &mut dyn CheckSession,
        engine: &dyn Engine,
        scope: &Scope<'_>,
        cached: &mut CachedQueries,
    ) -> Result<Self> {
        let (mut tables, mut foreign_keys, mut routines) = (Vec::new(), Vec::new(), Vec::new());
        let (focus, has_cache) = (scope.focus, cached.is_in_use());
        for relation in scope.schema.relations.values().filter(|it| !scope.is_retired(&it.name.to_string())) {
            let (name, is_cacheable) = (relation.name.to_string(), focus.is_everywhere() || !focus.is_on(relation));
            let table = match cached.tables.get(&name).filter(|it| is_cacheable && it.relation == *relation) {
                Some(table) => table.clone(),
                None => CheckedTable::new(session, relation, scope).await?,
            };
            if has_cache && is_cacheable && !table.has_timed_out {
                cached.tables.entry(name).or_insert_with(|| table.clone());
            }
            tables.push(table);
        }
        for table in &tables {
            let name = table.relation.name.to_string();
            let keys = match cached.foreign_keys.get(&name) {
                Some(keys) => keys.clone(),
                None => parents_and_children::working_keys(session, table, &tables, scope).await?,
            };
            if has_cache && focus.is_everywhere() {
                cached.foreign_keys.insert(name, keys.clone());
            }
            foreign_keys.push(keys);
        }
        // Calls have a session of their own, so that an advisory lock or a setting that one leaves goes with it.
        let (not_to_run, mut for_calls) = (unsafe_to_run(scope.schema, &scope.non_transactional), None);
        for routine in scope.schema.routines.iter().filter(|it| !scope.is_retired(&it.signature())) {
            let is_cacheable = has_cache && (focus.is_everywhere() || !focus.is_on_routine(routine));
            if let Some(known) =
                cached.routines.get(&routine.signature()).filter(|it| is_cacheable && it.routine == *routine)
            {
                routines.push(known.clone());
                continue;
            }
            let mut checked = CheckedRoutine::new(session, routine).await?;
            let rights_may_change = scope.focus.may_change_rights() && !routine.roles.is_empty();
            if (scope.focus.is_on_routine(routine) || rights_may_change) && checked.gaps.is_empty() {
                if not_to_run.contains(&routine.name.table) {
                    checked.gaps.push("it was found and not run, since a rollback may not undo what it does".into());
                } else {
                    let session = match &mut for_calls {
                        Some(session) => session,
                        none => none.insert(engine.check_session().await?),
                    };
                    checked.add_calls(session.as_mut(), &tables, scope).await?;
                }
            }
            // A gap may be a call that ran out of time.
            if is_cacheable && checked.gaps.is_empty() {
                cached.routines.insert(routine.signature(), checked.clone());
            }
            routines.push(checked);
        }
        let gaps = tables.iter().map(|it| (it.relation.name.to_string(), &it.gaps));
        let gaps = gaps.chain(routines.iter().map(|it| (it.routine.signature(), &it.gaps)));
        let unchecked = gaps
            .flat_map(|(object, gaps)| {
                gaps.iter().map(move |reason| Unchecked { object: object.clone(), reason: reason.clone() })
            })
            .collect();
        let histories = (0..tables.len() + routines.len()).map(|_| FailureHistory::default()).collect();
        Ok(Self { tables, foreign_keys, routines, histories, risks: Vec::new(), unchecked })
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

    /// By their places among the histories, with those that are failing.
    pub fn among(&self, affected: &Affected) -> Vec<usize> {
        let names =
            self.tables.iter().map(|it| &it.relation.name).chain(self.routines.iter().map(|it| &it.routine.name));
        let is_due =
            |(at, name): &(usize, &TableName)| affected.includes(&name.table) || self.histories[*at].is_failing();
        names.enumerate().filter(is_due).map(|(at, _)| at).collect()
    }

    /// By their places among the histories: the objects that the focus is on, and those that are failing.
    pub fn due(&self, focus: &Focus) -> Vec<usize> {
        let tables = self
            .tables
            .iter()
            .map(|it| focus.is_on(&it.relation) || (focus.may_change_rights() && it.roles().next().is_some()));
        let in_focus = tables.chain(self.routines.iter().map(|it| focus.is_on_routine(&it.routine)));
        in_focus
            .zip(&self.histories)
            .enumerate()
            .filter(|(_, (is_on, history))| *is_on || history.is_failing())
            .map(|(at, _)| at)
            .collect()
    }

    /// Tries them as if the schema were the old one, which spares reading it. False, with nothing recorded, unless all
    /// work and have worked so far.
    pub async fn work_unchanged(
        &mut self,
        session: &mut dyn CheckSession,
        objects: &[usize],
        before: &Schema,
        at: Progress,
        pass: CheckPass,
    ) -> Result<bool> {
        for &object in objects {
            let schemas = Schemas { before, now: before };
            if self.histories[object].is_failing()
                || !self.try_object(session, object, schemas, pass).await?.1.breaks.is_empty()
            {
                return Ok(false);
            }
        }
        objects.iter().for_each(|object| self.histories[*object].record(at, None, |_, _| false));
        Ok(true)
    }

    pub async fn try_again(
        &mut self,
        session: &mut dyn CheckSession,
        objects: &[usize],
        schemas: Schemas<'_>,
        at: Progress,
        pass: CheckPass,
    ) -> Result<()> {
        for &object in objects {
            let (name, TryResult { breaks, gaps }) = self.try_object(session, object, schemas, pass).await?;
            let (risks, breaks): (Vec<_>, Vec<_>) = breaks.into_iter().partition(|it| it.kind.is_only_a_risk());
            if pass.is_last {
                self.unchecked.extend(gaps.into_iter().map(|reason| Unchecked { object: name.to_string(), reason }));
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
        session: &mut dyn CheckSession,
        object: usize,
        schemas: Schemas<'_>,
        pass: CheckPass,
    ) -> Result<(TableName, TryResult)> {
        let Some(table) = self.tables.get(object) else {
            let routine = &self.routines[object - self.tables.len()];
            return Ok((routine.routine.name.clone(), routine.try_again(session, schemas.now, pass).await?));
        };
        let mut result = table.try_again(session, schemas, pass).await?;
        for key in &self.foreign_keys[object] {
            result
                .breaks
                .extend(parents_and_children::try_again(session, table, key, &self.tables, schemas.now, pass).await?);
        }
        Ok((table.relation.name.clone(), result))
    }

    pub fn take_failures(&mut self) -> Vec<FailureWindow<Broken>> {
        self.histories.iter_mut().filter_map(FailureHistory::take).collect()
    }
}
