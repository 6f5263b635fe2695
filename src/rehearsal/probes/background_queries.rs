//! Steady reads and writes. They also meet the waits that no lock on the table itself foretells, as through a trigger.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use super::pool::{Pool, ProbeKind, ProbeTask};
use crate::engine::{ObjectId, Table, TableKind};
use crate::model::Access;
use crate::rehearsal::locks::reachable_tables::ReachableTables;

/// How many of the tables that the migration touched last get every other turn.
const HOT: usize = 8;
const AT_ONCE: usize = 4;

#[derive(Default)]
pub struct BackgroundQueries {
    /// Touched and not probed since.
    fresh: VecDeque<ObjectId>,
    hot: VecDeque<ObjectId>,
    pub touched: HashSet<ObjectId>,
    turn: usize,
    next_cold: usize,
}

/// A query on a view or a parent locks several tables in turn, which invites deadlocks that the gate would be the cause
/// of. They are probed when a lock calls for it.
fn takes_traffic(table: &Table) -> bool {
    matches!(table.kind, TableKind::Table | TableKind::MaterializedView) && table.sources.is_empty()
}

impl BackgroundQueries {
    pub fn touch(&mut self, table: &Table) {
        self.touched.insert(table.id.clone());
        if takes_traffic(table) && !self.hot.contains(&table.id) {
            self.hot.push_front(table.id.clone());
            self.hot.truncate(HOT);
            self.fresh.push_front(table.id.clone());
            self.fresh.truncate(1024);
        }
    }

    /// Sends a read and a write to one table.
    pub fn send(&mut self, pool: &mut Pool, reachable: &ReachableTables) {
        if pool.running(ProbeKind::Traffic) >= AT_ONCE || !pool.has_room(ProbeKind::Traffic) {
            return;
        }
        let Some(table) = self.choose(reachable) else { return };
        for access in Access::BOTH {
            if (access == Access::Read || table.writable) && !pool.is_probing(&table.id, access) {
                pool.send(&table, ProbeTask::Probe { access, target: None }, ProbeKind::Traffic);
            }
        }
    }

    fn choose(&mut self, reachable: &ReachableTables) -> Option<Arc<Table>> {
        self.turn += 1;
        let hot =
            || self.hot.get(self.turn / 2 % self.hot.len().max(1)).filter(|_| self.turn.is_multiple_of(2)).cloned();
        if let Some(table) = self.fresh.pop_front().or_else(hot).and_then(|id| reachable.table(&id)) {
            return Some(table.clone());
        }
        let tables = reachable.tables();
        let mut positions = (0..tables.len()).map(|step| (self.next_cold + step) % tables.len());
        let position = positions.find(|position| takes_traffic(&tables[*position]))?;
        self.next_cold = position + 1;
        Some(tables[position].clone())
    }
}
