//! Rows that row security hides from the role that sends the migration, so that a backfill passes over them.

use anyhow::{Context as _, Result};
use async_trait::async_trait;

use super::{Check, CheckResults, Context, Migrated, Outcome, Outcomes};
use crate::engine::{AttachmentKind, Relation, RowCount};
use crate::model::TableName;
use crate::rehearsal::StatementId;
use crate::sql::Operation;
use crate::sql::operation::{Alteration, CreateTable, Insert, Name};

/// The role may not read the table, or a policy reads a setting that only the migration gave.
const NO_RIGHT_OR_SETTING: &[&str] = &["42501", "42704"];

#[derive(Default)]
pub struct RowSecurity(Outcomes<HiddenRows>);

pub struct HiddenRows {
    pub table: TableName,
    pub rows: u64,
    pub visible: u64,
    pub place: StatementId,
    /// The migration may have had settings with which a policy shows other rows.
    pub may_see_more: bool,
}

/// A statement that writes what it finds in a table.
struct Backfill {
    place: StatementId,
    updates: bool,
    changed_rows: u64,
}

#[async_trait]
impl Check for RowSecurity {
    /// With no role a superuser sends the migration, and sees every row.
    async fn after(&mut self, context: &Context, migrated: &Migrated<'_>) -> Result<()> {
        let has_row_security = |it: &&Relation| it.attachments.iter().any(|it| it.kind == AttachmentKind::RowSecurity);
        for table in migrated.schema.relations.values().filter(|_| context.role.is_some()).filter(has_row_security) {
            let outcome = hidden_rows(context, migrated, table).await;
            self.0.add(&table.name, outcome.with_context(|| format!("cannot check the policies of {}", table.name))?);
        }
        Ok(())
    }

    fn conclude(self: Box<Self>, _: &Context, results: &mut CheckResults) {
        results.hidden_rows = results.take(self.0);
    }
}

async fn hidden_rows(context: &Context, migrated: &Migrated<'_>, table: &Relation) -> Result<Outcome<HiddenRows>> {
    let backfills = backfills(migrated, table);
    let Some(Backfill { place, updates, changed_rows }) = backfills.into_iter().max_by_key(|it| it.changed_rows) else {
        return Ok(Outcome::Clean);
    };
    let mut own = context.engine().migration_session().await?;
    let name = own.dialect().table(&table.name);
    // A lock on the rows has the policies for updates apply too.
    let lock = if updates { "FOR KEY SHARE" } else { "" };
    own.run("SET statement_timeout = 0; SET lock_timeout = 0").await??;
    let visible =
        own.rows(&format!("/* migration-gate */ SELECT count(*) FROM (SELECT FROM {name} {lock}) AS own")).await;
    own.close().await;
    let visible = match visible? {
        Err(rejection) if NO_RIGHT_OR_SETTING.contains(&rejection.sqlstate.as_str()) => {
            return Ok(Outcome::NotChecked(format!("the rows that the role sees cannot be counted: {rejection}")));
        }
        rows => rows?.concat().first().and_then(|cell| cell.text()).unwrap_or_default().parse()?,
    };
    let mut session = context.session_without_time_limit().await?;
    let rows = session.number(&format!("/* migration-gate */ SELECT count(*) FROM {name}")).await?;
    // A statement that changed more rows than that had a way to see them.
    if visible >= rows || changed_rows > visible {
        return Ok(Outcome::Clean);
    }
    let sets_own = |it: &Operation| matches!(it, Operation::Set(it) if it.name.contains('.') || it.name == "role");
    let may_see_more = context.plan().command.is_some() || migrated.requests.last(sets_own).is_some();
    Ok(Outcome::Found(HiddenRows { table: table.name.clone(), rows, visible, place, may_see_more }))
}

/// Those that ran while the table's policies applied.
fn backfills(migrated: &Migrated, table: &Relation) -> Vec<Backfill> {
    let (mut found, mut applies) = (Vec::new(), None);
    let is_it = |name: &Name| name.matches(&table.name);
    for (place, operation) in migrated.requests.operations() {
        let is_target = operation.table().is_some_and(is_it);
        for change in operation.table_changes().filter(|_| is_target) {
            if let Alteration::SetRowSecurity(is_on) | Alteration::ForceRowSecurity(is_on) = change {
                // What is switched on here was off until now.
                if applies.replace(*is_on).is_none() && *is_on {
                    found.clear();
                }
            }
        }
        let reads = match operation {
            Operation::Update(_) | Operation::Delete(_) => {
                is_target || operation.rows().is_some_and(|rows| rows.sources.iter().any(is_it))
            }
            Operation::Insert(Insert { query, .. }) | Operation::CreateTable(CreateTable { query, .. }) => {
                query.as_ref().is_some_and(|query| query.tables.iter().any(is_it))
            }
            _ => false,
        };
        if !reads || applies == Some(false) {
            continue;
        }
        let changed_rows = match migrated.seen.row_count(place) {
            RowCount::Undone => continue,
            RowCount::Affected(rows) => rows,
            RowCount::ByTable(tables) if operation.rows().is_some() => {
                tables.values().map(|rows| rows.updated + rows.deleted).sum()
            }
            RowCount::ByTable(_) | RowCount::InAllTables(_) | RowCount::Unknown => continue,
        };
        found.push(Backfill { place, updates: is_target && matches!(operation, Operation::Update(_)), changed_rows });
    }
    found
}
