//! Tries each of an application's queries on the schema as it stands, always with the same values.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::app::{App, Prepared};
use crate::engine::{Client, Engine, ErrorKind, QueryFault, Rejection};
use crate::model::Release;
use crate::rehearsal::Phase;
use crate::support::error::bad_input;

const TRIES: usize = 20;
const TRIES_BETWEEN_FILES: usize = 5;
/// A slow query is tried three times, and then for as long as this.
const TIME_FOR_TRIES: Duration = Duration::from_secs(1);

pub struct QueryReplay {
    pub app: Arc<App>,
    client: Box<dyn Client>,
    is_set_up: bool,
    /// For each query, the times of its tries before the migration, the shortest first.
    before: Vec<Vec<Duration>>,
}

#[derive(Clone, Debug)]
pub struct Failure {
    pub release: Release,
    /// `workload: query`.
    pub name: String,
    /// `workload.query`.
    pub object: String,
    pub sql: String,
    pub tables: Vec<String>,
    pub error: String,
    pub sqlstate: Option<String>,
}

#[derive(Debug)]
pub struct Slower {
    pub name: String,
    pub object: String,
    pub tables: Vec<String>,
    pub before: Duration,
    pub after: Duration,
}

enum TryFailure {
    Unready(String),
    Rejected(Rejection),
}

impl App {
    /// Each statement of the queries, after its query's name as an object.
    pub fn statements(&self) -> Vec<(String, String)> {
        let named = |query| self.fill(query, 0).statements.into_iter().map(move |sql| (self.object(query), sql));
        self.queries.iter().flat_map(named).collect()
    }

    pub fn object(&self, query: &Prepared) -> String {
        format!("{}.{}", self.workload.name, query.query.name)
    }

    pub fn failure(&self, query: &Prepared, error: String, sqlstate: Option<String>) -> Failure {
        Failure {
            release: self.workload.release,
            name: query.request.name.clone(),
            object: self.object(query),
            sql: query.statements.iter().map(|statement| statement.excerpt.as_str()).collect::<Vec<_>>().join("; "),
            tables: query.request.tables.clone(),
            error,
            sqlstate,
        }
    }
}

impl QueryReplay {
    /// The running version's queries must work, since production runs them today.
    pub async fn begin(app: Arc<App>, engine: &dyn Engine, show_values: bool) -> Result<Self> {
        let mut tries = Self { app: app.clone(), client: engine.client().await?, is_set_up: false, before: Vec::new() };
        for query in &app.queries {
            let times = match tries.tried(query, TRIES, false).await? {
                Ok(times) => times,
                Err(_) if app.workload.release == Release::Next => Vec::new(),
                Err(setback) => {
                    let Failure { error, .. } = setback.told(&app, query, show_values);
                    return Err(bad_input!(
                        "{}: query `{}` fails before any migration has run: {error}; fix it, \
                         or move it to `workload.next` if it needs the new schema",
                        app.workload.path.display(),
                        query.query.name
                    ));
                }
            };
            times.iter().for_each(|took| query.record().latencies.record(Phase::Before, *took));
            query.is_live.store(
                !times.is_empty() && (app.workload.release == Release::Current || !query.query.commits),
                Ordering::Release,
            );
            tries.before.push(times);
        }
        Ok(tries)
    }

    /// The next version's queries join the load once they work. Those that commit would change what the later files
    /// meet, and wait for the end.
    pub async fn between_files(&mut self, show_values: bool) -> Result<Vec<Failure>> {
        let (app, mut failures) = (self.app.clone(), Vec::new());
        for query in &app.queries {
            let outcome = self.tried(query, TRIES_BETWEEN_FILES, true).await?;
            match app.workload.release {
                Release::Current => {
                    failures.extend(outcome.err().map(|setback| setback.told(&app, query, show_values)))
                }
                Release::Next => query.is_live.store(outcome.is_ok() && !query.query.commits, Ordering::Release),
            }
        }
        Ok(failures)
    }

