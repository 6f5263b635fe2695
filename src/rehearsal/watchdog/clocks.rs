//! Keeps the timeline, the run time and the total of blocked time.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::Watchdog;
use crate::rehearsal::ledger::LockRef;
use crate::rehearsal::{Blame, Phase, Place};

#[derive(Default)]
pub struct Clocks {
    /// Up to when the run time is counted. None while the runner stands between two files for the gate's checks.
    pub running_since: Option<Instant>,
    statement: Option<(Place, Instant)>,
    locks: HashMap<LockRef, (Blame, Instant)>,
    /// Up to when the total of blocked time is counted.
    counted_until: Option<Instant>,
    /// The latest file, with the run time and the total of blocked time before it.
    file: Option<(usize, Duration, Duration)>,
}

impl Clocks {
    pub fn statement_began(&self) -> Option<Instant> {
        self.statement.map(|(_, began)| began)
    }
}

impl Watchdog<'_> {
    pub(super) fn begin_statement(&mut self, place: Place, at: Instant) {
        self.end_statement(at);
        self.clocks.statement = Some((place, at));
        if self.clocks.file.is_none_or(|(file, ..)| file != place.file) {
            self.clocks.file = Some((place.file, self.seen.runtime, self.seen.total_blocked));
        }
        self.stage.guests.tell(self.phase, place);
    }

    pub(super) fn end_statement(&mut self, at: Instant) {
        if let Some((place, start)) = self.clocks.statement.take() {
            self.seen.timeline.statements.add(place, start, at);
        }
    }

    /// The deploy would not have made the attempt that the server has just refused.
    pub(super) fn forget_attempt(&mut self, file: usize) {
        self.blocks.forget_file(file);
        if let Some((_, runtime, blocked)) = self.clocks.file {
            (self.seen.runtime, self.seen.total_blocked) = (runtime, blocked);
        }
    }

    pub(super) fn enter(&mut self, phase: Phase) {
        let now = Instant::now();
        self.phase = phase;
        self.stage.guests.tell(phase, self.ledger.current);
        self.seen.timeline.began.get_or_insert(now);
        self.end_statement(now);
        self.count_runtime(now, phase == Phase::During);
    }

    pub(super) fn count_runtime(&mut self, until: Instant, goes_on: bool) {
        let since = std::mem::replace(&mut self.clocks.running_since, goes_on.then_some(until));
        self.seen.runtime += since.map_or(Duration::ZERO, |since| until.saturating_duration_since(since));
    }

    /// Takes in a sample that began at `sampled`.
    pub(super) fn advance_clocks(&mut self, sampled: Instant) {
        self.count_runtime(Instant::now(), self.clocks.running_since.is_some());
        let longest = self.waits().filter(|(_, _, wait)| wait.is_waiting).map(|(_, _, wait)| wait.total).max();
        if let Some(longest) = longest {
            let uncounted =
                self.clocks.counted_until.replace(sampled).map(|until| sampled.saturating_duration_since(until));
            self.seen.total_blocked += uncounted.map_or(longest, |uncounted| uncounted.min(longest));
        }
        let ledger = &self.ledger;
        for (_, (blame, start)) in self.clocks.locks.extract_if(|lock, _| ledger.get(lock).is_none()) {
            self.seen.timeline.locks.add(blame, start, sampled);
        }
        for entry in ledger.entries().filter(|entry| entry.is_new && entry.lock.stops.is_some()) {
            if let Some(target) = self.reach.target(&entry.lock.object).filter(|target| target.is_whole_table()) {
                self.clocks.locks.insert(entry.reference.clone(), (entry.blame(&self.reach), sampled));
                self.seen.strong_locks.entry(entry.taken_by).or_insert_with(|| target.table.name.clone());
            }
        }
    }

    pub(super) fn stop_clocks(&mut self, at: Instant) {
        self.end_statement(at);
        self.count_runtime(at, false);
        for (_, (blame, start)) in self.clocks.locks.drain() {
            self.seen.timeline.locks.add(blame, start, at);
        }
    }

    pub(super) fn is_over_budget(&self) -> bool {
        let rules = &self.stage.rules;
        let is_over = |limit: Option<Duration>, spent| limit.is_some_and(|limit| spent >= limit);
        self.a_wait_ended_over_budget
            || self.waits().any(|(table, _, wait)| rules.kills_for(&table.name, wait.total))
            || (rules.kills_for_total && is_over(rules.limits.total, self.seen.total_blocked))
            || (rules.kills_for_runtime
                && self.phase == Phase::During
                && is_over(rules.limits.runtime, self.seen.runtime))
    }
}
