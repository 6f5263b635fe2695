//! Values of a unique key that the migration has inserted and not committed. Another session's insert or upsert of the
//! same value waits for the commit. No lock view shows such values, and on PostgreSQL no query can read them, so the
//! evidence is the statement's count of rows together with the lock that it keeps on the table.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::held_locks::{HeldLocks, LockRef};
use super::inferred_waits::{Basis, InferredWait, InferredWaits};
use super::reachable_tables::ReachableTables;
use super::waits::Wait;
use crate::engine::{NaturalKey, ObjectId, Table};
use crate::model::{Access, TableName};
use crate::rehearsal::observations::UncommittedKey;
use crate::rehearsal::{Blame, StatementId};
use crate::sql::Statement;
use crate::sql::operation::{Insert, Name, Operation};

/// Keys that are made from this many of the application's own rows are the ones that it writes too, so that counts as a
/// wait. Fewer, or keys that the migration spells out, are seeds, and only earn a warning.
const BACKFILL_ROWS: u64 = 10;

#[derive(Default)]
pub struct UncommittedKeys {
    /// Those of the open transaction.
    open: HashMap<ObjectId, Inserts>,
    /// The longest for each table, from transactions that have ended.
    longest: BTreeMap<TableName, UncommittedKey>,
}

/// One transaction's inserts into one table.
struct Inserts {
    table: Arc<Table>,
    key: UncommittedKey,
    since: Instant,
    lock: Option<LockRef>,
    /// The statement that is running copies rows here, and will report how many.
    is_copying: bool,
    copied_rows: u64,
    /// The statement that made it a backfill, and its end.
    backfill: Option<(StatementId, Instant)>,
}

impl UncommittedKeys {
    pub fn started(&mut self, statement: &Statement, place: StatementId, at: Instant, reachable: &ReachableTables) {
        if statement.inserts_into.is_empty() {
            return;
        }
        let tables = reachable.tables().iter().filter(|table| !table.natural_keys.is_empty());
        let tables: Vec<_> = tables.filter(|table| statement.inserts_into.contains(&table.name.table)).collect();
        if tables.is_empty() {
            return;
        }
        let makes_up_ids = statement.operations().any(makes_an_id);
        for operation in statement.operations() {
            let Operation::Insert(insert) = operation else { continue };
            let is_live = |source: &Name| reachable.tables().iter().any(|table| table.name.table == source.name);
            let copies_live_rows = statement.parsed.tables.iter().any(|it| it.name != insert.table.name && is_live(it));
            for table in tables.iter().filter(|table| table.name.table == insert.table.name) {
                let is_filled = |key: &&NaturalKey| fills(insert, key) && !(key.is_row_id && makes_up_ids);
                let Some(key) = table.natural_keys.iter().find(is_filled) else { continue };
                let inserts = self.open.entry(table.id.clone()).or_insert_with(|| Inserts {
                    table: (*table).clone(),
                    key: UncommittedKey { index: key.index.clone(), inserted_by: place, held: Duration::ZERO },
                    since: at,
                    lock: None,
                    is_copying: false,
                    copied_rows: 0,
                    backfill: None,
                });
                inserts.is_copying = counts_rows(statement) && !key.is_partial && copies_live_rows;
            }
        }
    }

    pub fn finished(&mut self, statement: &Statement, place: StatementId, rows: u64, at: Instant) {
        self.open.retain(|_, inserts| rows > 0 || inserts.key.inserted_by != place || !counts_rows(statement));
        for inserts in self.open.values_mut() {
            if std::mem::take(&mut inserts.is_copying) {
                inserts.copied_rows += rows;
                inserts.backfill = inserts.backfill.or((inserts.copied_rows >= BACKFILL_ROWS).then_some((place, at)));
            }
        }
    }

    pub fn forget_open(&mut self) {
        self.open.clear();
    }

    /// The transaction has ended.
    pub fn unlocked(&mut self) {
        for (_, Inserts { table, key, .. }) in self.open.drain() {
            if self.longest.get(&table.name).is_none_or(|longest| longest.held < key.held) {
                self.longest.insert(table.name.clone(), key);
            }
        }
    }

    /// Takes in a sample that began at `sampled`.
    pub fn update(&mut self, held_locks: &HeldLocks, sampled: Instant, inferred: &mut InferredWaits) {
        for (id, inserts) in self.open.iter_mut().filter(|(_, inserts)| inserts.since <= sampled) {
            let held = held_locks.on(id).iter().find(|entry| entry.lock.covers_writes && entry.lock.granted);
            let lock = held.map(|entry| entry.reference.clone());
            // The statement has not come to the table yet, or it commits as it goes, or a savepoint gave the rows back.
            if lock.is_none() || inserts.lock.as_ref().is_some_and(|before| Some(before) != lock.as_ref()) {
                inserts.since = sampled;
                inserts.backfill.take_if(|(_, at)| *at <= sampled);
            }
            inserts.lock = lock;
            inserts.key.held = inserts.key.held.max(sampled - inserts.since);
            if let Some(((place, at), lock)) =
                inserts.backfill.filter(|(_, at)| *at <= sampled).zip(inserts.lock.clone())
            {
                let blame = Blame::within(&inserts.table.name, Blame::UNCOMMITTED_KEYS, place);
                let (table, wait) = (inserts.table.clone(), Wait::since(at));
                inferred.open(Basis::UncommittedKeys, InferredWait { table, access: Access::Write, lock, blame, wait });
            }
        }
    }

    pub fn into_longest(mut self) -> BTreeMap<TableName, UncommittedKey> {
        self.unlocked();
        self.longest
    }
}

/// Whether the count of rows that the server reports is that of the inserted ones.
fn counts_rows(statement: &Statement) -> bool {
    matches!(statement.operation(), Operation::Insert(_) | Operation::Merge(_))
}

/// Whether the new rows get values of their own in this key.
fn fills(insert: &Insert, key: &NaturalKey) -> bool {
    let is_given = |column: &String| insert.columns.is_empty() || insert.columns.iter().any(|given| given.is(column));
    key.optional_columns.iter().all(is_given)
}

/// A call of a function that gives a value which no other session could come up with.
fn makes_an_id(operation: &Operation) -> bool {
    let Operation::CallFunction(function) = operation else { return false };
    ["uuid", "nextval", "rand", "ulid", "nanoid"].iter().any(|part| function.name.contains(part))
}
