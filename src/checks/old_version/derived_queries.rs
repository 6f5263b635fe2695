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
use super::gaps::{Gap, Gaps, Matters};
use super::side_effects::unsafe_to_run;
use super::{CheckPass, Scope, parents_and_children};
use crate::checks::failure_history::{FailureHistory, FailureWindow, Progress};
use crate::engine::{CheckSession, Engine, ForeignKey, Schema};
use crate::model::TableName;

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
    pub gaps: Vec<ObjectGap>,
}

pub struct ObjectGap {
    pub name: TableName,
    /// Of a routine, with its parameters.
    pub object: String,
    pub gap: Gap,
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
            let (name, is_cacheable) = (relation.name.to_string(), !focus.points_at(relation));
            let table = match cached.tables.get(&name).filter(|it| is_cacheable && it.relation == *relation) {
                Some(table) => table.clone(),
                None => CheckedTable::new(session, relation, scope).await?,
            };
            if has_cache && is_cacheable && table.gaps.are_repeatable() {
                cached.tables.entry(name).or_insert_with(|| table.clone());
            }
            tables.push(table);
        }
        let mut all_gaps = Vec::new();
        for table in &tables {
            let (name, mut gaps) = (table.relation.name.to_string(), Gaps::default());
            let keys = match cached.foreign_keys.get(&name) {
                Some(keys) => keys.clone(),
                None => parents_and_children::working_keys(session, table, &tables, scope, &mut gaps).await?,
            };
            if has_cache && focus.is_everywhere && gaps.0.is_empty() {
                cached.foreign_keys.insert(name, keys.clone());
            }
            foreign_keys.push(keys);
            all_gaps.push(Gaps([table.gaps.0.clone(), gaps.0].concat()));
        }
        // Calls have a session of their own, so that an advisory lock or a setting that one leaves goes with it.
        let (not_to_run, mut for_calls) =
            (unsafe_to_run(session.dialect(), scope.schema, &scope.non_transactional), None);
        for routine in scope.schema.routines.iter().filter(|it| !scope.is_retired(&it.signature())) {
            let is_cacheable = has_cache && !focus.points_at_routine(routine);
            if let Some(known) =
                cached.routines.get(&routine.signature()).filter(|it| is_cacheable && it.routine == *routine)
            {
                routines.push(known.clone());
                continue;
            }
            let mut checked = CheckedRoutine::new(session, routine).await?;
            let rights_may_change = scope.focus.may_change_rights() && !routine.roles.is_empty();
            if (focus.is_everywhere || focus.points_at_routine(routine) || rights_may_change) && checked.is_resolved() {
                if not_to_run.contains(&routine.name.table) {
                    checked.gaps.add(
                        Matters::IfNarrowed,
                        "it was found and not run, since a rollback may not undo what it does",
                    );
                } else {
                    let session = match &mut for_calls {
                        Some(session) => session,
                        none => none.insert(engine.check_session().await?),
                    };
                    checked.add_calls(session.as_mut(), &tables, scope).await?;
                }
            }
            if is_cacheable && checked.gaps.are_repeatable() {
                cached.routines.insert(routine.signature(), checked.clone());
            }
            routines.push(checked);
        }
        all_gaps.extend(routines.iter().map(|it| it.gaps.clone()));
        let histories = all_gaps.iter().map(|_| FailureHistory::default()).collect();
        let mut derived = Self { tables, foreign_keys, routines, histories, risks: Vec::new(), gaps: Vec::new() };
        all_gaps.into_iter().enumerate().for_each(|(object, gaps)| derived.add_gaps_at(object, gaps));
        Ok(derived)
    }

    fn add_gaps_at(&mut self, object: usize, gaps: Gaps) {
        match self.tables.get(object) {
            Some(table) => self.add_gaps(&table.relation.name.clone(), gaps),
            None => {
                let routine = &self.routines[object - self.tables.len()].routine;
                let own = |gap| ObjectGap { name: routine.name.clone(), object: routine.signature(), gap };
                self.gaps.extend(gaps.0.into_iter().map(own));
            }
        }
    }

    pub fn add_gaps(&mut self, table: &TableName, gaps: Gaps) {
        self.gaps.extend(gaps.0.into_iter().map(|gap| ObjectGap {
            name: table.clone(),
            object: table.to_string(),
            gap,
        }));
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

    /// By their places among the histories: the objects that the text points at, and those that are failing.
    pub fn due(&self, focus: &Focus) -> Vec<usize> {
        let tables = self
            .tables
            .iter()
            .map(|it| focus.points_at(&it.relation) || (focus.may_change_rights() && it.roles().next().is_some()));
        let in_focus = tables.chain(self.routines.iter().map(|it| focus.points_at_routine(&it.routine)));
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
            let is_clean = |(_, result): (_, TryResult)| result.breaks.is_empty() && result.gaps.0.is_empty();
            if self.histories[object].is_failing() || !is_clean(self.try_object(session, object, schemas, pass).await?)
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
            self.add_gaps_at(object, gaps);
            if pass.is_last {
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
            let TryResult { breaks, gaps } = &mut result;
            breaks.extend(
                parents_and_children::try_again(session, table, key, &self.tables, schemas.now, pass, gaps).await?,
            );
        }
        Ok((table.relation.name.clone(), result))
    }

    pub fn take_failures(&mut self) -> Vec<FailureWindow<Broken>> {
        self.histories.iter_mut().filter_map(FailureHistory::take).collect()
    }
}
