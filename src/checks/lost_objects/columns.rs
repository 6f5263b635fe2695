//! What a column no longer has. MySQL's `MODIFY` and a hand-written copy keep only what they spell out again.

use super::statements::Statements;
use super::{Lost, LostKind};
use crate::checks::requests::Action;
use crate::checks::transition::{ColumnPair, TablePair};
use crate::sql::operation::{Alteration, ColumnChange, ColumnDefinition, ColumnOption, ObjectKind, Operation};

pub fn lost(sql: Statements, column: &ColumnPair) -> Vec<Lost> {
    let pair = sql.pair;
    let place = || pair.redefinition(column).map(|request| request.place).or_else(|| sql.implicit_drop(""));
    let lost = |kind, place| Lost { table: pair.before.name.clone(), name: column.before.name.clone(), kind, place };
    let mut found: Vec<_> = properties(sql, column).into_iter().map(|kind| lost(kind, place())).collect();
    if let Some(kind) = counter(pair, column) {
        let restart = sql.last_alteration(|it| match it {
            Alteration::SetOptions(options) => options.iter().any(|(name, _)| name == "auto_increment"),
            _ => matches!(it, Alteration::AlterColumn { change: ColumnChange::SetIdentity, .. }),
        });
        let of_sequence = || sql.last(|it| matches!(it, Operation::Alter(alter) if alter.kind == ObjectKind::Sequence));
        found.push(lost(
            kind,
            if pair.is_replaced || column.is_recreated { place() } else { restart.or_else(of_sequence) },
        ));
    }
    found
}

fn properties(sql: Statements, column: &ColumnPair) -> Vec<LostKind> {
    use ColumnChange::{DropDefault, DropIdentity, DropNotNull, SetDefault, SetType};
    let (old, new, mut found) = (column.before, column.after, Vec::new());
    let drops_default = || {
        sql.changes_column(column, |it| matches!(it, DropDefault | SetDefault(_) | DropIdentity))
            || sql.redefines_column(column, |it| it.default_value().is_some())
    };
    if old.default.is_some() && new.default.is_none() && !new.is_generated && !drops_default() {
        found.push(LostKind::Default);
    }
    if old.is_set_on_update && !new.is_set_on_update {
        found.push(LostKind::OnUpdate);
    }
    // To leave `NOT NULL` out of a `MODIFY` is the usual way to drop it.
    let drops_not_null = || {
        sql.redefines_column(column, |_| true)
            || sql.changes_column(column, |it| matches!(it, DropNotNull | SetType { .. }))
    };
    if (sql.pair.is_replaced || column.is_recreated) && !old.is_nullable && new.is_nullable && !drops_not_null() {
        found.push(LostKind::NotNull);
    }
    if let Some((from, to)) = changed_collation(column) {
        // `CONVERT TO` and a table's default override a column's own collation, which is seldom meant.
        let ignores_case_now = is_case_sensitive(&from) && to.ends_with("_ci");
        let is_asked_for = names_collation(sql, column) || (!ignores_case_now && names_charset(sql, column));
        found.extend((!is_asked_for).then_some(LostKind::Collation { from, to }));
    }
    found
}

/// In a `MODIFY`, or in the `CREATE TABLE` of a copy.
fn is_defined_with(sql: Statements, column: &ColumnPair, option: &ColumnOption) -> bool {
    let has_it = |it: &ColumnDefinition| column.is_named(&it.name.name.to_lowercase()) && it.has(option);
    let creates_it = |it: &Operation| matches!(it, Operation::CreateTable(table) if table.columns.iter().any(has_it));
    sql.redefines_column(column, |it| it.has(option)) || sql.last_on_table(creates_it).is_some()
}

fn names_collation(sql: Statements, column: &ColumnPair) -> bool {
    let has_one = |type_text: &str| sql.transition.dialect.tokens(type_text).iter().any(|it| it.is("collate"));
    is_defined_with(sql, column, &ColumnOption::Collation)
        || sql.changes_column(column, |it| matches!(it, ColumnChange::SetType { type_text, .. } if has_one(type_text)))
}

fn names_charset(sql: Statements, column: &ColumnPair) -> bool {
    let is_one = |(name, _): &(String, String)| name == "charset" || name == "collate";
    let creates_with = |it: &Operation| matches!(it, Operation::CreateTable(table) if table.options.iter().any(is_one));
    is_defined_with(sql, column, &ColumnOption::Charset)
        || sql.last_alteration(|it| *it == Alteration::ConvertCharset).is_some()
        || sql.last_on_table(creates_with).is_some()
}

fn is_case_sensitive(collation: &str) -> bool {
    collation.ends_with("_bin") || collation.ends_with("_cs")
}

/// Only between types that have one.
pub fn changed_collation(column: &ColumnPair) -> Option<(String, String)> {
    let (old, new) = (column.before.collation.as_ref()?, column.after.collation.as_deref());
    let default = (column.after.id.is_some() && column.after.family == column.before.family).then_some("default");
    new.or(default).filter(|new| new != old).map(|new| (old.clone(), new.to_owned()))
}

/// Whoever empties a table with `TRUNCATE` is not surprised that it counts from one again.
fn counter(pair: &TablePair, column: &ColumnPair) -> Option<LostKind> {
    let (from, to) = column.before.next_id.zip(column.after.next_id)?;
    let is_truncated = !pair.is_replaced && pair.history.has(|action| matches!(action, Action::Truncate { .. }));
    (to < from && !is_truncated).then_some(LostKind::Counter { from, to })
}
