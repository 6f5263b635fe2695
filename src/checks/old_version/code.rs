//! What some statements run, and which views and routines use an object.

use crate::engine::{RelationKind, Schema};
use crate::sql::{Dialect, Identifiers, Operation, Statement, StoredCode};

/// For each statement, its operations and those of the routines that it calls.
pub fn operations_of(statements: &[&Statement], schema: &Schema) -> Vec<Vec<Operation>> {
    let Some(first) = statements.first() else { return Vec::new() };
    let source = |name: &str| schema.routine_bodies.get(name).map(String::as_str);
    let mut stored = StoredCode::new(first.dialect, &source);
    statements.iter().map(|statement| stored.run(&statement.parsed)).collect()
}

/// The operations of a routine's or a trigger's body. Most bodies lack the `keyword`, and need not be parsed.
pub fn operations_in(dialect: Dialect, code: &str, keyword: &str) -> Vec<Operation> {
    if code.to_lowercase().contains(keyword) { dialect.parse_code(code).inner } else { Vec::new() }
}

pub fn uses_any(dialect: Dialect, code: &str, names: &[String]) -> bool {
    !code.is_empty() && !names.is_empty() && {
        let own = Identifiers::in_code(dialect, code);
        names.iter().any(|name| own.contains(name))
    }
}

/// Each by its bare name, with its code.
pub fn views_and_routines(schema: &Schema) -> impl Iterator<Item = (&String, &str)> {
    let views = schema.relations.values().filter(|it| it.kind == RelationKind::View);
    let routines = schema.routines.iter().filter_map(|it| Some((&it.name.table, it.code.as_deref()?)));
    views.map(|it| (&it.name.table, it.code.as_str())).chain(routines)
}

/// Adds the names of those `users` whose code uses one of `names`, directly or through each other.
pub fn add_users<'a>(dialect: Dialect, names: &mut Vec<String>, users: impl Iterator<Item = (&'a String, &'a str)>) {
    if names.is_empty() {
        return;
    }
    let mut users: Vec<_> = users.map(|(name, code)| (name, Identifiers::in_code(dialect, code))).collect();
    let mut next = 0;
    while let Some(used) = names.get(next).cloned() {
        names.extend(users.extract_if(.., |(_, own)| own.contains(&used)).map(|(name, _)| name.clone()));
        next += 1;
    }
}
