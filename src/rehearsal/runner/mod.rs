//! Sends the migrations, each in the transactions that its deploy would use, and tells the watchdog where it is.

mod pause_allowance;
mod server_connections;
mod signals;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

pub use self::pause_allowance::PauseAllowance;
use self::server_connections::ServerConnections;
pub use self::signals::{Inbox, RunnerMessage, Signals};
use super::CommitPoint;
use super::command::{self, NeverConnected, SharedLog};
use super::long_transaction::LongTransactions;
use super::observations::{FailureReason, Rejected};
use super::{FileRun, Rehearsal, StatementId};
use crate::engine::{ErrorKind, MigrationSession, Rejection, TransactionStep};
use crate::migrations::{Migration, Wrapping};
use crate::model::{Event, Status};
use crate::sql::{self, Effect, Statement};

pub struct Runner<'a> {
    rehearsal: &'a Rehearsal,
    signals: Signals,
    long_transactions: Option<&'a LongTransactions>,
    command_log: SharedLog,
    runs: Vec<FileRun>,
    /// When the file that is running began.
    began: Option<Instant>,
    /// A look at the locks after a statement shows which statement took each, but the locks are held meanwhile.
    inspections: PauseAllowance,
    /// A file so far asks for locks without queueing, perhaps in a routine that a later one calls.
    never_queues: bool,
    /// The statements that were sent since the checks last had their turn.
    unchecked: Vec<StatementId>,
    server_connections: ServerConnections<'a>,
}

/// Why a file was not sent to its end.
enum SendFailure {
    Lost(anyhow::Error),
    Stopped(Box<FailureReason>),
}

fn checked<T>(outcome: Result<Result<T, Rejection>>, statement: usize, what: Rejected) -> Result<T, SendFailure> {
    outcome
        .map_err(SendFailure::Lost)?
        .map_err(|rejection| SendFailure::Stopped(Box::new(FailureReason::Rejected { statement, what, rejection })))
}

async fn send_bookkeeping(
    migrator: &mut dyn MigrationSession,
    statements: &[Statement],
    beside: usize,
) -> Result<(), SendFailure> {
    for statement in statements {
        checked(migrator.execute(statement).await, beside, Rejected::Bookkeeping)?;
    }
    Ok(())
}

impl<'a> Runner<'a> {
    pub fn new(
        rehearsal: &'a Rehearsal,
        signals: Signals,
        long_transactions: Option<&'a LongTransactions>,
        command_log: SharedLog,
    ) -> Self {
        Self {
            rehearsal,
            signals,
            long_transactions,
            command_log,
            runs: Vec::new(),
            began: None,
            inspections: PauseAllowance::new(),
            never_queues: false,
            unchecked: Vec::new(),
            server_connections: ServerConnections::new(rehearsal),
        }
    }

    pub async fn run(&mut self) -> Result<()> {
        let plan = &self.rehearsal.plan;
        let mut session = None;
        for (file, migration) in plan.migrations.iter().enumerate() {
            self.runs.push(FileRun::default());
            self.never_queues |= migration.statements.iter().any(|statement| statement.never_queues);
            let stop = match &plan.command {
                Some(command) => {
                    command::allow_written_texts(command, self.rehearsal).await?;
                    self.prepare(false).await?;
                    self.began = Some(Instant::now());
                    let log = &self.command_log;
                    let outcome =
                        command::run(command, self.rehearsal, &self.signals, self.long_transactions, log).await;
                    if outcome.as_ref().is_err_and(|error| error.is::<NeverConnected>()) {
                        self.began = None;
                    }
                    outcome
                }
                None => self
                    .run_file(&mut session, file, migration)
                    .await
                    .with_context(|| format!("{} did not finish", migration.name)),
            };
            self.server_connections.ensure_nothing_blocked(&migration.name, &self.command_log)?;
            let stop = stop?;
            let failed = stop.is_some();
            self.update(|run| run.stop = stop);
            self.end_file(if failed { Status::Failed } else { Status::Applied });
            if failed {
                break;
            }
            if session.as_ref().is_none_or(|migrator| !migrator.holds_locks()) && file + 1 < plan.migrations.len() {
                let last = StatementId { file, statement: migration.statements.len().saturating_sub(1) };
                // The next file's login takes as long as the checks do, and takes no lock unless the tool sends more.
                let (engine, logs_in) = (self.rehearsal.engine.as_ref(), session.is_none() && plan.session.is_empty());
                let login = async { if logs_in { engine.migration_session().await.map(Some) } else { Ok(None) } };
                let ((), next) = tokio::try_join!(self.pause_for_checks(last, true), login)?;
                session = session.or(next);
            }
        }
        self.signal(RunnerMessage::Done);
        Ok(())
    }

