//! Statements that are prepared before the migration, on connections that stay open through it, as a pool's do.

use std::collections::BTreeMap;

use anyhow::{Context as _, Result};
use async_trait::async_trait;

use super::{Check, CheckResults, Context, Migrated, Outcome, Outcomes, old_version, schema_changes};
use crate::engine::queries::Queries;
use crate::engine::{Client, Rejection, RelationKind, unless_transient};
use crate::model::{Release, TableName};
use crate::sql::Dialect;

/// "Cached plan must not change result type".
const STALE: &str = "0A000";

#[derive(Default)]
pub struct PreparedStatements {
    sessions: Vec<(Box<dyn Client>, Vec<PreparedStatement>)>,
    /// The tables on which a derived statement could not be prepared.
    unprepared: BTreeMap<TableName, Rejection>,
    stale: Outcomes<(String, Rejection)>,
}

struct PreparedStatement {
    object: String,
    /// Where it is derived from the catalog.
    table: Option<TableName>,
    test: String,
}

async fn rejection_of(client: &mut dyn Client, sql: &str) -> Result<Option<Rejection>> {
    Ok(unless_transient(client.run(sql).await?).context("cannot try a prepared statement")?.err())
}

impl PreparedStatements {
    async fn add(
        &mut self,
        mut client: Box<dyn Client>,
        statements: Vec<(String, Option<TableName>, String)>,
    ) -> Result<()> {
        let mut prepared = Vec::new();
        for (number, (object, table, sql)) in statements.into_iter().enumerate() {
            let Some((prepare, test)) = client.dialect().prepare(number, &sql) else { continue };
            match (rejection_of(client.as_mut(), &prepare).await?, table) {
                (None, table) => prepared.push(PreparedStatement { object, table, test }),
                (Some(rejection), Some(table)) => drop(self.unprepared.insert(table, rejection)),
                // The application cannot prepare it either.
                (Some(_), None) => {}
            }
        }
        self.sessions.push((client, prepared));
        Ok(())
    }
}

#[async_trait]
impl Check for PreparedStatements {
    async fn before(&mut self, context: &Context) -> Result<()> {
        let dialect = Dialect(context.rehearsal.flavour);
        if dialect.prepare(0, "").is_none() {
            return Ok(());
        }
        let relations = old_version::may_be_reshaped(context).into_iter().filter(|it| it.kind != RelationKind::Remote);
        let selects = relations.flat_map(|it| {
            let by_name = Queries::new(dialect, it).select(&Vec::from_iter(0..it.columns.len()));
            let all = format!("SELECT * FROM {}", dialect.table(&it.name));
            [by_name, all].map(|sql| (it.name.to_string(), Some(it.name.clone()), sql))
        });
        let selects = selects.collect();
        self.add(context.engine().client().await?, selects).await?;
        for app in context.apps.iter().filter(|app| app.workload.release == Release::Current) {
            let mut client = context.engine().client().await?;
            if app.set_up(client.as_mut()).await?.is_ok() {
                self.add(client, app.statements().into_iter().map(|(object, sql)| (object, None, sql)).collect())
                    .await?;
            }
        }
        Ok(())
    }

    /// Of the derived statements, only those on tables whose columns changed are tried.
    async fn after(&mut self, context: &Context, migrated: &Migrated<'_>) -> Result<()> {
        let changes = schema_changes::between(&context.before, &migrated.schema, &[], &context.settings.retired);
        let changed: Vec<_> = changes.retyped.iter().map(|column| &column.table).chain(&changes.reshaped).collect();
        for (table, rejection) in self.unprepared.iter().filter(|(table, _)| changed.contains(table)) {
            self.stale.add(table, Outcome::NotChecked(format!("no statement on it could be prepared: {rejection}")));
        }
        for (mut client, mut prepared) in std::mem::take(&mut self.sessions) {
            prepared.retain(|it| it.table.as_ref().is_none_or(|table| changed.contains(&table)));
            for PreparedStatement { object, test, .. } in prepared {
                if let Some(rejection) = rejection_of(client.as_mut(), &test).await?
                    && rejection.sqlstate == STALE
                    && self.stale.found.iter().all(|(known, _)| *known != object)
                {
                    self.stale.found.push((object, rejection));
                }
            }
        }
        Ok(())
    }

    fn conclude(self: Box<Self>, _: &Context, results: &mut CheckResults) {
        results.stale_statements = results.take(self.stale);
    }
}
