//! Triggers, rules, constraints, policies, publications and foreign keys that a table no longer has.

use super::statements::Statements;
use super::{Gone, Lost, LostKind};
use crate::checks::transition::TablePair;
use crate::engine::{Attachment, AttachmentKind, ForeignKey};
use crate::sql::Identifiers;
use crate::sql::operation::{Alteration, Name, ObjectKind, Operation};

pub fn lost(sql: Statements, old: &Attachment) -> Option<Lost> {
    let pair = sql.pair;
    let how = match successors(pair, old).as_slice() {
        [] if is_asked_for(sql, old) || went_with_its_column(sql, old) => return None,
        [] if pair.is_swapped() => Gone::WithTable,
        [] if has_recreated_function(sql, old) => Gone::WithRecreatedFunction,
        [] => Gone::WithOther,
        kept if old.is_enabled && kept.iter().all(|it| !it.is_enabled) => Gone::Disabled,
        _ => return None,
    };
    let place = match how {
        Gone::Disabled => sql.last_alteration(|it| {
            matches!(it, Alteration::SetTriggerEnabled { name, is_enabled: false }
                if name.as_ref().is_none_or(|name| sql.may_be(name, &old.name)))
        }),
        _ if pair.before.is_view() => sql.last_on_table(|it| matches!(it, Operation::Create(_) | Operation::Alter(_))),
        _ => sql.implicit_drop(&old.definition),
    };
    let (table, name) = (pair.before.name.clone(), old.name.clone());
    Some(Lost { table, name, kind: LostKind::Attachment(old.kind, how), place })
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

fn is_asked_for(sql: Statements, old: &Attachment) -> bool {
    let drop = |kind| sql.last_drop(kind, &old.name);
    let alter = |kind, is_it: &dyn Fn(&Alteration) -> bool| {
        sql.last(|it| {
            matches!(it, Operation::Alter(alter) if alter.kind == kind
                && sql.may_be(&alter.name, &old.name)
                && alter.table.as_ref().is_none_or(|table| sql.is_the_table(table))
                && alter.actions.iter().any(|action| is_it(&action.kind)))
        })
    };
    let set_option = |option: &str| {
        let has_it = |options: &[(String, String)]| options.iter().any(|(name, _)| name.eq_ignore_ascii_case(option));
        sql.last_alteration(|it| matches!(it, Alteration::SetOptions(options) if has_it(options)))
            .or_else(|| sql.last_on_table(|it| matches!(it, Operation::Create(view) if has_it(&view.options))))
    };
    let is_rename = |it: &Alteration| matches!(it, Alteration::Rename(_));
    let leaves_it_out = |it: &Alteration| {
        let is_it = |name: &Name| sql.is_the_table(name) || name.is(&sql.pair.before.name.schema);
        is_rename(it) || matches!(it, Alteration::DropFromPublication(names) if names.iter().any(is_it))
    };
    let statement = match old.kind {
        AttachmentKind::Trigger => drop(ObjectKind::Trigger),
        AttachmentKind::Rule => drop(ObjectKind::Rule).or_else(|| alter(ObjectKind::Rule, &is_rename)),
        AttachmentKind::Policy => drop(ObjectKind::Policy),
        AttachmentKind::Constraint => sql.last_constraint_drop(&old.name),
        AttachmentKind::Publication => {
            drop(ObjectKind::Publication).or_else(|| alter(ObjectKind::Publication, &leaves_it_out))
        }
        AttachmentKind::RowSecurity => sql.last_alteration(|it| *it == Alteration::SetRowSecurity(false)),
        AttachmentKind::ReplicaIdentity if sql.pair.is_replaced => None,
        AttachmentKind::ReplicaIdentity => sql.last_alteration(|it| *it == Alteration::SetReplicaIdentity),
        AttachmentKind::InvokerRights => set_option("security_invoker"),
        AttachmentKind::ViewOption => set_option(&old.name.replace(' ', "_")),
    };
    statement.is_some()
}

/// A check on a column that is dropped goes with it, and MariaDB names a column's check after the column.
fn went_with_its_column(Statements { transition, pair }: Statements, old: &Attachment) -> bool {
    let used = Identifiers::in_code(transition.dialect, &old.definition);
    let is_gone = |name: &str| pair.column(name).is_none_or(|column| column.after.name != name);
    old.kind == AttachmentKind::Constraint
        && pair.before.columns.iter().any(|it| used.contains(&it.name) && is_gone(&it.name))
}

fn has_recreated_function(sql: Statements, old: &Attachment) -> bool {
    let drops_it = |it: &Operation| {
        matches!(it, Operation::Drop(drop) if drop.kind == ObjectKind::Function
            && drop.cascades
            && drop.names.iter().any(|name| name.is(&old.definition)))
    };
    old.kind == AttachmentKind::Trigger
        && sql.transition.after.routine_bodies.contains_key(&old.definition.to_lowercase())
        && sql.last(drops_it).is_some()
        && sql.pair.after.triggers().all(|new| new.definition != old.definition)
}

pub fn lost_foreign_key(sql: Statements, old: &ForeignKey, pairs: &[TablePair]) -> Option<Lost> {
    let (pair, parent) = (sql.pair, pairs.iter().find(|parent| parent.before.name == old.parent)?);
    let (columns, _) = pair.new_names(&old.columns).zip(parent.new_names(&old.parent_columns))?;
    let is_it = |new: &ForeignKey| new.parent == parent.after.name && columns.iter().all(|it| new.columns.contains(it));
    if pair.after.foreign_keys.iter().any(is_it) || sql.last_constraint_drop(&old.name).is_some() {
        return None;
    }
    let how = if pair.is_swapped() || parent.is_swapped() { Gone::WithTable } else { Gone::WithOther };
    let has_new_column = old.parent_columns.iter().filter_map(|it| parent.column(it)).any(|it| it.is_recreated);
    let place = match !pair.is_replaced && (parent.is_replaced || has_new_column) {
        true => Statements { pair: parent, ..sql }.implicit_drop(&old.parent_columns.join(" ")),
        false => sql.implicit_drop(&old.columns.join(" ")),
    };
    let kind = LostKind::ForeignKey { columns, parent: old.parent.clone(), how };
    Some(Lost { table: pair.before.name.clone(), name: old.name.clone(), kind, place })
}
