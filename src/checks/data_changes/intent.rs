//! What the statements ask for in one table: how many rows to delete, and which columns to change in how many.

use std::collections::BTreeSet;

use super::ledger::{Allowance, Change, Ledger};
use crate::checks::requests::{Action, CopyTarget, Origin, Request, Rows, Value, Write, WriteKind};
use crate::checks::transition::{ColumnPair, TablePair};
use crate::engine::{Column, TypeFamily};
use crate::model::Family;
use crate::rehearsal::StatementId;
use crate::sql::{Dialect, Operation};
use crate::support::text::has_word;

/// Functions that take something away from a value.
const CUTTING: &[&str] =
    &["left", "right", "substr", "substring", "round", "trunc", "truncate", "floor", "ceil", "date", "date_trunc"];

pub struct Intent<'a> {
    pub pair: &'a TablePair<'a>,
    pub ledger: &'a Ledger<'a>,
}

pub struct ColumnIntent<'a> {
    /// The statement by which the values went through a type change, a new column or a copy.
    pub rebuild: Option<Rebuild>,
    pub conversion: Option<Conversion>,
    /// The `UPDATE`s that set it.
    pub updates: Vec<&'a Request>,
    /// The rows in which statements ask for another value.
    pub rows: Allowance,
    /// A cascade or a trigger sets it, in a number of rows that nothing counts.
    pub is_set_indirectly: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rebuild {
    TypeChange,
    NewColumn,
    Copy,
}

/// An expression of the author's own, which works the new values out from the old.
#[derive(Clone, Copy, Default)]
pub struct Conversion {
    pub place: Option<StatementId>,
    pub mentions_null: bool,
    pub cuts: bool,
}

impl<'a> Intent<'a> {
    /// The migration's writes to the table, also through views, foreign keys and triggers.
    pub fn writes(&self) -> impl Iterator<Item = &'a Write> + use<'a> {
        self.ledger.writes_to(self.pair)
    }

    /// The statements with such a write that name a partition, a parent or a view, and not the table.
    fn through_others(&self, is_it: impl Fn(&Write) -> bool) -> BTreeSet<StatementId> {
        let mut places = self.ledger.places(self.pair, is_it);
        for request in &self.pair.history.requests {
            places.remove(&request.place);
        }
        places
    }

    /// The statements that delete rows from the old table as, or after, they are copied to the one that takes its place.
    /// Where a trigger passes a delete on to the copy, it is asked for.
    fn moves(&self) -> BTreeSet<StatementId> {
        let (pair, requests, mut moves) = (self.pair, self.ledger.requests, BTreeSet::new());
        let is_trigger = |it: &Operation| matches!(it, Operation::Create(it) if it.table.as_ref().is_some_and(|table| table.matches(&pair.before.name)));
        if !pair.is_replaced
            || pair.before.triggers().any(|it| it.events.contains("delete"))
            || requests.last(is_trigger).is_some()
        {
            return moves;
        }
        let returns_rows = |place| {
            requests
                .operations()
                .any(|(at, it)| at == place && matches!(it, Operation::Delete(rows) if rows.has_returning))
        };
        let (mut copy, mut delete) = (None::<&Request>, None::<&Request>);
        for request in pair.history.requests.iter().copied() {
            match request.action {
                Action::Copy(_) => copy = Some(request),
                Action::Delete(_) => delete = Some(request),
                Action::Rename(_) | Action::Drop => (copy, delete) = (None, None),
                _ => continue,
            }
            if let Some((copy, delete)) = copy.zip(delete).filter(|(copy, delete)| !copy.table.may_be(&delete.table))
                && (copy.place < delete.place || (copy.place == delete.place && returns_rows(delete.place)))
            {
                moves.insert(delete.place);
            }
        }
        moves
    }

    /// Emptying the copy before it is filled, or the old table once it is copied, asks for no row of the result.
    pub fn deletions(&self) -> impl Iterator<Item = &'a Request> + use<'a> {
        let (pair, moved) = (self.pair, self.moves());
        let copy_to_swap = pair.copy().zip(pair.swap()).map(|(copy, swap)| copy.place..swap.place);
        let is_copied = move |at| copy_to_swap.as_ref().is_some_and(|span| span.start < at && at < span.end);
        pair.history.requests.iter().copied().filter(move |request| match request.action {
            Action::Delete(_) if moved.contains(&request.place) => false,
            Action::Delete(Rows::All) | Action::Truncate { .. } => {
                !pair.is_replaced || (request.table.matches(&pair.before.name) && !is_copied(request.place))
            }
            Action::Delete(_) => !pair.kept.is_some_and(|kept| request.table.matches(&kept.name)),
            Action::ReplaceByCopy => !pair.is_replaced,
            _ => false,
        })
    }

