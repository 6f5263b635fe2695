//! The writes that involve both ends of a foreign key: deleting a parent, and giving a new parent a child.

use anyhow::Result;

use super::Scope;
use super::breaks::{Break, BreakKind};
use super::checked_table::{CheckedTable, table_named};
use super::derived_query::{DerivedQuery, Script};
use super::failure_cause::violated_foreign_key;
use super::trial::{Matters, Trial};
use crate::engine::queries::Queries;
use crate::engine::{ForeignKey, QueryFault, Relation, Schema};
use crate::sql::{Cell, Dialect};

/// Of the keys that refer to one table, beside those of the children that the migration is about.
const MOST_KEYS: usize = 8;
const NO_NEW_PAIR: &str = "a new parent was not given a child";

/// Each with its child table.
pub fn foreign_keys(schema: &Schema) -> impl Iterator<Item = (&Relation, &ForeignKey)> {
    schema.relations.values().flat_map(|child| child.foreign_keys.iter().map(move |key| (child, key)))
}

pub fn keys_to<'a>(schema: &'a Schema, parent: &'a Relation) -> impl Iterator<Item = (&'a Relation, &'a ForeignKey)> {
    foreign_keys(schema).filter(|(_, key)| key.parent == parent.name)
}

pub fn positions(relation: &Relation, names: &[String]) -> Option<Vec<usize>> {
    names.iter().map(|name| relation.position(name)).collect()
}

/// Deletes of a parent of each table that refers to this one, and of the newest row once its children are gone.
pub async fn deletes(trial: &mut Trial, table: &CheckedTable, scope: &Scope<'_>) -> Result<Vec<DerivedQuery>> {
    let (parent, dialect) = (&table.relation, trial.dialect);
    let keys = keys_to(scope.schema, parent).filter(|(child, _)| !scope.is_retired(&child.name.to_string()));
    let (in_focus, others): (Vec<_>, Vec<_>) = keys.partition(|(child, _)| scope.focus.is_on(child));
    let keys: Vec<_> = in_focus.into_iter().chain(others.into_iter().take(MOST_KEYS)).collect();
    let (mut queries, mut child_deletes) = (Vec::new(), Vec::new());
    for (child, key) in keys {
        let Some((own, theirs)) = positions(parent, &key.parent_columns).zip(positions(child, &key.columns)) else {
            continue;
        };
        let on_child = Queries::new(dialect, child).by_search_path();

        let what = format!("no row with a child in {} was deleted", child.name);
        let referred = trial.read(Matters::IfNarrowed, &what, &on_child.last_values(&theirs)).await?;
        if let Some(referred) = referred.and_then(|mut rows| rows.pop()) {
            queries.push(DerivedQuery::DeleteParent(own.iter().copied().zip(referred).collect()));
        }
        let newest = table.samples.rows.first().into_iter().flat_map(|row| own.iter().map(|at| row[*at].clone()));
        child_deletes.push(on_child.delete(&theirs.into_iter().zip(newest).collect()));
    }
    queries.extend((!child_deletes.is_empty()).then(|| DerivedQuery::Delete(child_deletes.join("; "))));
    Ok(queries)
}

/// The keys of a table for which a new parent could be given a child before the migration.
pub async fn working_keys(
    trial: &mut Trial,
    child: &CheckedTable,
    all: &[CheckedTable],
    scope: &Scope<'_>,
) -> Result<Vec<ForeignKey>> {
    let mut working = Vec::new();
    for key in &child.relation.foreign_keys {
        let Some(parent) = table_named(all, &key.parent) else { continue };
        if (scope.focus.is_on(&child.relation) || scope.focus.is_on(&parent.relation))
            && let Some(script) = insert_both(trial.dialect, child, key, parent, scope.schema)
            && trial.write(Matters::IfNarrowed, NO_NEW_PAIR, &script.sql).await?.is_some()
        {
            working.push(key.clone());
        }
    }
    Ok(working)
}

/// Fails where the key has gone with a table that was renamed away, or refers to one that was dropped.
pub async fn try_again(
    trial: &mut Trial,
    child: &CheckedTable,
    key: &ForeignKey,
    all: &[CheckedTable],
    now: &Schema,
) -> Result<Option<Break>> {
    let script = table_named(all, &key.parent).and_then(|parent| insert_both(trial.dialect, child, key, parent, now));
    let Some(Script { sql, shown }) = script else { return Ok(None) };
    let Err(rejection) = trial.attempt(&sql).await? else { return Ok(None) };
    trial.unless_for_values(Matters::Always, NO_NEW_PAIR, &rejection);
    let violated = violated_foreign_key(now, &rejection).filter(|(table, violated)| {
        rejection.fault == QueryFault::Reference
            && table.name.table == child.relation.name.table
            && violated.columns == key.columns
    });
    Ok(violated.map(|(_, violated)| {
        let found = Break::new(BreakKind::ForeignKey, "inserts into", &child.relation.name, &[&violated.name], "");
        let action = format!("{} for a new row of {}", found.action, key.parent);
        Break { action, ..found }.rejected(shown, &rejection, trial.show_values)
    }))
}

/// None where they cannot be written.
fn insert_both(
    dialect: Dialect,
    child: &CheckedTable,
    key: &ForeignKey,
    parent: &CheckedTable,
    now: &Schema,
) -> Option<Script> {
    let [of_child, of_parent] = [child, parent].map(|table| {
        Some(table.state(dialect, now.successor_of(&table.relation).filter(|_| table.can_be_written())?, false))
    });
    let (of_child, of_parent) = (of_child?, of_parent?);
    let (new_parent, mut new_child) = (of_parent.findable_copy()?, of_child.findable_copy()?);
    let (own, theirs) = (positions(&child.relation, &key.columns)?, positions(&parent.relation, &key.parent_columns)?);
    for (own, theirs) in own.into_iter().zip(theirs) {
        let referred = new_parent.iter().find(|(at, cell)| *at == theirs && *cell != Cell::Null)?;
        new_child.iter_mut().find(|(at, _)| *at == own)?.1 = referred.1.clone();
    }
    let sql = format!("{}; {}", of_parent.queries().insert(&new_parent), of_child.queries().insert(&new_child));
    Some(Script { sql, shown: of_child.queries().hiding_values().insert(&new_child) })
}
