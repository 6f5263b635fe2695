//! Has the server generate a twin's rows, and builds the indexes and foreign keys on them. A table that cannot be
//! filled is left empty, and its children are filled again without it.

mod candidates;
mod checks;
mod filler;
mod finish;
mod foreign_keys;
mod jobs;
mod orphans;
mod pattern;
mod plan;
mod row_sql;
mod shortfalls;
mod spelling;
mod unique_keys;
mod values;

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;

pub use self::finish::refresh_materialized_views;

use self::checks::Solver;
use self::jobs::{Job, Step};
use self::plan::Plan;
use self::spelling::{NUMBERS, spelling};
use self::values::Values;
use super::table::{self, Table};
use crate::engine::{Client, Engine, Rejection};
use crate::model::{Events, Family};
use crate::snapshot::twin::{Section, Twin};
use crate::sql::operation::ConstraintKind;
use crate::sql::{self, Dialect, Reader, ScriptError};
use crate::twin::session;

/// By the name of each table that differs from what the twin says: how, and why.
pub type Shortfalls = BTreeMap<String, String>;

/// One statement makes about this much.
const CHUNK_BYTES: u64 = 32 << 20;
/// A larger table is filled by several sessions on PostgreSQL. InnoDB would split its pages in the middle.
const ROWS_FOR_ONE_SESSION: u64 = 500_000;

/// The twin's schema and its kept rows are there. A mistake in the file is a [`ScriptError`].
pub async fn fill(twin: &Twin, engine: &dyn Engine, sessions: usize, events: &Events) -> Result<Shortfalls> {
    let mut sessions = open_sessions(engine, sessions.max(1)).await?;
    let dialect = sessions[0].dialect();
    let mut tables = table::all_of(table::read_schema(sessions[0].as_mut()).await?, dialect);
    let (indexes, foreign_keys) = read_indexes(twin, dialect, &mut tables)?;

    events.phase("choosing values that the constraints allow");
    let mut plan = Plan::new(twin, dialect, tables)?;
    orphans::list_kept_keys(sessions[0].as_mut(), &mut plan).await?;
    plan.settle_all();
    for (done, table) in plan.parents_first().into_iter().enumerate() {
        Solver::new(sessions[0].as_mut(), &mut plan, table).solve_table().await?;
        events.progress(done as u64 + 1, plan.tables.len() as u64);
    }

    let mut work = Work { filled: vec![None; plan.tables.len()], plan, sessions, indexes, foreign_keys, events };
    while !(work.generate_rows().await? && work.build_indexes().await? && work.add_foreign_keys().await?) {}
    finish::advance_sequences(work.sessions[0].as_mut(), &work.plan.catalog).await?;
    shortfalls::of(work.sessions[0].as_mut(), &work.plan, twin).await
}

async fn open_sessions(engine: &dyn Engine, count: usize) -> Result<Vec<Box<dyn Client>>> {
    let mut sessions = Vec::new();
    for _ in 0..count {
        let mut session = session::open(engine).await?;
        session.run(spelling(session.dialect()).session_setup).await??;
        sessions.push(session);
    }
    Ok(sessions)
}

/// Adds the constraints of the twin's `indexes` to the tables. Gives the jobs that may run side by side, and the others.
fn read_indexes(twin: &Twin, dialect: Dialect, tables: &mut [Table]) -> Result<(Vec<Job>, Vec<Job>), ScriptError> {
    let numbers: HashMap<_, _> =
        tables.iter().enumerate().flat_map(|(at, table)| table.names().map(move |name| (name.clone(), at))).collect();
    let (mut parallel, mut serial): (Vec<Job>, Vec<Job>) = Default::default();
    for statement in sql::split(dialect.0, &twin.script(&[Section::Indexes]), Reader::Client)? {
        let found = table::added_by(statement.operation()).and_then(|(name, it)| Some((*numbers.get(&name)?, it)));
        let step = Step { start: statement.sql.into(), end: String::new(), line: statement.line, weight: 1 };
        let Some((table, constraints)) = found else {
            serial.push(Job { table: usize::MAX, steps: [step].into() });
            continue;
        };
        let refers = constraints.iter().any(|it| matches!(it.kind, ConstraintKind::ForeignKey { .. }));
        let jobs = if refers { &mut serial } else { &mut parallel };
        constraints.iter().for_each(|constraint| tables[table].add(constraint));
        match jobs.last_mut().filter(|job| job.table == table && dialect.family() == Family::Mysql) {
            Some(job) => job.steps.push_back(step),
            None => jobs.push(Job { table, steps: [step].into() }),
        }
    }
    Ok((parallel, serial))
}

/// Each step gives false where a table failed, and the plan has changed.
struct Work<'a> {
    plan: Plan,
    sessions: Vec<Box<dyn Client>>,
    /// For each table, a hash of the statements that made the rows that it has.
    filled: Vec<Option<blake3::Hash>>,
    /// Those that are yet to run.
    indexes: Vec<Job>,
    foreign_keys: Vec<Job>,
    events: &'a Events,
}

