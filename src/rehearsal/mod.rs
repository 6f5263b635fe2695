//! The rehearsal: the runner sends the migration, probes stand for the application, and the watchdog judges their
//! waits.

mod command;
mod cost;
mod latency;
mod locks;
mod long_transaction;
mod observations;
mod probes;
pub mod proxy;
mod rules;
mod runner;
mod timeline;
mod watchdog;
mod workload_sessions;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

pub use command::ensure_enforceable;
pub use cost::{CostSources, Costs, Usage};
pub use latency::{Latencies, Phase};
pub use observations::{
    Blame, BlockedQuery, FailureReason, FileRun, Framework, Observations, Rejected, SampledBecause, StatementId,
};
pub use rules::{Limits, LongTransaction, Rules};
pub use runner::{Attempt, Ended, FailedFile, Interruption, Observer, Runner, Work};
pub use timeline::Span;
pub use workload_sessions::{Request, WorkloadSession, WorkloadSessions};

use self::command::{AppliedMigrations, SharedLog};
use self::cost::CostMeter;
use self::long_transaction::LongTransactions;
use self::runner::{Signals, WatchedRunner};
use self::watchdog::{WatchResult, Watchdog};
use crate::containment::Containment;
use crate::engine::{Endpoint, Engine};
use crate::migrations::Plan;
use crate::model::{Events, Flavour};
use crate::sql::Statement;

/// Looks at the states that production passes through. Its sessions are open before the rehearsal.
#[async_trait]
pub trait Checkpoint: Send + Sync {
    async fn check(&self, point: &CommitPoint<'_>) -> Result<()>;
}

/// A moment at which the migration has committed some work, holds no lock, and has more to send.
pub struct CommitPoint<'a> {
    /// The last statement that was sent. A command's are all in file 0, and counted as in `Observations`.
    pub after: StatementId,
    /// Those that were sent since the point before.
    pub statements: Vec<&'a Statement>,
    /// A file has ended here, or one of a command's migrations.
    pub ends_file: bool,
    /// How long the migrations have run, without the pauses at such points.
    pub run_time: Duration,
}

/// What is rehearsed, and where.
#[derive(Clone)]
pub struct Rehearsal {
    pub engine: Arc<dyn Engine>,
    pub endpoint: Endpoint,
    pub flavour: Flavour,
    /// None unless the server is a local one.
    pub server_containment: Option<Containment>,
    pub plan: Arc<Plan>,
    pub rules: Rules,
    pub events: Events,
    pub workload_sessions: Arc<WorkloadSessions>,
    pub checkpoint: Option<Arc<dyn Checkpoint>>,
    /// None where the cost is of no interest.
    pub cost_sources: Option<CostSources>,
    /// A command's output is shown as it is.
    pub show_values: bool,
}

/// Writes what it sees into `seen` as it goes, so that a run that ends in an error still tells how far it came.
pub async fn rehearse(mut rehearsal: Rehearsal, seen: &mut Observations) -> Result<()> {
    let Rehearsal { engine, flavour, plan, events, .. } = rehearsal.clone();
    let runner = Runner::start(engine, flavour, plan, events).await?;
    let long_transactions =
        LongTransactions::open(rehearsal.engine.as_ref(), rehearsal.rules.long_transaction).await?.map(Arc::new);
    let mut applied = AppliedMigrations::default();
    if rehearsal.plan.command.is_some() {
        applied = AppliedMigrations::read(rehearsal.engine.as_ref()).await?;
        // MySQL takes a password without TLS, as the proxy's clients send it, only once a login has put it in its
        // cache.
        rehearsal.engine.migration_session().await?.close().await;
    }
    let (meter, cost_readers) = CostMeter::open(&rehearsal).await?;
    rehearsal.checkpoint = rehearsal.checkpoint.map(|checks| meter.around(checks));
    let rehearsal = Arc::new(rehearsal);
    let ((signals, inbox), log) = (Signals::channel(meter.clone()), SharedLog::default());
    let mut watchdog = Watchdog::open(&rehearsal, long_transactions.as_deref(), inbox, log.clone()).await?;
    watchdog.warm_up().await?;
    meter.resume().await;

    // In a task of its own, the migration never holds its locks while it waits for the watchdog to think.
    let (stop, lost) = (CancellationToken::new(), CancellationToken::new());
    let migration = AbortOnDropHandle::new(tokio::spawn(migrate(
        runner,
        rehearsal.clone(),
        long_transactions.clone(),
        signals,
        log.clone(),
        stop.clone(),
        lost.clone(),
    )));
    let ending = lost.run_until_cancelled(watchdog.watch()).await.transpose();
    // The runner stops first, so that no statement follows a kill.
    stop.cancel();
    let (runs, sent) = migration.await?;
    let killed = match ending {
        Ok(Some(WatchResult::OverBudget)) => watchdog.kill().await,
        other => other.map(drop),
    };
    seen.files = runs;
    watchdog.write_into(seen);
    if let Some(command) = &rehearsal.plan.command {
        command::conclude(command, &log, &applied, &rehearsal, seen).await;
    }
    let outcome = match killed.and(sent) {
        Ok(()) => meter.finish(cost_readers, &rehearsal.rules, seen.runtime, seen.kill.is_some()).await,
        lost => lost,
    };
    seen.costs = meter.costs();
    outcome
}

async fn migrate(
    runner: Runner,
    rehearsal: Arc<Rehearsal>,
    long_transactions: Option<Arc<LongTransactions>>,
    signals: Signals,
    log: SharedLog,
    stop: CancellationToken,
    lost: CancellationToken,
) -> (Vec<FileRun>, Result<()>) {
    // Also on a panic.
    let lost = lost.drop_guard();
    let mut runner = WatchedRunner::new(runner, &rehearsal, signals, long_transactions.as_deref(), log);
    let holding = async {
        match &long_transactions {
            Some(long_transactions) => long_transactions.release_when_due().await,
            None => std::future::pending().await,
        }
    };
    let outcome = tokio::select! {
        biased;
        () = stop.cancelled() => Ok(()),
        outcome = runner.run() => outcome,
        outcome = holding => outcome,
    };
    if outcome.is_ok() {
        lost.disarm();
    }
    (runner.into_runs(), outcome)
}
