//! The kinds of operation that the rewrites tell apart.

use crate::sql::operation::{Alter, Alteration, ColumnChange, MaintenanceCommand, Name, ObjectKind, Operation};
use crate::sql::{Effect, Statement};

/// The table of a statement that may have a rewrite, or the index that it rebuilds.
pub fn target(statement: &Statement) -> Option<&Name> {
    // A rewrite would lose MariaDB's `SET STATEMENT ... FOR`.
    if statement.operations().any(is_set) {
        return None;
    }
    match statement.operation() {
        Operation::AlterTable(alter) => Some(&alter.name).filter(|_| !alter.ignores_duplicates),
        Operation::Maintain(it) if matches!(it.command, MaintenanceCommand::Reindex | MaintenanceCommand::Refresh) => {
            it.names.first().filter(|_| it.kind.is_relation() || it.kind == ObjectKind::Index)
        }
        own
        @ (Operation::CreateIndex(_) | Operation::Update(_) | Operation::Delete(_) | Operation::RenameTables(_)) => {
            own.table()
        }
        _ => None,
    }
}

/// A new name for a table or a column, with no other change.
pub struct Rename<'a> {
    /// None where the table is renamed.
    pub column: Option<&'a Name>,
    pub to: &'a Name,
}

impl<'a> Rename<'a> {
    pub fn of(operation: &'a Operation) -> Option<Self> {
        let (column, to) = match (operation, &operation.table_changes().collect::<Vec<_>>()[..]) {
            (Operation::RenameTables(pairs), _) if pairs.len() == 1 => (None, &pairs[0].1),
            (_, [Alteration::Rename(to)]) => (None, to),
            (_, [Alteration::RenameColumn { from, to }]) => (Some(from), to),
            _ => return None,
        };
        to.schema.is_none().then_some(Self { column, to })
    }
}

pub fn is_rename(change: &Alteration) -> bool {
    matches!(change, Alteration::Rename(_) | Alteration::RenameColumn { .. } | Alteration::RenameConstraint { .. })
}

/// It drops a column, a constraint, or a column's default, `NOT NULL`, expression or identity.
pub fn is_drop(change: &Alteration) -> bool {
    use ColumnChange::{DropDefault, DropExpression, DropIdentity, DropNotNull};
    matches!(change, Alteration::AlterColumn { change: DropDefault | DropNotNull | DropExpression | DropIdentity, .. })
        || is_object_drop(change)
}

fn is_object_drop(change: &Alteration) -> bool {
    matches!(change, Alteration::DropColumn { .. } | Alteration::DropConstraint { .. })
}

pub fn dropped_column(change: &Alteration) -> Option<&Name> {
    if let Alteration::DropColumn { column, .. } = change { Some(column) } else { None }
}

/// Any kind of object.
pub fn renames(operation: &Operation) -> bool {
    match operation {
        Operation::AlterTable(Alter { actions, .. }) | Operation::Alter(Alter { actions, .. }) => {
            actions.iter().any(|action| is_rename(&action.kind))
        }
        other => matches!(other, Operation::RenameTables(_)),
    }
}

pub fn drops_an_object(operation: &Operation) -> bool {
    matches!(operation, Operation::Drop(_)) || operation.table_changes().any(is_object_drop)
}

pub fn drops_a_table(operation: &Operation) -> bool {
    matches!(operation, Operation::Drop(drop) if drop.kind == ObjectKind::Table)
}

pub fn drops_rows(operation: &Operation) -> bool {
    drops_a_table(operation) || operation.table_changes().any(|it| dropped_column(it).is_some())
}

/// It drops, disables or locks, and adds nothing.
pub fn only_removes(operation: &Operation) -> bool {
    let removes = |change: &Alteration| {
        is_object_drop(change)
            || matches!(
                change,
                Alteration::SetTriggerEnabled { is_enabled: false, .. } | Alteration::SetRowSecurity(false)
            )
    };
    match operation {
        Operation::AlterTable(_) => operation.table_changes().all(removes),
        other => matches!(other, Operation::Drop(_) | Operation::LockTables(_)),
    }
}

/// It changes the schema, and copies no rows.
pub fn is_definition(operation: &Operation) -> bool {
    use Operation::{AlterTable, Comment, Create, CreateIndex, CreateTable, Drop, Grant};
    match operation {
        CreateTable(table) => table.query.is_none(),
        other => matches!(
            other,
            CreateIndex(_) | Create(_) | AlterTable(_) | Operation::Alter(_) | Drop(_) | Comment | Grant(_)
        ),
    }
}

/// It is a block, or runs a procedure or a prepared statement.
pub fn runs_code(operation: &Operation) -> bool {
    matches!(operation, Operation::Block | Operation::CallProcedure(_) | Operation::Execute(_))
}

pub fn is_set(operation: &Operation) -> bool {
    matches!(operation, Operation::Set(_))
}

/// It begins or ends a transaction.
pub fn is_control(statement: &Statement) -> bool {
    matches!(statement.effect, Effect::Begins | Effect::Ends)
}

/// It is neither that nor a setting.
pub fn is_work(statement: &Statement) -> bool {
    !is_control(statement) && !is_set(statement.operation())
}
