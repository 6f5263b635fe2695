//! Finds the rows that the migration holds, and sends a write to one. No lock view lists them, and a write to a random
//! row would hardly ever meet three among millions.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::pool::{Pool, ProbeInFlight, ProbeKind, ProbeTask};
use crate::engine::{GapLock, NewId, ObjectId, ProbeOutcome, ProbeTarget, ScanRange, SearchResult, SessionId, Table};
use crate::migrations::Plan;
use crate::model::{Access, TableName};
use crate::rehearsal::locks::held_locks::{HeldLocks, LockRef};
use crate::rehearsal::locks::inferred_waits::{Basis, InferredWait, InferredWaits};
use crate::rehearsal::locks::reachable_tables::ReachableTables;
use crate::rehearsal::locks::waits::{LongestWaits, Wait};
use crate::rehearsal::{Blame, StatementId};
use crate::sql::{Effect, RowFilter, Statement};

const SEARCHES_AT_ONCE: usize = 2;
/// How often the likely rows are tried again while one statement runs.
const LIKELY_EVERY: Duration = Duration::from_millis(100);
/// A quick transaction gets no inserts beside it.
const INSERTS_AFTER: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct LockedRowSearches {
    row_searches: HashMap<ObjectId, LockedRowSearch>,
    budget: Duration,
    /// From the statements of the open transaction, the latest first.
    filters: VecDeque<RowFilter>,
    /// The tables that the open transaction inserted into; rows that it holds there may be its own.
    inserted: HashSet<String>,
    reported_rows: Vec<ReportedRows>,
    /// The tables in which the migrations may count on the ids that their new rows get. None if that may be any table.
    seeded: Option<HashSet<String>>,
    pub unsearched: BTreeMap<TableName, Option<String>>,
}

/// A statement reported that it changed or locked rows, so they are held from its end at the latest.
#[derive(Clone)]
struct ReportedRows {
    table: String,
    place: StatementId,
    at: Instant,
    is_certain: bool,
}

struct LockedRowSearch {
    table: Arc<Table>,
    lock: LockRef,
    taken_by: StatementId,
    since: Instant,
    reported: Option<ReportedRows>,
    targets: VecDeque<ProbeTarget>,
    has_row: bool,
    /// A gap lock of the migration's that InnoDB lists, and when it first did.
    gap_lock: Option<(GapLock, Instant)>,
    /// Since when InnoDB has listed too few locks to rule out a gap that the migration's conditions have locked.
    gaps_unknown_since: Option<Instant>,
    /// No statement since then has had to do with the table, so a row that is held now was held then.
    left_alone_since: Option<Instant>,
    /// Why the server would not let the last search run.
    refusal: Option<String>,
    likely_due: Instant,
    /// The last search was of the likely rows.
    tried_likely: bool,
    pass: ScanPass,
    /// When the whole table was last known to be searched, or a held row met.
    settled: Instant,
}

/// Where the waits go that a search shows.
pub struct RowWaits<'a> {
    pub inferred: &'a mut InferredWaits,
    pub blocks: &'a mut LongestWaits,
}

/// One pass through the table.
enum ScanPass {
    Due(Instant),
    Going { began: Instant, next: Option<String> },
}

impl LockedRowSearch {
    fn blame(&self) -> Blame {
        let place = self.reported.as_ref().map_or(self.taken_by, |reported| reported.place);
        let lock = if self.gap_lock.is_some() && !self.has_row { Blame::GAP_LOCK } else { Blame::ROW_LOCK };
        Blame::within(&self.table.name, lock, place)
    }