    /// The server gives no count for a `TRUNCATE`, or for MySQL's removal of a partition, so those ask for every row.
    /// A partition's removal does not excuse a short copy of the others.
    pub fn deleted_rows(&self) -> Allowance {
        let truncates = self.deletions().any(|it| matches!(it.action, Action::Truncate { .. }))
            || !self.through_others(|it| matches!(it.kind, WriteKind::Truncate { .. })).is_empty();
        let removes_partition = self.ledger.requests.removes_partition(&self.pair.before.name);
        if truncates || (removes_partition && !self.pair.is_replaced) {
            return Allowance::ALL;
        }
        let mut places = self.through_others(Write::deletes);
        places.extend(self.deletions().map(|request| request.place));
        let of_partition = if removes_partition { Allowance::UNCOUNTED } else { Allowance::default() };
        self.ledger.allowance(self.pair, Change::Delete, &places).plus(of_partition)
    }

    /// The rows in which any column was updated.
    pub fn updated_rows(&self) -> Allowance {
        let places = self.ledger.places(self.pair, |write| matches!(write.kind, WriteKind::Update(_)));
        self.ledger.allowance(self.pair, Change::Update, &places)
    }

    /// Rows are deleted and others inserted, perhaps under the same keys.
    pub fn reinserts(&self) -> bool {
        match self.pair.is_replaced {
            true => self.deletions().next().is_some() && self.pair.history.has(|it| matches!(it, Action::Insert)),
            false => self.writes().any(Write::deletes) && self.writes().any(|it| it.kind == WriteKind::Insert),
        }
    }

