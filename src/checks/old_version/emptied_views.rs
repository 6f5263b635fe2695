//! Views that give no row by their new query, and would by the old one. No query on them fails.

use std::collections::HashSet;

use anyhow::Result;

use super::breaks::{Break, BreakKind, TryResult};
use super::checked_table::CheckedTable;
use super::code::{add_users, views_and_routines};
use super::failure_cause::Schemas;
use super::gaps::{Gaps, Matters};
use super::side_effects::unsafe_to_run;
use crate::engine::queries::Queries;
use crate::engine::{CheckSession, QueryFault, Relation, RelationKind};
use crate::model::TableName;
use crate::sql::{self, Reader};

const NOT_KNOWN: &str = "it is not known whether its new query still gives a row";

/// Both queries read the rows as they are now, so that a migration of the data is not taken for one of the view.
pub async fn among(
    session: &mut dyn CheckSession,
    tables: &[CheckedTable],
    Schemas { before, now }: Schemas<'_>,
    show_values: bool,
) -> Result<Vec<(TableName, TryResult)>> {
    let views = tables.iter().map(|it| &it.relation).filter(|it| it.kind == RelationKind::View);
    let changed: Vec<_> = views
        .filter(|old| now.successor_of(old).is_some_and(|new| new.kind == RelationKind::View && new.code != old.code))
        .collect();
    if changed.is_empty() {
        return Ok(Vec::new());
    }
    let dialect = session.dialect();
    let not_to_run = [before, now].map(|schema| unsafe_to_run(dialect, schema, &HashSet::new())).concat();
    let mut with_rows = tables.iter().filter(|it| it.had_rows).map(|it| it.relation.name.table.clone()).collect();
    add_users(dialect, &mut with_rows, views_and_routines(before));
    let mut found = Vec::new();
    for view in changed {
        let mut result = TryResult::default();
        if not_to_run.contains(&view.name.table) {
            result.gaps.add(Matters::Always, format!("{NOT_KNOWN}: a rollback may not undo what it does"));
        } else {
            let may_have_had_rows = with_rows.contains(&view.name.table);
            let broken = compare(session, view, may_have_had_rows, show_values, &mut result.gaps).await?;
            result.breaks.extend(broken);
        }
        found.push((view.name.clone(), result));
    }
    Ok(found)
}

async fn compare(
    session: &mut dyn CheckSession,
    view: &Relation,
    may_have_had_rows: bool,
    show_values: bool,
    gaps: &mut Gaps,
) -> Result<Option<Break>> {
    let dialect = session.dialect();
    let query = Queries::new(dialect, view).by_search_path().any_row();
    let new = match session.try_rolled_back(&query).await? {
        Ok(rows) if !rows.is_empty() => return Ok(None),
        Err(rejection) if rejection.fault == QueryFault::Transient => {
            gaps.refused(Matters::Always, NOT_KNOWN, &rejection);
            return Ok(None);
        }
        empty_or_rejected => empty_or_rejected,
    };
    // The bodies of its triggers follow its query.
    let old = sql::split(dialect.0, &view.code, Reader::Server)
        .into_iter()
        .flatten()
        .next()
        .map(|it| it.sql)
        .unwrap_or_default();
    let old = format!("SELECT 1 FROM ({}\n) AS own LIMIT 1", old.trim().trim_end_matches(';'));
    let broken = |kind| Break::new(kind, "reads of", &view.name, &[], "");
    Ok(match (session.try_rolled_back(&old).await?, new) {
        (Ok(_), Err(rejection)) => Some(broken(BreakKind::Rejected).rejected(query, &rejection, show_values)),
        (Ok(rows), Ok(_)) => (!rows.is_empty()).then(|| Break { query, ..broken(BreakKind::EmptiedView) }),
        (Err(rejection), _) => {
            let matters = if may_have_had_rows { Matters::Always } else { Matters::Never };
            gaps.refused(matters, "it gives no row, and its old query can no longer be run", &rejection);
            None
        }
    })
}
