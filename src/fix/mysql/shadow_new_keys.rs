//! The foreign keys that the change adds. On the shadow they would refuse to delete a parent that the table lets go,
//! so the shadow has them only from the comparison on, and loses them again if the swap does not follow.

use super::facts::Facts;
use super::procedure::{noted, stop_if, when, wrapped};
use super::script::Script;
use super::shadow_foreign_keys::{keep_index, unchecked};
use super::table::DefinedKey;
use crate::sql::mysql::{literal, quote};

pub fn all(facts: &Facts) -> impl Iterator<Item = &DefinedKey> {
    facts.after.foreign_keys.iter().filter(|key| facts.before.foreign_keys.iter().all(|old| old.name != key.name))
}

pub fn notes(script: &Script) -> Vec<String> {
    all(script.facts)
        .map(|key| format!("{} holds its parents from the comparison on, before the swap", key.name))
        .collect()
}

/// The server names a key after its table, so the names are looked up. The others have stand-in names.
fn drop_all(script: &Script) -> Vec<String> {
    let query = format!(
        "SELECT GROUP_CONCAT('DROP FOREIGN KEY `', REPLACE(constraint_name, '`', '``'), '`') INTO @gate_keys
FROM information_schema.referential_constraints
WHERE constraint_schema = {} AND table_name = {} AND LEFT(constraint_name, 6) <> '~gate_'",
        script.table.schema_sql(),
        literal(&script.helper_name("shadow"))
    );
    let alter = literal(&format!("ALTER TABLE {} ", script.helper("shadow")));
    vec![
        noted("The shadow has a new foreign key only for the swap.", query),
        when("@gate_keys IS NOT NULL", &[script.retried_text(&format!("CONCAT({alter}, @gate_keys)"))]),
    ]
}

/// Just after the change, whose indexes stay.
pub fn put_aside(script: &Script) -> Vec<String> {
    if all(script.facts).next().is_some() { drop_all(script) } else { Vec::new() }
}

pub fn take_back(script: &Script) -> Option<String> {
    all(script.facts).next().map(|_| when("_stage IN ('batched', 'swapping')", &drop_all(script)))
}

pub fn add(script: &Script) -> Option<String> {
    let add = |key: &DefinedKey| {
        let is_own_parent = key.parent == script.table.name;
        let definition =
            if is_own_parent { key.pointed_at(&quote(&script.helper_name("shadow"))) } else { key.definition.clone() };
        let changes = keep_index(key).into_iter().chain([format!("ADD CONSTRAINT {} {definition}", quote(&key.name))]);
        script.retried(&format!("ALTER TABLE {}\n{}, LOCK=NONE", script.helper("shadow"), wrapped(changes, ", ")))
    };
    unchecked("From here on the new foreign keys check each write.", all(script.facts).map(add).collect())
}

/// For the rows from before that. It needs `_count`.
pub fn check_rows(script: &Script) -> Vec<String> {
    let check = |key: &DefinedKey| {
        let pairs = key.columns.iter().zip(&key.parent_columns);
        let query = format!(
            "SELECT COUNT(*) INTO _count FROM {} AS child
WHERE {}
AND NOT EXISTS (SELECT 1 FROM {} AS parent WHERE {})",
            script.helper("shadow"),
            wrapped(key.columns.iter().map(|name| format!("child.{} IS NOT NULL", quote(name))), " AND "),
            key.parent_sql(script.table),
            wrapped(pairs.map(|(own, parent)| format!("parent.{} = child.{}", quote(parent), quote(own))), " AND ")
        );
        [query, stop_if("_count > 0", "A row has no parent for the new foreign key")]
    };
    all(script.facts).flat_map(check).collect()
}
