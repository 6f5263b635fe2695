//! How many of a table's changed rows some statements explain: as many as the server says that they changed.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use crate::checks::requests::{Origin, Requests, Write, WriteKind, Writes};
use crate::checks::transition::TablePair;
use crate::checks::{Context, Migrated};
use crate::engine::{RowCount, WrittenRows};
use crate::model::Family;
use crate::rehearsal::{Observations, StatementId};
use crate::sql::{Dialect, Identifiers, Operation, Statement};

/// The statements of the migration or of the workloads, what they write to, and the server's counts.
pub struct Ledger<'a> {
    pub requests: &'a Requests,
    pub writes: Writes<'a>,
    sent: BTreeMap<StatementId, Sent<'a>>,
    /// Those that may write what their text does not show, each with whether that is likely.
    opaque: Vec<(StatementId, bool)>,
    several_writes: HashSet<StatementId>,
    /// Rows may have been changed by something that is not among the statements.
    is_incomplete: bool,
}

pub struct Sent<'a> {
    pub statement: &'a Statement,
    pub count: RowCount,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Update,
    Delete,
}

/// Three numbers of rows, each at least the one before it.
#[derive(Clone, Copy, Default)]
pub struct Allowance {
    /// What the server counted for this table. Nothing else excuses a loss in a copy or a type change.
    pub counted: u64,
    /// Any number, where a statement that names the table has no count.
    pub named: u64,
    /// With what code and statements that cannot be read may have changed there.
    pub possible: u64,
}

impl Allowance {
    pub const ALL: Self = Self::exactly(u64::MAX);
    pub const UNCOUNTED: Self = Self { counted: 0, ..Self::ALL };

    pub const fn exactly(rows: u64) -> Self {
        Self { counted: rows, named: rows, possible: rows }
    }

    fn at_most(rows: u64) -> Self {
        Self { possible: rows, ..Self::default() }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            counted: self.counted.saturating_add(other.counted),
            named: self.named.saturating_add(other.named),
            possible: self.possible.saturating_add(other.possible),
        }
    }

    pub fn less(self, rows: u64) -> Self {
        let [counted, named, possible] = [self.counted, self.named, self.possible].map(|it| it.saturating_sub(rows));
        Self { counted, named, possible }
    }
}

impl Change {
    fn is_made_by(self, write: &Write) -> bool {
        match self {
            Self::Update => matches!(write.kind, WriteKind::Update(_)),
            Self::Delete => write.deletes(),
        }
    }

    fn of(self, rows: &WrittenRows) -> u64 {
        match self {
            Self::Update => rows.updated,
            Self::Delete => rows.deleted,
        }
    }
}

impl Sent<'_> {
    /// As MySQL's `ON DUPLICATE KEY UPDATE` does.
    fn counts_updates_twice(&self) -> bool {
        match self.statement.dialect.family() {
            Family::Postgres => false,
            Family::Mysql => matches!(self.statement.operation(), Operation::Insert(_)),
        }
    }

    /// Its text may be one that cannot be read.
    fn is_write(&self) -> bool {
        self.statement.operation().writes_rows()
            || ["UPDATE", "DELETE", "INSERT", "REPLACE"].iter().any(|verb| self.statement.starts_with(verb))
    }
}

impl<'a> Ledger<'a> {
    pub fn new(requests: &'a Requests, writes: Writes<'a>, sent: BTreeMap<StatementId, Sent<'a>>) -> Self {
        let (mut writing, mut unread) = (HashMap::<_, usize>::new(), HashSet::new());
        for (place, operation) in requests.operations() {
            *writing.entry(place).or_default() += usize::from(operation.writes_rows());
            unread.extend((*operation == Operation::Unknown).then_some(place));
        }
        let opaque = sent.iter().filter(|(place, it)| it.statement.may_hide_writes() || unread.contains(place));
        let is_unread = |place| unread.contains(place) || writing.get(place).is_none_or(|writes| *writes == 0);
        let opaque = opaque.map(|(place, _)| (*place, is_unread(place))).collect();
        let several_writes = writing.iter().filter(|(_, writes)| **writes > 1).map(|(place, _)| *place).collect();
        Self { requests, writes, sent, opaque, several_writes, is_incomplete: false }
    }

