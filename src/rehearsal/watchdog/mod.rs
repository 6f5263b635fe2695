//! Samples the lock views, sends probes where the locks are, and says when a wait is over the budget.

mod attribute_waits;
mod clocks;
mod follow_locks;
mod runner_messages;
mod sampled_statements;
mod state;
mod workload_waits;

use std::collections::HashSet;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};

use self::clocks::Clocks;
use self::sampled_statements::SampledStatements;
use self::state::{Probes, RunnerRequests, Sampling, Tables, Waits};
use self::workload_waits::WorkloadWait;
use super::command::SharedLog;
use super::locks::held_locks::HeldLocks;
use super::locks::uncommitted_keys::UncommittedKeys;
use super::locks::waits::Wait;
use super::long_transaction::LongTransactions;
use super::observations::Kill;
use super::probes::pool::{Pool, ProbeKind};
use super::runner::Inbox;
use super::{Observations, Phase, Rehearsal};
use crate::engine::{ObjectId, Sample, Table, TableKind};
use crate::migrations::{Plan, is_history_table};
use crate::model::{Access, Event, TableName, Waiting, Witness};

const SAMPLE_EVERY: Duration = Duration::from_millis(10);
/// Samples and probes take time from the migration, so they are fewer while it holds nothing that a query could wait
/// for.
const CALM_SAMPLE_EVERY: Duration = Duration::from_millis(25);
/// Most locks are taken as a statement begins, so only one that is older than this is calm.
const CALM_AFTER: Duration = Duration::from_millis(100);
/// After `QUIET_AFTER` of such calm, the gate keeps below 3% of a core: samples come as seldom as a fortieth of the
/// budget, up to this, and traffic with every eighth.
const QUIET_SAMPLE_EVERY: Duration = Duration::from_millis(80);
const QUIET_AFTER: Duration = Duration::from_millis(500);
const SAMPLES_BETWEEN_QUIET_TRAFFIC: u32 = 8;
/// Traffic runs for this many samples before the first statement and after the last.
const MARGIN: u32 = 5;
const MONITOR_TIMEOUT: Duration = Duration::from_secs(20);
/// The clone is thrown away, so its rollback is not waited for.
const WATCH_AFTER_KILL: Duration = Duration::from_secs(5);

#[derive(Debug, PartialEq, Eq)]
pub enum WatchResult {
    Finished,
    OverBudget,
}

pub struct Watchdog<'a> {
    rehearsal: &'a Rehearsal,
    long_transactions: Option<&'a LongTransactions>,
    phase: Phase,
    runner: RunnerRequests,
    sampling: Sampling,
    tables: Tables,
    held_locks: HeldLocks<'a>,
    uncommitted_keys: UncommittedKeys,
    probes: Probes,
    waits: Waits,
    clocks: Clocks,
    sampled_statements: SampledStatements,
    seen: Observations,
}

impl<'a> Watchdog<'a> {
    pub async fn open(
        rehearsal: &'a Rehearsal,
        long_transactions: Option<&'a LongTransactions>,
        inbox: Inbox,
        command_log: SharedLog,
    ) -> Result<Self> {
        let Rehearsal { engine, plan, rules, .. } = rehearsal;
        let (mut monitor, mut catalog_reader, pool) =
            tokio::try_join!(engine.monitor(), engine.catalog_reader(), Pool::open(engine.as_ref()))?;
        let tables = application_tables(catalog_reader.tables().await.context("cannot read the catalog")?, plan);
        let empty: HashSet<_> = match rehearsal.workload_sessions.empty_before.get() {
            Some(empty) => empty.clone(),
            None => catalog_reader.empty(&tables).await?.into_iter().collect(),
        };
        // A schema-only dump often comes with its history, and PostGIS fills a table of its own.
        let is_bookkeeping = |name: &str| plan.is_history(name) || ["migrations", "spatial_ref_sys"].contains(&name);
        let has_no_rows = tables
            .iter()
            .all(|it| it.kind != TableKind::Table || empty.contains(&it.id) || is_bookkeeping(&it.name.table));
        let mut ours = vec![monitor.session(), catalog_reader.session()];
        ours.extend(pool.idle_sessions().chain(long_transactions.iter().flat_map(|it| it.sessions)));
        // Whoever is connected already, such as a host's monitoring, is not the migration.
        ours.extend(monitor.activity(&ours).await?.iter().map(|activity| activity.session).collect::<Vec<_>>());
        Ok(Self {
            rehearsal,
            long_transactions,
            phase: Phase::Before,
            runner: RunnerRequests::new(inbox),
            sampling: Sampling::new(monitor, ours),
            tables: Tables::new(catalog_reader, tables, &empty),
            held_locks: HeldLocks::new(&plan.migrations),
            uncommitted_keys: UncommittedKeys::default(),
            probes: Probes::new(pool, rules.least_budget(), plan),
            waits: Waits::default(),
            clocks: Clocks::default(),
            sampled_statements: SampledStatements::new(command_log),
            seen: Observations { has_no_rows, ..Observations::default() },
        })
    }

