//! The routines and views that do something which a rollback would not undo.

use std::collections::HashSet;

use super::focus::add_users;
use crate::engine::{RelationKind, Schema};
use crate::model::TableName;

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

/// The names of the routines and views that must not be run, and of the tables that they would use.
pub fn unsafe_to_run(schema: &Schema, non_transactional: &HashSet<TableName>) -> Vec<String> {
    let leaves = |code: &str| {
        LEAVES_THE_TRANSACTION
            .iter()
            .any(|word| code.to_lowercase().replace("http://", "").replace("https://", "").contains(word))
    };
    let views = schema.relations.values().filter(|it| it.kind == RelationKind::View);
    let tables =
        schema.relations.values().filter(|it| it.kind == RelationKind::Remote || non_transactional.contains(&it.name));
    let routines = schema.routines.iter().filter(|it| it.code.as_deref().is_none_or(leaves));
    let relations = tables.chain(views.clone().filter(|it| calls_unsafe_function(&it.code)));
    let mut names =
        relations.map(|it| &it.name).chain(routines.map(|it| &it.name)).map(|it| it.table.clone()).collect();
    let routines = schema.routines.iter().filter_map(|it| Some((&it.name.table, it.code.as_deref()?)));
    add_users(&mut names, routines.chain(views.map(|it| (&it.name.table, it.code.as_str()))));
    names
}

/// A view can do harm only through a function, so a column named `http_status` does not count.
fn calls_unsafe_function(query: &str) -> bool {
    let mut names = query.split('(').filter_map(|before| before.rsplit([' ', '\n', ',']).next());
    names.any(|name| LEAVES_THE_TRANSACTION.iter().any(|word| name.to_lowercase().contains(word)))
}