    pub fn into_runs(mut self) -> Vec<FileRun> {
        // A file that is still running was cut off, by the kill or by a lost connection.
        self.end_file(Status::Killed);
        self.runs
    }

    async fn run_file(
        &mut self,
        session: &mut Option<Box<dyn MigrationSession>>,
        file: usize,
        migration: &Migration,
    ) -> Result<Option<FailureReason>> {
        let plan = &self.rehearsal.plan;
        let mut wrapping = migration.wrapping;
        loop {
            let mut migrator = match session.take() {
                Some(migrator) => migrator,
                None => super::open_session(self.rehearsal.engine.as_ref(), &plan.session).await?,
            };
            self.server_connections.sessions.insert(migrator.session());
            self.began = Some(Instant::now());
            let stop = match self.send(migrator.as_mut(), file, migration, wrapping).await {
                Ok(()) => None,
                Err(SendFailure::Stopped(stop)) => Some(*stop),
                Err(SendFailure::Lost(error)) => return Err(error),
            };
            if stop.is_none() && plan.shares_session() && file + 1 < plan.migrations.len() {
                *session = Some(migrator);
                return Ok(None);
            }
            if migrator.in_transaction() {
                self.update(|run| run.left_open = stop.is_none());
                migrator.transaction(TransactionStep::Rollback).await?.ok();
            }
            migrator.close().await;
            self.signal(RunnerMessage::Unlocked(Instant::now()));
            match stop.as_ref().and_then(FailureReason::rejection) {
                Some(rejection) if rejection.cause == ErrorKind::Resources => bail!("the clone gave out: {rejection}"),
                Some(rejection)
                    if rejection.cause == ErrorKind::NeedsNoTransaction
                        && wrapping == Wrapping::TransactionUnlessRefused =>
                {
                    self.rehearsal.events.note(format!(
                        "{}: {}, so the file runs statement by statement",
                        migration.name, rejection.message
                    ));
                    self.signal(RunnerMessage::Again(file));
                    wrapping = Wrapping::None;
                }
                _ => return Ok(stop),
            }
        }
    }

    async fn send(
        &mut self,
        migrator: &mut dyn MigrationSession,
        file: usize,
        migration: &Migration,
        wrapping: Wrapping,
    ) -> Result<(), SendFailure> {
        let (statements, bookkeeping) = (&migration.statements, &migration.bookkeeping);
        let last = statements.len().saturating_sub(1);
        send_bookkeeping(migrator, &bookkeeping.before, 0).await?;
        self.prepare(migrator.holds_locks()).await.map_err(SendFailure::Lost)?;
        if wrapping != Wrapping::None && !migrator.in_transaction() && (wrapping != Wrapping::Shared || file == 0) {
            checked(migrator.transaction(TransactionStep::Begin).await, 0, Rejected::Bookkeeping)?;
        }
        send_bookkeeping(migrator, &bookkeeping.first, 0).await?;

        // PostgreSQL runs a query of several statements as one transaction. Sending them one by one between BEGIN and
        // COMMIT takes the same locks for the same time, and shows which statement took each.
        let mut is_implicit = false;
        for (index, statement) in statements.iter().enumerate() {
            if index > 0 {
                self.prepare(migrator.holds_locks()).await.map_err(SendFailure::Lost)?;
            }
            let query_goes_on = statements.get(index + 1).is_some_and(|next| next.joined);
            let is_among_several =
                (statement.joined || query_goes_on) && sql::has_transactional_ddl(self.rehearsal.flavour);
            is_implicit &= !matches!(statement.effect, Effect::Begins | Effect::Ends);
            if is_among_several
                && !migrator.in_transaction()
                && !matches!(statement.effect, Effect::Begins | Effect::Ends)
            {
                checked(migrator.transaction(TransactionStep::Begin).await, index, Rejected::Statement)?;
                is_implicit = true;
            }
            self.execute(migrator, StatementId { file, statement: index }, migration).await?;
            if !query_goes_on && std::mem::take(&mut is_implicit) {
                self.commit(migrator, index).await?;
            }
            if index < last && !migrator.holds_locks() {
                self.pause_for_checks(StatementId { file, statement: index }, false)
                    .await
                    .map_err(SendFailure::Lost)?;
            }
        }

        send_bookkeeping(migrator, &bookkeeping.last, last).await?;
        let goes_on = wrapping == Wrapping::Shared && file + 1 < self.rehearsal.plan.migrations.len();
        if wrapping != Wrapping::None && !goes_on && migrator.in_transaction() {
            self.commit(migrator, last).await?;
        }
        send_bookkeeping(migrator, &bookkeeping.after, last).await
    }

