//! Finds the rows that the migration holds, and sends a write to one. No lock view lists them, and a write to a random
//! row would hardly ever meet three among millions.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::deduced::{Basis, Deduced, Open};
use super::ledger::{Ledger, LockRef};
use super::pool::{Errand, Flight, Lane, Pool};
use super::reach::Reach;
use super::waits::Wait;
use super::{Blame, Place};
use crate::engine::{
    Access, Aim, Effect, Finds, ObjectId, Outcome, RowFilter, Statement, Stretch, Table, TableKind, TableName,
};

const SEARCHES_AT_ONCE: usize = 2;
/// How often the likely rows are tried again while one statement runs.
const LIKELY_EVERY: Duration = Duration::from_millis(100);
/// An insert uses up an id even when rolled back, so a quick transaction gets none beside it.
const INSERTS_AFTER: Duration = Duration::from_millis(50);

pub struct Hunts {
    hunts: HashMap<ObjectId, Hunt>,
    budget: Duration,
    /// From the statements of the open transaction, the latest first.
    filters: VecDeque<RowFilter>,
    /// The tables that the open transaction inserted into; rows that it holds there may be its own.
    inserted: HashSet<String>,
    claims: Vec<Claim>,
    pub unsearched: BTreeMap<TableName, Option<String>>,
}

/// A statement reported that it changed or locked rows, so they are held from its end at the latest.
#[derive(Clone)]
struct Claim {
    table: String,
    place: Place,
    at: Instant,
    is_certain: bool,
}

struct Hunt {
    table: Arc<Table>,
    lock: LockRef,
    taken_by: Place,
    since: Instant,
    claim: Option<Claim>,
    aims: VecDeque<Aim>,
    has_row: bool,
    /// No statement since then has had to do with the table, so a row that is held now was held then.
    left_alone_since: Option<Instant>,
    /// Why the server would not let the last search run.
    refusal: Option<String>,
    likely_due: Instant,
    /// The last search was of the likely rows.
    tried_likely: bool,
    round: Round,
    /// When the whole table was last known to be searched, or a held row met.
    settled: Instant,
}

/// One pass through the table.
enum Round {
    Due(Instant),
    Going { began: Instant, next: Option<String> },
}

impl Hunt {
    fn blame(&self) -> Blame {
        let place = self.claim.as_ref().map_or(self.taken_by, |claim| claim.place);
        Blame { place, lock: "row lock".into(), object: self.table.name.table.clone(), on_rows: true, queued: false }
    }

    fn deduce(&self, since: Instant, deduced: &mut Deduced) {
        let open = Open {
            table: self.table.clone(),
            access: Access::Write,
            lock: self.lock.clone(),
            blame: self.blame(),
            wait: Wait::since(since),
        };
        deduced.open(Basis::HeldRows, open);
    }
}

