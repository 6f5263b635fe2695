//! An ordinary transaction that is open on a table whenever the migration comes to lock it.
//!
//! Which tables a statement will lock cannot be told from its text, so the transaction has used all of them. It stays
//! open until the migration first waits for it, and for its length from then on: the worst case, however late in the run.
//! Before it ends, a second one takes over the tables that the migration has not asked for.

use std::collections::HashSet;
use std::time::Instant;

use anyhow::{Context, Result};
use tokio::sync::{Mutex, watch};

use super::LongTransaction;
use super::ledger::Ledger;
use super::reach::Reach;
use crate::engine::{Engine, Holder, ObjectId, SessionId, TableKind, Waiter, WaitsFor};

pub struct Holders {
    rule: LongTransaction,
    pub sessions: [SessionId; 2],
    shifts: Mutex<Shifts>,
    scene: watch::Sender<Scene>,
}

struct Shifts {
    on_duty: Box<dyn Holder>,
    relief: Box<dyn Holder>,
    held: HashSet<ObjectId>,
    /// The migration waited for these, and has them to itself until its next statement.
    spared: HashSet<ObjectId>,
}

#[derive(Default)]
struct Scene {
    /// The tables that the migration's locks leave free to use.
    free: Vec<ObjectId>,
    /// When the migration first waited, and all that it has waited for since.
    contact: Option<(Instant, HashSet<ObjectId>)>,
    /// When the wait that is going on began.
    waiting_since: Option<Instant>,
    /// When a statement began whose attempts no lock view shows.
    unseen_since: Option<Instant>,
}

impl Scene {
    fn clock(&self) -> Option<Instant> {
        self.contact.as_ref().map(|(since, _)| *since).or(self.unseen_since)
    }
}

impl Holders {
    pub async fn open(engine: &dyn Engine, rule: Option<LongTransaction>) -> Result<Option<Self>> {
        let Some(rule) = rule else { return Ok(None) };
        let (on_duty, relief) = (engine.holder().await?, engine.holder().await?);
        let sessions = [on_duty.session(), relief.session()];
        let shifts = Mutex::new(Shifts { on_duty, relief, held: HashSet::new(), spared: HashSet::new() });
        Ok(Some(Self { rule, sessions, shifts, scene: watch::Sender::default() }))
    }

    /// Takes in a sample. `waiters` are the migration's own sessions.
    pub fn observe<'a>(&self, waiters: impl Iterator<Item = &'a Waiter>, ledger: &Ledger, reach: &Reach) {
        // A query on a view would take the locks of its tables.
        let tables_of = |objects: Vec<&ObjectId>| -> HashSet<ObjectId> {
            let tables = objects.into_iter().filter_map(|object| reach.target(object));
            tables.flat_map(|target| reach.with_views(target.table)).map(|table| table.id.clone()).collect()
        };
        let locked = tables_of(
            ledger
                .entries()
                .filter(|entry| entry.lock.stops(self.rule.access))
                .map(|entry| &entry.lock.object)
                .collect(),
        );
        let usable =
            reach.tables().iter().filter(|table| !matches!(table.kind, TableKind::Sequence | TableKind::Foreign));
        let free = usable.map(|table| table.id.clone()).filter(|id| !locked.contains(id)).collect();
        let awaited = waiters
            .filter(|waiter| waiter.blockers.iter().any(|blocker| self.sessions.contains(blocker)))
            .map(|waiter| {
                match &waiter.waits_for {
                    WaitsFor::Object(object) => {
                        let family = reach.target(object).map(|target| reach.family(target.table)).unwrap_or_default();
                        tables_of(family.iter().map(|table| &table.id).collect())
                    }
                    // It waits for the transaction as a whole, as an index that is built concurrently does.
                    _ => tables_of(ledger.entries().map(|entry| &entry.lock.object).collect()),
                }
            });
        let awaited: Vec<_> = awaited.collect();
        self.scene.send_modify(|scene| {
            scene.free = free;
            scene.waiting_since = scene.waiting_since.or(Some(Instant::now())).filter(|_| !awaited.is_empty());
            for tables in awaited {
                scene.contact.get_or_insert_with(|| (Instant::now(), HashSet::new())).1.extend(tables);
            }
        });
    }

    /// Makes sure, before a statement, that the transaction is open on every table that is free.
    pub async fn arm(&self, never_queues: bool) -> Result<()> {
        let mut shifts = self.shifts.lock().await;
        shifts.spared.clear();
        let missing: Vec<_> =
            self.scene.borrow().free.iter().filter(|table| !shifts.held.contains(table)).cloned().collect();
        if !missing.is_empty() {
            let taken =
                shifts.on_duty.hold(&missing, self.rule.access).await.context("the long transaction was lost")?;
            shifts.held.extend(taken);
        }
        self.scene.send_modify(|scene| scene.unseen_since = never_queues.then(Instant::now));
        Ok(())
    }

    /// Returns only when a connection is lost.
    pub async fn release_when_due(&self) -> Result<()> {
        let mut scene = self.scene.subscribe();
        loop {
            let since = scene.wait_for(|scene| scene.clock().is_some()).await?.clock().unwrap_or_else(Instant::now);
            // One statement that has sat out the length once need only show that it gives up on a further table.
            if self.shifts.lock().await.spared.is_empty() {
                tokio::time::sleep_until((since + self.rule.length).into()).await;
            }
            // A wait that began late, perhaps in another statement, gets the whole length too.
            let waiting_since = scene.borrow().waiting_since;
            if let Some(began) = waiting_since {
                let given_up = scene.wait_for(|scene| scene.waiting_since != Some(began));
                let _ = tokio::time::timeout_at((began + self.rule.length).into(), given_up).await.map(drop);
            }
            let mut shifts = self.shifts.lock().await;
            if scene.borrow().clock() == Some(since) {
                self.hand_over(&mut shifts).await.context("the long transaction was lost")?;
            }
        }
    }

    async fn hand_over(&self, shifts: &mut Shifts) -> Result<()> {
        let kept: Vec<_> = {
            let scene = self.scene.borrow();
            // Attempts that were not seen may have been on any table.
            shifts.spared.extend(scene.contact.as_ref().map_or(&shifts.held, |(_, awaited)| awaited).iter().cloned());
            scene.free.iter().filter(|table| !shifts.spared.contains(table)).cloned().collect()
        };
        shifts.held = shifts.relief.hold(&kept, self.rule.access).await?.into_iter().collect();
        shifts.on_duty.release().await?;
        std::mem::swap(&mut shifts.on_duty, &mut shifts.relief);
        self.scene.send_modify(|scene| (scene.contact, scene.unseen_since) = (None, None));
        Ok(())
    }
}
