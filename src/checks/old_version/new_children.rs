//! Rows that the migration has given a child which the running version does not know, and so cannot delete first.

use anyhow::Result;

use super::CheckPass;
use super::breaks::{Break, BreakKind};
use super::derived_query::TableState;
use super::failure_cause::{Schemas, violated_foreign_key};
use super::gaps::{Gaps, Matters};
use super::parents_and_children::{keys_to, positions};
use crate::engine::queries::{Queries, Values};
use crate::engine::{CheckSession, ForeignKey, QueryFault, Relation, RelationKind};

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

pub async fn blocked_deletes(
    session: &mut dyn CheckSession,
    state: &TableState<'_>,
    schemas: Schemas<'_>,
    pass: CheckPass,
    gaps: &mut Gaps,
) -> Result<Option<Break>> {
    for (child, key) in
        keys_to(schemas.now, state.now).filter(|(child, key)| is_unknown(child, key, state.old, schemas))
    {
        let Some((own, theirs)) = positions(state.now, &key.parent_columns).zip(positions(child, &key.columns)) else {
            continue;
        };
        let referred = session.rows(&Queries::new(state.dialect, child).last_values(&theirs)).await?;
        if let Some(referred) = gaps.answer(Matters::Always, NOT_TRIED, referred).and_then(|mut rows| rows.pop())
            && let Some(found) =
                delete(session, state, schemas, &own.into_iter().zip(referred).collect(), pass, gaps).await?
        {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

/// Takes the row's children away, one key after another. It is a break if the row can then go, and one of those keys
/// was unknown.
async fn delete(
    session: &mut dyn CheckSession,
    state: &TableState<'_>,
    schemas: Schemas<'_>,
    row: &Values,
    pass: CheckPass,
    gaps: &mut Gaps,
) -> Result<Option<Break>> {
    let (queries, mut found) = (Queries::new(state.dialect, state.now).by_search_path(), None);
    let mut script = queries.delete(row);
    for _ in 0..=keys_to(schemas.now, state.now).count() {
        let Err(rejection) = session.try_rolled_back(&script).await? else { return Ok(found) };
        let violated = violated_foreign_key(schemas.now, &rejection).filter(|(_, key)| key.parent == state.now.name);
        let Some((child, key)) = violated.filter(|_| rejection.fault == QueryFault::Reference) else {
            // A trigger forbids it, or a cascade is stopped further on.
            gaps.unless_for_values(Matters::Always, NOT_TRIED, &rejection);
            return Ok(found.filter(|_| rejection.fault == QueryFault::Reference));
        };
        if is_unknown(child, key, state.old, schemas) {
            let blocked = Break::new(BreakKind::ForeignKey, "deletes from", &state.old.name, &[], "");
            found.get_or_insert(blocked.rejected(queries.hiding_values().delete(row), &rejection, pass.show_values));
        }
        let Some((own, theirs)) = positions(state.now, &key.parent_columns).zip(positions(child, &key.columns)) else {
            break;
        };
        let referred = session.rows(&queries.find(&own, row)).await?;
        let Some(referred) = gaps.answer(Matters::Always, NOT_TRIED, referred).and_then(|mut rows| rows.pop()) else {
            break;
        };
        let children = Queries::new(state.dialect, child).delete(&theirs.into_iter().zip(referred).collect());
        script = format!("{}; {script}", session.without_triggers(&children));
    }
    Ok(found)
}
