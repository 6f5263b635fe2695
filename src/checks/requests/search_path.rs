//! Tells which table a name without a schema means, where several schemas have one of that name. Otherwise a statement
//! on one of them would excuse a loss in the others.

use std::collections::HashMap;

use crate::checks::Context;
use crate::engine::{Relation, Schema};
use crate::rehearsal::StatementId;
use crate::sql::operation::{Name, ObjectKind, Operation, Scope, Setting, Update};

#[derive(Default)]
pub struct SearchPath<'a> {
    /// The tables that share a name, by that name.
    namesakes: HashMap<&'a str, Vec<&'a Relation>>,
    path: Path,
}

#[derive(Default)]
enum Path {
    /// The one with which the schema was read.
    Usual,
    /// As a statement of this file has set it.
    Set { schemas: Vec<String>, file: usize, scope: Scope },
    /// A name may then mean a table in any schema.
    #[default]
    Unknown,
}

fn sets_path(setting: &Setting) -> bool {
    setting.name == "search_path" || setting.name == "database"
}

/// A role's name is on the usual path.
fn may_change_path(operation: &Operation) -> bool {
    match operation {
        Operation::Set(it) => sets_path(it) || ["role", "session_authorization", "all"].contains(&it.name.as_str()),
        _ => *operation == Operation::Unknown,
    }
}

impl<'a> SearchPath<'a> {
    /// Nothing is known of a command, whose connections may each have a path of their own.
    pub fn of_migrations(context: &Context, schema: &'a Schema) -> Self {
        let plan = context.plan();
        let mut around = plan.migrations.iter().flat_map(|it| it.bookkeeping.statements()).chain(&plan.session);
        let has_own_schema = |role: &String| schema.relations.keys().any(|table| table.schema == *role);
        let is_usual = !around.any(|statement| statement.operations().any(may_change_path))
            && context.role.is_none()
            && !context.owner.as_ref().is_some_and(has_own_schema);
        match plan.command {
            Some(_) => Self::default(),
            None if is_usual => Self::usual(schema),
            None => Self { path: Path::Unknown, ..Self::usual(schema) },
        }
    }

    fn usual(schema: &'a Schema) -> Self {
        let mut namesakes = HashMap::<_, Vec<_>>::new();
        schema.relations.values().for_each(|it| namesakes.entry(it.name.table.as_str()).or_default().push(it));
        namesakes.retain(|_, tables| tables.len() > 1);
        Self { namesakes, path: Path::Usual }
    }

    /// Takes each operation in turn. Only a statement's own gets schemas, since a routine may have a path of its own.
    pub fn follow(&mut self, place: StatementId, operation: &mut Operation, is_own: bool) {
        let ends_transaction = matches!(operation, Operation::Commit | Operation::Rollback);
        if let Path::Set { file, scope, .. } = self.path
            && (file != place.file
                || (ends_transaction && (scope == Scope::Local || *operation == Operation::Rollback)))
        {
            self.path = Path::Unknown;
        }
        match operation {
            Operation::Set(setting @ Setting { value: Some(_), .. }) if is_own && sets_path(setting) => {
                let listed = setting.value.iter().flat_map(|value| value.split(','));
                let schemas = listed.map(|name| name.trim().to_owned()).collect();
                self.path = Path::Set { schemas, file: place.file, scope: setting.scope };
            }
            _ if may_change_path(operation) => self.path = Path::Unknown,
            _ if is_own => {
                for name in table_names(operation).into_iter().filter(|name| name.schema.is_none()) {
                    name.schema = self.table(&name.name).map(|table| table.name.schema.clone());
                }
            }
            _ => {}
        }
    }

    fn table(&self, name: &str) -> Option<&'a Relation> {
        let mut tables = self.namesakes.get(name)?.iter().copied();
        match &self.path {
            Path::Usual => tables.find(|it| it.is_on_search_path),
            Path::Set { schemas, .. } => tables.find(|it| schemas.first() == Some(&it.name.schema)),
            Path::Unknown => None,
        }
    }
}

/// The existing tables that it changes.
fn table_names(operation: &mut Operation) -> Vec<&mut Name> {
    match operation {
        Operation::Update(Update { rows, .. }) | Operation::Delete(rows) => vec![&mut rows.table],
        Operation::Insert(insert) => vec![&mut insert.table],
        Operation::AlterTable(alter) => vec![&mut alter.name],
        Operation::Truncate { tables, .. } => tables.iter_mut().collect(),
        Operation::Drop(drop) => match drop.kind {
            ObjectKind::Table => drop.names.iter_mut().collect(),
            _ => drop.table.iter_mut().collect(),
        },
        _ => Vec::new(),
    }
}
