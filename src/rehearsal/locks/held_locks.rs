//! The locks that the migration has now, and which statement took each.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use super::reachable_tables::ReachableTables;
use crate::engine::{Lock, ObjectId};
use crate::migrations::Migration;
use crate::model::Access;
use crate::rehearsal::{Blame, StatementId};
use crate::sql::Statement;

/// Stands for one lock from when it is asked for until it goes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LockRef {
    pub object: ObjectId,
    serial: u64,
}

#[derive(Debug)]
pub struct HeldLock {
    pub lock: Lock,
    pub reference: LockRef,
    pub taken_by: StatementId,
    /// This sample is the first that shows it.
    pub is_new: bool,
}

impl HeldLock {
    pub fn blame(&self, reachable: &ReachableTables) -> Blame {
        let object = match reachable.target(&self.lock.object) {
            Some(target) => target.name().to_owned(),
            None if [ObjectId::server(), ObjectId::advisory()].contains(&self.lock.object) => {
                self.lock.object.to_string()
            }
            None => "a new table".to_owned(),
        };
        Blame { place: self.taken_by, lock: self.lock.mode.clone(), object, on_rows: false, queued: !self.lock.granted }
    }
}

struct RecentStatement {
    place: StatementId,
    /// A command's statement, which is in no file.
    sent: Option<Arc<Statement>>,
    finished: Option<Instant>,
}

#[derive(Default)]
pub struct HeldLocks<'a> {
    migrations: &'a [Migration],
    locks: HashMap<ObjectId, Vec<HeldLock>>,
    /// The statements that ran since the last sample began.
    recent: Vec<RecentStatement>,
    /// The statement that is running, or ran last.
    pub current: StatementId,
    unlocked_at: Option<Instant>,
    serial: u64,
}

impl<'a> HeldLocks<'a> {
    pub fn new(migrations: &'a [Migration]) -> Self {
        Self { migrations, ..Self::default() }
    }

    pub fn started(&mut self, place: StatementId, sent: Option<Arc<Statement>>) {
        self.current = place;
        self.recent.push(RecentStatement { place, sent, finished: None });
    }

    pub fn forget_recent(&mut self) {
        self.recent.clear();
    }

    /// Whether there are locks, and a sample has come after the last statement that may have taken one.
    pub fn are_all_blamed(&self) -> bool {
        self.recent.is_empty() && !self.locks.is_empty()
    }

    pub fn finished(&mut self, place: StatementId, at: Instant) {
        if let Some(recent) = self.recent.iter_mut().rfind(|it| it.place == place && it.finished.is_none()) {
            recent.finished = Some(at);
        }
    }

    pub fn unlocked(&mut self, at: Instant) {
        self.unlocked_at = Some(at);
    }

    /// Takes in a sample that began at `began`.
    pub fn update(&mut self, locks: Vec<Lock>, began: Instant, reachable: &ReachableTables) {
        let mut before = std::mem::take(&mut self.locks);
        // A lock that looks the same after a commit is another lock, and no earlier statement took it.
        if let Some(unlocked) = self.unlocked_at.take_if(|at| *at <= began) {
            before.clear();
            self.recent.retain(|it| it.finished.is_none_or(|at| at > unlocked));
        }
        for lock in locks {
            let is_same = |entry: &&HeldLock| entry.lock.mode == lock.mode && entry.lock.tenure == lock.tenure;
            let entry = match before.get(&lock.object).and_then(|entries| entries.iter().find(is_same)) {
                Some(old) => HeldLock { reference: old.reference.clone(), taken_by: old.taken_by, is_new: false, lock },
                None => {
                    self.serial += 1;
                    let reference = LockRef { object: lock.object.clone(), serial: self.serial };
                    HeldLock { reference, taken_by: self.taker(&lock, reachable), is_new: true, lock }
                }
            };
            self.locks.entry(entry.lock.object.clone()).or_default().push(entry);
        }
        self.recent.retain(|it| it.finished.is_none_or(|at| at > began));
    }

    /// As a rule one statement ran since the last sample. Of several, the last that names the table is taken, and for
    /// a lock that stops queries, one that changes the schema. If none names it, the first that may hide a name is.
    fn taker(&self, lock: &Lock, reachable: &ReachableTables) -> StatementId {
        if let [only] = &self.recent[..] {
            return only.place;
        }
        let name = reachable.target(&lock.object).map(|target| &target.table.name.table);
        let candidates = self
            .recent
            .iter()
            .filter_map(|it| Some((it.place, it.sent.as_deref().or(it.place.statement(self.migrations))?)));
        let naming =
            candidates.clone().filter(|(_, statement)| name.is_some_and(|name| statement.mentions.contains(name)));
        let best = naming.max_by_key(|(_, statement)| {
            let changes_rows = !statement.filters.is_empty() || !statement.inserts_into.is_empty();
            (statement.effect.may_change_schema() == lock.stops.is_some(), changes_rows && lock.covers_rows)
        });
        let first = || {
            candidates
                .clone()
                .filter(|(_, statement)| statement.effect.may_change_schema())
                .min_by_key(|(_, statement)| (!statement.runs_code(), !statement.mentions.is_empty()))
        };
        best.or_else(first).map_or(self.current, |(place, _)| place)
    }

    /// Whether the locks of the last sample are still held, as far as the runner has said.
    pub fn are_current(&self) -> bool {
        self.unlocked_at.is_none()
    }

    pub fn entries(&self) -> impl Iterator<Item = &HeldLock> {
        self.locks.values().flatten()
    }

    pub fn on(&self, object: &ObjectId) -> &[HeldLock] {
        self.locks.get(object).map_or(&[], Vec::as_slice)
    }

    pub fn get(&self, reference: &LockRef) -> Option<&HeldLock> {
        self.on(&reference.object).iter().find(|entry| entry.reference == *reference)
    }

    /// The first lock on the object that stops this access, or else the strongest.
    pub fn in_the_way(&self, object: &ObjectId, access: Access) -> Option<&HeldLock> {
        self.on(object)
            .iter()
            .min_by_key(|entry| (!entry.lock.stops(access), entry.lock.stops.is_none(), entry.taken_by))
    }
}
