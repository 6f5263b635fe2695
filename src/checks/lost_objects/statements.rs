//! What the SQL says of one table. A statement excuses only the object that it names, on the table that it names.

use crate::checks::transition::{ColumnPair, TablePair, Transition};
use crate::model::TableName;
use crate::rehearsal::StatementId;
use crate::sql::Identifiers;
use crate::sql::operation::{Alteration, ColumnChange, ColumnDefinition, Name, ObjectKind, Operation};

#[derive(Clone, Copy)]
pub struct Statements<'a> {
    pub transition: Transition<'a>,
    pub pair: &'a TablePair<'a>,
}

impl Statements<'_> {
    /// A name that dynamic SQL fills in may be any, but explains nothing that a swap could have lost.
    pub fn may_be(self, name: &Name, own: &str) -> bool {
        name.is(own) || (name.is_computed() && !self.pair.is_swapped())
    }

    /// Under any name that it, or the table that takes its place, has had.
    pub fn is_the_table(self, name: &Name) -> bool {
        let tables = [Some(self.pair.before), Some(self.pair.after), self.pair.kept];
        let is_in = |schema: &String| tables.iter().flatten().any(|it| it.name.schema.eq_ignore_ascii_case(schema));
        (name.is_computed() || name.schema.as_ref().is_none_or(is_in))
            && self.pair.history.names.iter().any(|own| self.may_be(name, own))
    }

    /// What is done to a table is done to those that inherit from it.
    fn is_ancestor(self, name: &Name, of: &TableName) -> bool {
        let mut parents = self.transition.before.relations.get(of).into_iter().flat_map(|it| &it.parents);
        parents.any(|parent| name.matches(parent) || self.is_ancestor(name, parent))
    }

    /// On whatever object.
    pub fn last(self, is_it: impl Fn(&Operation) -> bool) -> Option<StatementId> {
        self.transition.requests.last(is_it)
    }

    pub fn last_on_table(self, is_it: impl Fn(&Operation) -> bool) -> Option<StatementId> {
        self.last(|operation| operation.table().is_some_and(|name| self.is_the_table(name)) && is_it(operation))
    }

    /// Among the clauses of `ALTER TABLE` and `ALTER VIEW`.
    pub fn last_alteration(self, is_it: impl Fn(&Alteration) -> bool) -> Option<StatementId> {
        self.last(|operation| match operation {
            Operation::AlterTable(alter) | Operation::Alter(alter) => {
                alter.kind.is_relation()
                    && alter.actions.iter().any(|action| is_it(&action.kind))
                    && (self.is_the_table(&alter.name) || self.is_ancestor(&alter.name, &self.pair.before.name))
            }
            _ => false,
        })
    }

    /// A statement that names no table is about an object whose name is unique in its schema.
    pub fn last_drop(self, kind: ObjectKind, own: &str) -> Option<StatementId> {
        let is_it = |name: &Name| {
            self.may_be(name, own)
                && name.schema.as_ref().is_none_or(|it| it.eq_ignore_ascii_case(&self.pair.before.name.schema))
        };
        self.last(|operation| {
            matches!(operation, Operation::Drop(drop) if drop.kind == kind
                && drop.names.iter().any(is_it)
                && drop.table.as_ref().is_none_or(|table| self.is_the_table(table)))
        })
    }

    /// On MySQL also an index.
    pub fn last_constraint_drop(self, own: &str) -> Option<StatementId> {
        self.last_alteration(|it| matches!(it, Alteration::DropConstraint { name, .. } if self.may_be(name, own)))
    }

    fn is_the_column(self, name: &Name, column: &ColumnPair) -> bool {
        column.names.iter().any(|own| self.may_be(name, own))
    }

    pub fn changes_column(self, pair: &ColumnPair, is_it: impl Fn(&ColumnChange) -> bool) -> bool {
        let changes = |it: &Alteration| matches!(it, Alteration::AlterColumn { column, change } if self.is_the_column(column, pair) && is_it(change));
        self.last_alteration(changes).is_some()
    }

    /// By MySQL's `MODIFY` or `CHANGE`.
    pub fn redefines_column(self, pair: &ColumnPair, is_it: impl Fn(&ColumnDefinition) -> bool) -> bool {
        let redefines = |it: &Alteration| {
            matches!(it, Alteration::RedefineColumn { column, definition }
                if self.is_the_column(column, pair) && is_it(definition))
        };
        self.last_alteration(redefines).is_some()
    }

    /// The swap, or else the likeliest statement to have dropped something implicitly, given SQL that names what that
    /// depends on.
    pub fn implicit_drop(self, depends_on: &str) -> Option<StatementId> {
        if self.pair.is_replaced {
            let drops_it = |it: &Operation| matches!(it, Operation::Drop(drop) if drop.names.iter().any(|name| self.is_the_table(name)));
            return self.pair.swap().map(|request| request.place).or_else(|| self.last(drops_it));
        }
        let used = Identifiers::in_code(self.transition.dialect, depends_on);
        let on_column = |it: &Alteration| match it {
            Alteration::DropColumn { column, .. }
            | Alteration::RedefineColumn { column, .. }
            | Alteration::AlterColumn { column, change: ColumnChange::SetType { .. } } => used.contains(&column.name),
            _ => false,
        };
        let cascades_from_it = |it: &Operation| matches!(it, Operation::Drop(drop) if drop.cascades && drop.names.iter().any(|it| used.contains(&it.name)));
        let cascades = |it: &Operation| match it {
            Operation::Drop(drop) => drop.cascades,
            _ => it.table_changes().any(|change| {
                matches!(
                    change,
                    Alteration::DropColumn { cascades: true, .. } | Alteration::DropConstraint { cascades: true, .. }
                )
            }),
        };
        self.last_alteration(on_column)
            .or_else(|| self.last(cascades_from_it))
            .or_else(|| self.last(cascades))
            .or_else(|| self.last_alteration(|it| matches!(it, Alteration::DropColumn { .. })))
    }
}
