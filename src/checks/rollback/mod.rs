//! The schema and the data as they were, for a rollback to be compared with.

mod objects;
mod rows;

use anyhow::Result;
use async_trait::async_trait;

use self::rows::OriginalRows;
use super::{Check, CheckResults, Context, Outcomes};
use crate::engine::{Extent, Schema};
use crate::migrations::Plan;
use crate::sql::Statement;

const EXACTLY: Extent = Extent { only: None, details: false, definitions: true };

#[derive(Default)]
pub struct RollbackComparison {
    original: Option<(Schema, OriginalRows)>,
    schema: Vec<(String, String)>,
    data: Outcomes<(String, String)>,
}

#[derive(Default)]
pub struct RollbackDifferences {
    /// Each object that is not as it was, and how.
    pub schema: Vec<(String, String)>,
    /// Each table or column whose rows are not as they were, and how.
    pub data: Vec<(String, String)>,
}

/// Those of the migrations that stay applied.
fn standalone_statements(plan: &Plan) -> impl Iterator<Item = &Statement> {
    let files = plan.rollback.iter().flat_map(|rollback| &rollback.standalone);
    files.filter_map(|file| plan.migrations.get(*file)).flat_map(|migration| &migration.statements)
}

#[async_trait]
impl Check for RollbackComparison {
    async fn before(&mut self, context: &Context) -> Result<()> {
        let Some(rollback) = &context.plan().rollback else { return Ok(()) };
        let mut session = context.session_without_time_limit().await?;
        session.run(&context.before.output_settings).await??;
        let schema = Schema::read(session.as_mut(), EXACTLY).await?;
        self.original = Some((schema, OriginalRows::read(session.as_mut(), context, rollback).await?));
        Ok(())
    }

    async fn after_rollback(&mut self, context: &Context, _: &Schema) -> Result<()> {
        let Some((schema, rows)) = self.original.take() else { return Ok(()) };
        let mut session = context.session_without_time_limit().await?;
        // Defaults and conditions are spelled by these settings too.
        session.run(&schema.output_settings).await??;
        let now = Schema::read(session.as_mut(), EXACTLY).await?;
        self.schema = objects::differences(&schema, &now, context.plan());
        self.data = rows.compare(session.as_mut(), context, &now).await?;
        Ok(())
    }

    fn conclude(self: Box<Self>, _: &Context, results: &mut CheckResults) {
        results.rollback = RollbackDifferences { schema: self.schema, data: results.take(self.data) };
    }
}