    pub async fn admit_next(&mut self) -> Result<()> {
        let app = self.app.clone();
        for query in app.queries.iter().filter(|_| app.workload.release == Release::Next) {
            query.is_live.store(self.tried(query, 1, true).await?.is_ok(), Ordering::Release);
        }
        Ok(())
    }

    /// On a new connection, as after a restart of the application. `phase` is what its times count for.
    pub async fn at_the_end(
        &mut self,
        engine: &dyn Engine,
        phase: Option<Phase>,
        show_values: bool,
    ) -> Result<(Vec<Failure>, Vec<Slower>)> {
        (self.client, self.is_set_up) = (engine.client().await?, false);
        let (app, mut failures, mut slower) = (self.app.clone(), Vec::new(), Vec::new());
        for (at, query) in app.queries.iter().enumerate() {
            match self.tried(query, TRIES, true).await? {
                Ok(times) => {
                    phase.inspect(|phase| times.iter().for_each(|took| query.record().latencies.record(*phase, *took)));
                    // The best time against the usual one, so that no hiccup of the machine's raises an alarm.
                    let before = self.before.get(at).and_then(|before| before.get(before.len() / 2));
                    if let Some((&before, &after)) = before
                        .zip(times.first())
                        .filter(|(before, after)| **after > **before * 5 + Duration::from_millis(5))
                    {
                        slower.push(Slower {
                            name: query.request.name.clone(),
                            object: app.object(query),
                            tables: query.request.tables.clone(),
                            before,
                            after,
                        });
                    }
                }
                Err(setback) => {
                    phase.inspect(|phase| query.record().latencies.record_error(*phase));
                    failures.push(setback.told(&app, query, show_values));
                }
            }
        }
        Ok((failures, slower))
    }

    /// The times of the tries that worked, the shortest first. Once `rows_may_differ` from when the values were drawn,
    /// a key that rejects only some of them says nothing of the schema.
    async fn tried(
        &mut self,
        query: &Prepared,
        tries: usize,
        rows_may_differ: bool,
    ) -> Result<Result<Vec<Duration>, TryFailure>> {
        let client = self.client.as_mut();
        if !self.is_set_up {
            if let Err(rejection) = self.app.set_up(client).await? {
                return Ok(Err(TryFailure::Unready(format!("its `setup` fails: {rejection}"))));
            }
            self.is_set_up = true;
        }
        if let Err(why) = self.app.draw_for(query, client).await? {
            return Ok(Err(TryFailure::Unready(why)));
        }
        let (began, mut times, mut doubt) = (Instant::now(), Vec::new(), None);
        for turn in (0..tries).take_while(|turn| *turn < 3 || began.elapsed() < TIME_FOR_TRIES) {
            let (filled, sent) = (self.app.fill(query, turn), Instant::now());
            let mut outcome = filled.send(client, false).await?;
            if query.query.commits
                && outcome.as_ref().is_err_and(|rejection| rejection.cause == ErrorKind::NeedsNoTransaction)
            {
                outcome = filled.send(client, true).await?;
            }
            match outcome.map_err(|rejection| (rejection.fault, rejection)) {
                Ok(()) => times.push(sent.elapsed()),
                Err((QueryFault::Transient, rejection)) => doubt = Some(rejection),
                Err((QueryFault::Reference, rejection)) if rows_may_differ => doubt = Some(rejection),
                Err((QueryFault::Duplicate, rejection)) if rows_may_differ && query.query.commits => {
                    doubt = Some(rejection)
                }
                Err((_, rejection)) => return Ok(Err(TryFailure::Rejected(rejection))),
            }
        }
        times.sort();
        Ok(doubt.filter(|_| times.is_empty()).map_or(Ok(times), |rejection| Err(TryFailure::Rejected(rejection))))
    }
}

impl TryFailure {
    fn told(self, app: &App, query: &Prepared, show_values: bool) -> Failure {
        match self {
            Self::Unready(why) => app.failure(query, why, None),
            Self::Rejected(rejection) => {
                app.failure(query, rejection.text(show_values).into(), Some(rejection.sqlstate))
            }
        }
    }
}
