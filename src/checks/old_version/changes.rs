//! What the migration has changed, as far as it decides whether a gap in the checks could hide a break.

use super::code::{add_users, uses_any, views_and_routines};
use super::failure_cause::Schemas;
use super::focus::writes_the_catalog;
use super::trial::Matters;
use crate::engine::{AttachmentKind, Change, ChangeKind, Item, ReferentialAction, Schema, diff};
use crate::model::TableName;
use crate::sql::operation::{Alter, DropObjects, Grant, ObjectKind};
use crate::sql::{Dialect, Identifiers, Operation};

/// Objects are given by their bare names.
pub struct Changes<'a> {
    dialect: Dialect,
    before: &'a Schema,
    /// Those that were not merely added to, and the views and routines that use what changed.
    narrowed: Vec<String>,
    /// Those on which some role may have lost a right.
    restricted: Vec<String>,
    /// A role may have lost rights on any object.
    restricts_all: bool,
    pub has_revoke: bool,
}

enum Effect<'a> {
    None,
    Narrows(&'a TableName),
    NarrowsColumn(&'a TableName, &'a str),
    Restricts(&'a TableName),
}

fn effect_of<'a>(change: &'a Change) -> Effect<'a> {
    let Some(table) = &change.object.table else {
        return if let Some(Item::Routine(old)) = change.before { Effect::Narrows(&old.name) } else { Effect::None };
    };
    match (change.before, change.after) {
        (Some(Item::Column(old)), _) => Effect::NarrowsColumn(table, &old.name),
        (None, Some(Item::Column(new))) if !new.is_required() => Effect::None,
        (Some(Item::Index(index)), None) | (_, Some(Item::Index(index))) if !index.is_unique => Effect::None,
        // The parent's deletes counted on it.
        (Some(Item::ForeignKey(old)), _) if old.on_delete != ReferentialAction::Refuse => Effect::Narrows(&old.parent),
        (Some(Item::ForeignKey(_)), None) => Effect::None,
        (Some(Item::Attachment(it)), None) | (_, Some(Item::Attachment(it))) => match it.kind {
            AttachmentKind::Policy | AttachmentKind::RowSecurity | AttachmentKind::InvokerRights => {
                Effect::Restricts(table)
            }
            AttachmentKind::Constraint if change.kind == ChangeKind::Dropped => Effect::None,
            AttachmentKind::Publication | AttachmentKind::ReplicaIdentity => Effect::None,
            AttachmentKind::Trigger
            | AttachmentKind::Rule
            | AttachmentKind::Constraint
            | AttachmentKind::ViewOption => Effect::Narrows(table),
        },
        _ => Effect::Narrows(table),
    }
}

impl<'a> Changes<'a> {
    pub fn of(dialect: Dialect, Schemas { before, now }: Schemas<'a>, operations: &[Operation]) -> Self {
        let (mut narrowed, mut restricted, mut columns) = (Vec::new(), Vec::new(), Vec::new());
        let changes = diff(before, now);
        for change in
            changes.iter().filter(|it| it.object.table.as_ref().is_none_or(|it| before.relations.contains_key(it)))
        {
            match effect_of(change) {
                Effect::None => {}
                Effect::Narrows(object) => narrowed.push(object.table.clone()),
                Effect::NarrowsColumn(table, column) => columns.push((&table.table, column)),
                Effect::Restricts(table) => restricted.push(table.table.clone()),
            }
        }
        // The definitions that `diff` compares have none of these.
        for (old, new) in before.relations.values().filter_map(|old| Some((old, now.successor_of(old)?))) {
            let keeps_labels = old.columns.iter().all(|it| {
                new.column(&it.name).is_none_or(|new| it.labels.iter().all(|label| new.labels.contains(label)))
            });
            // MySQL's `MATCH` fails without an index on just its columns.
            let keeps_searches = old
                .full_text_indexes
                .iter()
                .all(|it| new.full_text_indexes.iter().any(|new| new.columns == it.columns));
            let is_narrowed = old.code != new.code
                || !keeps_labels
                || !keeps_searches
                || old.partitions.iter().any(|it| !new.partitions.contains(it));
            narrowed.extend(is_narrowed.then(|| old.name.table.clone()));
            restricted.extend(
                (old.id != new.id || old.roles.iter().any(|it| !new.roles.contains(it)))
                    .then(|| old.name.table.clone()),
            );
        }
        for (name, code) in views_and_routines(before).filter(|_| !columns.is_empty()) {
            let own = Identifiers::in_code(dialect, code);
            narrowed.extend(
                columns.iter().any(|(table, column)| own.contains(table) && own.contains(column)).then(|| name.clone()),
            );
        }
        add_users(dialect, &mut narrowed, views_and_routines(before));
        narrowed.extend(columns.into_iter().map(|(table, _)| table.clone()));

        let (mut restricts_all, mut has_revoke) = (false, false);
        for operation in operations {
            match operation {
                Operation::Grant(Grant { is_revoke: true, kind, objects, .. }) => {
                    has_revoke = true;
                    restricts_all |= matches!(
                        kind,
                        ObjectKind::Role | ObjectKind::Schema | ObjectKind::Database | ObjectKind::System
                    );
                    restricted.extend(objects.iter().map(|it| it.name.clone()));
                }
                Operation::Alter(Alter { kind: ObjectKind::OwnedObjects, .. })
                | Operation::Drop(DropObjects { kind: ObjectKind::OwnedObjects, .. }) => restricts_all = true,
                _ => restricts_all |= writes_the_catalog(operation),
            }
        }
        Self { dialect, before, narrowed, restricted, restricts_all, has_revoke }
    }

    pub fn make_it_matter(&self, name: &TableName, matters: Matters) -> bool {
        let is_among = |names: &[String]| {
            names.contains(&name.table)
                || self.before.relations.get(name).is_some_and(|it| uses_any(self.dialect, &it.code, names))
        };
        match matters {
            Matters::Never => false,
            Matters::IfNarrowed => is_among(&self.narrowed),
            Matters::IfRightsChange => self.restricts_all || is_among(&self.restricted),
            Matters::IfChanged => self.restricts_all || is_among(&self.restricted) || is_among(&self.narrowed),
            Matters::Always => true,
        }
    }
}