    /// A probe's insert may be rejected, or miss the gap, so a gap lock that is listed twice in a row counts as a wait.
    fn follow_gap_locks(&mut self, found: &SearchResult, ours: &[SessionId], waits: &mut RowWaits) {
        let mut listed = found.gap_locks.iter().filter(|lock| !ours.contains(&lock.holder));
        match &self.gap_lock {
            Some((known, since)) if found.gap_locks.contains(known) => {
                if found.row.is_none() {
                    self.infer_wait(Basis::GapLock, *since, waits.inferred);
                }
            }
            _ => {
                waits.inferred.end(&self.table.id, Basis::GapLock, waits.blocks);
                self.gap_lock = listed.next().map(|lock| (lock.clone(), Instant::now()));
            }
        }
    }

    fn infer_wait(&self, basis: Basis, since: Instant, inferred: &mut InferredWaits) {
        let open = InferredWait {
            table: self.table.clone(),
            access: Access::Write,
            lock: self.lock.clone(),
            blame: self.blame(),
            wait: Wait::since(since),
        };
        inferred.open(basis, open);
    }
}

impl LockedRowSearches {
    pub fn new(budget: Duration, plan: &Plan) -> Self {
        let statements = || plan.migrations.iter().flat_map(|migration| &migration.statements);
        let is_known = plan.command.is_none() && !statements().any(Statement::runs_code);
        let seeded =
            is_known.then(|| statements().flat_map(|it| &it.inserts_into).map(|it| it.to_lowercase()).collect());
        Self { budget, seeded, ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.row_searches.is_empty()
    }

    pub fn started(&mut self, statement: &Statement) {
        for filter in &statement.filters {
            self.filters.push_front(filter.clone());
        }
        self.filters.truncate(32);
        self.inserted.extend(statement.inserts_into.iter().cloned());
        let now = Instant::now();
        for search in self.row_searches.values_mut() {
            // A write to another table reaches this one through foreign keys and triggers.
            let writes = !statement.inserts_into.is_empty() || !statement.filters.is_empty();
            let may_lock_more =
                writes || statement.runs_code() || statement.mentions.contains(&search.table.name.table);
            search.left_alone_since = search.left_alone_since.or(Some(now)).filter(|_| !may_lock_more);
        }
    }

    pub fn finished(&mut self, statement: &Statement, place: StatementId, rows: u64, at: Instant) {
        if let Some(filter) = statement.filters.first().filter(|_| statement.effect == Effect::HoldsRows && rows > 0) {
            self.reported_rows.push(ReportedRows {
                table: filter.table.clone(),
                place,
                at,
                is_certain: !self.inserted.contains(&filter.table),
            });
        }
    }

    pub fn unlocked(&mut self) {
        self.filters.clear();
        self.inserted.clear();
        self.reported_rows.clear();
    }

    /// Starts and ends searches after a sample that began at `sampled`.
    pub fn update(
        &mut self,
        held_locks: &HeldLocks,
        reachable: &ReachableTables,
        sampled: Instant,
        inferred: &mut InferredWaits,
    ) {
        self.row_searches
            .retain(|_, search| held_locks.get(&search.lock).is_some() && reachable.table(&search.table.id).is_some());
        let mut covering: Vec<_> =
            held_locks.entries().filter(|entry| entry.lock.covers_rows && entry.lock.granted).collect();
        covering.sort_by_key(|entry| entry.taken_by);
        for (entry, table) in
            covering.into_iter().flat_map(|entry| reachable.with_rows_under(&entry.lock).map(move |it| (entry, it)))
        {
            // A lock that is gone by the next sample is not worth a search.
            let due = sampled + Duration::from_millis(5);
            let search = self.row_searches.entry(table.id.clone()).or_insert_with(|| LockedRowSearch {
                table: table.clone(),
                lock: entry.reference.clone(),
                taken_by: entry.taken_by,
                since: sampled,
                reported: None,
                targets: VecDeque::new(),
                has_row: false,
                gap_lock: None,
                gaps_unknown_since: None,
                left_alone_since: None,
                refusal: None,
                likely_due: due,
                tried_likely: false,
                pass: ScanPass::Due(due),
                settled: sampled,
            });
            search.table = table.clone();
        }
        for reported in self.reported_rows.extract_if(.., |reported| reported.at <= sampled) {
            for search in self
                .row_searches
                .values_mut()
                .filter(|search| search.table.name.table == reported.table && search.reported.is_none())
            {
                search.reported = Some(reported.clone());
                search.likely_due = sampled;
                // Queries wait for a lock on the whole table before they come to any row.
                let table_is_locked = held_locks.on(&search.table.id).iter().any(|it| it.lock.stops(Access::Write));
                if reported.is_certain && !table_is_locked {
                    search.infer_wait(Basis::HeldRows, reported.at, inferred);
                }
            }
        }
    }

    pub fn send(
        &mut self,
        pool: &mut Pool,
        held_locks: &HeldLocks,
        reachable: &ReachableTables,
        inferred: &mut InferredWaits,
    ) {
        let now = Instant::now();
        let mut row_searches: Vec<_> = self.row_searches.values_mut().collect();
        row_searches.sort_by_key(|search| (search.targets.is_empty(), search.likely_due));
        for search in row_searches {
            let id = &search.table.id;
            let probe = pool
                .in_flight
                .iter()
                .find(|probe| matches!(probe.kind, ProbeKind::Rows | ProbeKind::Search) && probe.table.id == *id);
            let table_is_locked = held_locks.on(id).iter().any(|entry| entry.lock.stops(Access::Write));
            let has_met_a_lock =
                !table_is_locked && probe.is_some_and(|probe| probe.access().is_some() && probe.wait.is_for_a_row());
            let is_overdue = |since: Instant| now - since > self.budget.max(Duration::from_secs(1));
            // A row that was found late may have been held since the last full search, so that clock runs on.
            if table_is_locked || (probe.is_some_and(|probe| probe.wait.is_waiting) && !has_met_a_lock) {
                search.settled = now;
            } else if is_overdue(search.settled) && !inferred.has(id, Access::Write, Basis::HeldRows) {
                self.unsearched.insert(search.table.name.clone(), search.refusal.clone());
            } else if search.gaps_unknown_since.is_some_and(is_overdue) {
                let reason = "InnoDB listed too few of the migration's locks to rule out a locked gap";
                self.unsearched.entry(search.table.name.clone()).or_insert_with(|| Some(reason.into()));
            }
            if let Some(since) = search.left_alone_since.filter(|_| has_met_a_lock) {
                search.infer_wait(Basis::HeldRows, since, inferred);
            }
            if table_is_locked || probe.is_some() {
                continue;
            }
            if search.targets.is_empty() {
                let may_search = pool.has_room(ProbeKind::Search) && pool.running(ProbeKind::Search) < SEARCHES_AT_ONCE;
                let is_seeded =
                    self.seeded.as_ref().is_none_or(|it| it.contains(&search.table.name.table.to_lowercase()));
                let new_id = if is_seeded { NewId::Zero } else { NewId::Next };
                let range = may_search.then(|| next_range(search, &self.filters, new_id, reachable, now));
                if let Some(range) = range.flatten() {
                    pool.send(&search.table, ProbeTask::Search(range), ProbeKind::Search);
                }
            } else if pool.has_room(ProbeKind::Rows) {
                pool.send(
                    &search.table,
                    ProbeTask::Probe { access: Access::Write, target: search.targets.pop_front() },
                    ProbeKind::Rows,
                );
            } else if pool.is_full_of_waiters(ProbeKind::Rows) && search.has_row {
                search.infer_wait(Basis::HeldRows, now, inferred);
            }
        }
    }

    pub fn probe_returned(
        &mut self,
        probe: &ProbeInFlight,
        outcome: ProbeOutcome<SearchResult>,
        ours: &[SessionId],
        waits: &mut RowWaits,
    ) {
        let (Some(search), ProbeTask::Search(range)) = (self.row_searches.get_mut(&probe.table.id), &probe.task) else {
            return;
        };
        let now = Instant::now();
        // A condition that no index serves is slow to try, and must leave most of the time to the full search.
        if matches!(range, ScanRange::Likely { .. }) {
            search.likely_due = now + LIKELY_EVERY.max((now - probe.sent) * 4);
        }
        let ProbeOutcome::Done(found) = outcome else {
            if let ProbeOutcome::Refused(reason) = outcome {
                search.refusal = Some(reason);
            }
            search.pass = ScanPass::Due(now + LIKELY_EVERY);
            return;
        };
        search.refusal.take_if(|_| matches!(range, ScanRange::After(_)));
        search.has_row = found.row.is_some();
        if let ScanRange::Likely { filters, .. } = range {
            search.follow_gap_locks(&found, ours, waits);
            let is_unknown = found.is_lock_list_cut && !filters.is_empty() && !search.has_row;
            search.gaps_unknown_since = search.gaps_unknown_since.or(Some(now)).filter(|_| is_unknown);
        }
        search.targets.extend(found.row);
        search.targets.extend(found.gaps.into_iter().filter(|_| now - search.since >= INSERTS_AFTER));
        let (ScanRange::After(_), ScanPass::Going { began, next }) = (range, &mut search.pass) else { return };
        let began = *began;
        if search.has_row {
            search.pass = ScanPass::Due(now + Duration::from_millis(10));
        } else if found.next.is_some() {
            *next = found.next;
        } else {
            search.reported.take_if(|reported| reported.at <= began);
            if search.reported.is_none() {
                waits.inferred.refute_rows(&search.table.id);
            }
            search.settled = now;
            // Pause between full scans, since they compete with the migration for CPU. The pause is capped at a
            // tenth of the budget, because a row that is locked meanwhile is found that much later.
            search.pass = ScanPass::Due(now + ((now - began) * 2).min(self.budget / 10).max(Duration::from_millis(15)));
        }
    }

    /// A probe waited for a row and got it, so the migration has let go, as at a savepoint or the end of a batch.
    pub fn row_was_released(&mut self, table: &ObjectId, waits: &mut RowWaits) {
        waits.inferred.end(table, Basis::HeldRows, waits.blocks);
        waits.inferred.end(table, Basis::GapLock, waits.blocks);
        if let Some(search) = self.row_searches.get_mut(table) {
            (search.settled, search.gap_lock, search.gaps_unknown_since) = (Instant::now(), None, None);
        }
    }

    /// Who holds the row that a probe of this table waits for. Through a trigger, it may be a row of another.
    pub fn blame(&self, table: &ObjectId) -> Option<Blame> {
        let other = || self.row_searches.values().min_by_key(|search| (search.reported.is_none(), search.taken_by));
        self.row_searches.get(table).or_else(other).map(LockedRowSearch::blame)
    }
}

fn next_range(
    search: &mut LockedRowSearch,
    filters: &VecDeque<RowFilter>,
    new_id: NewId,
    reachable: &ReachableTables,
    now: Instant,
) -> Option<ScanRange> {
    let is_rounds_turn =
        std::mem::take(&mut search.tried_likely) && !matches!(search.pass, ScanPass::Due(due) if due > now);
    if search.likely_due <= now && !is_rounds_turn {
        (search.likely_due, search.tried_likely) = (now + LIKELY_EVERY, true);
        let tables = reachable.with_parents(&search.table);
        let own = filters.iter().filter(|filter| tables.iter().any(|table| table.name.table == filter.table));
        return Some(ScanRange::Likely { filters: own.take(3).cloned().collect(), new_id });
    }
    match &search.pass {
        ScanPass::Going { next, .. } => Some(ScanRange::After(next.clone())),
        ScanPass::Due(due) if *due <= now => {
            search.pass = ScanPass::Going { began: now, next: None };
            Some(ScanRange::After(None))
        }
        ScanPass::Due(_) => None,
    }
}
