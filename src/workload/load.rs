//! Sends the workloads' queries at their rates, for as long as a rehearsal lasts.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::task::JoinSet;
use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;

use super::app::{App, Prepared};
use crate::engine::{Client, Engine, QueryFault, Rejection};
use crate::model::Release;
use crate::rehearsal::{Latencies, Phase, StatementId, WorkloadSession, WorkloadSessions};

/// A query that is still running this long after the end is given up.
const LAST_QUERY: Duration = Duration::from_secs(10);

/// Dropping it ends the load at once.
#[derive(Default)]
pub struct Load {
    pub workload_sessions: Arc<WorkloadSessions>,
    pub stop: CancellationToken,
    tasks: JoinSet<Result<()>>,
}

/// How one query fared.
#[derive(Clone, Default)]
pub struct QueryStats {
    pub latencies: Latencies,
    latest: Option<(FailureStreak, Instant)>,
    pub worst: Option<FailureStreak>,
}

/// Failures in a row, with no success between them.
#[derive(Clone, Debug)]
pub struct FailureStreak {
    /// The statement that was running at the first.
    pub place: StatementId,
    pub rejection: Rejection,
    pub failures: u64,
    pub length: Duration,
}

impl QueryStats {
    pub fn add(&mut self, (phase, place): (Phase, StatementId), outcome: Result<Duration, Rejection>) {
        match outcome {
            Ok(took) => {
                self.latencies.record(phase, took);
                self.latest = None;
            }
            Err(rejection) => {
                self.latencies.record_error(phase);
                if phase == Phase::During {
                    self.extend_streak(place, rejection);
                }
            }
        }
    }

    fn extend_streak(&mut self, place: StatementId, rejection: Rejection) {
        let is_passing = rejection.fault == QueryFault::Transient;
        let (streak, since) = self.latest.get_or_insert_with(|| {
            (FailureStreak { place, rejection, failures: 0, length: Duration::ZERO }, Instant::now())
        });
        (streak.failures, streak.length) = (streak.failures + 1, since.elapsed());
        if self.worst.as_ref().is_none_or(|worst| streak.length >= worst.length) {
            self.worst = Some(streak.clone());
        }
        self.latest.take_if(|_| is_passing);
    }
}

impl Load {
    /// All connections are open when this returns, so that the watchdog knows them from the migration's.
    pub async fn start(engine: &dyn Engine, apps: impl IntoIterator<Item = Arc<App>>) -> Result<Self> {
        let (mut load, apps) = (Self::default(), Vec::from_iter(apps));
        if apps.iter().flat_map(|app| &app.queries).any(|it| it.query.commits) {
            load.workload_sessions.note_empty_tables(engine).await?;
        }
        for app in apps {
            for _ in 0..app.workload.connections {
                let client = engine.client().await?;
                let workload_session = load.workload_sessions.register(client.session());
                load.spawn(serve(
                    app.clone(),
                    client,
                    workload_session,
                    load.workload_sessions.clone(),
                    load.stop.clone(),
                ));
            }
        }
        Ok(load)
    }

    pub fn spawn(&mut self, task: impl Future<Output = Result<()>> + Send + 'static) {
        self.tasks.spawn(task);
    }

    pub fn is_idle(&self) -> bool {
        self.tasks.is_empty()
    }

    pub async fn finish(mut self) -> Result<()> {
        self.stop.cancel();
        let deadline = tokio::time::Instant::now() + LAST_QUERY;
        while let Ok(Some(ended)) = tokio::time::timeout_at(deadline, self.tasks.join_next()).await {
            ended?.context("a workload's connection was lost")?;
        }
        Ok(())
    }
}

/// A query that the migration's beginning or end fell into counts as during it.
pub fn moment_of(sent_in: Phase, workload_sessions: &WorkloadSessions) -> (Phase, StatementId) {
    let (phase, place) = workload_sessions.moment();
    (if phase == sent_in { phase } else { Phase::During }, place)
}

async fn serve(
    app: Arc<App>,
    mut client: Box<dyn Client>,
    workload_session: Arc<WorkloadSession>,
    workload_sessions: Arc<WorkloadSessions>,
    stop: CancellationToken,
) -> Result<()> {
    let pause = Duration::from_secs_f64(app.workload.connections as f64 / app.workload.rate);
    let mut turns = tokio::time::interval_at(tokio::time::Instant::now() + pause.mul_f64(fastrand::f64()), pause);
    turns.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut is_set_up = false;
    while stop.run_until_cancelled(turns.tick()).await.is_some() {
        let Some(query) = choose(&app) else { continue };
        let (filled, (phase, _), sent) =
            (app.fill(query, fastrand::usize(..)), workload_sessions.moment(), Instant::now());
        let mut outcome = if is_set_up { Ok(()) } else { app.set_up(client.as_mut()).await? };
        if outcome.is_ok() {
            is_set_up = true;
            outcome =
                workload_session.during(&query.request, filled.send(client.as_mut(), query.query.commits)).await?;
        }
        query.record().add(moment_of(phase, &workload_sessions), outcome.map(|()| sent.elapsed()));
    }
    Ok(())
}

fn choose(app: &App) -> Option<&Prepared> {
    let mut live = app.queries.iter().filter(|query| query.is_live.load(Ordering::Acquire));
    let mut lot = fastrand::f64() * live.clone().map(|query| query.query.weight).sum::<f64>();
    live.find(|query| {
        lot -= query.query.weight;
        lot < 0.0
    })
}

/// One query's latencies, with its names for the report.
#[derive(Debug)]
pub struct QueryTimings {
    pub workload: String,
    pub release: Option<Release>,
    pub query: String,
    pub latencies: Latencies,
}
