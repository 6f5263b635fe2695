//! What the migrations' text says of where to look closely. Everything else gets a few queries only.

use std::collections::HashSet;

use super::code::{add_users, operations_of, uses_any, views_and_routines};
use crate::engine::{Column, DefaultKind, ForeignKey, Relation, Routine, Schema};
use crate::model::TableName;
use crate::sql::operation::{
    Alter, Alteration, ColumnChange, Constraint, ConstraintKind, Create, DropObjects, Name, ObjectKind,
};
use crate::sql::{Dialect, Identifiers, Operation, Statement};

#[derive(Default)]
pub struct Focus {
    /// A command or dynamic SQL may change what no text names.
    pub is_everywhere: bool,
    /// Those in the statements, and in the routines that they call.
    identifiers: Identifiers,
    relations: HashSet<TableName>,
    /// The objects that it names, and the views and routines that use one of those, by their bare names.
    affected: Vec<String>,
    /// The identifiers of each statement that may narrow what a column takes.
    narrowing: Vec<Identifiers>,
    /// The enums and domains that it changes, and so every column of them.
    types: Vec<Name>,
    /// MySQL's tables whose partitions it changes. Those may be by any column.
    repartitioned: Vec<Name>,
    changes_rights: bool,
    moves_counters: bool,
}

fn limits_values(constraint: &Constraint) -> bool {
    matches!(constraint.kind, ConstraintKind::Check(_) | ConstraintKind::ForeignKey { .. } | ConstraintKind::NotNull)
}

fn may_narrow(operation: &Operation) -> bool {
    let narrows = |change: &Alteration| match change {
        Alteration::AlterColumn { change, .. } => {
            matches!(change, ColumnChange::SetType { .. } | ColumnChange::SetNotNull)
        }
        Alteration::AddColumn { column, .. } => column.constraints().any(limits_values),
        Alteration::AddConstraint(constraint) => limits_values(constraint),
        other => matches!(other, Alteration::RedefineColumn { .. }),
    };
    match operation {
        Operation::Create(Create { kind, .. }) => {
            matches!(kind, ObjectKind::Trigger | ObjectKind::Function | ObjectKind::Rule | ObjectKind::Domain)
        }
        Operation::CreateTable(table) => {
            let of_columns = table.columns.iter().flat_map(|column| column.constraints());
            table.constraints.iter().chain(of_columns).any(limits_values)
        }
        Operation::Unknown => true,
        _ => operation.table_changes().any(narrows),
    }
}

/// The kind of object that it creates, alters or drops, for other objects than tables and indexes.
fn kind_of(operation: &Operation) -> Option<ObjectKind> {
    match operation {
        Operation::Create(Create { kind, .. })
        | Operation::Alter(Alter { kind, .. })
        | Operation::Drop(DropObjects { kind, .. }) => Some(*kind),
        _ => None,
    }
}

fn may_change_rights(operation: &Operation) -> bool {
    use ObjectKind::{Database, OwnedObjects, Role, Schema, System};
    matches!(operation, Operation::Grant(_) | Operation::Unknown)
        || matches!(kind_of(operation), Some(Role | OwnedObjects | Database | Schema | System))
        || writes_the_catalog(operation)
}

pub fn writes_the_catalog(operation: &Operation) -> bool {
    let is_the_servers = |table: &Name| table.name.starts_with("pg_") || table.schema.as_deref() == Some("mysql");
    operation.writes_rows() && operation.table().is_some_and(is_the_servers)
}

pub fn may_move_a_counter(operation: &Operation) -> bool {
    match operation {
        Operation::CallFunction(function) => function.is("setval"),
        _ => *operation == Operation::Unknown || kind_of(operation) == Some(ObjectKind::Sequence),
    }
}

