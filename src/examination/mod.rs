//! The second axis: whether the running version's queries work on the new schema, and whether the data and a rollback
//! come out right. It surrounds the rehearsal, which measures the first.

mod changes;
mod checks;
mod drill;
mod history;
mod models;
mod old_version;
mod original;
mod prepared;
mod repertoire;
mod results;
mod subject;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::engine::{self, Dialect, Engine, Examiner, Reader, Schema, Statement};
use crate::migrations::{Plan, Rollback};
use crate::names::{Pattern, Words};
use crate::rehearsal::{self, Observations, Stage, Status};
use crate::report::Release;
use crate::workload::{App, Load, Tracked, Tracker, Workload};
pub use checks::{Check, Claim};
use old_version::OldVersion;
use original::Original;

pub use results::{Break, Broken, Cause, Results, RolledBack, Spell};

/// How long the load goes on after the last statement.
const AFTERWARDS: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub retired: Vec<Pattern>,
    pub tracked: Vec<Tracked>,
    pub checks: Vec<Check>,
}

pub struct Examination<'a> {
    /// With neither guests nor a checkpoint yet.
    pub stage: Stage,
    pub settings: &'a Settings,
    pub workloads: &'a [Workload],
    pub show_values: bool,
}

fn is_applied(seen: &Observations, plan: &Plan) -> bool {
    seen.files.len() == plan.migrations.len() && seen.files.iter().all(|run| run.status == Status::Applied)
}

/// Without the migration tool's own table.
async fn schema_of(examiner: &mut dyn Examiner, plan: &Plan) -> Result<Schema> {
    let mut schema = examiner.schema().await.context("cannot read the schema")?;
    schema.relations.retain(|name, _| !plan.is_history(&name.table));
    Ok(schema)
}

