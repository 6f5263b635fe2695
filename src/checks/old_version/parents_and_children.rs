//! The writes that involve both ends of a foreign key: deleting a parent, and giving a new parent a child.

use anyhow::Result;

use super::breaks::{Break, BreakKind};
use super::checked_table::{CheckedTable, table_named};
use super::derived_query::DerivedQuery;
use super::failure_cause::violated_foreign_key;
use super::gaps::{Gaps, Matters};
use super::{CheckPass, Scope};
use crate::engine::queries::{Queries, Values};
use crate::engine::{CheckSession, ForeignKey, QueryFault, Rejection, Relation, Schema};
use crate::sql::Cell;

/// Of the keys that refer to one table, beside those of the children that the migration is about.
const MOST_KEYS: usize = 8;
const NO_NEW_PAIR: &str = "a new parent was not given a child";

/// Each with its child table.
pub fn keys_to<'a>(schema: &'a Schema, parent: &'a Relation) -> impl Iterator<Item = (&'a Relation, &'a ForeignKey)> {
    let keys = schema.relations.values().flat_map(|child| child.foreign_keys.iter().map(move |key| (child, key)));
    keys.filter(|(_, key)| key.parent == parent.name)
}

pub fn positions(relation: &Relation, names: &[String]) -> Option<Vec<usize>> {
    names.iter().map(|name| relation.position(name)).collect()
}

/// Deletes of a parent of each table that refers to this one, and of the newest row once its children are gone.
pub async fn deletes(
    session: &mut dyn CheckSession,
    table: &CheckedTable,
    scope: &Scope<'_>,
    gaps: &mut Gaps,
) -> Result<Vec<DerivedQuery>> {
    let (parent, dialect) = (&table.relation, session.dialect());
    let keys = keys_to(scope.schema, parent).filter(|(child, _)| !scope.is_retired(&child.name.to_string()));
    let (in_focus, others): (Vec<_>, Vec<_>) = keys.partition(|(child, _)| scope.focus.is_on(child));
    let keys: Vec<_> = in_focus.into_iter().chain(others.into_iter().take(MOST_KEYS)).collect();
    let (mut queries, mut child_deletes) = (Vec::new(), Vec::new());
    for (child, key) in keys {
        let Some((own, theirs)) = positions(parent, &key.parent_columns).zip(positions(child, &key.columns)) else {
            continue;
        };
        let on_child = Queries::new(dialect, child).by_search_path();
        let referred = session.rows(&on_child.last_values(&theirs)).await?;
        let what = format!("no row with a child in {} was deleted", child.name);
        if let Some(referred) = gaps.answer(Matters::IfNarrowed, &what, referred).and_then(|mut rows| rows.pop()) {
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
    session: &mut dyn CheckSession,
    child: &CheckedTable,
    all: &[CheckedTable],
    scope: &Scope<'_>,
    gaps: &mut Gaps,
) -> Result<Vec<ForeignKey>> {
    let mut working = Vec::new();
    for key in &child.relation.foreign_keys {
        let Some(parent) = table_named(all, &key.parent) else { continue };
        if scope.focus.is_on(&child.relation) || scope.focus.is_on(&parent.relation) {
            let outcome = insert_both(session, child, key, parent, scope.schema).await?;
            let works = outcome.and_then(|(_, outcome)| gaps.written(Matters::IfNarrowed, NO_NEW_PAIR, outcome));
            working.extend(works.map(|()| key.clone()));
        }
    }
    Ok(working)
}

/// Fails where the key has gone with a table that was renamed away, or refers to one that was dropped.
pub async fn try_again(
    session: &mut dyn CheckSession,
    child: &CheckedTable,
    key: &ForeignKey,
    all: &[CheckedTable],
    now: &Schema,
    pass: CheckPass,
    gaps: &mut Gaps,
) -> Result<Option<Break>> {
    let Some(parent) = table_named(all, &key.parent) else { return Ok(None) };
    let Some((shown, Err(rejection))) = insert_both(session, child, key, parent, now).await? else { return Ok(None) };
    gaps.unless_for_values(Matters::Always, NO_NEW_PAIR, &rejection);
    let violated = violated_foreign_key(now, &rejection).filter(|(table, violated)| {
        rejection.fault == QueryFault::Reference
            && table.name.table == child.relation.name.table
            && violated.columns == key.columns
    });
    Ok(violated.map(|(_, violated)| {
        let found = Break::new(BreakKind::ForeignKey, "inserts into", &child.relation.name, &[&violated.name], "");
        let action = format!("{} for a new row of {}", found.action, key.parent);
        Break { action, ..found }.rejected(shown, &rejection, pass.show_values)
    }))
}

/// Gives the child's insert, without its values, and how the two ended. None where they cannot be written.
async fn insert_both(
    session: &mut dyn CheckSession,
    child: &CheckedTable,
    key: &ForeignKey,
    parent: &CheckedTable,
    now: &Schema,
) -> Result<Option<(String, Result<(), Rejection>)>> {
    let dialect = session.dialect();
    let scripts = || {
        let [of_child, of_parent] =
            [child, parent].map(|table| Some(table.state(dialect, now.successor_of(&table.relation)?, false)));
        let (of_child, of_parent) = (of_child?, of_parent?);
        let (new_parent, mut new_child): (Values, Values) = (of_parent.findable_copy()?, of_child.findable_copy()?);
        for (own, theirs) in
            positions(&child.relation, &key.columns)?.into_iter().zip(positions(&parent.relation, &key.parent_columns)?)
        {
            let referred = new_parent.iter().find(|(at, cell)| *at == theirs && *cell != Cell::Null)?;
            new_child.iter_mut().find(|(at, _)| *at == own)?.1 = referred.1.clone();
        }
        let sql = format!("{}; {}", of_parent.queries().insert(&new_parent), of_child.queries().insert(&new_child));
        Some((sql, of_child.queries().hiding_values().insert(&new_child)))
    };
    let Some((sql, shown)) = scripts().filter(|_| child.can_be_written() && parent.can_be_written()) else {
        return Ok(None);
    };
    Ok(Some((shown, session.try_rolled_back(&sql).await?.map(drop))))
}
