//! Runs statements on several sessions at once, and tells how far they have come.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use futures_util::future::try_join_all;

use crate::engine::{Client, ErrorKind, Rejection};
use crate::model::Events;

/// Statements on one table that run in order, up to the first that fails.
pub struct Job {
    pub table: usize,
    pub steps: VecDeque<Step>,
}

pub struct Step {
    /// The chunks of a table share the long beginning of their `INSERT`.
    pub start: Arc<str>,
    pub end: String,
    /// In the twin file; 0 for a statement that is not from there.
    pub line: usize,
    /// Its share of the work.
    pub weight: u64,
}

impl Job {
    fn weight(&self) -> u64 {
        self.steps.iter().fold(0, |sum, step| sum.saturating_add(step.weight))
    }
}

struct Queue<'a> {
    jobs: Mutex<VecDeque<Job>>,
    done: AtomicU64,
    total: u64,
    events: &'a Events,
}

/// Gives the jobs that failed, each from the step that did.
pub async fn run(sessions: &mut [Box<dyn Client>], jobs: Vec<Job>, events: &Events) -> Result<Vec<(Job, Rejection)>> {
    let total = jobs.iter().fold(0u64, |sum, job| sum.saturating_add(job.weight()));
    let queue = Queue { jobs: Mutex::new(jobs.into()), done: AtomicU64::new(0), total, events };
    let mut workers = Vec::new();
    for session in sessions {
        workers.push(work(session.as_mut(), &queue));
    }
    let mut failed: Vec<_> = try_join_all(workers).await?.into_iter().flatten().collect();
    failed.sort_by_key(|(job, _)| (job.table, job.steps.front().map(|step| step.line)));
    Ok(failed)
}

async fn work(session: &mut dyn Client, queue: &Queue<'_>) -> Result<Vec<(Job, Rejection)>> {
    let mut failed = Vec::new();
    loop {
        let next = queue.jobs.lock().unwrap_or_else(PoisonError::into_inner).pop_front();
        let Some(mut job) = next else { return Ok(failed) };
        while let Some(step) = job.steps.pop_front() {
            match session.run(&format!("{}{}", step.start, step.end)).await? {
                Ok(_) => {
                    let before = queue.done.fetch_add(step.weight, Ordering::Relaxed);
                    queue.events.progress(before.saturating_add(step.weight), queue.total);
                }
                Err(rejection) if rejection.cause == ErrorKind::Resources => return Err(rejection.into()),
                Err(rejection) => {
                    job.steps.push_front(step);
                    failed.push((job, rejection));
                    break;
                }
            }
        }
    }
}