impl Examination<'_> {
    fn engine(&self) -> &dyn Engine {
        self.stage.engine.as_ref()
    }

    async fn patient_examiner(&self) -> Result<Box<dyn Examiner>> {
        let mut examiner = self.engine().examiner().await?;
        examiner.be_patient().await.map(|()| examiner)
    }

    /// Writes what it sees as it goes, so that a run that ends in an error still tells how far it came.
    pub async fn run(&self, seen: &mut Observations, results: &mut Results) -> Result<()> {
        let Self { stage: Stage { plan, events, flavour, .. }, settings, show_values, .. } = self;
        let apps =
            self.workloads.iter().map(|workload| App::new(workload, Dialect(*flavour))).collect::<Result<Vec<_>>>()?;
        events.phase("trying the running version's queries");
        let mut patient = self.patient_examiner().await?;
        let schema = Arc::new(schema_of(patient.as_mut(), plan).await?);
        (results.before, results.unmatched) = (schema.clone(), self.unmatched_names(&schema));
        results.has_lock_timeout = self.has_lock_timeout().await?;
        let old_version = Arc::new(OldVersion::begin(self, &schema, apps).await?);
        let prepared = old_version.prepare(self.engine(), &schema).await?;
        let mut captured = Vec::new();
        for check in &settings.checks {
            captured.push(check.capture(patient.as_mut(), *show_values).await?);
        }
        let original = match &plan.rollback {
            Some(rollback) => {
                Some(Original::record(patient.as_mut(), &schema, plan, rollback, &self.committing_words()).await?)
            }
            None => None,
        };
        let mut trackers = Vec::new();
        for tracked in &settings.tracked {
            trackers.push(Arc::new(Tracker::new(tracked, &schema, self.engine().client().await?.as_mut()).await?));
        }
        drop(patient);

        let outcome = self.rehearse(&old_version, &trackers, seen).await;
        old_version.write_into(results, &trackers).await;
        outcome?;
        let statements: Vec<&Statement> =
            plan.migrations.iter().flat_map(|it| &it.statements).chain(&seen.overheard).collect();
        if seen.files.last().is_some_and(|run| run.status == Status::Failed) {
            let now = schema_of(self.engine().examiner().await?.as_mut(), plan).await?;
            let sent =
                plan.migrations.iter().zip(&seen.files).flat_map(|(it, run)| it.statements.iter().take(run.committed));
            results.changes.invalid_indexes = changes::invalid_indexes(&schema, &now, &sent.collect::<Vec<_>>());
        }
        if !is_applied(seen, plan) {
            old_version.write_spells_into(results).await;
            return Ok(());
        }

        events.phase("trying them on the new schema");
        let mut patient = self.patient_examiner().await?;
        for tracker in &trackers {
            results.losses.push(tracker.verify(patient.as_mut()).await?);
        }
        for (check, before) in settings.checks.iter().zip(&captured) {
            results.failed_checks.extend(
                check.verify(patient.as_mut(), before, *show_values).await?.map(|how| (check.name.clone(), how)),
            );
        }
        let now = schema_of(patient.as_mut(), plan).await?;
        results.changes = changes::between(&schema, &now, &statements, &settings.retired);
        let changed = results.changes.retyped.iter().map(|column| &column.table).chain(&results.changes.reshaped);
        results.stale = prepared.stale(&changed.collect::<Vec<_>>()).await?;
        results.slower = old_version.finish(self.engine(), &now).await?;
        old_version.write_into(results, &trackers).await;
        old_version.write_spells_into(results).await;
        results.is_complete = true;

        match plan.rollback.as_deref().zip(original) {
            Some((rollback, original)) => {
                self.roll_back(rollback, &original, &old_version, results.rollback.insert(RolledBack::default())).await
            }
            None => Ok(()),
        }
    }

    async fn rehearse(
        &self,
        old_version: &Arc<OldVersion>,
        trackers: &[Arc<Tracker>],
        seen: &mut Observations,
    ) -> Result<()> {
        let plan = &self.stage.plan;
        self.stage
            .events
            .phase(format!("rehearsing {} under load", crate::text::counted(plan.migrations.len(), "migration")));
        let mut load = Load::start(self.engine(), old_version.apps.iter().cloned()).await?;
        for tracker in trackers {
            tracker.clone().join(&mut load, self.engine()).await?;
        }
        let stage = Stage { guests: load.guests.clone(), checkpoint: Some(old_version.clone()), ..self.stage.clone() };
        rehearsal::rehearse(stage, seen).await?;
        if is_applied(seen, plan) && !load.is_idle() {
            old_version.admit_next().await?;
            tokio::time::sleep(AFTERWARDS).await;
            load.finish().await?;
        }
        Ok(())
    }

    async fn roll_back(
        &self,
        rollback: &Rollback,
        original: &Original,
        old_version: &OldVersion,
        results: &mut RolledBack,
    ) -> Result<()> {
        let plan = &rollback.plan;
        if !plan.migrations.is_empty() {
            self.stage.events.phase("rolling back under load");
            let current = old_version.apps.iter().filter(|app| app.workload.release == Release::Current);
            let load = Load::start(self.engine(), current.cloned()).await?;
            let stage = Stage { plan: plan.clone(), guests: load.guests.clone(), ..self.stage.clone() };
            rehearsal::rehearse(stage, &mut results.seen).await?;
            if !is_applied(&results.seen, plan) {
                return Ok(());
            }
            load.finish().await?;
        }
        if rollback.missing.is_empty() {
            self.stage.events.phase("comparing with the old schema");
            let mut patient = self.patient_examiner().await?;
            results.differences = original.differences(patient.as_mut(), &self.stage.plan).await?;
            results.lost_data = original.lost_data(patient.as_mut()).await?;
            results.failures =
                old_version.failures_now(self.engine(), &schema_of(patient.as_mut(), &self.stage.plan).await?).await?;
            results.is_complete = true;
        }
        Ok(())
    }

    fn committing_words(&self) -> Words {
        let committing = self.workloads.iter().flat_map(|workload| &workload.queries).filter(|query| query.commits);
        Words::in_text(&committing.flat_map(|query| query.statements.clone()).collect::<Vec<_>>().join(" "))
    }

    /// A misspelt table would quietly have the general budget. A retired name may be gone already, so it is not held to this.
    fn unmatched_names(&self, schema: &Schema) -> Vec<(&'static str, String)> {
        let fits = |pattern: &Pattern| {
            schema.relations.keys().chain(schema.storage.keys()).any(|name| pattern.matches(&name.to_string()))
        };
        let tables = self.stage.rules.limits.tables.iter().map(|(pattern, _)| pattern);
        tables.filter(|pattern| !fits(pattern)).map(|pattern| ("budget.tables", pattern.to_string())).collect()
    }

    async fn has_lock_timeout(&self) -> Result<bool> {
        let (flavour, mut migrator) = (self.stage.flavour, self.engine().migrator().await?);
        let mut has_one = false;
        for statement in engine::split(flavour, Dialect(flavour).if_lock_timeout(), Reader::Server)? {
            has_one = migrator.execute(&statement).await?.is_ok_and(|rows| rows > 0);
        }
        migrator.close().await;
        Ok(has_one)
    }
}