impl Work<'_> {
    async fn generate_rows(&mut self) -> Result<bool> {
        self.events.phase("generating the rows");
        self.plan.settle_all();
        let mut order: Vec<_> = (0..self.plan.tables.len()).collect();
        order.sort_by_key(|table| std::cmp::Reverse(self.weight(*table)));
        let mut jobs = Vec::new();
        for table in order {
            let plan = &self.plan.tables[table];
            if plan.is_kept && plan.problem.is_none() {
                continue;
            }
            let Some((own, hash)) = self.inserts(table) else {
                self.plan.tables[table].problem = Some("its columns' expressions refer to each other".into());
                self.filled[table].get_or_insert(blake3::hash(b""));
                continue;
            };
            let earlier = self.filled[table].replace(hash);
            if earlier != Some(hash) {
                if earlier.is_some() || plan.is_kept {
                    self.empty(table).await?;
                }
                jobs.extend(own);
            }
        }
        let failed = jobs::run(&mut self.sessions, jobs, self.events).await?;
        for (job, rejection) in &failed {
            self.give_up(job.table, rejection);
        }
        Ok(failed.is_empty() && self.plan.tables.iter().all(|table| table.problem.is_none() || table.rows == 0))
    }

    fn row_bytes(&self, table: usize) -> u64 {
        let width = |values: &Values| if let Values::Filler(filler) = values { filler.mean_width() } else { 8 };
        self.plan.tables[table].sources.iter().map(|source| width(&source.values)).sum::<u64>() + 24
    }

    fn weight(&self, table: usize) -> u64 {
        self.plan.tables[table].rows.saturating_mul(self.row_bytes(table))
    }

    fn inserts(&self, table: usize) -> Option<(Vec<Job>, blake3::Hash)> {
        let (plan, dialect, bytes) = (&self.plan.tables[table], self.plan.dialect, self.row_bytes(table));
        let mut parts: Vec<(Option<usize>, Range<u64>)> =
            plan.segment_rows().into_iter().enumerate().map(|(segment, rows)| (Some(segment), rows)).collect();
        parts.extend(plan.segments.is_empty().then_some((None, 0..plan.rows)));
        let (mut jobs, mut hasher, chunk) =
            (Vec::new(), blake3::Hasher::new(), (CHUNK_BYTES / bytes).clamp(1, NUMBERS));
        for (segment, rows) in parts.into_iter().filter(|(_, rows)| !rows.is_empty()) {
            let insert: Arc<str> = self.plan.insert(table, segment)?.into();
            hasher.update(insert.as_bytes()).update(&rows.end.to_le_bytes());
            let steps = rows.clone().step_by(chunk as usize).map(|start| {
                let end = rows.end.min(start + chunk);
                let from = format!(" FROM ({}) AS g", (spelling(dialect).numbers)(start..end));
                Step { start: insert.clone(), end: from, line: 0, weight: (end - start) * bytes }
            });
            if dialect.family() == Family::Postgres && rows.end - rows.start > ROWS_FOR_ONE_SESSION {
                jobs.extend(steps.map(|step| Job { table, steps: [step].into() }));
            } else {
                jobs.push(Job { table, steps: steps.collect() });
            }
        }
        Some((jobs, hasher.finalize()))
    }

    async fn empty(&mut self, table: usize) -> Result<()> {
        let session = &mut self.sessions[0];
        let name = self.plan.catalog[table].own_rows();
        // TRUNCATE is refused once a foreign key refers to the table.
        if session.run(&format!("TRUNCATE {name}")).await?.is_err() {
            session.run(&format!("DELETE FROM {name}")).await??;
        }
        Ok(())
    }

    fn give_up(&mut self, table: usize, rejection: &Rejection) {
        self.plan.tables[table].problem.get_or_insert(format!("the server refused its rows: {rejection}"));
    }

    async fn build_indexes(&mut self) -> Result<bool> {
        self.events.phase("building the indexes");
        let mut jobs = std::mem::take(&mut self.indexes);
        for job in &mut jobs {
            job.steps.iter_mut().for_each(|step| step.weight = self.weight(job.table) + 1);
        }
        jobs.sort_by_key(|job| std::cmp::Reverse(self.weight(job.table)));
        let failed = jobs::run(&mut self.sessions, jobs, self.events).await?;
        self.indexes = self.blame_rows(failed)?;
        Ok(self.indexes.is_empty())
    }

    /// On one session, since each locks two tables.
    async fn add_foreign_keys(&mut self) -> Result<bool> {
        orphans::repoint_orphans(self.sessions[0].as_mut(), &self.plan).await?;
        let failed = jobs::run(&mut self.sessions[..1], std::mem::take(&mut self.foreign_keys), self.events).await?;
        self.foreign_keys = self.blame_rows(failed)?;
        // MySQL adds a foreign key in place only without looking at the rows.
        let broken = self.plan.dialect.family() == Family::Mysql
            && orphans::give_up_on_orphans(self.sessions[0].as_mut(), &mut self.plan).await?;
        Ok(self.foreign_keys.is_empty() && !broken)
    }

    /// Gives the jobs to run again on empty tables. A statement that fails even there is at fault itself.
    fn blame_rows(&mut self, failed: Vec<(Job, Rejection)>) -> Result<Vec<Job>, ScriptError> {
        let mut again = Vec::new();
        for (job, rejection) in failed {
            if self.plan.tables.get(job.table).is_none_or(|table| table.rows == 0) {
                let line = job.steps.front().map_or(0, |step| step.line);
                return Err(ScriptError::new(line + rejection.lines_down, rejection.to_string()));
            }
            self.give_up(job.table, &rejection);
            again.push(job);
        }
        Ok(again)
    }
}
