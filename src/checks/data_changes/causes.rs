//! Says what brought each difference about. What no statement's count explains is unasked, whether or not a copy, a
//! type change, a new column or a cascade shows how it came about.

use super::intent::{ColumnIntent, Intent, Rebuild, is_set_by_server};
use super::ledger::Allowance;
use crate::checks::requests::{Action, Origin, Request, Rows, WriteKind};
use crate::checks::rows::{ColumnDifferences, Differences, Precision, ValueCounts};
use crate::checks::transition::ColumnPair;
use crate::engine::{Column, TypeFamily};
use crate::model::TableName;
use crate::rehearsal::StatementId;

/// Fewer rows than this are a fix of some data, whose timestamps rightly move, and no backfill.
const BACKFILL: u64 = 10;

/// A change to one table that is worth a finding.
#[derive(Debug)]
pub struct DataChange {
    pub table: TableName,
    /// How many rows it had in the partitions that were compared.
    pub rows_before: u64,
    pub place: Option<StatementId>,
    pub kind: DataChangeKind,
    /// Code that the server gave no count for may have asked for it.
    pub may_be_uncounted: bool,
}

impl DataChange {
    /// Nobody asked for it, and rows or values are gone.
    pub fn is_loss(&self) -> bool {
        use {RowCause as Rows, ValueCause as Values};
        match &self.kind {
            DataChangeKind::Rows { cause, .. } => {
                !matches!(cause, Rows::Emptied | Rows::Rotated(_) | Rows::Cascade(_) | Rows::Trigger(_))
            }
            DataChangeKind::DuplicatesInCopy { .. } => false,
            DataChangeKind::SkippedRows { is_source_kept, .. } => !is_source_kept,
            DataChangeKind::CutValues { .. } => true,
            DataChangeKind::Values { cause, .. } => {
                matches!(cause, Values::Rebuilt(_) | Values::Merged(..) | Values::LeftOutOfCopy | Values::Unexplained)
            }
        }
    }
}

#[derive(Debug)]
pub enum DataChangeKind {
    Rows {
        deleted: u64,
        cause: RowCause,
    },
    DuplicatesInCopy {
        rows: u64,
    },
    /// By an `INSERT IGNORE`, for which `rows_before` are those that it was given.
    SkippedRows {
        rows: u64,
        is_source_kept: bool,
    },
    /// The server lists only its first warnings.
    CutValues {
        values: u64,
        are_all: bool,
    },
    Values {
        column: String,
        counts: ValueCounts,
        types: Option<(String, String)>,
        is_key: bool,
        cause: ValueCause,
    },
}

#[derive(Debug)]
pub enum RowCause {
    /// With the old table's name, where it is kept.
    LeftOutOfCopy(Option<TableName>),
    Recreated,
    EmptiedByCascade(TableName),
    DuplicatesIgnored,
    Emptied,
    /// The table was renamed to this, and an empty one took its name.
    Rotated(TableName),
    Cascade(TableName),
    Trigger(TableName),
    Unexplained,
}

#[derive(Debug)]
pub enum ValueCause {
    Rebuilt(Rebuild),
    /// A type change made this many distinct values into that many.
    Merged(u64, u64),
    /// The copy has no such column.
    LeftOutOfCopy,
    /// An `UPDATE` left this many distinct values of that many.
    Overwritten {
        distinct: [u64; 2],
    },
    Converted {
        distinct: [u64; 2],
    },
    NullsReplaced,
    Timestamp,
    Cascade(TableName),
    Trigger(TableName),
    Unexplained,
    /// UTF-8 in a latin1 column was taken for latin1.
    EncodedTwice,
    /// Times without a zone were taken for those of a zone other than UTC, which no expression names.
    AssumedTimeZone,
}

pub struct Causes<'a> {
    pub intent: &'a Intent<'a>,
    pub differences: &'a Differences,
    /// All partitions were compared.
    pub is_whole: bool,
    /// The rows that statements and the workloads deleted, and those of dropped partitions.
    pub deletes: Allowance,
    /// In so many rows something may have changed a value in place, by any means that is known.
    pub possible_updates: u64,
}