    pub async fn warm_up(&mut self) -> Result<()> {
        let began = Instant::now();
        let mut turns = 0;
        // On a busy machine the first probes take longer than a few samples.
        while turns < MARGIN
            || (self.probes.pool.running(ProbeKind::Traffic) > 0
                && self.seen.writes.count(Phase::Before) == 0
                && began.elapsed() < Duration::from_secs(2))
        {
            self.turn().await?;
            turns += 1;
        }
        self.sampled_statements.connections_before = within_time(self.sampling.monitor.connections()).await?;
        Ok(())
    }

    /// Returns when the migration has finished and no probe waits any more, or as soon as a wait is over the budget.
    pub async fn watch(&mut self) -> Result<WatchResult> {
        self.enter(Phase::During);
        let mut margin = MARGIN;
        while margin > 0 {
            self.turn().await?;
            if self.is_over_budget() {
                return Ok(WatchResult::OverBudget);
            }
            if self.phase == Phase::After
                && self.held_locks.entries().next().is_none()
                && !self.waits().any(|(_, _, wait)| wait.is_waiting)
            {
                margin -= 1;
            }
        }
        Ok(WatchResult::Finished)
    }

    pub async fn kill(&mut self) -> Result<()> {
        let killed = Instant::now();
        self.end_waits(killed);
        self.stop_clocks(killed);
        self.rehearsal.events.send(Event::Waiting(None));
        within_time(self.sampling.monitor.kill(&self.sampling.ours)).await.context("cannot kill the migration")?;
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
        self.end_waits(self.sampling.last_sample);
        self.stop_clocks(self.sampling.last_sample);
        self.seen.timeline.waits = std::mem::take(&mut self.waits.blocks.spans);
        let touched = |(id, name): &(ObjectId, TableName)| {
            self.probes.traffic.touched.contains(id) || self.tables.mentioned.contains(name.table.as_str())
        };
        *seen = Observations {
            files: std::mem::take(&mut seen.files),
            stub_roles: std::mem::take(&mut seen.stub_roles),
            empty: self.tables.empty.into_iter().filter(touched).map(|(_, name)| name).collect(),
            unsearched: self.probes.row_searches.unsearched,
            uncommitted_keys: self.uncommitted_keys.into_longest(),
            repeated_waits: self.waits.blocks.repeated(),
            blind: self.waits.blocks.blind,
            blocks: self.waits.blocks.into_sorted(),
            ..self.seen
        };
    }