impl Hunts {
    pub fn new(budget: Duration) -> Self {
        Self {
            hunts: HashMap::new(),
            budget,
            filters: VecDeque::new(),
            inserted: HashSet::new(),
            claims: Vec::new(),
            unsearched: BTreeMap::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.hunts.is_empty()
    }

    pub fn started(&mut self, statement: &Statement) {
        for filter in &statement.filters {
            self.filters.push_front(filter.clone());
        }
        self.filters.truncate(32);
        self.inserted.extend(statement.inserts_into.iter().cloned());
        let now = Instant::now();
        for hunt in self.hunts.values_mut() {
            let may_lock_more = statement.runs_code() || statement.mentions.contains(&hunt.table.name.table);
            hunt.left_alone_since = hunt.left_alone_since.or(Some(now)).filter(|_| !may_lock_more);
        }
    }

    pub fn finished(&mut self, statement: &Statement, place: Place, rows: u64, at: Instant) {
        if let Some(filter) = statement.filters.first().filter(|_| statement.effect == Effect::HoldsRows && rows > 0) {
            self.claims.push(Claim {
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
        self.claims.clear();
    }

    /// Starts and ends hunts after a sample that began at `sampled`.
    pub fn update(&mut self, ledger: &Ledger, reach: &Reach, sampled: Instant, deduced: &mut Deduced) {
        self.hunts.retain(|_, hunt| ledger.get(&hunt.lock).is_some() && reach.table(&hunt.table.id).is_some());
        let mut covering: Vec<_> =
            ledger.entries().filter(|entry| entry.lock.covers_rows && entry.lock.granted).collect();
        covering.sort_by_key(|entry| entry.taken_by);
        for entry in covering {
            let Some(table) = reach.table(&entry.lock.object).filter(|table| table.kind == TableKind::Table) else {
                continue;
            };
            // A lock that is gone by the next sample is not worth a search.
            let due = sampled + Duration::from_millis(5);
            let hunt = self.hunts.entry(table.id.clone()).or_insert_with(|| Hunt {
                table: table.clone(),
                lock: entry.reference.clone(),
                taken_by: entry.taken_by,
                since: sampled,
                claim: None,
                aims: VecDeque::new(),
                has_row: false,
                left_alone_since: None,
                refusal: None,
                likely_due: due,
                tried_likely: false,
                round: Round::Due(due),
                settled: sampled,
            });
            hunt.table = table.clone();
        }
        for claim in self.claims.extract_if(.., |claim| claim.at <= sampled) {
            for hunt in
                self.hunts.values_mut().filter(|hunt| hunt.table.name.table == claim.table && hunt.claim.is_none())
            {
                hunt.claim = Some(claim.clone());
                hunt.likely_due = sampled;
                if claim.is_certain {
                    hunt.deduce(claim.at, deduced);
                }
            }
        }
    }

    pub fn send(&mut self, pool: &mut Pool, ledger: &Ledger, reach: &Reach, deduced: &mut Deduced) {
        let now = Instant::now();
        let mut hunts: Vec<_> = self.hunts.values_mut().collect();
        hunts.sort_by_key(|hunt| (hunt.aims.is_empty(), hunt.likely_due));
        for hunt in hunts {
            let id = &hunt.table.id;
            let flight = pool
                .flights
                .iter()
                .find(|flight| matches!(flight.lane, Lane::Rows | Lane::Search) && flight.table.id == *id);
            let table_is_locked = ledger.on(id).iter().any(|entry| entry.lock.stops(Access::Write));
            if table_is_locked || flight.is_some_and(|flight| flight.wait.is_waiting) {
                hunt.settled = now;
            } else if now - hunt.settled > self.budget.max(Duration::from_secs(1))
                && !deduced.has(id, Access::Write, Basis::HeldRows)
            {
                self.unsearched.insert(hunt.table.name.clone(), hunt.refusal.clone());
            }
            let has_met_a_lock =
                !table_is_locked && flight.is_some_and(|flight| flight.access().is_some() && flight.wait.is_waiting);
            if let Some(since) = hunt.left_alone_since.filter(|_| has_met_a_lock) {
                hunt.deduce(since, deduced);
            }
            if table_is_locked || flight.is_some() {
                continue;
            }
            if hunt.aims.is_empty() {
                let may_search = pool.has_room(Lane::Search) && pool.running(Lane::Search) < SEARCHES_AT_ONCE;
                if let Some(stretch) = may_search.then(|| next_stretch(hunt, &self.filters, reach, now)).flatten() {
                    pool.send(&hunt.table, Errand::Search(stretch), Lane::Search);
                }
            } else if pool.has_room(Lane::Rows) {
                pool.send(&hunt.table, Errand::Probe { access: Access::Write, aim: hunt.aims.pop_front() }, Lane::Rows);
            } else if pool.is_jammed(Lane::Rows) && hunt.has_row {
                hunt.deduce(now, deduced);
            }
        }
    }

    pub fn landed(&mut self, flight: &Flight, outcome: Outcome<Finds>, deduced: &mut Deduced) {
        let (Some(hunt), Errand::Search(stretch)) = (self.hunts.get_mut(&flight.table.id), &flight.errand) else {
            return;
        };
        let now = Instant::now();
        // A condition that no index serves is slow to try, and must leave most of the time to the full search.
        if matches!(stretch, Stretch::Likely(_)) {
            hunt.likely_due = now + LIKELY_EVERY.max((now - flight.sent) * 4);
        }
        let Outcome::Done(finds) = outcome else {
            if let Outcome::Refused(reason) = outcome {
                hunt.refusal = Some(reason);
            }
            hunt.round = Round::Due(now + LIKELY_EVERY);
            return;
        };
        hunt.refusal.take_if(|_| matches!(stretch, Stretch::After(_)));
        hunt.has_row = finds.row.is_some();
        hunt.aims.extend(finds.row);
        hunt.aims.extend(finds.gaps.into_iter().filter(|_| now - hunt.since >= INSERTS_AFTER));
        let (Stretch::After(_), Round::Going { began, next }) = (stretch, &mut hunt.round) else { return };
        let began = *began;
        if hunt.has_row {
            hunt.round = Round::Due(now + Duration::from_millis(10));
        } else if finds.next.is_some() {
            *next = finds.next;
        } else {
            hunt.claim.take_if(|claim| claim.at <= began);
            if hunt.claim.is_none() {
                deduced.refute_rows(&hunt.table.id);
            }
            hunt.settled = now;
            // Searching takes a core from the migration, so it rests, though never for much of the budget.
            hunt.round = Round::Due(now + ((now - began) * 2).min(self.budget / 10).max(Duration::from_millis(15)));
        }
    }

    /// Who holds the row that a probe of this table waits for. Through a trigger, it may be a row of another.
    pub fn blame(&self, table: &ObjectId) -> Option<Blame> {
        let other = || self.hunts.values().min_by_key(|hunt| (hunt.claim.is_none(), hunt.taken_by));
        self.hunts.get(table).or_else(other).map(Hunt::blame)
    }
}

fn next_stretch(hunt: &mut Hunt, filters: &VecDeque<RowFilter>, reach: &Reach, now: Instant) -> Option<Stretch> {
    let is_rounds_turn = std::mem::take(&mut hunt.tried_likely) && !matches!(hunt.round, Round::Due(due) if due > now);
    if hunt.likely_due <= now && !is_rounds_turn {
        (hunt.likely_due, hunt.tried_likely) = (now + LIKELY_EVERY, true);
        let tables = reach.with_parents(&hunt.table);
        let own = filters.iter().filter(|filter| tables.iter().any(|table| table.name.table == filter.table));
        return Some(Stretch::Likely(own.take(3).cloned().collect()));
    }
    match &hunt.round {
        Round::Going { next, .. } => Some(Stretch::After(next.clone())),
        Round::Due(due) if *due <= now => {
            hunt.round = Round::Going { began: now, next: None };
            Some(Stretch::After(None))
        }
        Round::Due(_) => None,
    }
}
