//! Triggers, rules, constraints, policies, publications and foreign keys that a table no longer has.

use super::{Gone, Lost, LostKind};
use crate::checks::requests::{Action, Requests};
use crate::checks::transition::{TablePair, Transition};
use crate::engine::{Attachment, AttachmentKind, ForeignKey};
use crate::rehearsal::StatementId;
use crate::sql::Words;

pub fn lost(transition: Transition, pair: &TablePair) -> Vec<Lost> {
    let requests = transition.requests;
    let lost = |old: &Attachment| {
        let how = match successors(pair, old).as_slice() {
            [] if is_asked_for(requests, pair, old) || went_with_its_column(pair, old) => return None,
            [] if pair.is_swapped() => Gone::WithTable,
            [] if has_recreated_function(transition, pair, old) => Gone::WithRecreatedFunction,
            [] => Gone::WithOther,
            kept if old.is_enabled && kept.iter().all(|it| !it.is_enabled) => Gone::Disabled,
            _ => return None,
        };
        let place = match how {
            Gone::Disabled => requests.saying(&["disable", &pair.after.name.table]),
            _ if pair.before.is_view() => requests.saying(&["view", &pair.after.name.table]),
            _ => statement_to_blame(requests, pair, &old.definition),
        };
        let (table, name) = (pair.before.name.clone(), old.name.clone());
        Some(Lost { table, name, kind: LostKind::Attachment(old.kind, how), place })
    };
    pair.before.attachments.iter().filter_map(lost).collect()
}

/// The one of its name, or else those that together do the same.
fn successors<'a>(pair: &TablePair<'a>, old: &Attachment) -> Vec<&'a Attachment> {
    let of_its_kind = pair.after.attachments.iter().filter(|new| new.kind == old.kind);
    if let Some(namesake) = of_its_kind.clone().find(|new| new.name == old.name) {
        return vec![namesake];
    }
    let alike: Vec<_> =
        of_its_kind.filter(|new| !old.definition.is_empty() && new.definition == old.definition).collect();
    let is_covered = old.events.split_whitespace().all(|event| alike.iter().any(|new| new.events.contains(event)));
    if is_covered { alike } else { Vec::new() }
}

/// Dynamic SQL may put the name together.
fn says_to_drop(requests: &Requests, what: &str, name: &str) -> bool {
    requests.saying(&[what, name]).is_some() || (requests.has_dynamic_sql && requests.saying(&[what]).is_some())
}

fn is_asked_for(requests: &Requests, pair: &TablePair, old: &Attachment) -> bool {
    let says = |phrase: &str| requests.saying(&[phrase, &pair.before.name.table]).is_some();
    let drops = |what: &str| says_to_drop(requests, what, &old.name);
    // PostgreSQL lets several tables use one name for these, and its statements say which table is meant.
    let drops_own = |what: &str| match pair.before.id {
        Some(_) => pair.history.names.iter().any(|on| says_to_drop(requests, what, &format!("{} {on}", old.name))),
        None => drops(what),
    };
    match old.kind {
        AttachmentKind::Trigger => drops_own("drop trigger"),
        AttachmentKind::Rule => drops_own("drop rule") || drops_own("alter rule"),
        AttachmentKind::Policy => drops_own("drop policy"),
        AttachmentKind::Constraint => drops("drop constraint") || drops("drop check"),
        AttachmentKind::Publication => drops("drop publication") || drops("publication rename"),
        AttachmentKind::RowSecurity => says("disable row level security"),
        AttachmentKind::ReplicaIdentity => says("replica identity") && !pair.is_replaced,
        AttachmentKind::InvokerRights => says("security_invoker") || says("sql security definer"),
        AttachmentKind::ViewOption => says(&old.name.replace(' ', "_")),
    }
}

/// A check on a column that is dropped goes with it, and MariaDB names a column's check after the column.
fn went_with_its_column(pair: &TablePair, old: &Attachment) -> bool {
    let words = Words::in_text(&old.definition);
    let is_gone = |name: &str| pair.column(name).is_none_or(|column| column.after.name != name);
    old.kind == AttachmentKind::Constraint
        && pair.before.columns.iter().any(|it| words.have(&it.name) && is_gone(&it.name))
}

fn has_recreated_function(transition: Transition, pair: &TablePair, old: &Attachment) -> bool {
    old.kind == AttachmentKind::Trigger
        && transition.after.routine_bodies.contains_key(&old.definition.to_lowercase())
        && transition.requests.saying(&["drop function cascade", &old.definition]).is_some()
        && pair.after.triggers().all(|new| new.definition != old.definition)
}

/// The swap, or else the likeliest statement to have taken it along.
pub fn statement_to_blame(requests: &Requests, pair: &TablePair, depends_on: &str) -> Option<StatementId> {
    if pair.is_replaced {
        let recreated = || requests.saying(&["drop", &pair.before.name.table]);
        return pair.swap().map(|request| request.place).or_else(recreated);
    }
    let words = Words::in_text(depends_on);
    let on_column = pair.history.last(|action| match action {
        Action::DropColumn(column) | Action::Redefine { column, .. } => words.have(column),
        _ => false,
    });
    let any_drop = || pair.history.last(|action| matches!(action, Action::DropColumn(_))).map(|it| it.place);
    (on_column.map(|request| request.place))
        .or_else(|| requests.saying(&["drop cascade", depends_on]))
        .or_else(|| requests.saying(&["drop cascade"]))
        .or_else(any_drop)
}

pub fn lost_foreign_keys(transition: Transition, pair: &TablePair, pairs: &[TablePair]) -> Vec<Lost> {
    let requests = transition.requests;
    let lost = |old: &ForeignKey| {
        let parent = pairs.iter().find(|parent| parent.before.name == old.parent)?;
        let (columns, _) = pair.new_names(&old.columns).zip(parent.new_names(&old.parent_columns))?;
        let is_it =
            |new: &ForeignKey| new.parent == parent.after.name && columns.iter().all(|it| new.columns.contains(it));
        let is_asked_for =
            ["drop constraint", "drop foreign key"].iter().any(|it| says_to_drop(requests, it, &old.name));
        if pair.after.foreign_keys.iter().any(is_it) || is_asked_for {
            return None;
        }
        let how = if pair.is_swapped() || parent.is_swapped() { Gone::WithTable } else { Gone::WithOther };
        let has_new_column = old.parent_columns.iter().filter_map(|it| parent.column(it)).any(|it| it.is_recreated);
        let place = match !pair.is_replaced && (parent.is_replaced || has_new_column) {
            true => statement_to_blame(requests, parent, &old.parent_columns.join(" ")),
            false => statement_to_blame(requests, pair, &old.columns.join(" ")),
        };
        let kind = LostKind::ForeignKey { columns, parent: old.parent.clone(), how };
        Some(Lost { table: pair.before.name.clone(), name: old.name.clone(), kind, place })
    };
    pair.before.foreign_keys.iter().filter_map(lost).collect()
}