    /// With the counts of the rehearsal that was `seen`.
    pub fn of_migration(context: &'a Context, migrated: &'a Migrated, seen: &Observations) -> Self {
        let (dialect, plan) = (Dialect(context.rehearsal.flavour), context.plan());
        let sent =
            migrated.places(plan).map(|(place, it)| (place, Sent { statement: it, count: seen.row_count(place) }));
        let writes = Writes::of(&migrated.requests, dialect, &[&context.before, &migrated.schema]);
        let mut callbacks = plan.migrations.iter().flat_map(|it| it.bookkeeping.statements()).chain(&plan.session);
        let is_on_history = |it: &Statement| it.mentions.first().is_some_and(|table| plan.is_history(table));
        // A snapshot that is restored again may fill a default from the clock, and MyISAM keeps what is rolled back.
        let is_incomplete = seen.command.sampled.is_some()
            || seen.command.is_abridged
            || callbacks.any(|it| (it.runs_code() || !it.filters.is_empty()) && !is_on_history(it))
            || (plan.command.is_some() && context.cache_entry.is_none() && context.source.is_some())
            || (!context.apps.is_empty() && context.before.relations.values().any(|it| it.unsafe_storage.is_some()));
        Self { is_incomplete, ..Self::new(&migrated.requests, writes, sent.collect()) }
    }

    /// The rows that one statement changed in the table, if it changed any table's.
    fn changed_by(&self, place: &StatementId, pair: &TablePair, change: Change) -> Allowance {
        let Some(sent) = self.sent.get(place) else { return Allowance::UNCOUNTED };
        match &sent.count {
            RowCount::Undone => Allowance::default(),
            RowCount::ByTable(tables) => {
                let heaps = pair.before.heaps.iter().chain(&pair.after.heaps);
                let ids: BTreeSet<_> = heaps.filter_map(|heap| heap.id.as_ref()).collect();
                Allowance::exactly(ids.into_iter().filter_map(|id| tables.get(id)).map(|rows| change.of(rows)).sum())
            }
            RowCount::InAllTables(rows) => Allowance::exactly(change.of(rows)),
            // The number is of its own write, which has as a rule the rows of one in its `WITH`.
            RowCount::Affected(rows) if sent.is_write() && self.several_writes.contains(place) => {
                Allowance { counted: *rows, ..Allowance::ALL }
            }
            RowCount::Affected(rows) if change == Change::Update && sent.counts_updates_twice() => {
                Allowance::exactly(rows / 2)
            }
            RowCount::Affected(rows) if sent.is_write() => Allowance::exactly(*rows),
            RowCount::Affected(_) | RowCount::Unknown => Allowance::UNCOUNTED,
        }
    }

    /// The writes to a table under its old name and its new one.
    pub fn writes_to(&self, pair: &TablePair) -> impl Iterator<Item = &Write> + use<'_, 'a> {
        let renamed = if pair.before.name == pair.after.name { &[] } else { self.writes.to(&pair.after.name) };
        self.writes.to(&pair.before.name).iter().chain(renamed)
    }

    /// The statements that themselves make such a write to the table.
    pub fn places(&self, pair: &TablePair, is_it: impl Fn(&Write) -> bool) -> BTreeSet<StatementId> {
        self.writes_to(pair).filter(|it| it.origin == Origin::Statement && is_it(it)).map(|it| it.place).collect()
    }

    /// What the statements at `places` changed in the table, and what those did whose text does not tell.
    pub fn allowance(&self, pair: &TablePair, change: Change, places: &BTreeSet<StatementId>) -> Allowance {
        let of = |place| self.changed_by(place, pair, change);
        let mut total = places.iter().map(of).fold(Allowance::default(), Allowance::plus);
        // The counters include what cascades and triggers did, and nobody asked for that.
        let has_cascade = self.writes_to(pair).any(|it| it.origin != Origin::Statement && change.is_made_by(it));
        for (place, is_unread) in self.opaque.iter().filter(|(place, _)| !places.contains(place)) {
            let (Sent { statement, count }, own) = (&self.sent[place], of(place));
            let is_of_this_table = match count {
                RowCount::ByTable(_) => true,
                RowCount::InAllTables(_) => !places.is_empty(),
                _ => {
                    statement.starts_with(if change == Change::Update { "UPDATE" } else { "DELETE" })
                        && Identifiers::of([*statement]).contains(&pair.before.name.table)
                }
            };
            let is_asked_for = *is_unread && is_of_this_table && !has_cascade;
            total = total.plus(if is_asked_for { own } else { Allowance::at_most(own.possible) });
        }
        total.plus(Allowance::at_most(if self.is_incomplete { u64::MAX } else { 0 }))
    }
}
