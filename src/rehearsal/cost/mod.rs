//! Measures what each statement costs in log, disk and replica lag, on sessions of its own.

mod counters;
mod ledger;
mod replica_lag;

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use async_trait::async_trait;
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use self::counters::{Counters, Request};
use self::ledger::Ledger;
pub use self::ledger::{Costs, Usage};
use self::replica_lag::ReplicaLag;
use super::runner::RunnerMessage;
use super::{Checkpoint, CommitPoint, Rehearsal, Rules, StatementId};
use crate::engine::Endpoint;
use crate::migrations::Plan;
use crate::sandbox::DataFolder;
use crate::sql::Statement;

/// A statement that took this long gets a reading of its own as it ends.
const WORTH_A_READING: Duration = Duration::from_millis(20);
/// For the last reading.
const TIME_TO_ANSWER: Duration = Duration::from_secs(20);

/// What the cost is read from, beside the clone's own sessions.
#[derive(Clone, Default)]
pub struct CostSources {
    pub data_folder: Option<DataFolder>,
    pub replica: Option<Endpoint>,
}

#[derive(Clone, Default)]
struct SharedLedger(Arc<Mutex<Ledger>>);

impl SharedLedger {
    fn with<T>(&self, work: impl FnOnce(&mut Ledger) -> T) -> T {
        work(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// Is told where the migration is, and tells whether it has cost too much.
#[derive(Clone)]
pub struct CostMeter {
    ledger: SharedLedger,
    requests: mpsc::UnboundedSender<Request>,
    plan: Arc<Plan>,
    /// The budgets over which the migration is killed.
    disk_limit: Option<u64>,
    log_limit: Option<u64>,
}

/// The tasks that do the reading.
#[derive(Default)]
pub struct Readers {
    counters: Option<AbortOnDropHandle<Result<()>>>,
    replica: Option<(oneshot::Sender<Duration>, AbortOnDropHandle<Result<()>>)>,
}

impl CostMeter {
    /// It reads nothing in a rehearsal that has no `CostSources`.
    pub async fn open(rehearsal: &Rehearsal) -> Result<(Self, Readers)> {
        let (Rehearsal { engine, rules, .. }, (requests, inbox)) = (rehearsal, mpsc::unbounded_channel());
        let meter = Self {
            ledger: SharedLedger::default(),
            requests,
            plan: rehearsal.plan.clone(),
            disk_limit: rules.limits.disk.filter(|_| rules.kills_for_disk),
            log_limit: rules.limits.log.filter(|_| rules.kills_for_log),
        };
        let mut readers = Readers::default();
        let Some(sources) = &rehearsal.cost_sources else { return Ok((meter, readers)) };
        let folder = sources.data_folder.as_ref().map(DataFolder::size_reader);
        let counters = Counters::new(engine.usage_reader().await?, folder, meter.ledger.clone());
        readers.counters = Some(AbortOnDropHandle::new(tokio::spawn(counters.serve(inbox))));
        if let Some(endpoint) = &sources.replica {
            let replica = crate::engine::open(rehearsal.flavour, endpoint.clone()).usage_reader().await?;
            let lag = ReplicaLag::new(engine.usage_reader().await?, replica, meter.ledger.clone());
            let (end, ended) = oneshot::channel();
            readers.replica = Some((end, AbortOnDropHandle::new(tokio::spawn(lag.follow(ended)))));
        }
        Ok((meter, readers))
    }

    /// All the log up to now is none of the migration's.
    pub async fn resume(&self) {
        self.ask(Request::Resume).await;
        if self.plan.command.is_some() {
            self.ledger.with(Ledger::command_starts);
        }
    }

    /// The server shows a statement that the proxy has not seen. It counts as running until another one is shown.
    pub fn sampled(&self, place: StatementId, statement: &Statement, at: Instant) {
        self.ledger.with(|ledger| ledger.started(place, statement, at));
    }

    /// A reader that has failed gives no answer. Its error comes out in `finish`.
    async fn ask(&self, request: impl FnOnce(oneshot::Sender<()>) -> Request) {
        let (done, answer) = oneshot::channel();
        let _ = self.requests.send(request(done));
        let _ = answer.await;
    }

    pub fn follow(&self, message: &RunnerMessage) {
        match message {
            RunnerMessage::Started { place, sent, at } => {
                if let Some(statement) = sent.as_deref().or(place.statement(&self.plan.migrations)) {
                    self.ledger.with(|ledger| ledger.started(*place, statement, *at));
                }
            }
            RunnerMessage::Finished { rows, at, .. } => {
                let took = self.ledger.with(|ledger| ledger.finished(*rows, *at));
                if took >= WORTH_A_READING {
                    self.ledger.with(|ledger| ledger.may_have_moved_disk = true);
                    let _ = self.requests.send(Request::StatementEnded);
                }
            }
            RunnerMessage::Unlocked(_) => self.ledger.with(Ledger::transaction_ended),
            RunnerMessage::Again(file) => self.ledger.with(|ledger| ledger.forget_file(*file)),
            _ => {}
        }
    }

    pub fn is_over_budget(&self) -> bool {
        let is_over = |limit: Option<u64>, used: Option<u64>| limit.zip(used).is_some_and(|(limit, used)| used > limit);
        self.ledger.with(|Ledger { costs, .. }| {
            is_over(self.disk_limit, costs.peak_disk_bytes) || is_over(self.log_limit, costs.log_bytes)
        })
    }

    /// Has the counters read before and after each of the checks' pauses.
    pub fn around(&self, checks: Arc<dyn Checkpoint>) -> Arc<dyn Checkpoint> {
        Arc::new(MeteredChecks { meter: self.clone(), checks })
    }

    /// Takes the last readings. A replica is waited for until it has caught up, or is behind by the budget and by twice
    /// the `runtime`.
    pub async fn finish(&self, readers: Readers, rules: &Rules, runtime: Duration, was_killed: bool) -> Result<()> {
        if let Some(counters) = readers.counters {
            let _ = self.requests.send(Request::Finish { holds_locks: was_killed });
            within(TIME_TO_ANSWER, counters).await.context("cannot read the server's use of log and disk")?;
        }
        if let Some((end, replica)) = readers.replica.filter(|_| !was_killed) {
            let patience = rules.limits.replica_lag.unwrap_or_default().max(runtime * 2);
            let _ = end.send(patience);
            within(patience + TIME_TO_ANSWER, replica).await.context("cannot measure the replica's lag")?;
        }
        Ok(())
    }

    pub fn costs(&self) -> Costs {
        self.ledger.with(|ledger| ledger.costs.clone())
    }
}

async fn within(limit: Duration, task: AbortOnDropHandle<Result<()>>) -> Result<()> {
    tokio::time::timeout(limit, task)
        .await
        .map_err(|_| anyhow!("the server gave no answer for {}s", limit.as_secs()))??
}

struct MeteredChecks {
    meter: CostMeter,
    checks: Arc<dyn Checkpoint>,
}

#[async_trait]
impl Checkpoint for MeteredChecks {
    async fn check(&self, point: &CommitPoint<'_>) -> Result<()> {
        self.meter.ask(|done| Request::Pause { after: point.after, ends_file: point.ends_file, done }).await;
        if self.meter.is_over_budget() {
            // The watchdog kills at its next sample, and no statement may get ahead of that.
            return std::future::pending().await;
        }
        self.checks.check(point).await?;
        self.meter.resume().await;
        Ok(())
    }
}
