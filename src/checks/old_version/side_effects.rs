//! The routines and views that do something which a rollback would not undo.

use std::collections::HashSet;

use super::code::{add_users, views_and_routines};
use crate::engine::{Relation, RelationKind, Schema};
use crate::model::TableName;
use crate::sql::{Dialect, Operation};

/// No rollback undoes what these do, and on an external clone some could reach production.
const LEAVES_THE_TRANSACTION: &[&str] = &[
    "dblink",
    "http",
    "program",
    "lo_export",
    "outfile",
    "dumpfile",
    "pg_terminate_backend",
    "pg_cancel_backend",
    "replication_slot",
    "aws_",
    "set global",
    "kill ",
];

fn may_leave(code: &str) -> bool {
    let code = code.to_lowercase().replace("http://", "").replace("https://", "");
    LEAVES_THE_TRANSACTION.iter().any(|word| code.contains(word))
}

/// The names of the routines and views that must not be run, and of the tables that they would use.
pub fn unsafe_to_run(dialect: Dialect, schema: &Schema, non_transactional: &HashSet<TableName>) -> Vec<String> {
    // A view can do harm only through a function, so a column named `http_status` does not count.
    let is_unsafe_call = |operation: &Operation| match operation {
        Operation::CallFunction(function) => may_leave(&function.text),
        other => *other == Operation::Unknown,
    };
    let is_unsafe = |it: &&Relation| match it.kind {
        RelationKind::View => may_leave(&it.code) && dialect.parse_code(&it.code).operations().any(is_unsafe_call),
        kind => kind == RelationKind::Remote || non_transactional.contains(&it.name),
    };
    let relations = schema.relations.values().filter(is_unsafe).map(|it| &it.name);
    let routines = schema.routines.iter().filter(|it| it.code.as_deref().is_none_or(may_leave)).map(|it| &it.name);
    let mut names = relations.chain(routines).map(|it| it.table.clone()).collect();
    add_users(dialect, &mut names, views_and_routines(schema));
    names
}
