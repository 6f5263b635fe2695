//! Probes follow the locks: where the migration holds or asks for one that stops queries, a query goes at once.

use std::time::{Duration, Instant};

use super::Watchdog;
use crate::engine::{ObjectId, ProbeTarget, TableKind};
use crate::model::Access;
use crate::rehearsal::locks::inferred_waits::{Basis, InferredWait};
use crate::rehearsal::locks::waits::Wait;
use crate::rehearsal::probes::pool::{ProbeKind, ProbeTask};

/// A refusal may only mean that the catalog is a moment old. After this many in a row, the table is out of reach.
const REFUSALS: u32 = 5;
/// How often a table's triggers are fired while the migration holds an advisory lock.
const TRIGGERS_EVERY: Duration = Duration::from_millis(100);

impl Watchdog<'_> {
    /// An advisory lock stops only those who ask for it. Traffic updates rows, so it misses an insert's trigger.
    pub(super) fn follow_advisory_locks(&mut self) {
        if self.held_locks.on(&ObjectId::advisory()).is_empty() {
            return;
        }
        let (now, probes) = (Instant::now(), &mut self.probes);
        let tables = self.tables.reachable.tables().iter();
        for table in tables.filter(|table| table.takes_advisory_locks && table.kind == TableKind::Table) {
            let due = probes.triggers_due.entry(table.id.clone()).or_insert(now);
            let is_under_way = probes
                .pool
                .in_flight
                .iter()
                .any(|probe| probe.kind == ProbeKind::Triggers && probe.table.id == table.id);
            if *due <= now && !is_under_way && probes.pool.has_room(ProbeKind::Triggers) {
                *due = now + TRIGGERS_EVERY;
                let task = ProbeTask::Probe { access: Access::Write, target: Some(ProbeTarget::triggers()) };
                probes.pool.send(table, task, ProbeKind::Triggers);
            }
        }
    }

    pub(super) fn follow_locks(&mut self) {
        let now = Instant::now();
        let mut entries: Vec<_> = self.held_locks.entries().collect();
        entries.sort_by_key(|entry| (entry.lock.granted, entry.taken_by));
        for entry in entries {
            let Some(target) = self.tables.reachable.target(&entry.lock.object) else {
                // One statement can commit many times, so no signal tells that this has a known name by now.
                if entry.is_new
                    && (entry.lock.stops.is_some() || entry.lock.covers_rows)
                    && entry.lock.tenure != self.tables.catalog_asked_in
                {
                    self.tables.catalog_asked_in.clone_from(&entry.lock.tenure);
                    self.tables.catalog_cache.refresh();
                }
                continue;
            };
            if entry.is_new && (target.is_whole_table() || entry.lock.stops.is_some()) {
                self.probes.traffic.touch(target.table);
            }
            let kind = if entry.lock.granted { ProbeKind::Held } else { ProbeKind::Awaited };
            for access in
                Access::BOTH.into_iter().filter(|access| entry.lock.stops(*access) && target.is_used_by(*access))
            {
                if self.waits.inferred.has(&target.table.id, access, Basis::TableLock) {
                    continue;
                }
                for table in self.tables.reachable.with_parents(target.table) {
                    if self.probes.pool.is_probing(&table.id, access) {
                        continue;
                    }
                    let refusal =
                        self.probes.refusals.get(&(table.id.clone(), access)).filter(|(times, _)| *times >= REFUSALS);
                    if let Some((_, reason)) = refusal {
                        self.seen.unreached.entry(table.name.clone()).or_insert_with(|| reason.clone());
                    }
                    if refusal.is_none() && self.probes.pool.has_room(kind) {
                        self.probes.pool.send(&table, ProbeTask::Probe { access, target: None }, kind);
                    } else {
                        let open = InferredWait {
                            table,
                            access,
                            lock: entry.reference.clone(),
                            blame: entry.blame(&self.tables.reachable),
                            wait: Wait::since(now),
                        };
                        self.waits.inferred.open(Basis::TableLock, open);
                    }
                }
            }
        }
    }
}
