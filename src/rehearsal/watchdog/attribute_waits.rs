//! Puts the two witnesses together: a probe's clock says how long it waits, and the lock views say for whom.

use std::collections::HashMap;
use std::time::Instant;

use anyhow::Result;

use super::{Watchdog, within_time};
use crate::engine::{ADVISORY_LOCK, ObjectId, ProbeOutcome, Sample, SessionId, Table, Waiter, WaitsFor};
use crate::model::{Access, Witness};
use crate::rehearsal::Blame;
use crate::rehearsal::probes::locked_row_search::RowWaits;
use crate::rehearsal::probes::pool::{ProbeKind, ProbeResult};

pub type Waiters<'s> = HashMap<SessionId, &'s Waiter>;

/// Whether a session that the sample does not show behind the migration may be there all the same.
pub fn is_unsure(session: SessionId, waiters: &Waiters, is_partial: bool) -> bool {
    waiters.get(&session).map_or(is_partial, |waiter| waiter.blockers.is_empty())
}

impl Watchdog<'_> {
    pub(super) async fn apply_sample(&mut self, sample: Sample, began: Instant) -> Result<()> {
        self.held_locks.update(sample.locks, began, &self.tables.reachable);
        self.probes.row_searches.update(&self.held_locks, &self.tables.reachable, began, &mut self.waits.inferred);
        self.uncommitted_keys.update(&self.held_locks, began, &mut self.waits.inferred);
        self.waits.inferred.advance(&self.held_locks, &self.tables.reachable, began, &mut self.waits.blocks);
        if let Some(long_transactions) = self.long_transactions {
            let own = sample.waiters.iter().filter(|waiter| !self.sampling.ours.contains(&waiter.session));
            if long_transactions.observe(own, &self.held_locks, &self.tables.reachable) {
                self.seen.contested.insert(self.held_locks.current);
            }
        }

        let waiters: Waiters = sample.waiters.iter().map(|waiter| (waiter.session, waiter)).collect();
        let blames: HashMap<_, _> = self
            .probes
            .pool
            .in_flight
            .iter()
            .filter_map(|probe| {
                let access = probe.access().unwrap_or(Access::Write);
                Some((probe.session, self.blame(probe.session, &probe.table, access, &waiters)?))
            })
            .collect();
        for probe in &mut self.probes.pool.in_flight {
            if let Some(blame) = blames.get(&probe.session) {
                probe.wait.blocked_at(began, blame.clone(), self.held_locks.current);
            }
        }
        // A probe that came back during the sample waited until then, though the sample may not show it.
        let sampled: Vec<_> = self.probes.pool.in_flight.iter().map(|probe| probe.session).collect();
        while let Some(result) = self.probes.pool.try_next_result()? {
            self.probe_returned(result)?;
        }
        for probe in self
            .probes
            .pool
            .in_flight
            .iter_mut()
            .filter(|probe| sampled.contains(&probe.session) && !blames.contains_key(&probe.session))
        {
            if !is_unsure(probe.session, &waiters, sample.partial) {
                probe.wait.free_at(began);
            }
        }
        self.follow_workload(&waiters, began, sample.partial);
        self.cancel_probes_in_the_way(&sample.waiters, &blames, sample.partial).await
    }

    /// Whose fault a query's wait is, if it is the migration's, directly or through other queries.
    pub(super) fn blame(&self, session: SessionId, table: &Table, access: Access, waiters: &Waiters) -> Option<Blame> {
        let own = *waiters.get(&session)?;
        let mut chain = vec![own];
        let mut next = 0;
        let direct = loop {
            let waiter = *chain.get(next)?;
            if waiter.blockers.iter().any(|blocker| !self.sampling.ours.contains(blocker)) {
                break waiter;
            }
            for blocker in waiter.blockers.iter().filter_map(|blocker| waiters.get(blocker)) {
                if chain.iter().all(|known| known.session != blocker.session) {
                    chain.push(blocker);
                }
            }
            next += 1;
        };
        let on_table =
            || self.held_locks.in_the_way(&table.id, access).map(|entry| entry.blame(&self.tables.reachable));
        let unlisted = |lock: &str, on_rows| Blame {
            place: self.held_locks.current,
            lock: lock.to_owned(),
            object: table.name.table.clone(),
            on_rows,
            queued: false,
        };
        Some(match &direct.waits_for {
            // The migration's tool may hold one of its own from the start, so the latest is taken.
            WaitsFor::Object(object) if *object == ObjectId::advisory() => {
                let taken_by = self.held_locks.on(object).iter().map(|entry| entry.taken_by).max();
                Blame { place: taken_by.unwrap_or(self.held_locks.current), ..unlisted(ADVISORY_LOCK, false) }
            }
            WaitsFor::Object(object) => {
                let entry = self.held_locks.in_the_way(object, access);
                entry
                    .map(|entry| entry.blame(&self.tables.reachable))
                    .or_else(on_table)
                    .unwrap_or_else(|| unlisted("table lock", false))
            }
            WaitsFor::Row => {
                self.probes.row_searches.blame(&table.id).unwrap_or_else(|| unlisted(Blame::ROW_LOCK, true))
            }
            WaitsFor::AutoIncrement => unlisted(Blame::AUTO_INC_LOCK, false),
            WaitsFor::Other(lock) => match on_table() {
                Some(blame) => Blame { lock: lock.clone(), queued: false, ..blame },
                None => unlisted(lock, false),
            },
        })
    }

    /// Probes must not change the outcome, so one that holds up the migration is cancelled. Where each waits for the
    /// other, that comes before the server can pick the migration as the victim of the deadlock.
    async fn cancel_probes_in_the_way(
        &mut self,
        waiters: &[Waiter],
        blames: &HashMap<SessionId, Blame>,
        partial: bool,
    ) -> Result<()> {
        let blockers: Vec<_> = waiters
            .iter()
            .filter(|waiter| !self.sampling.ours.contains(&waiter.session))
            .flat_map(|waiter| &waiter.blockers)
            .collect();
        for probe in &mut self.probes.pool.in_flight {
            if blockers.contains(&&probe.session) {
                probe.in_the_way += 1;
            } else if !partial {
                probe.in_the_way = 0;
            }
            // One sample may catch a probe that is about to finish.
            if probe.in_the_way >= 2 {
                if blames.contains_key(&probe.session) && probe.access().is_some() {
                    self.seen.deadlocks.entry(probe.table.name.clone()).or_insert(self.held_locks.current);
                }
                probe.in_the_way = 0;
                within_time(self.sampling.monitor.cancel(probe.session)).await?;
            }
        }
        Ok(())
    }

    pub(super) fn probe_returned(&mut self, result: ProbeResult) -> Result<()> {
        let (probe, outcome) = self.probes.pool.take_result(result)?;
        if probe.kind == ProbeKind::Search && matches!(outcome, ProbeOutcome::Refused(_)) {
            self.tables.catalog_cache.refresh();
        }
        let row_waits = &mut RowWaits { inferred: &mut self.waits.inferred, blocks: &mut self.waits.blocks };
        let Some(access) = probe.access() else {
            self.probes.row_searches.probe_returned(&probe, outcome, &self.sampling.ours, row_waits);
            return Ok(());
        };
        let key = (probe.table.id.clone(), access);
        let latencies = if access == Access::Read { &mut self.seen.reads } else { &mut self.seen.writes };
        match outcome {
            // The application's query would still be waiting, so its clock runs on.
            ProbeOutcome::Cancelled if probe.wait.is_waiting => {
                self.probes.pool.send_with_wait(&probe.table, probe.task, probe.kind, probe.wait);
                return Ok(());
            }
            ProbeOutcome::Cancelled => {}
            ProbeOutcome::Deadlocked => {
                latencies.record_error(self.phase);
                // Probes can also deadlock among themselves, through triggers, or with the checks between two files.
                if self.probes.traffic.touched.contains(&probe.table.id) && self.clocks.running_since.is_some() {
                    self.seen.deadlocks.entry(probe.table.name.clone()).or_insert(self.held_locks.current);
                }
            }
            ProbeOutcome::Refused(reason) => {
                tracing::debug!(table = %probe.table.name, reason, "a probe was refused");
                let times = self.probes.refusals.get(&key).map_or(0, |(times, _)| *times) + 1;
                if times <= 2 {
                    self.tables.catalog_cache.refresh();
                }
                self.probes.refusals.insert(key, (times, reason));
            }
            ProbeOutcome::Done(_) => {
                self.probes.refusals.remove(&key);
                if probe.kind == ProbeKind::Rows && !probe.wait.total.is_zero() {
                    self.probes.row_searches.row_was_released(&probe.table.id, row_waits);
                }
                latencies.record(self.phase, probe.took);
            }
        }
        if let Some(block) = probe.wait.block(&probe.table, access, Witness::Probe) {
            self.waits.a_wait_ended_over_budget |= self.rehearsal.rules.kills_for(&block.table, block.waited);
            self.waits.blocks.record(block, Instant::now());
        }
        Ok(())
    }
}
