//! Sends the migrations, each in the transactions that its deploy would use, and tells the watchdog where it is.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tokio::sync::{mpsc, oneshot};

use super::long_transaction::Holders;
use super::{FileRun, Place, Status, Stop};
use crate::engine::{Cause, Engine, Migrator, Rejection, TransactionStep};
use crate::event::{Event, Events};
use crate::migrations::{Migration, Wrapping};

#[derive(Debug)]
pub enum Signal {
    Started(Place),
    Finished {
        place: Place,
        rows: u64,
        at: Instant,
    },
    /// The migration's locks are gone.
    Unlocked(Instant),
    /// Asks for a sample now, between two statements.
    Inspect(oneshot::Sender<()>),
    /// This file is run again in another way, so its waits so far do not count.
    Again(usize),
    Done,
}

pub struct Runner<'a> {
    engine: &'a dyn Engine,
    migrations: &'a [Migration],
    events: &'a Events,
    signals: mpsc::UnboundedSender<Signal>,
    holders: Option<&'a Holders>,
    runs: Vec<FileRun>,
    /// When the file that is running began.
    began: Option<Instant>,
}

/// A look at the locks after a statement shows which statement took each, but the locks are held meanwhile. So the looks
/// in one transaction may add this much to it, and a fiftieth of its length.
const ALLOWANCE: Duration = Duration::from_millis(10);

struct Looks {
    since: Instant,
    spent: Duration,
}

impl Looks {
    fn new() -> Self {
        Self { since: Instant::now(), spent: Duration::ZERO }
    }

    fn allow_another(&self) -> bool {
        self.spent < ALLOWANCE + self.since.elapsed() / 50
    }
}

impl<'a> Runner<'a> {
    pub fn new(
        engine: &'a dyn Engine,
        migrations: &'a [Migration],
        events: &'a Events,
        signals: mpsc::UnboundedSender<Signal>,
        holders: Option<&'a Holders>,
    ) -> Self {
        Self { engine, migrations, events, signals, holders, runs: Vec::new(), began: None }
    }

    pub async fn run(&mut self) -> Result<()> {
        for (file, migration) in self.migrations.iter().enumerate() {
            self.run_file(file, migration).await.with_context(|| format!("{} did not finish", migration.name))?;
            if self.runs.last().is_some_and(|run| run.status != Status::Applied) {
                break;
            }
        }
        self.signal(Signal::Done);
        Ok(())
    }

    pub fn killed(&mut self) {
        self.end_file(Status::Killed);
    }

    pub fn into_runs(mut self) -> Vec<FileRun> {
        // A file that is still running was cut off by a lost connection.
        self.end_file(Status::Killed);
        self.runs
    }

    /// Each file has a session of its own, so that its settings do not reach the next.
    async fn run_file(&mut self, file: usize, migration: &Migration) -> Result<()> {
        let mut wrapping = migration.wrapping;
        self.runs.push(FileRun {
            status: Status::NotRun,
            took: Duration::ZERO,
            committed: 0,
            stop: None,
            left_open: false,
        });
        let (stop, left_open) = loop {
            let mut migrator = self.engine.migrator().await?;
            self.began = Some(Instant::now());
            let stop = self.send(migrator.as_mut(), file, migration, wrapping).await?;
            let left_open = stop.is_none() && migrator.in_transaction();
            if migrator.in_transaction() {
                migrator.transaction(TransactionStep::Rollback).await?.ok();
            }
            migrator.close().await;
            self.signal(Signal::Unlocked(Instant::now()));
            match stop.as_ref().map(|stop| &stop.rejection) {
                Some(rejection) if rejection.cause == Cause::Resources => bail!("the clone gave out: {rejection}"),
                Some(rejection)
                    if rejection.cause == Cause::NeedsNoTransaction
                        && wrapping == Wrapping::TransactionUnlessRefused =>
                {
                    self.events.note(format!(
                        "{}: {}, so the file runs statement by statement",
                        migration.name, rejection.message
                    ));
                    self.signal(Signal::Again(file));
                    wrapping = Wrapping::None;
                }
                _ => break (stop, left_open),
            }
        };
        let status = if stop.is_some() { Status::Failed } else { Status::Applied };
        if let Some(run) = self.runs.last_mut() {
            (run.stop, run.left_open) = (stop, left_open);
        }
        self.end_file(status);
        Ok(())
    }

    async fn send(
        &mut self,
        migrator: &mut dyn Migrator,
        file: usize,
        migration: &Migration,
        wrapping: Wrapping,
    ) -> Result<Option<Stop>> {
        let stopped = |statement, at_commit, rejection: Rejection| Ok(Some(Stop { statement, at_commit, rejection }));
        let mut looks = Looks::new();
        for (index, statement) in migration.statements.iter().enumerate() {
            let place = Place { file, statement: index };
            if let Some(holders) = self.holders {
                if !migrator.holds_locks() {
                    self.inspect().await;
                }
                holders.arm(migration.statements.iter().any(|statement| statement.never_queues)).await?;
            }
            if !migrator.holds_locks() {
                looks = Looks::new();
            }
            if wrapping != Wrapping::None && index == 0 {
                migrator.transaction(TransactionStep::Begin).await??;
            }
            if migrator.commits_before(statement) {
                self.committed(index);
            }
            self.events.send(Event::Statement {
                file: migration.name.clone(),
                line: statement.line,
                summary: statement.summary(),
            });
            self.signal(Signal::Started(place));
            let rows = match migrator.execute(statement).await? {
                Ok(rows) => rows,
                Err(rejection) => return stopped(index, false, rejection),
            };
            self.signal(Signal::Finished { place, rows, at: Instant::now() });
            if !migrator.in_transaction() {
                self.committed(index + 1);
            }
            if !migrator.holds_locks() {
                self.signal(Signal::Unlocked(Instant::now()));
            } else if looks.allow_another() {
                let began = Instant::now();
                self.inspect().await;
                looks.spent += began.elapsed();
            }
        }
        if wrapping != Wrapping::None && migrator.in_transaction() {
            if let Err(rejection) = migrator.transaction(TransactionStep::Commit).await? {
                return stopped(migration.statements.len().saturating_sub(1), true, rejection);
            }
            self.committed(migration.statements.len());
        }
        Ok(None)
    }

    fn committed(&mut self, statements: usize) {
        if let Some(run) = self.runs.last_mut() {
            run.committed = statements;
        }
    }

    fn end_file(&mut self, status: Status) {
        let file = self.runs.len().saturating_sub(1);
        if let (Some(began), Some(run), Some(migration)) =
            (self.began.take(), self.runs.last_mut(), self.migrations.get(file))
        {
            (run.status, run.took) = (status, began.elapsed());
            self.events.send(Event::FileEnded { file: migration.name.clone(), status: status.name(), took: run.took });
        }
    }

    async fn inspect(&self) {
        let (done, wait) = oneshot::channel();
        self.signal(Signal::Inspect(done));
        let _ = wait.await;
    }

    /// The watchdog outlives the runner, so this cannot fail.
    fn signal(&self, signal: Signal) {
        let _ = self.signals.send(signal);
    }
}