/// A column that is compared.
pub struct Compared<'a> {
    pub pair: &'a ColumnPair<'a>,
    pub precision: Precision,
    pub intent: ColumnIntent<'a>,
    /// The rows in which the workloads set it.
    pub traffic: Option<u64>,
}

fn place_of(request: Option<&Request>) -> Option<StatementId> {
    request.map(|request| request.place)
}

impl Causes<'_> {
    fn change(&self, place: Option<StatementId>, kind: DataChangeKind) -> DataChange {
        DataChange {
            table: self.intent.pair.before.name.clone(),
            rows_before: self.differences.rows_before,
            place,
            kind,
            may_be_uncounted: false,
        }
    }

    pub fn of_rows(&self) -> Option<DataChange> {
        let (pair, Differences { rows_before, deleted, .. }) = (self.intent.pair, self.differences);
        let (deleted, unasked) = (*deleted, deleted.saturating_sub(self.deletes.counted));
        let are_all_gone = self.is_whole && deleted == *rows_before;
        let may_be_uncounted = self.deletes.named > self.deletes.counted;
        let change = |deleted, cause, place| {
            Some(DataChange { may_be_uncounted, ..self.change(place, DataChangeKind::Rows { deleted, cause }) })
        };
        if deleted == 0 {
            return None;
        }
        if pair.is_replaced && unasked > 0 {
            let (kept, is_fresh) = (pair.kept.map(|kept| kept.name.clone()), are_all_gone && pair.copy().is_none());
            let dropped = pair.history.last(|action| matches!(action, Action::Drop));
            return match kept {
                Some(kept) if is_fresh => change(unasked, RowCause::Rotated(kept), place_of(pair.swap())),
                None if is_fresh => change(unasked, RowCause::Recreated, place_of(dropped.or(pair.swap()))),
                kept => change(unasked, RowCause::LeftOutOfCopy(kept), place_of(pair.copy().or(pair.swap()))),
            };
        }
        let ignoring = pair.history.last(|action| matches!(action, Action::AlterIgnoringDuplicates));
        if ignoring.is_some() && unasked > 0 {
            return change(unasked, RowCause::DuplicatesIgnored, place_of(ignoring));
        }
        let unasked = deleted.saturating_sub(self.deletes.named);
        let asks_for_all = |it: &Request| matches!(it.action, Action::Truncate { .. } | Action::Delete(Rows::All));
        let indirect = self.intent.writes().filter(|write| write.deletes() && write.origin != Origin::Statement);
        let strongest =
            indirect.max_by_key(|it| (it.kind != WriteKind::Delete, matches!(it.origin, Origin::ForeignKey(_))));
        if let Some(write) = strongest.filter(|_| !self.intent.deletions().any(asks_for_all)) {
            let place = Some(write.place);
            match write.origin.clone() {
                Origin::ForeignKey(parent) if write.kind != WriteKind::Delete => {
                    return change(deleted, RowCause::EmptiedByCascade(parent), place);
                }
                _ if unasked == 0 => {}
                Origin::ForeignKey(parent) if are_all_gone => {
                    return change(unasked, RowCause::EmptiedByCascade(parent), place);
                }
                Origin::ForeignKey(parent) => return change(unasked, RowCause::Cascade(parent), place),
                Origin::Trigger(table) => return change(unasked, RowCause::Trigger(table), place),
                Origin::Statement => {}
            }
        }
        let last = place_of(self.intent.deletions().last());
        match deleted.saturating_sub(self.deletes.possible) {
            0 if are_all_gone => change(deleted, RowCause::Emptied, last),
            0 => None,
            unexplained => change(unexplained, RowCause::Unexplained, place_of(pair.history.last(|_| true))),
        }
    }

    pub fn of_duplicates(&self) -> Option<DataChange> {
        let (pair, rows) = (self.intent.pair, self.differences.duplicated);
        let place = place_of(pair.copy().or(pair.swap()));
        (rows > 0).then(|| self.change(place, DataChangeKind::DuplicatesInCopy { rows }))
    }

    pub fn of_missing_column(&self, column: &Column, values: u64) -> Option<DataChange> {
        let (pair, counts) = (self.intent.pair, ValueCounts { wiped: values, ..ValueCounts::default() });
        let (column, cause) = (column.name.clone(), ValueCause::LeftOutOfCopy);
        let kind = DataChangeKind::Values { column, counts, types: None, is_key: false, cause };
        (values > 0).then(|| self.change(place_of(pair.copy()), kind))
    }

    pub fn of_column(&self, column: &Compared, found: &ColumnDifferences) -> Option<DataChange> {
        let unasked = self.unasked(column, found.counts);
        let (counts, cause, place) =
            self.of_rebuild(column, found, unasked).or_else(|| self.of_updates(column, found, unasked))?;
        let may_be_uncounted = column.intent.rows.named > column.intent.rows.counted;
        Some(DataChange { may_be_uncounted, ..self.of_values(column.pair, counts, cause, place) })
    }

    /// How many of a rebuilt column's changes are left once each update has had as many as it was counted for.
    pub fn unasked(&self, Compared { pair, intent, traffic, .. }: &Compared, counts: ValueCounts) -> ValueCounts {
        if intent.rebuild.is_none() || intent.is_set_indirectly {
            return ValueCounts::default();
        }
        let reinserted = if self.intent.reinserts() { self.deletes } else { Allowance::default() };
        let rows = intent.rows.plus(reinserted.less(self.differences.deleted));
        let may_lose = intent.rebuild != Some(Rebuild::TypeChange) || !pair.has_room_for_every_value();
        let asked = if may_lose { rows.counted } else { rows.named }.saturating_add(traffic.unwrap_or(0));
        // An update that fills NULLs has used up its count, unless there are more than it can have filled.
        let is_filled_by_updates = counts.filled <= asked;
        let left = asked - if is_filled_by_updates && intent.conversion.is_none() { counts.filled } else { 0 };
        let (lost, wiped) = (counts.lost().saturating_sub(left), counts.wiped.saturating_sub(left));
        ValueCounts { overwritten: lost - wiped, wiped, filled: counts.filled.saturating_sub(asked) }
    }

    /// For what the statement that defined the column anew did to so many values.
    pub fn of_redefinition(&self, column: &ColumnPair, values: u64, cause: ValueCause) -> Option<DataChange> {
        let counts = ValueCounts { overwritten: values, ..ValueCounts::default() };
        (values > 0).then(|| self.of_values(column, counts, cause, place_of(self.intent.pair.redefinition(column))))
    }

    fn of_values(
        &self,
        column: &ColumnPair,
        counts: ValueCounts,
        cause: ValueCause,
        place: Option<StatementId>,
    ) -> DataChange {
        let (before, after) = (column.before, column.after);
        let types = match () {
            () if before.type_name != after.type_name => Some((before.type_name.clone(), after.type_name.clone())),
            () => before.collation.clone().zip(after.collation.clone()).filter(|(old, new)| old != new),
        };
        let is_key = before.next_id.is_some() || after.next_id.is_some();
        self.change(place, DataChangeKind::Values { column: before.name.clone(), counts, types, is_key, cause })
    }

    fn of_rebuild(
        &self,
        Compared { pair: column, intent, precision, traffic }: &Compared,
        found: &ColumnDifferences,
        unasked: ValueCounts,
    ) -> Option<(ValueCounts, ValueCause, Option<StatementId>)> {
        let (pair, rebuild) = (self.intent.pair, intent.rebuild?);
        let copy = pair.copy().filter(|_| pair.is_replaced);
        let place = place_of(copy.or(pair.redefinition(column)));
        let distinct = found.variety.map(|variety| variety.distinct);
        // These types take several spellings of one value, and reject whatever else they are given.
        let normalises = column.before.family == TypeFamily::Text
            && matches!(column.after.family, TypeFamily::Json | TypeFamily::Uuid | TypeFamily::Boolean)
            || column.after.family == TypeFamily::Json;
        let set = intent.rows.named.saturating_add(traffic.unwrap_or(0)).saturating_add(self.differences.deleted);
        let is_set_uncounted = intent.is_set_indirectly || self.intent.reinserts();
        let is_merged = distinct[1].saturating_add(set) < distinct[0] && !normalises && !is_set_uncounted;
        let is_hidden_loss = is_merged && *precision == Precision::Presence;
        match intent.conversion {
            Some(conversion) if unasked.wiped > 0 && !conversion.mentions_null => {
                let wiped = ValueCounts { wiped: unasked.wiped, ..ValueCounts::default() };
                Some((wiped, ValueCause::Rebuilt(rebuild), conversion.place.or(place)))
            }
            Some(conversion) => {
                let loses = unasked.wiped > 0 || (unasked.overwritten > 0 && (is_merged || conversion.cuts));
                (loses || is_hidden_loss).then_some((
                    unasked,
                    ValueCause::Converted { distinct },
                    conversion.place.or(place),
                ))
            }
            None if unasked.lost() > 0 => Some((unasked, ValueCause::Rebuilt(rebuild), place)),
            None if is_hidden_loss => Some((unasked, ValueCause::Merged(distinct[0], distinct[1]), place)),
            None => {
                let is_filled =
                    pair.history.has(|it| matches!(it, Action::Update { column: name, .. } if column.is_named(name)));
                let is_unasked =
                    !is_filled && !self.intent.ledger.requests.has_dynamic_sql && rebuild != Rebuild::NewColumn;
                (unasked.filled > 0 && is_unasked).then_some((unasked, ValueCause::NullsReplaced, place))
            }
        }
    }

    fn of_updates(
        &self,
        Compared { pair: column, intent, traffic, .. }: &Compared,
        found: &ColumnDifferences,
        unasked: ValueCounts,
    ) -> Option<(ValueCounts, ValueCause, Option<StatementId>)> {
        let (pair, counts, rows) = (self.intent.pair, found.counts, self.differences.rows_before);
        let lost = counts.lost() - unasked.lost();
        if lost == 0 || traffic.is_some() {
            return None;
        }
        if lost > self.possible_updates {
            let counts = ValueCounts { overwritten: lost - self.possible_updates, ..ValueCounts::default() };
            return Some((counts, ValueCause::Unexplained, place_of(pair.history.last(|_| true))));
        }
        let is_most = self.is_whole && rows > 1 && lost * 2 >= rows;
        if intent.updates.is_empty() && !self.intent.reinserts() {
            let indirect = self.intent.indirect_update(column);
            let any_update = self.intent.writes().find(|write| matches!(write.kind, WriteKind::Update(_)));
            let last_update = place_of(pair.history.last(|action| matches!(action, Action::Update { .. })));
            let place = indirect.map(|it| it.place).or(last_update).or(any_update.map(|it| it.place));
            let is_set_by_server = is_set_by_server(pair, column);
            match indirect.map(|write| write.origin.clone()) {
                Some(Origin::ForeignKey(parent)) => return Some((counts, ValueCause::Cascade(parent), place)),
                None if !is_set_by_server => {}
                _ if column.before.family == TypeFamily::Time => {
                    return (lost >= BACKFILL || is_most).then_some((counts, ValueCause::Timestamp, place));
                }
                // A trigger that keeps a counter or a sum in step with a few rows does its job.
                origin => {
                    let table =
                        if let Some(Origin::Trigger(table)) = origin { table } else { pair.before.name.clone() };
                    return (is_most || counts.wiped > 0).then_some((counts, ValueCause::Trigger(table), place));
                }
            }
        }
        let is_unfiltered = |request: &&&Request| matches!(request.action, Action::Update { rows: Rows::All, .. });
        let unfiltered = intent.updates.iter().rfind(is_unfiltered);
        let [before, after] = found.variety;
        let is_everything = lost == rows || (counts.wiped == before.values && before.values > 1);
        // Of two values, a filter may well ask for one to become the other.
        let is_collapsed = after.distinct == 1 && before.distinct > if unfiltered.is_some() { 1 } else { 2 };
        let is_thinned = unfiltered.is_some() && is_most && after.distinct < before.distinct;
        // A subquery that finds no row gives NULL.
        let names_null = |it: &&Request| matches!(&it.action, Action::Update { value, .. } if value.mentions_null());
        let is_wiped = unfiltered.is_some() && counts.wiped > 0 && !intent.updates.iter().any(names_null);
        let is_drastic = is_everything || is_wiped || (self.differences.deleted == 0 && (is_collapsed || is_thinned));
        let cause = ValueCause::Overwritten { distinct: [before.distinct, after.distinct] };
        let place = place_of(unfiltered.or(intent.updates.last()).copied());
        (is_drastic && self.is_whole && rows > 1).then_some((counts, cause, place))
    }
}