impl Focus {
    pub fn on(dialect: Dialect, statements: &[&Statement], schema: &Schema) -> Self {
        let mut focus = Self { identifiers: Identifiers::of(statements.iter().copied()), ..Self::default() };
        let mut called = HashSet::new();
        for (statement, operations) in statements.iter().zip(operations_of(statements, schema)) {
            let mut own = operations.iter().any(may_narrow).then(|| Identifiers::of([*statement]));
            for operation in &operations {
                focus.note(operation);
                if let Operation::CallProcedure(routine) | Operation::CallFunction(routine) = operation
                    && let Some(body) = schema.routine_bodies.get(&routine.name.to_lowercase())
                {
                    own.iter_mut().for_each(|own| own.add(Identifiers::in_code(dialect, body)));
                    called.insert(body);
                }
            }
            focus.narrowing.extend(own);
            focus.is_everywhere |=
                *statement.operation() != Operation::Unknown && operations.contains(&Operation::Unknown);
        }
        called.into_iter().for_each(|body| focus.identifiers.add(Identifiers::in_code(dialect, body)));

        let routines = schema.routines.iter().map(|it| &it.name.table).filter(|name| focus.names(name));
        let routines: Vec<_> = routines.cloned().collect();
        let named =
            schema.relations.values().filter(|it| focus.names(&it.name.table) || focus.names_a_partition_of(it));
        focus.affected = named.map(|it| it.name.table.clone()).chain(routines.clone()).collect();
        add_users(dialect, &mut focus.affected, views_and_routines(schema));
        let is_on = |it: &&Relation| {
            focus.reaches(dialect, it) || (!routines.is_empty() && uses_any(dialect, &it.expressions(), &routines))
        };
        Self { relations: schema.relations.values().filter(is_on).map(|it| it.name.clone()).collect(), ..focus }
    }

    pub fn everywhere() -> Self {
        Self { is_everywhere: true, ..Self::default() }
    }

    fn note(&mut self, operation: &Operation) {
        self.changes_rights |= may_change_rights(operation);
        self.moves_counters |= may_move_a_counter(operation);
        if let Operation::Alter(Alter { kind: ObjectKind::Type | ObjectKind::Domain, name, .. }) = operation {
            self.types.push(name.clone());
        }
        let repartitions = |it: &Alteration| {
            matches!(it, Alteration::PartitionBy | Alteration::EmptyPartitions(_) | Alteration::ChangePartitions)
        };
        self.repartitioned.extend(operation.table().filter(|_| operation.table_changes().any(repartitions)).cloned());
    }

    /// By its own name, that of one of its parts, a column's type, or what its code uses.
    fn reaches(&self, dialect: Dialect, relation: &Relation) -> bool {
        let indexes = relation.full_text_indexes.iter().map(|index| &index.name);
        let mut parts = relation.trigger_names().chain(&relation.constraints).chain(indexes);
        let loses_default_parent = |key: &ForeignKey| {
            let has_default = |name: &String| relation.column(name).is_some_and(|it| it.fill == DefaultKind::Default);
            self.affected.contains(&key.parent.table) && key.columns.iter().any(has_default)
        };
        self.affected.contains(&relation.name.table)
            || parts.any(|name| name != "PRIMARY" && self.names(name))
            || relation.columns.iter().any(|column| self.changes_type_of(column))
            || uses_any(dialect, &relation.code, &self.affected)
            || uses_any(dialect, &relation.depends_on, &self.affected)
            || relation.foreign_keys.iter().any(loses_default_parent)
    }

    pub fn names(&self, name: &str) -> bool {
        self.identifiers.contains(name)
    }

    fn names_a_partition_of(&self, relation: &Relation) -> bool {
        relation.partitions.iter().any(|partition| self.names(&partition.table))
    }

    /// Whether the text itself leads to it.
    pub fn points_at(&self, relation: &Relation) -> bool {
        self.relations.contains(&relation.name)
    }

    pub fn points_at_routine(&self, routine: &Routine) -> bool {
        self.affected.contains(&routine.name.table)
    }

    pub fn is_on(&self, relation: &Relation) -> bool {
        self.is_everywhere || self.points_at(relation)
    }

    /// Whether it may change who can use an object that it does not name.
    pub fn may_change_rights(&self) -> bool {
        self.is_everywhere || self.changes_rights
    }

    /// Whether it may move the counter of a table that it does not name.
    pub fn may_move_counters(&self) -> bool {
        self.is_everywhere || self.moves_counters
    }

    fn changes_type_of(&self, column: &Column) -> bool {
        let own = column.type_name.rsplit('.').next().unwrap_or_default().trim_matches(['"', '[', ']']);
        self.types.iter().any(|name| name.is(own))
    }

    pub fn narrows(&self, relation: &Relation, column: &Column) -> bool {
        let is_about_it = |own: &Identifiers| own.contains(&relation.name.table) || own.contains("new");
        self.changes_type_of(column)
            || self.narrowing.iter().any(|own| own.contains(&column.name) && is_about_it(own))
            || (relation.partition_key.contains(&column.name) && self.names_a_partition_of(relation))
            || self.repartitioned.iter().any(|table| table.matches(&relation.name))
    }
}
