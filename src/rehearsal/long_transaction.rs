//! An ordinary transaction that is open on a table whenever the migration comes to lock it.
//!
//! Which tables a statement will lock cannot be told from its text, so the transaction has used all of them. It stays
//! open until the migration first waits for it, and for its length from then on: the worst case, however late in the
//! run. Before it ends, a second one takes over the tables that the migration has not asked for.

use std::collections::HashSet;
use std::time::Instant;

use anyhow::{Context, Result};
use tokio::sync::{Mutex, watch};

use super::LongTransaction;
use super::locks::held_locks::HeldLocks;
use super::locks::reachable_tables::ReachableTables;
use crate::engine::{Engine, LongTransactionSession, ObjectId, SessionId, TableKind, Waiter, WaitsFor};

pub struct LongTransactions {
    rule: LongTransaction,
    pub sessions: [SessionId; 2],
    open_sessions: Mutex<Sessions>,
    lock_state: watch::Sender<LockState>,
}

struct Sessions {
    current: Box<dyn LongTransactionSession>,
    successor: Box<dyn LongTransactionSession>,
    held: HashSet<ObjectId>,
    /// The migration waited for these, and has them to itself until its next statement.
    exempt: HashSet<ObjectId>,
}

#[derive(Default)]
struct LockState {
    /// The tables that the migration's locks leave free to use.
    free: Vec<ObjectId>,
    /// When the migration first waited, and all that it has waited for since.
    contact: Option<(Instant, HashSet<ObjectId>)>,
    /// When the wait that is going on began.
    waiting_since: Option<Instant>,
    /// When a statement began whose attempts no lock view shows.
    unseen_since: Option<Instant>,
}

impl LockState {
    fn clock(&self) -> Option<Instant> {
        self.contact.as_ref().map(|(since, _)| *since).or(self.unseen_since)
    }
}

impl LongTransactions {
    pub async fn open(engine: &dyn Engine, rule: Option<LongTransaction>) -> Result<Option<Self>> {
        let Some(rule) = rule else { return Ok(None) };
        let (current, successor) = (engine.long_transaction().await?, engine.long_transaction().await?);
        let sessions = [current.session(), successor.session()];
        let open_sessions = Mutex::new(Sessions { current, successor, held: HashSet::new(), exempt: HashSet::new() });
        Ok(Some(Self { rule, sessions, open_sessions, lock_state: watch::Sender::default() }))
    }

    /// Takes in a sample. `waiters` are the migration's own sessions. Tells whether one waits for this transaction.
    pub fn observe<'a>(
        &self,
        waiters: impl Iterator<Item = &'a Waiter>,
        held_locks: &HeldLocks,
        reachable: &ReachableTables,
    ) -> bool {
        // A query on a view would take the locks of its tables.
        let tables_of = |objects: Vec<&ObjectId>| -> HashSet<ObjectId> {
            let tables = objects.into_iter().filter_map(|object| reachable.target(object));
            tables.flat_map(|target| reachable.with_views(target.table)).map(|table| table.id.clone()).collect()
        };
        let locked = tables_of(
            held_locks
                .entries()
                .filter(|entry| entry.lock.stops(self.rule.access))
                .map(|entry| &entry.lock.object)
                .collect(),
        );
        let usable =
            reachable.tables().iter().filter(|table| !matches!(table.kind, TableKind::Sequence | TableKind::Foreign));
        let free = usable.map(|table| table.id.clone()).filter(|id| !locked.contains(id)).collect();
        let awaited = waiters
            .filter(|waiter| waiter.blockers.iter().any(|blocker| self.sessions.contains(blocker)))
            .map(|waiter| {
                match &waiter.waits_for {
                    WaitsFor::Object(object) => {
                        let family =
                            reachable.target(object).map(|target| reachable.family(target.table)).unwrap_or_default();
                        tables_of(family.iter().map(|table| &table.id).collect())
                    }
                    // It waits for the transaction as a whole, as an index that is built concurrently does.
                    _ => tables_of(held_locks.entries().map(|entry| &entry.lock.object).collect()),
                }
            });
        let awaited: Vec<_> = awaited.collect();
        let is_awaited = !awaited.is_empty();
        self.lock_state.send_modify(|lock_state| {
            lock_state.free = free;
            lock_state.waiting_since = lock_state.waiting_since.or(Some(Instant::now())).filter(|_| is_awaited);
            for tables in awaited {
                lock_state.contact.get_or_insert_with(|| (Instant::now(), HashSet::new())).1.extend(tables);
            }
        });
        is_awaited
    }

    /// Makes sure, before a statement, that the transaction is open on every table that is free.
    pub async fn arm(&self, never_queues: bool) -> Result<()> {
        let mut open_sessions = self.open_sessions.lock().await;
        open_sessions.exempt.clear();
        let missing: Vec<_> =
            self.lock_state.borrow().free.iter().filter(|table| !open_sessions.held.contains(table)).cloned().collect();
        if !missing.is_empty() {
            let taken = open_sessions
                .current
                .hold(&missing, self.rule.access)
                .await
                .context("the long transaction was lost")?;
            open_sessions.held.extend(taken);
        }
        self.lock_state.send_modify(|lock_state| lock_state.unseen_since = never_queues.then(Instant::now));
        Ok(())
    }

    /// Returns only when a connection is lost.
    pub async fn release_when_due(&self) -> Result<()> {
        let mut lock_state = self.lock_state.subscribe();
        loop {
            let since = lock_state
                .wait_for(|lock_state| lock_state.clock().is_some())
                .await?
                .clock()
                .unwrap_or_else(Instant::now);
            // One statement that has sat out the length once need only show that it gives up on a further table.
            if self.open_sessions.lock().await.exempt.is_empty() {
                tokio::time::sleep_until((since + self.rule.length).into()).await;
            }
            // A wait that began late, perhaps in another statement, gets the whole length too.
            let waiting_since = lock_state.borrow().waiting_since;
            if let Some(began) = waiting_since {
                let given_up = lock_state.wait_for(|lock_state| lock_state.waiting_since != Some(began));
                let _ = tokio::time::timeout_at((began + self.rule.length).into(), given_up).await.map(drop);
            }
            let mut open_sessions = self.open_sessions.lock().await;
            if lock_state.borrow().clock() == Some(since) {
                self.hand_over(&mut open_sessions).await.context("the long transaction was lost")?;
            }
        }
    }

    async fn hand_over(&self, open_sessions: &mut Sessions) -> Result<()> {
        let kept: Vec<_> = {
            let lock_state = self.lock_state.borrow();
            // Attempts that were not seen may have been on any table.
            open_sessions.exempt.extend(
                lock_state.contact.as_ref().map_or(&open_sessions.held, |(_, awaited)| awaited).iter().cloned(),
            );
            lock_state.free.iter().filter(|table| !open_sessions.exempt.contains(table)).cloned().collect()
        };
        open_sessions.held = open_sessions.successor.hold(&kept, self.rule.access).await?.into_iter().collect();
        open_sessions.current.release().await?;
        std::mem::swap(&mut open_sessions.current, &mut open_sessions.successor);
        self.lock_state.send_modify(|lock_state| (lock_state.contact, lock_state.unseen_since) = (None, None));
        Ok(())
    }
}
