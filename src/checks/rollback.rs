//! The schema and the data as they were, for a rollback to be compared with.

use anyhow::Result;
use async_trait::async_trait;

use super::{Check, CheckResults, Context};
use crate::engine::queries::Queries;
use crate::engine::{CheckSession, Definitions, Relation, RelationKind, Schema};
use crate::migrations::{Plan, Rollback};
use crate::sql::{Row, Words};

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
    definitions: Definitions,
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
        Ok(Self { definitions: session.definitions().await?, digests, standalone })
    }

    /// Each object that is not as it was, and how. What is in a table that is gone, or new, is not listed again.
    async fn differences(&self, session: &mut dyn CheckSession, plan: &Plan) -> Result<Vec<(String, String)>> {
        let (old, now) = (&self.definitions, session.definitions().await?);
        let mut found: Vec<(&String, &String, &str)> = Vec::new();
        for key @ (kind, name) in old.keys().chain(now.keys().filter(|key| !old.contains_key(key))) {
            let how = match (old.get(key), now.get(key)) {
                (Some(before), Some(after)) if before == after => continue,
                (Some(_), Some(_)) => "is not defined as it was",
                (Some(_), None) => "is missing",
                (None, _) => "is left over",
            };
            if !self.is_expected(name, plan) {
                found.push((kind, name, how));
            }
        }
        let is_in_another = |name: &str, how: &str| {
            how != "is not defined as it was"
                && found.iter().any(|(_, holder, its)| {
                    *its == how && name.strip_prefix(holder.as_str()).is_some_and(|rest| rest.starts_with('.'))
                })
        };
        let own = found.iter().filter(|(_, name, how)| !is_in_another(name, how));
        Ok(own.map(|(kind, name, how)| ((*name).clone(), format!("{kind} {name} {how}"))).collect())
    }

    /// A tool's history stays, and so does what a standalone migration makes.
    fn is_expected(&self, name: &str, plan: &Plan) -> bool {
        let mut parts = name.split('(').next().unwrap_or_default().split('.');
        let is_history = |part: &str| {
            // Its indexes and sequences are named after it.
            let endings = ["", "_pk", "_pkey", "_s_idx", "_id_seq", "_index_seq"];
            endings.iter().filter_map(|ending| part.strip_suffix(ending)).any(|table| plan.is_history(table))
        };
        parts.clone().any(is_history)
            || name == "drizzle"
            || parts.next_back().is_some_and(|own| self.standalone.have("create") && self.standalone.have(own))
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
