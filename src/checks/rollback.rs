//! The schema and the data as they were, for a rollback to be compared with.

use anyhow::Result;
use async_trait::async_trait;

use super::{Check, CheckResults, Context};
use crate::engine::queries::Queries;
use crate::engine::{
    Aspect, Change, ChangeKind, CheckSession, Extent, ObjectKind, Relation, RelationKind, Schema, diff,
};
use crate::migrations::{Plan, Rollback};
use crate::sql::{Row, Words};

const EXACTLY: Extent = Extent { only: None, details: false, definitions: true };

#[derive(Default)]
pub struct RollbackComparison {
    original: Option<Original>,
    found: RollbackDifferences,
}

#[derive(Default)]
pub struct RollbackDifferences {
    /// Each object that is not as it was, and how.
    pub schema: Vec<(String, String)>,
    /// Each table or column whose rows are not as they were, and how.
    pub data: Vec<(String, String)>,
}

#[async_trait]
impl Check for RollbackComparison {
    async fn before(&mut self, context: &Context) -> Result<()> {
        let Some(rollback) = &context.plan().rollback else { return Ok(()) };
        let committing = context.apps.iter().flat_map(|app| &app.workload.queries).filter(|query| query.commits);
        let committing =
            Words::in_text(&committing.flat_map(|query| query.statements.clone()).collect::<Vec<_>>().join(" "));
        let mut session = context.session_without_time_limit().await?;
        self.original =
            Some(Original::record(session.as_mut(), &context.before, context.plan(), rollback, &committing).await?);
        Ok(())
    }

    async fn after_rollback(&mut self, context: &Context, _: &Schema) -> Result<()> {
        let Some(original) = &self.original else { return Ok(()) };
        let mut session = context.session_without_time_limit().await?;
        self.found.schema = original.differences(session.as_mut(), context.plan()).await?;
        self.found.data = original.lost_data(session.as_mut()).await?;
        Ok(())
    }

    fn conclude(self: Box<Self>, _: &Context, results: &mut CheckResults) {
        results.rollback = self.found;
    }
}

struct Original {
    schema: Schema,
    digests: Vec<(Relation, Row)>,
    /// The words of the migrations that stay applied.
    standalone: Words,
}

async fn digest(session: &mut dyn CheckSession, relation: &Relation) -> Result<Option<Row>> {
    let query = Queries::new(session.dialect(), relation).digest(&Vec::from_iter(0..relation.columns.len()));
    Ok(session.rows(&query).await?.ok().and_then(|mut rows| rows.pop()))
}

impl Original {
    /// Rows are compared in the tables that the release or its rollback names, unless `committing` queries or a
    /// standalone migration name them too. A command's text is not known, so it may name any.
    async fn record(
        session: &mut dyn CheckSession,
        schema: &Schema,
        plan: &Plan,
        rollback: &Rollback,
        committing: &Words,
    ) -> Result<Self> {
        let standalone = Words::of(rollback.standalone.iter().flat_map(|at| &plan.migrations[*at].statements));
        let named = Words::of(plan.migrations.iter().chain(&rollback.plan.migrations).flat_map(|it| &it.statements));
        let is_compared = |table: &str| {
            (plan.command.is_some() || named.have(table)) && !standalone.have(table) && !committing.have(table)
        };
        let mut digests = Vec::new();
        for relation in
            schema.relations.values().filter(|it| it.kind == RelationKind::Table && is_compared(&it.name.table))
        {
            digests.extend(digest(session, relation).await?.map(|digest| (relation.clone(), digest)));
        }
        Ok(Self { schema: Schema::read(session, EXACTLY).await?, digests, standalone })
    }

    /// Each object that is not as it was, and how. What is in a table that is gone, or new, is not listed again.
    async fn differences(&self, session: &mut dyn CheckSession, plan: &Plan) -> Result<Vec<(String, String)>> {
        let now = Schema::read(session, EXACTLY).await?;
        let mut changes = diff(&self.schema, &now);
        changes.retain(|change| counts(change) && !self.is_expected(change, plan));
        let is_whole = |it: &&Change| it.object.is_relation() && !matches!(it.kind, ChangeKind::Altered(_));
        let whole: Vec<_> = changes.iter().filter(is_whole).map(|it| (&it.object.table, it.kind)).collect();
        let own = changes.iter().filter(|it| it.object.is_relation() || !whole.contains(&(&it.object.table, it.kind)));
        Ok(own.map(|change| (change.object.full_name(), change.to_string())).collect())
    }

    /// A tool's history stays, and so does what a standalone migration makes.
    fn is_expected(&self, Change { object, .. }: &Change, plan: &Plan) -> bool {
        let table = object.table.as_ref().map(|it| it.table.as_str());
        let own = object.name.split('(').next().and_then(|it| it.rsplit('.').next()).filter(|it| !it.is_empty());
        table.is_some_and(|table| plan.is_history(table))
            || (object.kind == ObjectKind::Schema && object.name == "drizzle")
            || own.or(table).is_some_and(|own| self.standalone.have("create") && self.standalone.have(own))
    }

    async fn lost_data(&self, session: &mut dyn CheckSession) -> Result<Vec<(String, String)>> {
        let mut lost = Vec::new();
        for (relation, before) in &self.digests {
            // A table or a column that is missing is among the differences.
            let Some(after) = digest(session, relation).await? else { continue };
            let count = |digest: &Row| digest.first().and_then(|cell| cell.text()).unwrap_or_default().to_owned();
            if count(before) != count(&after) {
                lost.push((
                    relation.name.to_string(),
                    format!("{} had {} rows, and has {}", relation.name, count(before), count(&after)),
                ));
                continue;
            }
            for (column, _) in relation
                .columns
                .iter()
                .zip(before.iter().zip(&after).skip(1))
                .filter(|(_, (before, after))| before != after)
            {
                let object = format!("{}.{}", relation.name, column.name);
                lost.push((object.clone(), format!("{object} has other values")));
            }
        }
        Ok(lost)
    }
}

/// No down migration is expected to put back a counter or a comment, or what the server and the session choose.
fn counts(change: &Change) -> bool {
    match change.kind {
        _ if change.object.kind == ObjectKind::NotNull => false,
        ChangeKind::Dropped | ChangeKind::Created => true,
        ChangeKind::Altered(Aspect::Definition | Aspect::Validity | Aspect::Grants) => true,
        ChangeKind::Altered(Aspect::Owner) => change.object.is_relation(),
        ChangeKind::Altered(Aspect::Counter | Aspect::Comment | Aspect::Settings | Aspect::KeyOrder) => false,
    }
}