    /// Lets the checks see what has been committed. Their time is no part of the file's.
    async fn pause_for_checks(&mut self, after: StatementId, ends_file: bool) -> Result<()> {
        let Rehearsal { checkpoint: Some(checkpoint), plan, .. } = self.rehearsal else { return Ok(()) };
        let paused = Instant::now();
        let earlier_files: Duration = self.runs.iter().map(|run| run.took).sum();
        let point = CommitPoint {
            after,
            statements: self.unchecked.drain(..).filter_map(|place| place.statement(&plan.migrations)).collect(),
            ends_file,
            run_time: earlier_files + self.began.map_or(Duration::ZERO, |began| paused - began),
        };
        self.signal(RunnerMessage::Paused(true, paused));
        let name = plan.migrations.get(after.file).map_or("", |migration| &migration.name);
        checkpoint.check(&point).await.with_context(|| format!("cannot check the schema after {name}"))?;
        self.signal(RunnerMessage::Paused(false, Instant::now()));
        self.began = self.began.map(|began| began + paused.elapsed());
        Ok(())
    }

    /// Makes sure that the long transaction is there when the next statement comes.
    async fn prepare(&mut self, holds_locks: bool) -> Result<()> {
        if let Some(long_transactions) = self.long_transactions {
            if !holds_locks {
                self.signals.inspect().await;
            }
            long_transactions.arm(self.never_queues).await?;
        }
        if !holds_locks {
            self.inspections = PauseAllowance::new();
        }
        Ok(())
    }

    async fn execute(
        &mut self,
        migrator: &mut dyn MigrationSession,
        place: StatementId,
        migration: &Migration,
    ) -> Result<(), SendFailure> {
        let (index, statement) = (place.statement, &migration.statements[place.statement]);
        if migrator.commits_before(statement) {
            self.update(|run| run.committed = index);
        }
        self.rehearsal.events.send(Event::Statement {
            at: format!("{}:{}", migration.name, statement.line),
            summary: statement.summary(),
        });
        self.unchecked.push(place);
        self.signal(RunnerMessage::Started { place, sent: None, at: Instant::now() });
        let rows = checked(migrator.execute(statement).await, index, Rejected::Statement)?;
        self.signal(RunnerMessage::Finished { place, sent: None, rows, at: Instant::now() });
        if statement.effect == Effect::Ends && (statement.starts_with("ROLLBACK") || statement.starts_with("ABORT")) {
            self.update(|run| run.rolled_back.push(run.committed..=index));
        }
        if !migrator.in_transaction() {
            self.update(|run| run.committed = index + 1);
        }
        if !migrator.holds_locks() {
            self.signal(RunnerMessage::Unlocked(Instant::now()));
        } else if self.inspections.allows_another() {
            let began = Instant::now();
            self.signals.inspect().await;
            self.inspections.count(began);
        }
        Ok(())
    }

    async fn commit(&mut self, migrator: &mut dyn MigrationSession, after: usize) -> Result<(), SendFailure> {
        checked(migrator.transaction(TransactionStep::Commit).await, after, Rejected::Commit)?;
        self.update(|run| run.committed = after + 1);
        self.signal(RunnerMessage::Unlocked(Instant::now()));
        Ok(())
    }

    fn update(&mut self, change: impl FnOnce(&mut FileRun)) {
        self.runs.last_mut().map(change);
    }

    fn end_file(&mut self, status: Status) {
        let migration = self.rehearsal.plan.migrations.get(self.runs.len().saturating_sub(1));
        if let (Some(began), Some(run), Some(migration)) = (self.began.take(), self.runs.last_mut(), migration) {
            let mut log = self.command_log.lock();
            log.stopped = Some(Instant::now());
            (run.status, run.took) = (status, began.elapsed().saturating_sub(log.paused));
            self.rehearsal.events.send(Event::FileEnded {
                file: migration.name.clone(),
                status: status.name(),
                took: run.took,
            });
        }
    }

    fn signal(&self, signal: RunnerMessage) {
        self.signals.send(signal);
    }
}
