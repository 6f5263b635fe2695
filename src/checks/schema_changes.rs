//! Compares the catalog after the migration with the one before it.

use anyhow::Result;
use async_trait::async_trait;

use super::{Check, CheckResults, Context, Migrated};
use crate::engine::{Column, Relation, Routine, Schema, TypeClass};
use crate::model::TableName;
use crate::model::{Pattern, any_matches};
use crate::sql::{Statement, Words};

/// How the catalog differs from the one before the migration.
#[derive(Debug, Default)]
pub struct SchemaChanges {
    pub retyped: Vec<Retyped>,
    /// Each function as it was, with the type that it now returns.
    pub retyped_results: Vec<(Routine, String)>,
    /// Columns whose default is the time at which the migration ran.
    pub frozen_defaults: Vec<(TableName, String)>,
    /// `SELECT *` gives other columns.
    pub reshaped: Vec<TableName>,
    pub invalid_indexes: Vec<InvalidIndex>,
    pub rewritten: Vec<TableName>,
}

#[derive(Debug)]
pub struct Retyped {
    pub table: TableName,
    pub column: String,
    pub from: String,
    pub to: String,
}

#[derive(Debug)]
pub struct InvalidIndex {
    pub name: TableName,
    pub is_in_snapshot: bool,
}

#[async_trait]
impl Check for SchemaChanges {
    async fn after(&mut self, context: &Context, migrated: &Migrated<'_>) -> Result<()> {
        *self = between(&context.before, &migrated.schema, &migrated.statements, &context.settings.retired);
        Ok(())
    }

    async fn after_failure(&mut self, context: &Context, migrated: &Migrated<'_>) -> Result<()> {
        self.invalid_indexes = invalid_indexes(&context.before, &migrated.schema, &migrated.statements);
        Ok(())
    }

    fn conclude(self: Box<Self>, _: &Context, results: &mut CheckResults) {
        results.schema_changes = *self;
    }
}

pub fn between(old: &Schema, now: &Schema, statements: &[&Statement], retired: &[Pattern]) -> SchemaChanges {
    let is_retired = |object: &str| any_matches(retired, object);
    let mut changes =
        SchemaChanges { invalid_indexes: invalid_indexes(old, now, statements), ..SchemaChanges::default() };
    for (name, before) in old.relations.iter().filter(|(name, _)| !is_retired(&name.to_string())) {
        let Some(after) = now.relations.get(name) else { continue };
        for column in before.columns.iter().filter(|column| !is_retired(&format!("{name}.{}", column.name))) {
            if let Some(new) = after.column(&column.name).filter(|new| new.type_name != column.type_name) {
                changes.retyped.push(Retyped {
                    table: name.clone(),
                    column: column.name.clone(),
                    from: column.type_name.clone(),
                    to: new.type_name.clone(),
                });
            }
        }
        if !shape(before).eq(shape(after)) {
            changes.reshaped.push(name.clone());
        }
    }
    for before in old.routines.iter().filter(|it| it.result_type.is_some() && !is_retired(&it.signature())) {
        let after = now.routines.iter().find(|it| it.name == before.name && it.signature() == before.signature());
        let changed = after.and_then(|it| it.result_type.clone()).filter(|it| Some(it) != before.result_type.as_ref());
        changes.retyped_results.extend(changed.map(|to| (before.clone(), to)));
    }
    for (name, after) in &now.relations {
        let old_default = |column: &Column| old.relations.get(name)?.column(&column.name)?.constant_default.as_ref();
        let new = after
            .columns
            .iter()
            .filter(|it| it.class == TypeClass::Date && it.constant_default.as_ref() != old_default(it));
        let frozen = new.filter(|column| has_frozen_default(column, statements));
        changes.frozen_defaults.extend(frozen.map(|column| (name.clone(), column.name.clone())));
    }
    let rewritten = old
        .storage
        .iter()
        .filter(|(name, before)| now.storage.get(name).is_some_and(|after| after.was_rewritten_since(before)));
    changes.rewritten = rewritten.map(|(name, _)| name.clone()).collect();
    changes
}

/// PostgreSQL reads `'now'` once. A framework sends its own clock's time, which shows in the fraction of a second.
fn has_frozen_default(column: &Column, statements: &[&Statement]) -> bool {
    let Some(constant) = &column.constant_default else { return false };
    let fraction = constant.split_once('.').map_or("", |(_, rest)| rest);
    let digits: Vec<_> = fraction.chars().take_while(char::is_ascii_digit).collect();
    let is_read_once = |statement: &&Statement| {
        let (words, sql) = (Words::of([*statement]), statement.sql.to_lowercase());
        let mut definitions = sql.split(',').filter(|part| Words::in_text(part).have(&column.name));
        words.have("default") && definitions.any(|it| it.contains("'now'") || it.contains("'today'"))
    };
    !['0', '9'].iter().any(|only| digits.iter().all(|digit| digit == only))
        || statements.iter().filter(|it| it.effect.may_change_schema()).any(is_read_once)
}

fn shape(relation: &Relation) -> impl Iterator<Item = &str> {
    relation.columns.iter().filter(|column| !column.is_hidden).map(|column| column.name.as_str())
}

/// One that the snapshot has counts only where a statement takes it for finished.
fn invalid_indexes(old: &Schema, now: &Schema, statements: &[&Statement]) -> Vec<InvalidIndex> {
    let creates = |name: &str| {
        statements
            .iter()
            .map(|it| Words::of([*it]))
            .any(|words| words.have("create index if not exists") && words.have(name))
    };
    let indexes = now
        .invalid_indexes
        .iter()
        .map(|name| InvalidIndex { name: name.clone(), is_in_snapshot: old.invalid_indexes.contains(name) });
    indexes.filter(|index| !index.is_in_snapshot || creates(&index.name.table)).collect()
}
