//! Probes follow the locks: where the migration holds or asks for one that stops queries, a query goes at once.

use std::time::Instant;

use super::Watchdog;
use crate::engine::Access;
use crate::rehearsal::deduced::{Basis, Open};
use crate::rehearsal::pool::{Errand, Lane};
use crate::rehearsal::waits::Wait;

/// A refusal may only mean that the catalog is a moment old. After this many in a row, the table is out of reach.
const REFUSALS: u32 = 5;

impl Watchdog<'_> {
    pub(super) fn follow_locks(&mut self) {
        let now = Instant::now();
        let mut entries: Vec<_> = self.ledger.entries().collect();
        entries.sort_by_key(|entry| (entry.lock.granted, entry.taken_by));
        for entry in entries {
            let Some(target) = self.reach.target(&entry.lock.object) else {
                // One statement can commit many times, so no signal tells that this has a known name by now.
                if entry.is_new
                    && (entry.lock.stops.is_some() || entry.lock.covers_rows)
                    && entry.lock.tenure != self.catalog_asked_in
                {
                    self.catalog_asked_in.clone_from(&entry.lock.tenure);
                    self.shelf.refresh();
                }
                continue;
            };
            if entry.is_new && (target.is_whole_table() || entry.lock.stops.is_some()) {
                self.traffic.touch(target.table);
            }
            let lane = if entry.lock.granted { Lane::Held } else { Lane::Awaited };
            for access in
                Access::BOTH.into_iter().filter(|access| entry.lock.stops(*access) && target.is_used_by(*access))
            {
                if self.deduced.has(&target.table.id, access, Basis::TableLock) {
                    continue;
                }
                for table in self.reach.with_parents(target.table) {
                    if self.pool.is_probing(&table.id, access) {
                        continue;
                    }
                    let refusal =
                        self.refusals.get(&(table.id.clone(), access)).filter(|(times, _)| *times >= REFUSALS);
                    if let Some((_, reason)) = refusal {
                        self.seen.unreached.entry(table.name.clone()).or_insert_with(|| reason.clone());
                    }
                    if refusal.is_none() && self.pool.has_room(lane) {
                        self.pool.send(&table, Errand::Probe { access, aim: None }, lane);
                    } else {
                        let open = Open {
                            table,
                            access,
                            lock: entry.reference.clone(),
                            blame: entry.blame(&self.reach),
                            wait: Wait::since(now),
                        };
                        self.deduced.open(Basis::TableLock, open);
                    }
                }
            }
        }
    }
}
