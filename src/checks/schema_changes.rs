//! Compares the schema after the migration with the one before it.

use anyhow::Result;
use async_trait::async_trait;

use super::{Check, CheckResults, Context, Migrated};
use crate::engine::{Change, Column, Heap, Item, Relation, Routine, Schema, TypeClass, diff};
use crate::model::TableName;
use crate::model::{Pattern, any_matches};
use crate::sql::Statement;
use crate::sql::operation::{Alteration, ColumnChange, ColumnDefinition, Expression, Name, Operation};

/// How the schema differs from the one before the migration.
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
    let operations: Vec<_> = statements.iter().flat_map(|statement| statement.operations()).collect();
    let mut found = SchemaChanges { invalid_indexes: invalid_indexes(old, now, statements), ..Default::default() };
    for Change { object, before, after, .. } in diff(old, now) {
        let is_in_use = |name: String| !any_matches(retired, &name);
        let is_in_use = is_in_use(object.full_name()) && object.table.iter().all(|it| is_in_use(it.to_string()));
        match (object.table, before, after) {
            (_, Some(Item::Routine(before)), Some(Item::Routine(after))) if is_in_use => {
                let types = before.result_type.as_ref().zip(after.result_type.as_ref());
                found.retyped_results.extend(types.filter(|(a, b)| a != b).map(|(_, to)| (before.clone(), to.clone())));
            }
            (Some(table), before, Some(Item::Column(after))) => {
                let before = if let Some(Item::Column(before)) = before { Some(before) } else { None };
                let is_new_default = before.is_none_or(|it| it.constant_default != after.constant_default);
                if is_new_default && has_frozen_default(&table, after, &operations) {
                    found.frozen_defaults.push((table.clone(), after.name.clone()));
                }
                if let Some(before) = before.filter(|it| is_in_use && it.type_name != after.type_name) {
                    let (from, to) = (before.type_name.clone(), after.type_name.clone());
                    found.retyped.push(Retyped { table, column: before.name.clone(), from, to });
                }
            }
            _ => {}
        }
    }
    // The order of columns and the files are no part of a diff.
    let is_reshaped = |it: &&Relation| now.relations.get(&it.name).is_some_and(|after| !shape(it).eq(shape(after)));
    let reshaped = old.relations.values().filter(is_reshaped).map(|it| it.name.clone());
    found.reshaped = reshaped.filter(|name| !any_matches(retired, &name.to_string())).collect();
    let is_rewritten = |it: &&Heap| now.storage.get(&it.name).is_some_and(|after| after.was_rewritten_since(it));
    found.rewritten = old.storage.values().filter(is_rewritten).map(|it| it.name.clone()).collect();
    found
}

/// PostgreSQL reads `'now'` once. A framework sends its own clock's time, which shows in the fraction of a second.
fn has_frozen_default(table: &TableName, column: &Column, operations: &[&Operation]) -> bool {
    let Some(constant) = column.constant_default.as_ref().filter(|_| column.class == TypeClass::Date) else {
        return false;
    };
    let fraction = constant.split_once('.').map_or("", |(_, rest)| rest);
    let digits: Vec<_> = fraction.chars().take_while(char::is_ascii_digit).collect();
    let on_table = operations.iter().filter(|it| it.table().is_some_and(|name| name.matches(table)));
    let mut given = on_table.flat_map(|it| defaults(it)).filter(|(name, _)| name.is(&column.name));
    !['0', '9'].iter().any(|only| digits.iter().all(|digit| digit == only))
        || given.any(|(_, value)| ["'now'", "'today'"].iter().any(|it| value.text.to_lowercase().contains(it)))
}

/// Those that it gives to columns.
fn defaults(operation: &Operation) -> Vec<(&Name, &Expression)> {
    fn of_definition(column: &ColumnDefinition) -> Option<(&Name, &Expression)> {
        Some((&column.name, column.default_value()?))
    }
    if let Operation::CreateTable(table) = operation {
        return table.columns.iter().filter_map(of_definition).collect();
    }
    let changed = operation.table_changes().filter_map(|change| match change {
        Alteration::AddColumn { column, .. } => of_definition(column),
        Alteration::AlterColumn { column, change: ColumnChange::SetDefault(value) } => Some((column, value)),
        _ => None,
    });
    changed.collect()
}

fn shape(relation: &Relation) -> impl Iterator<Item = &str> {
    relation.columns.iter().filter(|column| !column.is_hidden).map(|column| column.name.as_str())
}

/// One that the snapshot has counts only where a statement takes it for finished.
fn invalid_indexes(old: &Schema, now: &Schema, statements: &[&Statement]) -> Vec<InvalidIndex> {
    let is_skipped = |name: &TableName| {
        statements.iter().flat_map(|statement| statement.operations()).any(|it| {
            matches!(it, Operation::CreateIndex(index)
                if index.if_not_exists && index.name.as_ref().is_some_and(|own| own.matches(name)))
        })
    };
    let indexes = now
        .invalid_indexes
        .iter()
        .map(|name| InvalidIndex { name: name.clone(), is_in_snapshot: old.invalid_indexes.contains(name) });
    indexes.filter(|index| !index.is_in_snapshot || is_skipped(&index.name)).collect()
}
