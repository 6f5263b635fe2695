//! Keeps the timeline, the run time and the total of blocked time.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::Watchdog;
use crate::rehearsal::locks::held_locks::LockRef;
use crate::rehearsal::{Blame, Phase, StatementId};
use crate::sql::Statement;

/// So that memory does not grow with the run.
const MOST_STATEMENTS_UNDER_LOCK: usize = 2000;

#[derive(Default)]
pub struct Clocks {
    /// Up to when the run time is counted. None while the runner stands between two files for the gate's checks.
    pub running_since: Option<Instant>,
    statement: Option<(StatementId, Instant)>,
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
    pub(super) fn begin_statement(&mut self, place: StatementId, at: Instant) {
        self.end_statement(at);
        self.clocks.statement = Some((place, at));
        if self.clocks.file.is_none_or(|(file, ..)| file != place.file) {
            self.clocks.file = Some((place.file, self.seen.runtime, self.seen.total_blocked));
        }
        self.rehearsal.workload_sessions.tell(self.phase, place);
    }

    pub(super) fn end_statement(&mut self, at: Instant) {
        if let Some((place, start)) = self.clocks.statement.take() {
            self.seen.timeline.statements.add(place, start, at);
        }
    }

    /// The deploy would not have made the attempt that the server has just refused.
    pub(super) fn forget_attempt(&mut self, file: usize) {
        self.waits.blocks.forget_file(file);
        self.seen.ran_under_lock.retain(|place, _| place.file != file);
        self.seen.contested.retain(|place| place.file != file);
        if let Some((_, runtime, blocked)) = self.clocks.file {
            (self.seen.runtime, self.seen.total_blocked) = (runtime, blocked);
        }
    }

    pub(super) fn enter(&mut self, phase: Phase) {
        let now = Instant::now();
        self.phase = phase;
        self.rehearsal.workload_sessions.tell(phase, self.held_locks.current);
        self.seen.timeline.began.get_or_insert(now);
        self.end_statement(now);
        self.count_runtime(now, phase == Phase::During);
    }

    pub(super) fn count_runtime(&mut self, until: Instant, goes_on: bool) {
        // A command's messages are read up to a sample late.
        let until = self.clocks.running_since.map_or(until, |since| until.max(since));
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
        let held_locks = &self.held_locks;
        for (_, (blame, start)) in self.clocks.locks.extract_if(|lock, _| held_locks.get(lock).is_none()) {
            self.seen.timeline.locks.add(blame, start, sampled);
        }
        for entry in held_locks.entries().filter(|entry| entry.is_new && entry.lock.stops.is_some()) {
            if let Some(target) =
                self.tables.reachable.target(&entry.lock.object).filter(|target| target.is_whole_table())
            {
                self.clocks.locks.insert(entry.reference.clone(), (entry.blame(&self.tables.reachable), sampled));
                self.seen.strong_locks.entry(entry.taken_by).or_insert_with(|| target.table.name.clone());
            }
        }
    }

    /// Records that a statement begins while a table that it names is still locked by an earlier one.
    pub(super) fn note_kept_lock(&mut self, statement: &Statement, place: StatementId) {
        if !self.held_locks.are_current() || self.seen.ran_under_lock.len() >= MOST_STATEMENTS_UNDER_LOCK {
            return;
        }
        let strong = self.held_locks.entries().filter(|entry| entry.lock.granted && entry.lock.stops.is_some());
        let named = strong.filter_map(|entry| {
            let table = self.tables.reachable.table(&entry.lock.object)?;
            statement.mentions.contains(&table.name.table).then_some((table, entry))
        });
        if let Some((table, entry)) = named.max_by_key(|(table, entry)| (table.rows, Reverse(entry.taken_by))) {
            self.seen.ran_under_lock.insert(place, (table.name.clone(), entry.blame(&self.tables.reachable)));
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
        let rules = &self.rehearsal.rules;
        let is_over = |limit: Option<Duration>, spent| limit.is_some_and(|limit| spent >= limit);
        self.waits.a_wait_ended_over_budget
            || self.waits().any(|(table, _, wait)| rules.kills_for(&table.name, wait.total))
            || (rules.kills_for_total && is_over(rules.limits.total, self.seen.total_blocked))
            || (self.phase == Phase::During && self.runner.inbox.meter.is_over_budget())
            || (rules.kills_for_runtime
                && self.phase == Phase::During
                && is_over(rules.limits.runtime, self.seen.runtime))
    }
}
