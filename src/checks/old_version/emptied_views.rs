//! Views that give no row by their new query, and would by the old one. No query on them fails.

use std::collections::HashSet;

use anyhow::Result;

use super::breaks::{Break, BreakKind};
use super::checked_table::CheckedTable;
use super::failure_cause::Schemas;
use super::side_effects::unsafe_to_run;
use crate::engine::queries::Queries;
use crate::engine::{CheckSession, RelationKind};
use crate::model::TableName;
use crate::sql::{self, Reader};

/// Both queries read the rows as they are now, so that a migration of the data is not taken for one of the view.
pub async fn among(
    session: &mut dyn CheckSession,
    tables: &[CheckedTable],
    Schemas { before, now }: Schemas<'_>,
) -> Result<Vec<(TableName, Break)>> {
    let views = tables.iter().map(|it| &it.relation).filter(|it| it.kind == RelationKind::View);
    let changed: Vec<_> = views
        .filter(|old| now.successor_of(old).is_some_and(|new| new.kind == RelationKind::View && new.code != old.code))
        .collect();
    if changed.is_empty() {
        return Ok(Vec::new());
    }
    let not_to_run = [before, now].map(|schema| unsafe_to_run(schema, &HashSet::new())).concat();
    let (dialect, mut found) = (session.dialect(), Vec::new());
    for view in changed.into_iter().filter(|view| !not_to_run.contains(&view.name.table)) {
        // The bodies of its triggers follow its query.
        let Some(old) = sql::split(dialect.0, &view.code, Reader::Server).ok().and_then(|it| it.into_iter().next())
        else {
            continue;
        };
        let new = Queries::new(dialect, view).by_search_path().any_row();
        let old = format!("SELECT 1 FROM ({}\n) AS own LIMIT 1", old.sql.trim().trim_end_matches(';'));
        if session.try_rolled_back(&new).await?.is_ok_and(|rows| rows.is_empty())
            && session.try_rolled_back(&old).await?.is_ok_and(|rows| !rows.is_empty())
        {
            let emptied = Break::new(BreakKind::EmptiedView, "reads of", &view.name, &[], "");
            found.push((view.name.clone(), Break { query: new, ..emptied }));
        }
    }
    Ok(found)
}
