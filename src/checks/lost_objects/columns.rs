//! What a column no longer has. MySQL's `MODIFY` and a hand-written copy keep only what they spell out again.

use super::attachments::statement_to_blame;
use super::{Lost, LostKind};
use crate::checks::requests::{Action, Requests};
use crate::checks::transition::{ColumnPair, TablePair, Transition};

pub fn lost(transition: Transition, pair: &TablePair) -> Vec<Lost> {
    let mut found = Vec::new();
    for column in pair.columns.iter().filter(|_| pair.before.is_table()) {
        let place = || match pair.redefinition(column) {
            Some(request) => Some(request.place),
            None => statement_to_blame(transition.requests, pair, ""),
        };
        let lost =
            |kind, place| Lost { table: pair.before.name.clone(), name: column.before.name.clone(), kind, place };
        found.extend(properties(transition.requests, pair, column).into_iter().map(|kind| lost(kind, place())));
        if let Some(kind) = counter(pair, column) {
            let requests = transition.requests;
            let set = ["restart", "auto_increment", "identity"].iter().find_map(|it| requests.saying(&[it]));
            found.push(lost(kind, if pair.is_replaced { place() } else { set }));
        }
    }
    found
}

/// Whether a statement on the column has these words.
fn says(pair: &TablePair, column: &ColumnPair, phrase: &str) -> bool {
    pair.history.has(|action| match action {
        Action::Redefine { column: name, words, .. } | Action::AlterColumn { column: name, words, .. } => {
            column.is_named(name) && words.have(phrase)
        }
        _ => false,
    })
}

fn properties(requests: &Requests, pair: &TablePair, column: &ColumnPair) -> Vec<LostKind> {
    let (old, new, says) = (column.before, column.after, |phrase: &str| says(pair, column, phrase));
    let is_dynamic = |phrase: &str| requests.has_dynamic_sql && requests.saying(&[phrase]).is_some();
    let mut found = Vec::new();
    let drops_default = says("default") || says("drop identity") || is_dynamic("drop default");
    if old.default.is_some() && new.default.is_none() && !new.is_generated && !drops_default {
        found.push(LostKind::Default);
    }
    if old.is_set_on_update && !new.is_set_on_update {
        found.push(LostKind::OnUpdate);
    }
    // To leave `NOT NULL` out of a `MODIFY` is the usual way to drop it.
    let is_modified =
        pair.history.has(|it| matches!(it, Action::Redefine { column: name, .. } if column.is_named(name)));
    let is_new = pair.is_replaced || column.is_recreated;
    if is_new && !old.is_nullable && new.is_nullable && !is_modified && !says("drop not null") {
        found.push(LostKind::NotNull);
    }
    if let Some((from, to)) = changed_collation(column) {
        let names_charset = |phrase: &&str| {
            says(phrase)
                || (pair.is_replaced && requests.saying(&["create table", phrase]).is_some())
                || is_dynamic(phrase)
        };
        let is_converted = pair.history.has(|action| matches!(action, Action::ConvertCharset));
        let is_asked_for = match is_case_sensitive(&from) && to.ends_with("_ci") {
            // `CONVERT TO` overrides each column's own collation.
            true => says("collate"),
            false => is_converted || ["collate", "charset", "character set"].iter().any(names_charset),
        };
        found.extend((!is_asked_for).then_some(LostKind::Collation { from, to }));
    }
    found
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
