//! The probes' connections. All are opened beforehand, since connecting would take longer than a short lock lasts.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::task::JoinSet;

use crate::engine::{Engine, ObjectId, ProbeOutcome, ProbeTarget, Prober, ScanRange, SearchResult, SessionId, Table};
use crate::model::Access;
use crate::rehearsal::locks::waits::Wait;

const CONNECTIONS: usize = 20;

/// Why a query is sent. Each reason must leave some connections to the more pressing, so stuck probes starve none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProbeKind {
    /// To a table that the migration holds.
    Held,
    Traffic,
    /// To a table whose triggers may ask for an advisory lock that the migration holds.
    Triggers,
    /// To a row that the migration holds, or a gap that it may.
    Rows,
    Search,
    /// To a table whose lock the migration is waiting for.
    Awaited,
}

impl ProbeKind {
    fn leaves(self) -> usize {
        match self {
            Self::Held => 10,
            Self::Traffic | Self::Triggers => 7,
            Self::Rows => 4,
            Self::Search => 2,
            Self::Awaited => 0,
        }
    }
}

#[derive(Clone, Debug)]
pub enum ProbeTask {
    Probe { access: Access, target: Option<ProbeTarget> },
    Search(ScanRange),
}

/// A query that is under way.
#[derive(Debug)]
pub struct ProbeInFlight {
    pub session: SessionId,
    pub table: Arc<Table>,
    pub task: ProbeTask,
    pub kind: ProbeKind,
    pub sent: Instant,
    /// Zero until it is back.
    pub took: Duration,
    pub wait: Wait,
    /// In how many samples in a row the migration was waiting for it.
    pub in_the_way: u32,
}

impl ProbeInFlight {
    pub fn access(&self) -> Option<Access> {
        match self.task {
            ProbeTask::Probe { access, .. } => Some(access),
            ProbeTask::Search(_) => None,
        }
    }
}

pub struct ProbeResult {
    prober: Box<dyn Prober>,
    outcome: Result<ProbeOutcome<SearchResult>>,
    at: Instant,
}

pub struct Pool {
    idle: VecDeque<Box<dyn Prober>>,
    pub in_flight: Vec<ProbeInFlight>,
    tasks: JoinSet<ProbeResult>,
}

impl Pool {
    pub async fn open(engine: &dyn Engine) -> Result<Self> {
        let probers = futures_util::future::try_join_all((0..CONNECTIONS).map(|_| engine.prober())).await?;
        Ok(Self { idle: probers.into(), in_flight: Vec::new(), tasks: JoinSet::new() })
    }

    pub fn idle_sessions(&self) -> impl Iterator<Item = SessionId> {
        self.idle.iter().map(|prober| prober.session())
    }

    pub fn has_room(&self, kind: ProbeKind) -> bool {
        self.idle.len() > kind.leaves()
    }

    /// Whether this kind would still have no connection once the queries that wait for nobody are back.
    pub fn is_full_of_waiters(&self, kind: ProbeKind) -> bool {
        CONNECTIONS - self.in_flight.iter().filter(|probe| probe.wait.is_waiting).count() <= kind.leaves()
    }

    pub fn is_probing(&self, table: &ObjectId, access: Access) -> bool {
        self.in_flight.iter().any(|probe| probe.table.id == *table && probe.access() == Some(access))
    }

    /// How many queries of a kind are at work rather than waiting.
    pub fn running(&self, kind: ProbeKind) -> usize {
        self.in_flight.iter().filter(|probe| probe.kind == kind && !probe.wait.is_waiting).count()
    }

    pub fn send(&mut self, table: &Arc<Table>, task: ProbeTask, kind: ProbeKind) {
        self.send_with_wait(table, task, kind, Wait::since(Instant::now()));
    }

    /// Connections take turns, so that a lost one is soon noticed.
    pub fn send_with_wait(&mut self, table: &Arc<Table>, task: ProbeTask, kind: ProbeKind, wait: Wait) {
        let Some(mut prober) = self.idle.pop_front() else { return };
        let id = table.id.clone();
        self.in_flight.push(ProbeInFlight {
            session: prober.session(),
            table: table.clone(),
            task: task.clone(),
            kind,
            wait,
            sent: Instant::now(),
            took: Duration::ZERO,
            in_the_way: 0,
        });
        self.tasks.spawn(async move {
            let outcome = match &task {
                ProbeTask::Probe { access, target } => {
                    prober.probe(&id, *access, target.as_ref()).await.map(|done| done.map(|()| SearchResult::default()))
                }
                ProbeTask::Search(range) => search(prober.as_mut(), &id, range.clone()).await,
            };
            ProbeResult { prober, outcome, at: Instant::now() }
        });
    }

    /// Waits for a query to return; for ever, if none is under way.
    pub async fn next_result(&mut self) -> Result<ProbeResult> {
        match self.tasks.join_next().await {
            Some(result) => Ok(result?),
            None => std::future::pending().await,
        }
    }

    pub fn try_next_result(&mut self) -> Result<Option<ProbeResult>> {
        Ok(self.tasks.try_join_next().transpose()?)
    }

    pub fn take_result(&mut self, result: ProbeResult) -> Result<(ProbeInFlight, ProbeOutcome<SearchResult>)> {
        let session = result.prober.session();
        let position = self
            .in_flight
            .iter()
            .position(|probe| probe.session == session)
            .context("a probe returned that was not sent")?;
        let mut probe = self.in_flight.swap_remove(position);
        probe.wait.ended_at(result.at);
        probe.took = result.at.saturating_duration_since(probe.sent);
        self.idle.push_back(result.prober);
        Ok((probe, result.outcome.context("a probe was lost")?))
    }
}

/// Goes on from range to range for a while, so that a search does not have to wait for a sample after each.
async fn search(prober: &mut dyn Prober, table: &ObjectId, mut range: ScanRange) -> Result<ProbeOutcome<SearchResult>> {
    let began = Instant::now();
    loop {
        match prober.search(table, &range).await? {
            ProbeOutcome::Done(SearchResult { row: None, next: Some(next), .. })
                if began.elapsed() < Duration::from_millis(50) =>
            {
                range = ScanRange::After(Some(next))
            }
            outcome => return Ok(outcome),
        }
    }
}
