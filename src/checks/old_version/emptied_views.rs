//! Views that give no row by their new query, and would by the old one. No query on them fails.

use std::collections::HashSet;

use anyhow::Result;

use super::breaks::{Break, BreakKind};
use super::checked_table::CheckedTable;
use super::code::{add_users, views_and_routines};
use super::failure_cause::Schemas;
use super::side_effects::unsafe_to_run;
use super::trial::{Matters, Trial};
use crate::engine::queries::Queries;
use crate::engine::{QueryFault, Relation, RelationKind};
use crate::model::TableName;
use crate::sql::{self, Reader};

const NOT_KNOWN: &str = "it is not known whether its new query still gives a row";

/// Both queries read the rows as they are now, so that a migration of the data is not taken for one of the view.
pub async fn among(
    trial: &mut Trial,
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
    let dialect = trial.dialect;
    let not_to_run = [before, now].map(|schema| unsafe_to_run(dialect, schema, &HashSet::new())).concat();
    let mut with_rows = tables.iter().filter(|it| it.had_rows).map(|it| it.relation.name.table.clone()).collect();
    add_users(dialect, &mut with_rows, views_and_routines(before));
    let mut found = Vec::new();
    for view in changed {
        trial.turn_to(&view.name);
        if not_to_run.contains(&view.name.table) {
            trial.not_tried(Matters::Always, format!("{NOT_KNOWN}: a rollback may not undo what it does"));
        } else {
            let broken = compare(trial, view, with_rows.contains(&view.name.table)).await?;
            found.extend(broken.map(|it| (view.name.clone(), it)));
        }
    }
    Ok(found)
}

async fn compare(trial: &mut Trial, view: &Relation, may_have_had_rows: bool) -> Result<Option<Break>> {
    let dialect = trial.dialect;
    let query = Queries::new(dialect, view).by_search_path().any_row();
    let new = match trial.attempt(&query).await? {
        Ok(rows) if !rows.is_empty() => return Ok(None),
        Err(rejection) if rejection.fault == QueryFault::Transient => return Ok(None),
        empty_or_rejected => empty_or_rejected,
    };
    // The bodies of its triggers follow its query.
    let statements = sql::split(dialect.0, &view.code, Reader::Server).unwrap_or_default();
    let old = statements.first().map_or("", |it| it.sql.trim().trim_end_matches(';'));
    let old = format!("SELECT 1 FROM ({old}\n) AS own LIMIT 1");
    let broken = |kind| Break::new(kind, "reads of", &view.name, &[], "");
    Ok(match (trial.attempt(&old).await?, new) {
        (Ok(_), Err(rejection)) => Some(broken(BreakKind::Rejected).rejected(query, &rejection, trial.show_values)),
        (Ok(rows), Ok(_)) => (!rows.is_empty()).then(|| Break { query, ..broken(BreakKind::EmptiedView) }),
        (Err(rejection), _) => {
            let matters = if may_have_had_rows { Matters::Always } else { Matters::Never };
            trial.refused(matters, "it gives no row, and its old query can no longer be run", &rejection);
            None
        }
    })
}
