//! Waits that are read from the lock views alone, where no probe is free or none can get there. A migration that locks
//! 2,000 tables is thus measured on all of them without 2,000 connections.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use super::held_locks::{HeldLocks, LockRef};
use super::reachable_tables::ReachableTables;
use super::waits::{LongestWaits, Wait};
use crate::engine::{ObjectId, Table};
use crate::model::{Access, Witness};
use crate::rehearsal::{Blame, BlockedQuery};

#[derive(Default)]
pub struct InferredWaits(HashMap<(ObjectId, Access, Basis), InferredWait>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Basis {
    TableLock,
    HeldRows,
    GapLock,
    UncommittedKeys,
}

pub struct InferredWait {
    pub table: Arc<Table>,
    pub access: Access,
    /// The wait lasts as long as this does.
    pub lock: LockRef,
    pub blame: Blame,
    pub wait: Wait,
}

impl InferredWait {
    fn block(&self) -> Option<BlockedQuery> {
        self.wait.block(&self.table, self.access, Witness::LockView)
    }
}

impl InferredWaits {
    pub fn has(&self, table: &ObjectId, access: Access, basis: Basis) -> bool {
        self.0.contains_key(&(table.clone(), access, basis))
    }

    pub fn open(&mut self, basis: Basis, open: InferredWait) {
        self.0.entry((open.table.id.clone(), open.access, basis)).or_insert(open);
    }

    /// A search has shown that no row is held after all.
    pub fn refute_rows(&mut self, table: &ObjectId) {
        self.0.remove(&(table.clone(), Access::Write, Basis::HeldRows));
    }

    /// The migration has let go of something within the table, and may keep its lock on the table.
    pub fn end(&mut self, table: &ObjectId, basis: Basis, blocks: &mut LongestWaits) {
        if let Some(block) = self.0.remove(&(table.clone(), Access::Write, basis)).and_then(|open| open.block()) {
            blocks.record(block, Instant::now());
        }
    }

    /// Lengthens the waits whose locks a sample still shows, and records the others.
    pub fn advance(
        &mut self,
        held_locks: &HeldLocks,
        reachable: &ReachableTables,
        sampled: Instant,
        blocks: &mut LongestWaits,
    ) {
        self.0.retain(|_, open| {
            let held = held_locks.get(&open.lock).is_some() && reachable.table(&open.table.id).is_some();
            if held {
                open.wait.blocked_at(sampled, open.blame.clone(), held_locks.current);
            } else if let Some(block) = open.block() {
                blocks.record(block, sampled);
            }
            held
        });
    }

    pub fn waits(&self) -> impl Iterator<Item = (&Table, Access, &Wait)> {
        self.0.values().map(|open| (&*open.table, open.access, &open.wait))
    }

    pub fn end_all(&mut self, at: Instant, blocks: &mut LongestWaits) {
        for (_, mut open) in self.0.drain() {
            open.wait.ended_at(at);
            if let Some(block) = open.block() {
                blocks.record(block, at);
            }
        }
    }
}
