//! The queries of the workload files, tried before the migration, after each file and at the end.

use anyhow::Result;
use async_trait::async_trait;

use super::failure_history::{FailureHistory, Progress};
use super::{Check, CheckResults, Context, FailureWindow, Migrated};
use crate::engine::Schema;
use crate::model::Release;
use crate::rehearsal::{CommitPoint, Phase};
use crate::workload::{Failure, FailureStreak, QueryReplay, QueryTimings, Slower};

#[derive(Default)]
pub struct WorkloadQueries {
    /// For each workload, with a history for each of its queries.
    replays: Vec<(QueryReplay, Vec<FailureHistory<Failure>>)>,
    /// Taken before a rollback, whose load would add to the figures.
    results: Option<WorkloadResults>,
}

#[derive(Default)]
pub struct WorkloadResults {
    /// How many of the running version's queries there are.
    pub queries: usize,
    pub failures: Vec<FailureWindow<Failure>>,
    /// The errors that queries met while the migrations ran.
    pub streaks: Vec<(Failure, FailureStreak)>,
    pub slower: Vec<Slower>,
    pub timings: Vec<QueryTimings>,
    /// The queries that fail after the rollback, each with its object.
    pub after_rollback: Vec<(String, String)>,
}

fn record(replay: &QueryReplay, histories: &mut [FailureHistory<Failure>], at: Progress, failures: &[Failure]) {
    for (query, history) in replay.app.queries.iter().zip(histories) {
        history.record(at, failures.iter().find(|failure| failure.name == query.request.name).cloned(), |_, _| true);
    }
}

impl WorkloadQueries {
    fn results_so_far(&mut self, context: &Context) -> WorkloadResults {
        let histories = self.replays.iter_mut().flat_map(|(_, histories)| histories);
        let mut results =
            WorkloadResults { failures: histories.filter_map(FailureHistory::take).collect(), ..Default::default() };
        for (app, query) in context.apps.iter().flat_map(|app| app.queries.iter().map(move |query| (app, query))) {
            let (stats, release) = (query.record().clone(), app.workload.release);
            results.timings.push(QueryTimings {
                workload: app.workload.name.clone(),
                release: Some(release),
                query: query.query.name.clone(),
                latencies: stats.latencies,
            });
            if release == Release::Current {
                results.queries += 1;
                results.streaks.extend(stats.worst.map(|streak| {
                    let (error, sqlstate) = (streak.rejection.text(context.show_values), &streak.rejection.sqlstate);
                    (app.failure(query, error.into(), Some(sqlstate.clone())), streak)
                }));
            }
        }
        results
    }
}

#[async_trait]
impl Check for WorkloadQueries {
    async fn before(&mut self, context: &Context) -> Result<()> {
        for app in &context.apps {
            let histories = app.queries.iter().map(|_| FailureHistory::default()).collect();
            self.replays
                .push((QueryReplay::begin(app.clone(), context.engine(), context.show_values).await?, histories));
        }
        Ok(())
    }

    /// Within a file the load itself shows which queries fail, and for how long.
    async fn between(&mut self, context: &Context, point: &CommitPoint<'_>) -> Result<()> {
        for (replay, histories) in self.replays.iter_mut().filter(|_| point.ends_file) {
            let failures = replay.between_files(context.show_values).await?;
            if replay.app.workload.release == Release::Current {
                record(replay, histories, point.into(), &failures);
            }
        }
        Ok(())
    }

    async fn before_load_ends(&mut self, _: &Context) -> Result<()> {
        for (replay, _) in &mut self.replays {
            replay.admit_next().await?;
        }
        Ok(())
    }

    async fn after(&mut self, context: &Context, migrated: &Migrated<'_>) -> Result<()> {
        let mut all_slower = Vec::new();
        for (replay, histories) in &mut self.replays {
            let (failures, slower) =
                replay.at_the_end(context.engine(), Some(Phase::After), context.show_values).await?;
            record(replay, histories, migrated.end(), &failures);
            all_slower.extend(slower);
        }
        self.results = Some(WorkloadResults { slower: all_slower, ..self.results_so_far(context) });
        Ok(())
    }

    async fn after_rollback(&mut self, context: &Context, _: &Schema) -> Result<()> {
        for (replay, _) in self.replays.iter_mut().filter(|(replay, _)| replay.app.workload.release == Release::Current)
        {
            let (failures, _) = replay.at_the_end(context.engine(), None, context.show_values).await?;
            let described =
                failures.into_iter().map(|it| (it.object, format!("query `{}` fails: {}", it.name, it.error)));
            self.results.get_or_insert_default().after_rollback.extend(described);
        }
        Ok(())
    }

    fn conclude(mut self: Box<Self>, context: &Context, results: &mut CheckResults) {
        results.workload = self.results.take().unwrap_or_else(|| self.results_so_far(context));
    }
}
