//! Waits that are read from the lock views alone, where no probe is free or none can get there. A migration that locks
//! 2,000 tables is thus measured on all of them without 2,000 connections.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use super::ledger::{Ledger, LockRef};
use super::reach::Reach;
use super::waits::{Blocks, Wait};
use super::{Blame, Block, Witness};
use crate::engine::{Access, ObjectId, Table};

#[derive(Default)]
pub struct Deduced(HashMap<(ObjectId, Access, Basis), Open>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Basis {
    TableLock,
    HeldRows,
}

pub struct Open {
    pub table: Arc<Table>,
    pub access: Access,
    /// The wait lasts as long as this does.
    pub lock: LockRef,
    pub blame: Blame,
    pub wait: Wait,
}

impl Open {
    fn block(&self) -> Option<Block> {
        self.wait.block(&self.table, self.access, Witness::LockView)
    }
}

impl Deduced {
    pub fn has(&self, table: &ObjectId, access: Access, basis: Basis) -> bool {
        self.0.contains_key(&(table.clone(), access, basis))
    }

    pub fn open(&mut self, basis: Basis, open: Open) {
        self.0.entry((open.table.id.clone(), open.access, basis)).or_insert(open);
    }

    /// A search has shown that no row is held after all.
    pub fn refute_rows(&mut self, table: &ObjectId) {
        self.0.remove(&(table.clone(), Access::Write, Basis::HeldRows));
    }

    pub fn end_rows(&mut self, table: &ObjectId, blocks: &mut Blocks) {
        if let Some(block) =
            self.0.remove(&(table.clone(), Access::Write, Basis::HeldRows)).and_then(|open| open.block())
        {
            blocks.record(block, Instant::now());
        }
    }

    /// Lengthens the waits whose locks a sample still shows, and records the others.
    pub fn advance(&mut self, ledger: &Ledger, reach: &Reach, sampled: Instant, blocks: &mut Blocks) {
        self.0.retain(|_, open| {
            let held = ledger.get(&open.lock).is_some() && reach.table(&open.table.id).is_some();
            if held {
                open.wait.blocked_at(sampled, open.blame.clone(), ledger.current);
            } else if let Some(block) = open.block() {
                blocks.record(block, sampled);
            }
            held
        });
    }

    pub fn waits(&self) -> impl Iterator<Item = (&Table, Access, &Wait)> {
        self.0.values().map(|open| (&*open.table, open.access, &open.wait))
    }

    pub fn end_all(&mut self, at: Instant, blocks: &mut Blocks) {
        for (_, mut open) in self.0.drain() {
            open.wait.ended_at(at);
            if let Some(block) = open.block() {
                blocks.record(block, at);
            }
        }
    }
}
