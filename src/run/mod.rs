//! One run from top to bottom: input, clone, before, migrate, after, rollback, verdict. It keeps no state outside its
//! arguments, so a process may do several, each with a plan of its own.

mod clone_lifecycle;
mod input;
mod judge;
mod prepare;
#[cfg(test)]
mod verdict_properties;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

pub use self::clone_lifecycle::on_fresh_clone;
pub use self::input::Input;
use self::judge::Recording;
use crate::checks::{self, Checks, Context};
use crate::engine::Schema;
use crate::gate::{self, Gate};
use crate::migrations::{Plan, Rollback};
use crate::model::{Baseline, Release, Report, Server};
use crate::rehearsal::{self, Observations, Rehearsal};
use crate::report::metrics::LiveMetrics;
use crate::support::error::is_bad_input;
use crate::support::signals::{Signals, StopSignal};
use crate::support::text::counted;
use crate::workload::Load;

/// How long the load goes on after the last statement.
const LOAD_AFTERWARDS: Duration = Duration::from_millis(500);

/// What a run may have beside its settings.
#[derive(Default)]
pub struct Options<'a> {
    pub gate_file: Option<&'a Path>,
    pub baseline: Option<&'a Baseline>,
    pub live_metrics: Option<LiveMetrics>,
}

pub struct FinishedRun {
    /// An error is bad input, such as a backup that is not to be found. Any other is in the report.
    pub report: Result<Report>,
    /// How to use the clone, if it is kept.
    pub kept: Option<String>,
    /// What was pending, on which server, and the schema before it. None where there was no clone.
    pub release: Option<(Arc<Plan>, Server, Arc<Schema>)>,
}

pub async fn run(gate: &Gate, options: &Options<'_>, signals: &mut Signals) -> Result<FinishedRun, StopSignal> {
    let mut recording = Recording::start();
    let read = Input::read(gate).and_then(|input| {
        if gate.migrations.runs_a_command() {
            rehearsal::ensure_enforceable(&gate.migrations.network)?;
        }
        Ok((input, gate::workload::read_all(&gate.workloads)?))
    });
    let (mut input, workloads) = match read {
        Ok(read) => read,
        Err(error) => return Ok(FinishedRun { report: Err(error), kept: None, release: None }),
    };
    input.wants_replica = gate.limits.replica_lag.is_some();
    let clone = on_fresh_clone(&mut input, options.live_metrics.clone(), signals, async |input, clone, events| {
        if input.plan.migrations.is_empty() {
            return Ok(());
        }
        let checks =
            Checks::new(checks::all(), prepare::context(input, clone, &workloads, events, &mut recording).await?)
                .await?;
        let outcome = rehearse(&checks, &mut recording).await;
        recording.results = checks.take_results().await;
        outcome
    })
    .await?;
    let report = match clone.work {
        Err(error) if is_bad_input(&error) => Err(error),
        outcome => Ok(recording.judge(&input, options, outcome.err())),
    };
    let release = input.clone.as_ref().map(|it| (input.plan.clone(), it.server, recording.results.before.clone()));
    Ok(FinishedRun { report, kept: clone.kept, release })
}

/// Writes what it sees as it goes, so that a run that ends in an error still tells how far it came.
async fn rehearse(checks: &Arc<Checks>, recording: &mut Recording) -> Result<()> {
    let Rehearsal { plan, events, .. } = &checks.context.rehearsal;
    let seen = &mut recording.seen;

    events.phase("trying the running version's queries");
    checks.before().await?;

    events.phase(format!("rehearsing {} under load", counted(plan.migrations.len(), "migration")));
    migrate(checks, seen).await?;
    if !seen.has_applied(plan) {
        return if seen.has_failed() { checks.after_failure(seen).await } else { Ok(()) };
    }

    events.phase("trying them on the new schema");
    checks.after(seen).await?;

    match &plan.rollback {
        Some(rollback) => roll_back(checks, rollback, recording.seen_in_rollback.insert(Observations::default())).await,
        None => Ok(()),
    }
}

async fn migrate(checks: &Arc<Checks>, seen: &mut Observations) -> Result<()> {
    let context = &checks.context;
    let mut load = Load::start(context.engine(), context.apps.iter().cloned()).await?;
    checks.join_load(&mut load).await?;
    let (workload_sessions, checkpoint) = (load.workload_sessions.clone(), Some(checks.clone() as _));
    send(context, Rehearsal { workload_sessions, checkpoint, ..context.rehearsal.clone() }, seen).await?;
    if seen.has_applied(context.plan()) && !load.is_idle() {
        checks.before_load_ends().await?;
        tokio::time::sleep(LOAD_AFTERWARDS).await;
        load.finish().await?;
    }
    Ok(())
}

async fn roll_back(checks: &Checks, rollback: &Rollback, seen: &mut Observations) -> Result<()> {
    let context = &checks.context;
    if !rollback.plan.migrations.is_empty() {
        context.rehearsal.events.phase("rolling back under load");
        let current = context.apps.iter().filter(|app| app.workload.release == Release::Current);
        let load = Load::start(context.engine(), current.cloned()).await?;
        let (plan, workload_sessions) = (rollback.plan.clone(), load.workload_sessions.clone());
        send(context, Rehearsal { plan, workload_sessions, ..context.rehearsal.clone() }, seen).await?;
        if !seen.has_applied(&rollback.plan) {
            return Ok(());
        }
        load.finish().await?;
    }
    if rollback.missing.is_empty() {
        context.rehearsal.events.phase("comparing with the old schema");
        checks.after_rollback().await?;
    }
    Ok(())
}

/// The tables' owner is a superuser only while the migrations run, so that the checks meet its real rights.
async fn send(context: &Context, rehearsal: Rehearsal, seen: &mut Observations) -> Result<()> {
    let Some(owner) = &context.owner else { return rehearsal::rehearse(rehearsal, seen).await };
    context.engine().set_superuser(owner, true).await?;
    rehearsal::rehearse(rehearsal, seen).await?;
    context.engine().set_superuser(owner, false).await
}
