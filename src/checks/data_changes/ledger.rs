//! How many of a table's changed rows some statements explain: as many as the server says that they changed.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use crate::checks::requests::{Origin, Requests, Write, WriteKind, Writes};
use crate::checks::transition::TablePair;
use crate::engine::{RowCount, WrittenRows};
use crate::rehearsal::StatementId;
use crate::sql::Statement;

/// The statements of the migration or of the workloads, what they write to, and the server's counts.
pub struct Ledger<'a> {
    pub requests: &'a Requests,
    pub writes: Writes<'a>,
    sent: BTreeMap<StatementId, Sent<'a>>,
    /// Those that may write what their text does not show, each with whether that is likely.
    opaque: Vec<(StatementId, bool)>,
    /// Rows may have been changed by something that is not among the statements.
    pub is_incomplete: bool,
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
    /// Whether the number in its answer is of all the rows that it changed.
    fn is_plain_write(&self) -> bool {
        self.statement.operation().writes_rows() && !self.statement.starts_with("WITH")
    }

    /// The rows that it changed in the table, if it changed any table's.
    fn allowance(&self, pair: &TablePair, change: Change) -> Allowance {
        match &self.count {
            RowCount::Undone => Allowance::default(),
            RowCount::ByTable(tables) => {
                let heaps = pair.before.heaps.iter().chain(&pair.after.heaps);
                let ids: BTreeSet<_> = heaps.filter_map(|heap| heap.id.as_ref()).collect();
                Allowance::exactly(ids.into_iter().filter_map(|id| tables.get(id)).map(|rows| change.of(rows)).sum())
            }
            RowCount::InAllTables(rows) => Allowance::exactly(change.of(rows)),
            RowCount::Affected(rows) if self.is_plain_write() => Allowance::exactly(*rows),
            // The number is the last clause's, which has as a rule the rows of the one that writes.
            RowCount::Affected(rows) if self.statement.starts_with("WITH") => {
                Allowance { counted: *rows, ..Allowance::ALL }
            }
            RowCount::Affected(_) | RowCount::Unknown => Allowance::UNCOUNTED,
        }
    }
}

impl<'a> Ledger<'a> {
    pub fn new(requests: &'a Requests, writes: Writes<'a>, sent: BTreeMap<StatementId, Sent<'a>>) -> Self {
        let read: HashSet<_> = writes.places().collect();
        let opaque = sent.iter().filter_map(|(place, it)| {
            let (is_read, is_code) = (read.contains(place), it.statement.may_hide_writes());
            let is_unread = !is_read || (is_code && requests.has_dynamic_sql);
            (is_code || (it.is_plain_write() && !is_read)).then_some((*place, is_unread))
        });
        Self { requests, writes, opaque: opaque.collect(), sent, is_incomplete: false }
    }

    pub fn statements(&self) -> impl Iterator<Item = (StatementId, &Sent<'a>)> {
        self.sent.iter().map(|(place, sent)| (*place, sent))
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
        let of = |place| self.sent.get(place).map_or(Allowance::UNCOUNTED, |sent| sent.allowance(pair, change));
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
                        && statement.mentions.first().is_some_and(|it| pair.history.names.contains(&it.to_lowercase()))
                }
            };
            let is_asked_for = *is_unread && is_of_this_table && !has_cascade;
            total = total.plus(if is_asked_for { own } else { Allowance::at_most(own.possible) });
        }
        total.plus(Allowance::at_most(if self.is_incomplete { u64::MAX } else { 0 }))
    }
}
