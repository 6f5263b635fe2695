//! What the statements ask for in one table: which rows to delete, and which values to change in which rows.

use super::scan::EVERY_ROW;
use super::scope::is_set_by_server;
use crate::checks::catalog::{Column, ColumnPair, TablePair, TypeFamily};
use crate::checks::requests::{Action, CopyTarget, Origin, Request, Requests, Rows, Value, Write};
use crate::rehearsal::StatementId;
use crate::sql::Dialect;

/// Functions that take something away from a value.
const CUTTING: &[&str] =
    &["left", "right", "substr", "substring", "round", "trunc", "truncate", "floor", "ceil", "date", "date_trunc"];

pub struct Intent<'a> {
    pub pair: &'a TablePair<'a>,
    pub requests: &'a Requests,
    /// The migration's writes to the table, also through foreign keys and triggers.
    pub writes: &'a [Write],
    /// Those for which the scan has a bit.
    pub conditions: &'a [String],
}

pub struct ColumnIntent<'a> {
    /// The statement by which the values went through a type change, a new column or a copy.
    pub rebuild: Option<Rebuild>,
    pub conversion: Option<Conversion>,
    /// The `UPDATE`s that set it.
    pub updates: Vec<&'a Request>,
    /// The bits of the rows in which it may change.
    pub rows: u64,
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
    fn history(&self) -> impl Iterator<Item = (usize, &'a Request)> + Clone + use<'a> {
        self.pair.history.requests.iter().copied().enumerate()
    }

    /// The bits of the rows that the request at this position may touch.
    fn rows_of(&self, at: usize) -> u64 {
        let condition = self.pair.history.condition_at(at);
        let bit = condition.and_then(|condition| self.conditions.iter().position(|known| known == condition));
        bit.map_or(EVERY_ROW, |bit| 1 << bit)
    }

    fn rows_of_all(&self, positions: impl Iterator<Item = usize>) -> u64 {
        let mut all = 0;
        for at in positions {
            all |= self.rows_of(at);
            if all & EVERY_ROW != 0 {
                break;
            }
        }
        all
    }

    /// Emptying the copy before it is filled, or the old table after the swap, asks for no row of the result.
    pub fn deletions(&self) -> impl Iterator<Item = (usize, &'a Request)> + use<'a> {
        let pair = self.pair;
        self.history().filter(move |(_, request)| match request.action {
            Action::Delete(Rows::All) | Action::Truncate { .. } => {
                !pair.is_replaced || request.table.matches(&pair.before.name)
            }
            Action::Delete(_) => !pair.kept.is_some_and(|kept| request.table.matches(&kept.name)),
            _ => false,
        })
    }

    pub fn deleted_rows(&self) -> u64 {
        self.rows_of_all(self.deletions().map(|(at, _)| at))
    }

    /// Rows are deleted and others inserted, perhaps under the same keys.
    pub fn reinserts(&self) -> bool {
        let is_insert =
            |it: &Action| matches!(it, Action::Insert) || (matches!(it, Action::Copy(_)) && !self.pair.is_replaced);
        self.deletions().next().is_some() && self.pair.history.has(is_insert)
    }

    /// A write to the column that a foreign key or another table's trigger makes.
    pub fn indirect_update(&self, column: &ColumnPair) -> Option<&'a Write> {
        self.writes.iter().find(|write| write.origin != Origin::Statement && write.updates(&column.names))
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
        let refilled_from = self.history().position(|(_, request)| match &request.action {
            Action::AddColumn { column: name, .. } => column.is_recreated && column.is_named(name),
            _ => false,
        });
        let (mut conversion, mut updates) = (self.implied_conversion(column), Vec::new());
        for (at, request) in self.history() {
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
                    } else if !keeps_values(column, value) {
                        updates.push(at);
                    }
                }
                _ => {}
            }
        }
        let mut rows = self.rows_of_all(updates.iter().copied());
        if self.reinserts() {
            rows |= self.deleted_rows();
        }
        if is_set_by_server(pair, column) {
            let all_updates = self.history().filter(|(_, request)| matches!(request.action, Action::Update { .. }));
            rows |= self.rows_of_all(all_updates.map(|(at, _)| at));
        }
        let is_through_view = self.writes.iter().any(|write| write.updates(&[]));
        if self.indirect_update(column).is_some() || is_through_view {
            rows |= EVERY_ROW;
        }
        let updates = updates.into_iter().map(|at| pair.history.requests[at]).collect();
        ColumnIntent { rebuild, conversion, updates, rows }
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
        let sets_zone = || {
            ["set timezone", "set time zone", "set time_zone"].iter().any(|it| self.requests.saying(&[it]).is_some())
        };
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

    /// For each new column that an `UPDATE` sets, a condition that holds where it did.
    pub fn filled_conditions(&self, dialect: Dialect) -> Vec<String> {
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
                Some(default) => Some(dialect.either(
                    format!("{name} IS DISTINCT FROM {default}"),
                    format!("NOT {name} <=> {}", dialect.text(default.trim_matches('\''))),
                )),
            }
        };
        new.filter_map(condition).collect()
    }
}

/// `SET a = new.a` and `SET a = COALESCE(a, ...)` ask for no value to go.
fn keeps_values(column: &ColumnPair, value: &Value) -> bool {
    match value.words.as_slice() {
        words if value.is_plain => words.iter().any(|word| column.is_named(word)),
        [function, first, ..] => ["coalesce", "ifnull"].contains(&function.as_str()) && column.is_named(first),
        _ => false,
    }
}
