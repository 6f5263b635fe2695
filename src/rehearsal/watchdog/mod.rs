//! Samples the lock views, sends probes where the locks are, and says when a wait is over the budget.

mod clocks;
mod follow;
mod overhear;
mod stays;
mod witness;

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use tokio::sync::{mpsc, oneshot};

use self::clocks::Clocks;
use self::overhear::Overheard;
use self::stays::Stay;
use super::command::Connections;
use super::deduced::Deduced;
use super::hunts::Hunts;
use super::ledger::Ledger;
use super::long_transaction::Holders;
use super::observations::Kill;
use super::pool::{Lane, Pool};
use super::reach::Reach;
use super::runner::Signal;
use super::shelf::Shelf;
use super::traffic::Traffic;
use super::waits::{Blocks, Wait};
use super::{Observations, Phase, Stage, Witness};
use crate::engine::{Access, Monitor, ObjectId, Sample, SessionId, Statement, Table, TableKind, TableName};
use crate::event::{Event, Waiting};
use crate::migrations::{Plan, is_history_table};

const SAMPLE_EVERY: Duration = Duration::from_millis(10);
/// Samples and probes take time from the migration, so they are fewer while it holds nothing that a query could wait for.
const CALM_SAMPLE_EVERY: Duration = Duration::from_millis(25);
/// Most locks are taken as a statement begins, so only one that is older than this is calm.
const CALM_AFTER: Duration = Duration::from_millis(100);
/// Traffic runs for this many samples before the first statement and after the last.
const MARGIN: u32 = 5;
const MONITOR_TIMEOUT: Duration = Duration::from_secs(20);
/// The clone is thrown away, so its rollback is not waited for.
const WATCH_AFTER_KILL: Duration = Duration::from_secs(5);

#[derive(Debug, PartialEq, Eq)]
pub enum Ending {
    Finished,
    OverBudget,
}

pub struct Watchdog<'a> {
    stage: &'a Stage,
    holders: Option<&'a Holders>,
    inbox: mpsc::UnboundedReceiver<Signal>,
    monitor: Box<dyn Monitor>,
    ours: Vec<SessionId>,
    phase: Phase,
    pool: Pool,
    shelf: Shelf,
    reach: Reach,
    ledger: Ledger<'a>,
    traffic: Traffic,
    hunts: Hunts,
    deduced: Deduced,
    blocks: Blocks,
    stays: HashMap<SessionId, Stay>,
    clocks: Clocks,
    empty: Vec<(ObjectId, TableName)>,
    mentioned: HashSet<String>,
    /// For each table and access, how often in a row the server has refused a probe.
    refusals: HashMap<(ObjectId, Access), (u32, String)>,
    inspections: Vec<oneshot::Sender<()>>,
    schema_may_have_changed: bool,
    /// The transaction in which an unknown table last made us read the catalog; it will not change before the next.
    catalog_asked_in: String,
    a_wait_ended_over_budget: bool,
    someone_waits: bool,
    last_sample: Instant,
    next_sample: Instant,
    next_event: Instant,
    overheard: Overheard,
    questions: Vec<oneshot::Sender<Connections>>,
    seen: Observations,
}

impl<'a> Watchdog<'a> {
    pub async fn open(
        stage: &'a Stage,
        holders: Option<&'a Holders>,
        inbox: mpsc::UnboundedReceiver<Signal>,
    ) -> Result<Self> {
        let Stage { engine, plan, rules, .. } = stage;
        let (mut monitor, mut librarian, pool) =
            tokio::try_join!(engine.monitor(), engine.librarian(), Pool::open(engine.as_ref()))?;
        let tables = application_tables(librarian.tables().await.context("cannot read the catalog")?, plan);
        let empty: HashSet<_> = librarian.empty(&tables).await?.into_iter().collect();
        let has_no_rows = tables.iter().all(|table| table.kind != TableKind::Table || empty.contains(&table.id));
        let empty = tables
            .iter()
            .filter(|table| empty.contains(&table.id))
            .map(|table| (table.id.clone(), table.name.clone()))
            .collect();
        let mut ours = vec![monitor.session(), librarian.session()];
        ours.extend(pool.idle_sessions().chain(holders.iter().flat_map(|holders| holders.sessions)));
        // Whoever is connected already, such as a host's monitoring, is not the migration.
        ours.extend(monitor.activity(&ours).await?.iter().map(|activity| activity.session).collect::<Vec<_>>());
        let now = Instant::now();
        Ok(Self {
            stage,
            holders,
            inbox,
            monitor,
            ours,
            phase: Phase::Before,
            pool,
            shelf: Shelf::new(librarian),
            reach: Reach::new(tables),
            ledger: Ledger::new(&plan.migrations),
            traffic: Traffic::default(),
            hunts: Hunts::new(rules.least_budget()),
            deduced: Deduced::default(),
            blocks: Blocks::default(),
            stays: HashMap::new(),
            clocks: Clocks::default(),
            empty,
            mentioned: HashSet::new(),
            refusals: HashMap::new(),
            inspections: Vec::new(),
            schema_may_have_changed: false,
            catalog_asked_in: String::new(),
            a_wait_ended_over_budget: false,
            someone_waits: false,
            last_sample: now,
            next_sample: now,
            next_event: now,
            overheard: Overheard::default(),
            questions: Vec::new(),
            seen: Observations { has_no_rows, ..Observations::default() },
        })
    }