    /// Handles returning probes and the runner's signals until the next sample is due, and then takes it.
    async fn turn(&mut self) -> Result<()> {
        while self.runner.inspections.is_empty() && self.runner.questions.is_empty() {
            tokio::select! {
                biased;
                () = tokio::time::sleep_until(self.due().into()) => break,
                () = self.runner.inbox.wake.notified() => self.handle_pending_signals(),
                result = self.probes.pool.next_result() => {
                    self.probe_returned(result?)?;
                    let (pool, inferred) = (&mut self.probes.pool, &mut self.waits.inferred);
                    self.probes.row_searches.send(pool, &self.held_locks, &self.tables.reachable, inferred);
                }
            }
        }
        self.handle_pending_signals();
        let inspections = std::mem::take(&mut self.runner.inspections);
        let questions = std::mem::take(&mut self.runner.questions);
        let began = Instant::now();
        let is_due = began >= self.sampling.next_sample;
        let sample = self.sample().await?;
        self.handle_pending_signals();
        if self.phase != Phase::Before {
            self.waits.blocks.sampled(self.sampling.last_sample, Instant::now());
        }
        self.sampling.last_sample = began;
        if self.rehearsal.plan.command.is_some() {
            self.follow_command(!questions.is_empty()).await?;
        }
        if let Some(tables) =
            self.tables.catalog_cache.newest()?.map(|tables| application_tables(tables, &self.rehearsal.plan))
        {
            self.probes.refusals.retain(|(id, _), _| {
                let name = self.tables.reachable.table(id).map(|table| &table.name);
                tables.iter().any(|table| table.id == *id && Some(&table.name) == name)
            });
            self.tables.reachable.update(tables);
        }
        self.sampling.someone_waits = !sample.waiters.is_empty();
        self.apply_sample(sample, began).await?;
        self.follow_locks();
        self.follow_advisory_locks();
        self.advance_clocks(began);
        self.probes.row_searches.send(
            &mut self.probes.pool,
            &self.held_locks,
            &self.tables.reachable,
            &mut self.waits.inferred,
        );
        if is_due {
            let is_quiet = self.calm_for() > QUIET_AFTER && self.due() >= began + QUIET_SAMPLE_EVERY;
            self.sampling.count = self.sampling.count.wrapping_add(1);
            if !is_quiet || self.sampling.count.is_multiple_of(SAMPLES_BETWEEN_QUIET_TRAFFIC) {
                self.probes.traffic.send(&mut self.probes.pool, &self.tables.reachable);
            }
            // With thousands of locks a sample is slow, and must not take the whole of a core.
            self.sampling.next_sample = began + (began.elapsed() * 3).clamp(SAMPLE_EVERY, SAMPLE_EVERY * 4);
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

    /// How long the running statement has held nothing that a query could wait for, at most.
    fn calm_for(&self) -> Duration {
        let is_calm = !self.sampling.someone_waits
            && self.sampled_statements.is_all_proxied(&self.rehearsal.plan)
            && self.probes.row_searches.is_empty()
            && self.held_locks.entries().all(|entry| entry.lock.stops.is_none());
        let began = self.clocks.statement_began().filter(|_| is_calm);
        began.map_or(Duration::ZERO, |began| self.sampling.last_sample.saturating_duration_since(began))
    }

    fn due(&self) -> Instant {
        let quiet = (self.rehearsal.rules.least_budget() / 40).clamp(CALM_SAMPLE_EVERY, QUIET_SAMPLE_EVERY);
        let rest = match self.calm_for() {
            calm if calm > QUIET_AFTER => quiet,
            calm if calm > CALM_AFTER => CALM_SAMPLE_EVERY,
            _ => Duration::ZERO,
        };
        self.runner.inbox.is_calm.store(!rest.is_zero(), Ordering::Relaxed);
        self.sampling.next_sample.max(self.sampling.last_sample + rest)
    }

    async fn sample(&mut self) -> Result<Sample> {
        within_time(self.sampling.monitor.sample(&self.sampling.ours)).await.context("the monitor was lost")
    }

    fn waits(&self) -> impl Iterator<Item = (&Table, Access, &Wait)> {
        let probes =
            self.probes.pool.in_flight.iter().filter_map(|probe| Some((&*probe.table, probe.access()?, &probe.wait)));
        probes
            .chain(self.waits.inferred.waits())
            .chain(self.waits.workload_waits.values().filter_map(WorkloadWait::wait))
    }

    fn end_waits(&mut self, at: Instant) {
        self.waits.inferred.end_all(at, &mut self.waits.blocks);
        for workload_wait in std::mem::take(&mut self.waits.workload_waits).into_values() {
            self.end_workload_wait(workload_wait, at);
        }
        for mut probe in self.probes.pool.in_flight.drain(..) {
            probe.wait.ended_at(at);
            if let Some(block) =
                probe.access().and_then(|access| probe.wait.block(&probe.table, access, Witness::Probe))
            {
                // Left out, the queries that waited longest would be missing from the percentiles.
                let latencies = if block.access == Access::Read { &mut self.seen.reads } else { &mut self.seen.writes };
                latencies.record(Phase::During, at.saturating_duration_since(probe.sent));
                self.waits.blocks.record(block, at);
            }
        }
    }

    fn tell_longest_wait(&mut self) {
        if self.sampling.last_sample >= self.sampling.next_event {
            self.sampling.next_event = self.sampling.last_sample + Duration::from_millis(100);
            let longest = self.waits().filter(|(_, _, wait)| wait.is_waiting).max_by_key(|(_, _, wait)| wait.total);
            let waiting = |(table, access, wait): (&Table, Access, &Wait)| Waiting {
                who: access.on(&table.name),
                waited: wait.total,
                budget: self.rehearsal.rules.budget_for(&table.name),
            };
            self.rehearsal.events.send(Event::Waiting(longest.map(waiting)));
        }
    }
}

/// A tool holds locks on its own history table, and no application waits for those.
fn application_tables(mut tables: Vec<Table>, plan: &Plan) -> Vec<Table> {
    let is_the_tools =
        |name: &String| plan.history_table.as_ref() == Some(name) || (plan.command.is_some() && is_history_table(name));
    let is_sqitchs = |name: &TableName| plan.command.is_some() && name.schema == "sqitch";
    tables.retain(|table| !is_the_tools(&table.name.table) && !is_sqitchs(&table.name));
    tables
}

async fn within_time<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(MONITOR_TIMEOUT, work)
        .await
        .map_err(|_| anyhow!("the server gave no answer for {}s", MONITOR_TIMEOUT.as_secs()))?
}
