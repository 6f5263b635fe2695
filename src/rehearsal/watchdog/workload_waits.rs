//! Times the waits of an application's own queries, as those of the probes are timed.

use std::sync::Arc;
use std::time::Instant;

use super::Watchdog;
use super::attribute_waits::{Waiters, is_unsure};
use crate::engine::{ObjectId, SessionId, Table, TableKind, WaitsFor};
use crate::model::{Access, TableName, Witness};
use crate::rehearsal::BlockedQuery;
use crate::rehearsal::locks::waits::Wait;
use crate::rehearsal::workload_sessions::{Request, RunningQuery};

pub struct WorkloadWait {
    running: RunningQuery,
    /// Where it last waited for the migration.
    table: Option<Arc<Table>>,
    wait: Wait,
}

impl WorkloadWait {
    pub fn wait(&self) -> Option<(&Table, Access, &Wait)> {
        Some((self.table.as_deref()?, self.running.request.access, &self.wait))
    }
}

impl Watchdog<'_> {
    pub(super) fn follow_workload(&mut self, waiters: &Waiters, sampled: Instant, is_partial: bool) {
        for workload_session in self.rehearsal.workload_sessions.sessions() {
            let (running, freed) = workload_session.state();
            let mut workload_wait = self.waits.workload_waits.remove(&workload_session.session);
            if let Some(over) = workload_wait.take_if(|workload_wait| {
                running.as_ref().is_none_or(|running| running.began != workload_wait.running.began)
            }) {
                self.end_workload_wait(over, freed);
            }
            let Some(running) = running.filter(|running| running.began <= sampled) else { continue };
            let mut workload_wait = workload_wait.unwrap_or_else(|| WorkloadWait {
                wait: Wait::since(running.began),
                table: None,
                running,
            });
            let table = self.awaited_table(workload_session.session, &workload_wait.running.request, waiters);
            match table.and_then(|table| {
                Some((
                    self.blame(workload_session.session, &table, workload_wait.running.request.access, waiters)?,
                    table,
                ))
            }) {
                Some((blame, table)) => {
                    workload_wait.wait.blocked_at(sampled, blame, self.held_locks.current);
                    workload_wait.table = Some(table);
                }
                None if is_unsure(workload_session.session, waiters, is_partial) => {}
                None => workload_wait.wait.free_at(sampled),
            }
            self.waits.workload_waits.insert(workload_session.session, workload_wait);
        }
    }

    /// The lock views do not say in which table a row is, and an advisory lock is on none.
    fn awaited_table(&self, session: SessionId, request: &Request, waiters: &Waiters) -> Option<Arc<Table>> {
        let named = match &waiters.get(&session)?.waits_for {
            WaitsFor::Object(object) => self.tables.reachable.target(object).map(|target| target.table),
            _ => None,
        };
        let likeliest = || {
            let ranks =
                |table: &Table| (request.tables.contains(&table.name.table), !self.held_locks.on(&table.id).is_empty());
            self.tables
                .reachable
                .tables()
                .iter()
                .filter(|table| ranks(table) != (false, false))
                .max_by_key(|table| ranks(table))
        };
        Some(named.or_else(likeliest).cloned().unwrap_or_else(|| {
            let name = TableName { schema: self.rehearsal.endpoint.database.clone(), table: "*".into() };
            Arc::new(Table { writable: false, ..Table::new(ObjectId::server(), name, TableKind::Table) })
        }))
    }

    pub(super) fn end_workload_wait(&mut self, mut workload_wait: WorkloadWait, at: Instant) {
        workload_wait.wait.ended_at(at);
        if let Some(block) =
            workload_wait.wait().and_then(|(table, access, wait)| wait.block(table, access, Witness::Probe))
        {
            self.waits.a_wait_ended_over_budget |= self.rehearsal.rules.kills_for(&block.table, block.waited);
            self.waits
                .blocks
                .record(BlockedQuery { query: Some(workload_wait.running.request.name.clone()), ..block }, at);
        }
    }
}