    pub async fn warm_up(&mut self) -> Result<()> {
        let began = Instant::now();
        let mut turns = 0;
        // On a busy machine the first probes take longer than a few samples.
        while turns < MARGIN
            || (self.pool.running(Lane::Traffic) > 0
                && self.seen.writes.count(Phase::Before) == 0
                && began.elapsed() < Duration::from_secs(2))
        {
            self.turn().await?;
            turns += 1;
        }
        self.overheard.connections_before = within_time(self.monitor.connections()).await?;
        Ok(())
    }

    /// Returns when the migration has finished and no probe waits any more, or as soon as a wait is over the budget.
    pub async fn watch(&mut self) -> Result<Ending> {
        self.enter(Phase::During);
        let mut margin = MARGIN;
        while margin > 0 {
            self.turn().await?;
            if self.is_over_budget() {
                return Ok(Ending::OverBudget);
            }
            if self.phase == Phase::After
                && self.ledger.entries().next().is_none()
                && !self.waits().any(|(_, _, wait)| wait.is_waiting)
            {
                margin -= 1;
            }
        }
        Ok(Ending::Finished)
    }

    pub async fn kill(&mut self) -> Result<()> {
        let killed = Instant::now();
        self.end_waits(killed);
        self.stop_clocks(killed);
        self.stage.events.send(Event::Waiting(None));
        within_time(self.monitor.kill(&self.ours)).await.context("cannot kill the migration")?;
        let locks_gone_after = loop {
            let sample = self.sample().await?;
            if sample.locks.is_empty() && sample.waiters.is_empty() {
                break Some(killed.elapsed());
            } else if killed.elapsed() > WATCH_AFTER_KILL {
                break None;
            }
            tokio::time::sleep(SAMPLE_EVERY / 2).await;
        };
        self.seen.kill = Some(Kill { locks_gone_after, watched_for: killed.elapsed() });
        Ok(())
    }

    pub fn write_into(mut self, seen: &mut Observations) {
        self.end_waits(self.last_sample);
        self.stop_clocks(self.last_sample);
        self.seen.timeline.waits = std::mem::take(&mut self.blocks.spans);
        let touched = |(id, name): &(ObjectId, TableName)| {
            self.traffic.touched.contains(id) || self.mentioned.contains(name.table.as_str())
        };
        *seen = Observations {
            files: std::mem::take(&mut seen.files),
            stub_roles: std::mem::take(&mut seen.stub_roles),
            empty: self.empty.into_iter().filter(touched).map(|(_, name)| name).collect(),
            unsearched: self.hunts.unsearched,
            blind: self.blocks.blind,
            blocks: self.blocks.into_sorted(),
            ..self.seen
        };
    }

    /// Handles returning probes and the runner's signals until the next sample is due, and then takes it.
    async fn turn(&mut self) -> Result<()> {
        while self.inspections.is_empty() && self.questions.is_empty() {
            tokio::select! {
                biased;
                () = tokio::time::sleep_until(self.due().into()) => break,
                Some(signal) = self.inbox.recv() => self.hear(signal),
                landing = self.pool.next_landing() => {
                    self.landed(landing?)?;
                    self.hunts.send(&mut self.pool, &self.ledger, &self.reach, &mut self.deduced);
                }
            }
        }
        self.hear_all();
        let inspections = std::mem::take(&mut self.inspections);
        let questions = std::mem::take(&mut self.questions);
        let began = Instant::now();
        let is_due = began >= self.next_sample;
        let sample = self.sample().await?;
        self.hear_all();
        if self.phase != Phase::Before {
            self.blocks.sampled(self.last_sample, Instant::now());
        }
        self.last_sample = began;
        if self.stage.plan.command.is_some() {
            self.overhear(sample.locks.iter().any(|lock| lock.stops.is_some())).await?;
        }
        if let Some(tables) = self.shelf.newest()?.map(|tables| application_tables(tables, &self.stage.plan)) {
            self.refusals.retain(|(id, _), _| {
                let name = self.reach.table(id).map(|table| &table.name);
                tables.iter().any(|table| table.id == *id && Some(&table.name) == name)
            });
            self.reach.update(tables);
        }
        self.someone_waits = !sample.waiters.is_empty();
        self.take_in(sample, began).await?;
        self.follow_locks();
        self.advance_clocks(began);
        self.hunts.send(&mut self.pool, &self.ledger, &self.reach, &mut self.deduced);
        if is_due {
            self.traffic.send(&mut self.pool, &self.reach);
            // With thousands of locks a sample is slow, and must not take the whole of a core.
            self.next_sample = began + (began.elapsed() * 3).clamp(SAMPLE_EVERY, SAMPLE_EVERY * 4);
            self.tell_longest_wait();
        }
        for question in questions {
            let _ = question.send(self.connections().await?);
        }
        for inspection in inspections {
            let _ = inspection.send(());
        }
        Ok(())
    }

