//! Rows that the migration has given a child which the running version does not know, and so cannot delete first.

use anyhow::Result;

use super::breaks::{Break, BreakKind};
use super::derived_query::TableState;
use super::failure_cause::{Schemas, violated_foreign_key};
use super::parents_and_children::{keys_to, positions};
use super::trial::{Matters, Trial};
use crate::engine::queries::{Queries, Values};
use crate::engine::{ForeignKey, QueryFault, Relation, RelationKind};

const NOT_TRIED: &str = "the delete of a row that has a new child was not tried";

/// A new key on old columns only enforces what an application that deletes its children first already does.
fn is_unknown(child: &Relation, key: &ForeignKey, parent: &Relation, Schemas { before, now }: Schemas) -> bool {
    let is_renamed_from = |(old_child, old): (&Relation, &ForeignKey)| {
        let is_still_there = now.successor_of(old_child).is_some_and(|it| it.kind == RelationKind::Table);
        if is_still_there { old_child.name == child.name && old.name == key.name } else { old.columns == key.columns }
    };
    let old_child = before.relations.get(&child.name);
    old_child.is_none_or(|old| key.columns.iter().any(|name| old.position(name).is_none()))
        && !keys_to(before, parent).any(is_renamed_from)
}

pub async fn blocked_deletes(trial: &mut Trial, state: &TableState<'_>, schemas: Schemas<'_>) -> Result<Option<Break>> {
    for (child, key) in
        keys_to(schemas.now, state.now).filter(|(child, key)| is_unknown(child, key, state.old, schemas))
    {
        let Some((own, theirs)) = positions(state.now, &key.parent_columns).zip(positions(child, &key.columns)) else {
            continue;
        };
        let query = Queries::new(state.dialect, child).last_values(&theirs);
        if let Some(referred) = trial.read(Matters::Always, NOT_TRIED, &query).await?.and_then(|mut rows| rows.pop())
            && let Some(found) = delete(trial, state, schemas, &own.into_iter().zip(referred).collect()).await?
        {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

/// Takes the row's children away, one key after another. It is a break if the row can then go, and one of those keys
/// was unknown.
async fn delete(
    trial: &mut Trial,
    state: &TableState<'_>,
    schemas: Schemas<'_>,
    row: &Values,
) -> Result<Option<Break>> {
    let (queries, mut found) = (Queries::new(state.dialect, state.now).by_search_path(), None);
    let mut script = queries.delete(row);
    for _ in 0..=keys_to(schemas.now, state.now).count() {
        let Err(rejection) = trial.attempt(&script).await? else { return Ok(found) };
        let violated = violated_foreign_key(schemas.now, &rejection).filter(|(_, key)| key.parent == state.now.name);
        let Some((child, key)) = violated.filter(|_| rejection.fault == QueryFault::Reference) else {
            // A trigger forbids it, or a cascade is stopped further on.
            trial.unless_for_values(Matters::Always, NOT_TRIED, &rejection);
            return Ok(found.filter(|_| rejection.fault == QueryFault::Reference));
        };
        if is_unknown(child, key, state.old, schemas) {
            let blocked = Break::new(BreakKind::ForeignKey, "deletes from", &state.old.name, &[], "");
            found.get_or_insert(blocked.rejected(queries.hiding_values().delete(row), &rejection, trial.show_values));
        }
        let Some((own, theirs)) = positions(state.now, &key.parent_columns).zip(positions(child, &key.columns)) else {
            break;
        };
        let referred = trial.read(Matters::Always, NOT_TRIED, &queries.find(&own, row)).await?;
        let Some(referred) = referred.and_then(|mut rows| rows.pop()) else { break };
        let children = Queries::new(state.dialect, child).delete(&theirs.into_iter().zip(referred).collect());
        script = format!("{}; {script}", trial.session.without_triggers(&children));
    }
    Ok(found)
}
