//! The foreign keys of a table that gets a shadow, in both directions. A key's name is unique in its database, and a
//! key follows its parent through `RENAME TABLE`. So keys have stand-in names meanwhile, and the children's point at
//! the shadow from just before the swap, when it has the same rows. At no time is a row without its key.

use std::collections::BTreeSet;

use super::facts::Facts;
use super::procedure::{DIALECT, block, noted, when};
use super::script::Script;
use super::table::{DefinedKey, Table};
use crate::fix::rewrite::{derived_name, derived_sql};
use crate::model::TableName;
use crate::sql::mysql::{literal, quote};

/// The stand-in of a key that points at its own parent.
const COPIED: &str = "shadow";
/// The stand-in of a key that points at the shadow.
const MOVED: &str = "moved";

/// InnoDB follows a parent's keys in the order of their names. A cascade must lock the table's row before the shadow's,
/// as a trigger does.
fn stem(key: &DefinedKey) -> String {
    format!("~gate_{}", key.name)
}

fn stand_in(key: &DefinedKey, suffix: &str) -> String {
    derived_sql(DIALECT, &stem(key), suffix)
}

fn own_parent_keys(table: &Table) -> impl Iterator<Item = &DefinedKey> {
    table.foreign_keys.iter().filter(|key| key.parent == table.name)
}

/// A table's name, and its database as a value.
fn as_sql(table: &Table, other: &TableName) -> (String, String) {
    match other.schema == table.name.schema {
        true => (format!("{}{}", table.prefix, quote(&other.table)), table.schema_sql()),
        false => (DIALECT.table(other), literal(&other.schema)),
    }
}

pub fn check(Facts { before, after, .. }: &Facts) -> Result<(), String> {
    let keys = before.children.iter().flat_map(|(_, keys)| keys).chain(own_parent_keys(before));
    let type_of = |table: &Table, name: &str| table.column(name).map(|column| column.details.type_sql.clone());
    for key in keys {
        if let Some(column) = key.parent_columns.iter().find(|name| type_of(before, name) != type_of(after, name)) {
            return Err(format!("it changes {column}, and the foreign key {} could not point at both types", key.name));
        }
    }
    Ok(())
}

/// The server builds an index that it has made for a key again, under the next key's name. One that has been renamed,
/// even to its own name, stays. A dump has every index by name, so no clone shows which those are in production.
pub fn keep_index(key: &DefinedKey) -> Option<String> {
    key.index.as_ref().map(|index| format!("RENAME INDEX {index} TO {index}"))
}

/// A cascade fires no trigger, so the shadow needs the keys from its first row on.
pub fn add_to_shadow(script: &Script) -> Option<String> {
    let table = script.table;
    let add = |key: &DefinedKey| format!("ADD CONSTRAINT {} {}", stand_in(key, COPIED), key.definition);
    let indexes: BTreeSet<_> = table.foreign_keys.iter().filter_map(keep_index).collect();
    let changes: Vec<_> = indexes.into_iter().chain(table.foreign_keys.iter().map(add)).collect();
    (!changes.is_empty())
        .then(|| script.retried(&format!("ALTER TABLE {}\n{}", script.helper("shadow"), changes.join(",\n"))))
}

pub fn note(script: &Script) -> Option<String> {
    (!script.table.children.is_empty()).then(|| {
        format!("if the shadow cannot be dropped for a child's foreign key, CALL {}() first", script.routine("tidy"))
    })
}

fn replacement(script: &Script, table: &str, key: &DefinedKey, [old, new]: [String; 2], definition: &str) -> String {
    let changes = [format!("DROP FOREIGN KEY {old}"), format!("ADD CONSTRAINT {new} {definition}, LOCK=NONE")];
    let changes: Vec<_> = keep_index(key).into_iter().chain(changes).collect();
    script.retried(&format!("ALTER TABLE {table}\n{}", changes.join(",\n")))
}

/// Without the checks, the server adds a key in its catalog alone.
pub fn unchecked(words: &str, statements: Vec<String>) -> Option<String> {
    let on = "SET foreign_key_checks = 1";
    let off = [
        format!("DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN {on}; RESIGNAL; END"),
        "SET foreign_key_checks = 0".into(),
    ];
    (!statements.is_empty()).then(|| noted(words, block(&[&off[..], &statements, &[on.to_owned()]].concat())))
}

pub fn point_at_shadow(script: &Script) -> Option<String> {
    let (table, parent) = (script.table, quote(&script.helper_name("shadow")));
    let point = |child: &str, old: String, key: &DefinedKey| {
        replacement(script, child, key, [old, stand_in(key, MOVED)], &key.pointed_at(&parent))
    };
    let mut statements: Vec<_> =
        own_parent_keys(table).map(|key| point(&script.helper("shadow"), stand_in(key, COPIED), key)).collect();
    for (child, keys) in &table.children {
        let (name, _) = as_sql(table, child);
        statements.extend(keys.iter().map(|key| point(&name, quote(&key.name), key)));
    }
    unchecked("A foreign key follows its parent through a rename, so these point at the shadow first.", statements)
}

/// Makes each key as it was. It does so after the swap, and before it too.
pub fn restore(script: &Script) -> Option<String> {
    let table = script.table;
    let replace = |owner: &TableName, key: &DefinedKey, suffix: &str, new: String| {
        let (name, schema) = as_sql(table, owner);
        let is_there = format!(
            "EXISTS (SELECT 1 FROM information_schema.referential_constraints WHERE constraint_schema = {schema}
AND table_name = {} AND constraint_name = {})",
            literal(&owner.table),
            literal(&derived_name(&stem(key), suffix))
        );
        when(&is_there, &[replacement(script, &name, key, [stand_in(key, suffix), new], &key.definition)])
    };
    let restore = |owner: &TableName, key: &DefinedKey| {
        let suffix = if key.parent == table.name { MOVED } else { COPIED };
        replace(owner, key, suffix, quote(&key.name))
    };
    let shadow = TableName { schema: table.name.schema.clone(), table: script.helper_name("shadow") };
    let of_shadow = own_parent_keys(table).map(|key| replace(&shadow, key, MOVED, stand_in(key, COPIED)));
    let own = table.foreign_keys.iter().map(|key| restore(&table.name, key));
    let of_children = table.children.iter().flat_map(|(child, keys)| keys.iter().map(|key| restore(child, key)));
    unchecked(
        "The foreign keys take their own names and parents again.",
        of_children.chain(own).chain(of_shadow).collect(),
    )
}