    fn due(&self) -> Instant {
        let is_calm = self.stage.plan.command.is_none()
            && !self.someone_waits
            && self.hunts.is_empty()
            && self.ledger.entries().all(|entry| entry.lock.stops.is_none())
            && self.clocks.statement_began().is_some_and(|began| began + CALM_AFTER < self.last_sample);
        if is_calm { self.next_sample.max(self.last_sample + CALM_SAMPLE_EVERY) } else { self.next_sample }
    }

    async fn sample(&mut self) -> Result<Sample> {
        within_time(self.monitor.sample(&self.ours)).await.context("the monitor was lost")
    }

    fn hear_all(&mut self) {
        while let Ok(signal) = self.inbox.try_recv() {
            self.hear(signal);
        }
    }

    fn hear(&mut self, signal: Signal) {
        match signal {
            Signal::Started(place, at) => {
                self.begin_statement(place, at);
                self.ledger.started(place);
                let Some(statement) = place.statement(&self.stage.plan.migrations) else { return };
                self.hunts.started(statement);
                self.schema_may_have_changed |= statement.effect.may_change_schema();
                self.mention(statement);
            }
            Signal::Finished { place, rows, at } => {
                self.ledger.finished(at);
                self.end_statement(at);
                if let Some(statement) = place.statement(&self.stage.plan.migrations) {
                    self.hunts.finished(statement, place, rows, at);
                }
            }
            Signal::Unlocked(at) => {
                self.ledger.unlocked(at);
                self.hunts.unlocked();
                if std::mem::take(&mut self.schema_may_have_changed) {
                    self.shelf.refresh();
                }
            }
            Signal::Inspect(done) => self.inspections.push(done),
            Signal::Connections(answer) => self.questions.push(answer),
            Signal::Again(file) => self.forget_attempt(file),
            Signal::Paused(is_paused) => self.count_runtime(Instant::now(), !is_paused),
            Signal::Done => self.enter(Phase::After),
        }
    }

    /// Sends traffic to the tables that a statement names, whose locks may be too short for a sample.
    fn mention(&mut self, statement: &Statement) {
        for name in statement.mentions.iter().filter(|name| self.mentioned.insert((*name).clone())) {
            for table in self.reach.tables().iter().filter(|table| table.name.table == *name) {
                self.traffic.touch(table);
            }
        }
    }

    fn waits(&self) -> impl Iterator<Item = (&Table, Access, &Wait)> {
        let probes =
            self.pool.flights.iter().filter_map(|flight| Some((&*flight.table, flight.access()?, &flight.wait)));
        probes.chain(self.deduced.waits()).chain(self.stays.values().filter_map(Stay::wait))
    }

    fn end_waits(&mut self, at: Instant) {
        self.deduced.end_all(at, &mut self.blocks);
        for stay in std::mem::take(&mut self.stays).into_values() {
            self.end_stay(stay, at);
        }
        for mut flight in self.pool.flights.drain(..) {
            flight.wait.ended_at(at);
            if let Some(block) =
                flight.access().and_then(|access| flight.wait.block(&flight.table, access, Witness::Probe))
            {
                // Left out, the queries that waited longest would be missing from the percentiles.
                let latencies = if block.access == Access::Read { &mut self.seen.reads } else { &mut self.seen.writes };
                latencies.record(Phase::During, at.saturating_duration_since(flight.sent));
                self.blocks.record(block, at);
            }
        }
    }

    fn tell_longest_wait(&mut self) {
        if self.last_sample >= self.next_event {
            self.next_event = self.last_sample + Duration::from_millis(100);
            let longest = self.waits().filter(|(_, _, wait)| wait.is_waiting).max_by_key(|(_, _, wait)| wait.total);
            let waiting = |(table, access, wait): (&Table, Access, &Wait)| Waiting {
                who: access.on(&table.name),
                waited: wait.total,
                budget: self.stage.rules.budget_for(&table.name),
            };
            self.stage.events.send(Event::Waiting(longest.map(waiting)));
        }
    }
}

/// A tool holds locks on its own history table, and no application waits for those.
fn application_tables(mut tables: Vec<Table>, plan: &Plan) -> Vec<Table> {
    let is_the_tools =
        |name: &String| plan.history_table.as_ref() == Some(name) || (plan.command.is_some() && is_history_table(name));
    tables.retain(|table| !is_the_tools(&table.name.table));
    tables
}

async fn within_time<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(MONITOR_TIMEOUT, work)
        .await
        .map_err(|_| anyhow!("the server gave no answer for {}s", MONITOR_TIMEOUT.as_secs()))?
}