    /// A write to the column that a foreign key or another table's trigger makes.
    pub fn indirect_update(&self, column: &ColumnPair) -> Option<&'a Write> {
        self.writes().find(|write| write.origin != Origin::Statement && write.updates(&column.names))
    }

    pub fn column(&self, column: &ColumnPair) -> ColumnIntent<'a> {
        let pair = self.pair;
        let is_redefined =
            pair.history.has(|it| matches!(it, Action::Redefine { column: name, .. } if column.is_named(name)));
        let rebuild = match () {
            () if pair.is_replaced => Some(Rebuild::Copy),
            () if column.is_recreated => Some(Rebuild::NewColumn),
            () if is_redefined || !column.has_same_type() => Some(Rebuild::TypeChange),
            () => None,
        };
        // From here on, an update fills the new column, and asks for no change of the old one's values.
        let refilled_from = pair.history.requests.iter().position(|request| match &request.action {
            Action::AddColumn { column: name, .. } => column.is_recreated && column.is_named(name),
            _ => false,
        });
        let (mut conversion, mut updates) = (self.implied_conversion(column), Vec::new());
        for (at, request) in pair.history.requests.iter().copied().enumerate() {
            let converts = |value: &Value| self.conversion(column, value, request.place);
            match &request.action {
                Action::Redefine { column: name, using: Some(value), .. } if column.is_named(name) => {
                    conversion = converts(value).or(conversion);
                }
                Action::Copy(values) if pair.is_replaced => {
                    let is_it = |target: &CopyTarget| match target {
                        CopyTarget::Column(name) => column.is_named(name),
                        CopyTarget::Position(at) => {
                            pair.after.columns.get(*at).is_some_and(|it| it.name == column.after.name)
                        }
                    };
                    let own = values.iter().filter(|(target, _)| is_it(target));
                    conversion = own.filter_map(|(_, value)| converts(value)).next_back().or(conversion);
                }
                Action::Update { column: name, value, .. } if column.is_named(name) => {
                    if refilled_from.is_some_and(|from| at > from) {
                        conversion = converts(value).or(conversion);
                    } else if !keeps_values(pair, column, value) {
                        updates.push(request);
                    }
                }
                _ => {}
            }
        }
        let rows = if is_set_by_server(pair, column) {
            self.updated_rows()
        } else {
            let mut places = self.through_others(|write| write.updates(&column.names));
            places.extend(updates.iter().map(|request| request.place));
            self.ledger.allowance(pair, Change::Update, &places)
        };
        ColumnIntent { rebuild, conversion, updates, rows, is_set_indirectly: self.indirect_update(column).is_some() }
    }

    /// A cast alone is none, since it cuts and rounds without a word; nor is a value that ignores the old row.
    fn conversion(&self, column: &ColumnPair, value: &Value, place: StatementId) -> Option<Conversion> {
        let has_any = |words: &[&str]| value.words.iter().any(|word| words.contains(&word.as_str()));
        let reads_row =
            value.words.iter().any(|word| column.is_named(word) || self.pair.before.position(word).is_some());
        let conversion =
            Conversion { place: Some(place), mentions_null: value.mentions_null(), cuts: has_any(CUTTING) };
        (!value.is_plain && reads_row).then_some(conversion)
    }

    /// A conversion that no expression in this migration shows.
    fn implied_conversion(&self, column: &ColumnPair) -> Option<Conversion> {
        let has_time_of_day = |type_name: &str| type_name.starts_with("timestamp") || type_name.starts_with("datetime");
        let has_zone = |type_name: &str| type_name.ends_with("with time zone") || type_name.starts_with("datetime");
        let (from, to) = (column.before.type_name.as_str(), column.after.type_name.as_str());
        let is_zone =
            |it: &Operation| matches!(it, Operation::Set(it) if it.name == "timezone" || it.name == "time_zone");
        let sets_zone = || self.ledger.requests.last(is_zone).is_some();
        let is_in_chosen_zone = column.before.family == TypeFamily::Time
            && has_time_of_day(from)
            && has_time_of_day(to)
            && has_zone(from) != has_zone(to)
            && sets_zone();
        let own = column.before.name.to_lowercase();
        let was_filled_in_earlier_release = column.is_recreated
            && column.names.iter().any(|name| *name != own && self.pair.before.position(name).is_some());
        (is_in_chosen_zone || was_filled_in_earlier_release).then(Conversion::default)
    }

    /// A condition that holds where an `UPDATE` has set a new column.
    pub fn filled_condition(&self, dialect: Dialect) -> Option<String> {
        let pair = self.pair;
        let is_new = |name: &str| pair.columns.iter().all(|column| column.after.name != name);
        let new = pair.after.columns.iter().filter(|column| is_new(&column.name) && !column.is_generated);
        let condition = |column: &Column| {
            let (names, _) = pair.history.column_names(&column.name);
            pair.history.last(|it| matches!(it, Action::Update { column, .. } if names.contains(column)))?;
            let came_filled = pair
                .history
                .has(|it| matches!(it, Action::AddColumn { column, has_default: true } if names.contains(column)));
            let name = dialect.name(&column.name);
            match column.default.as_ref().filter(|_| came_filled) {
                None if came_filled => None,
                None => Some(format!("{name} IS NOT NULL")),
                // One that calls a function gives no value to compare with, and may use up a number.
                Some(default) if default.contains('(') || default.to_lowercase().starts_with("current_") => None,
                Some(default) => Some(match dialect.family() {
                    Family::Postgres => {
                        format!("{name}::text IS DISTINCT FROM ({default})::{}::text", column.type_name)
                    }
                    Family::Mysql => format!("NOT {name} <=> {}", dialect.text(default.trim_matches('\''))),
                }),
            }
        };
        new.filter_map(condition).reduce(|all, another| format!("{all} OR {another}"))
    }
}

/// `SET a = a`, `SET a = old.a` in a copy, and `SET a = COALESCE(a, ...)` ask for no value to go.
fn keeps_values(pair: &TablePair, column: &ColumnPair, value: &Value) -> bool {
    match value.words.as_slice() {
        [own] if value.is_plain => column.is_named(own),
        words if value.is_plain => pair.is_replaced && words.iter().any(|word| column.is_named(word)),
        [function, first, ..] => ["coalesce", "ifnull"].contains(&function.as_str()) && column.is_named(first),
        _ => false,
    }
}

/// Whether an update of the row may set this column too, through `ON UPDATE` or a trigger.
pub fn is_set_by_server(pair: &TablePair, column: &ColumnPair) -> bool {
    let is_named_in = |code: &str| has_word(code, &column.before.name);
    // PostgreSQL's `moddatetime` is written in C, and takes the column as an argument.
    let triggers = pair.before.triggers().chain(pair.after.triggers()).filter(|it| it.events.contains("update"));
    column.before.is_set_on_update
        || column.after.is_set_on_update
        || triggers.into_iter().any(|trigger| {
            is_named_in(&trigger.code) || (trigger.code == "moddatetime" && column.before.family == TypeFamily::Time)
        })
}
