//! The objects that a rollback has not put back.

use crate::engine::{Aspect, Change, ChangeKind, Object, ObjectKind, Schema, diff};
use crate::migrations::Plan;
use crate::sql::operation::{Alteration, Constraint, Name, Operation};

/// Each with how it differs. What is in a table that is gone, or new, is not listed again.
pub fn differences(original: &Schema, now: &Schema, plan: &Plan) -> Vec<(String, String)> {
    let standalone: Vec<_> = super::standalone_statements(plan).flat_map(|it| it.operations()).collect();
    let is_history = |object: &Object| match &object.table {
        Some(table) => plan.is_history(&table.table),
        None => object.kind == ObjectKind::Schema && object.name == "drizzle",
    };
    let mut changes = diff(original, now);
    changes.retain(|it| counts(it) && !is_history(&it.object) && !standalone.iter().any(|own| asks_for(own, it)));
    let is_whole = |it: &&Change| it.object.is_relation() && !matches!(it.kind, ChangeKind::Altered(_));
    let whole: Vec<_> = changes.iter().filter(is_whole).map(|it| (&it.object.table, it.kind)).collect();
    let own = changes.iter().filter(|it| it.object.is_relation() || !whole.contains(&(&it.object.table, it.kind)));
    own.map(|change| (change.object.full_name(), change.to_string())).collect()
}

/// No down migration is expected to put back a counter or a comment, or what the server and the session choose.
fn counts(change: &Change) -> bool {
    match change.kind {
        _ if change.object.kind == ObjectKind::NotNull => false,
        ChangeKind::Dropped | ChangeKind::Created => true,
        ChangeKind::Altered(Aspect::Definition | Aspect::Validity | Aspect::Grants) => true,
        ChangeKind::Altered(Aspect::Owner) => change.object.is_relation(),
        ChangeKind::Altered(Aspect::Counter | Aspect::Comment | Aspect::Settings | Aspect::KeyOrder) => false,
    }
}

/// Whether the operation names the object, on the table that it belongs to.
fn asks_for(operation: &Operation, Change { object, kind, .. }: &Change) -> bool {
    let is_its_table = |name: &Name| object.table.as_ref().is_some_and(|table| name.matches(table));
    // A routine's or a type's name has its schema, and may have its parameters.
    let bare_name = object.name.split('(').next().and_then(|name| name.rsplit('.').next()).unwrap_or_default();
    let is_it = |name: &Name| object.kind != ObjectKind::Column && name.is(bare_name);
    let is_it_or_holds_it = |name: &Name, on: &Option<Name>| match on {
        Some(table) => is_its_table(table) && is_it(name),
        None => is_its_table(name) || is_it(name),
    };
    // The server names it where the statement does not.
    let may_make_it = |name: &Option<Name>| match name {
        Some(name) => is_it(name),
        None => *kind == ChangeKind::Created && object.kind != ObjectKind::Column,
    };
    let changes_it = |change: &Alteration| match change {
        Alteration::AddColumn { column, .. } => {
            column.name.is(&object.name) || column.constraints().any(|it| may_make_it(&it.name))
        }
        Alteration::DropColumn { column, .. }
        | Alteration::AlterColumn { column, .. }
        | Alteration::RedefineColumn { column, .. } => object.kind == ObjectKind::Column && column.is(&object.name),
        Alteration::AddConstraint(Constraint { name, .. }) => may_make_it(name),
        Alteration::DropConstraint { name, .. } | Alteration::ValidateConstraint(name) => is_it(name),
        _ => false,
    };
    match operation {
        Operation::CreateTable(create) => is_its_table(&create.table),
        Operation::CreateIndex(index) => {
            object.kind == ObjectKind::Index && is_its_table(&index.table) && may_make_it(&index.name)
        }
        Operation::Create(create) => is_it_or_holds_it(&create.name, &create.table),
        Operation::Alter(alter) => is_it_or_holds_it(&alter.name, &alter.table),
        Operation::Drop(drop) => drop.names.iter().any(|name| is_it_or_holds_it(name, &drop.table)),
        Operation::AlterTable(alter) => is_its_table(&alter.name) && operation.table_changes().any(changes_it),
        Operation::Grant(grant) => {
            let is_its_schema = |name: &Name| object.table.as_ref().is_some_and(|table| name.is(&table.schema));
            *kind == ChangeKind::Altered(Aspect::Grants)
                && grant.objects.iter().any(|name| is_it_or_holds_it(name, &None) || is_its_schema(name))
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::checks::transition::fixture::{self, BOTH, agree, listed};

    #[test]
    fn a_standalone_statement_excuses_only_what_it_names_on_its_own_table() {
        let (before, after) = ("t#1: id; u#2: id", "t#1: id, a, check positive a > 0; u#2: id");
        let cases = [
            ("UPDATE t SET id = 1", "column app.t.a is left over; constraint app.t.positive is left over"),
            ("ALTER TABLE t ADD a int", "constraint app.t.positive is left over"),
            ("ALTER TABLE t ADD a int, ADD CONSTRAINT positive CHECK (a > 0)", ""),
            (
                "ALTER TABLE u ADD a int, ADD CONSTRAINT positive CHECK (a > 0); CREATE TABLE v (a int)",
                "column app.t.a is left over; constraint app.t.positive is left over",
            ),
        ];
        for flavour in BOTH {
            agree(&cases.map(|(sql, expected)| {
                let fixture::Change { before, after, statements, .. } =
                    fixture::Change::new(flavour, before, sql, after);
                let is_asked_for = |it: &Change| statements.iter().any(|own| asks_for(own.operation(), it));
                let left = diff(&before, &after).into_iter().filter(|it| !is_asked_for(it));
                (sql, listed(left.map(|it| it.to_string())), expected)
            }));
        }
    }
}
