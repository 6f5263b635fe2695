//! Runs a whole plan under the watchdog: tells it where the migration is, and pauses for the checks.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::Runner;
use super::observer::{Observer, Work};
use super::pause_allowance::PauseAllowance;
use super::row_counter::RowCounter;
use super::server_connections::ServerConnections;
use super::signals::{RunnerMessage, Signals};
use crate::engine::{Client, SessionId};
use crate::migrations::{Command, Migration};
use crate::model::{Event, Status};
use crate::rehearsal::command::{self, NeverConnected, SharedLog};
use crate::rehearsal::long_transaction::LongTransactions;
use crate::rehearsal::{CommitPoint, FailureReason, FileRun, Rehearsal, StatementId};
use crate::sql::Statement;

pub struct WatchedRunner<'a> {
    runner: Runner,
    watch: Watch<'a>,
}

struct Watch<'a> {
    rehearsal: &'a Rehearsal,
    signals: Signals,
    long_transactions: Option<&'a LongTransactions>,
    command_log: SharedLog,
    /// Those of the files that have ended.
    runs: Vec<FileRun>,
    is_in_a_file: bool,
    /// When the file that is running sent its first query.
    began: Option<Instant>,
    /// A look at the locks after a statement shows which statement took each, but the locks are held meanwhile.
    inspections: PauseAllowance,
    /// A file so far asks for locks without queueing, perhaps in a routine that a later one calls.
    never_queues: bool,
    /// The statements that were sent since the checks last had their turn.
    unchecked: Vec<StatementId>,
    server_connections: ServerConnections<'a>,
}

impl<'a> WatchedRunner<'a> {
    pub fn new(
        runner: Runner,
        rehearsal: &'a Rehearsal,
        signals: Signals,
        long_transactions: Option<&'a LongTransactions>,
        command_log: SharedLog,
    ) -> Self {
        let watch = Watch {
            rehearsal,
            signals,
            long_transactions,
            command_log,
            runs: Vec::new(),
            is_in_a_file: false,
            began: None,
            inspections: PauseAllowance::new(),
            never_queues: false,
            unchecked: Vec::new(),
            server_connections: ServerConnections::new(rehearsal),
        };
        Self { runner: Runner { row_counter: Some(RowCounter::default()), ..runner }, watch }
    }

    pub async fn run(&mut self) -> Result<()> {
        let plan = &self.watch.rehearsal.plan;
        for (file, migration) in plan.migrations.iter().enumerate() {
            self.runner.run.stop = self.run_file(file, migration).await?;
            if self.runner.run.stop.is_some() {
                self.end_file(Status::Failed);
                break;
            }
            self.end_file(Status::Applied);
            let holds_locks = self.runner.session.as_ref().is_some_and(|migrator| migrator.holds_locks());
            if !holds_locks && file + 1 < plan.migrations.len() {
                let last = StatementId { file, statement: migration.statements.len().saturating_sub(1) };
                // The next file's login takes as long as the checks do.
                tokio::try_join!(self.watch.pause_for_checks(last, true), self.runner.log_in_ahead())?;
            }
        }
        self.watch.signals.send(RunnerMessage::Done);
        Ok(())
    }

    pub fn into_runs(mut self) -> Vec<FileRun> {
        // A file that is still running was cut off, by the kill or by a lost connection.
        if self.watch.is_in_a_file {
            self.end_file(Status::Killed);
        }
        self.watch.runs
    }

    async fn run_file(&mut self, file: usize, migration: &Migration) -> Result<Option<FailureReason>> {
        let watch = &mut self.watch;
        watch.is_in_a_file = true;
        watch.never_queues |= migration.statements.iter().any(|statement| statement.never_queues);
        let stop = match &watch.rehearsal.plan.command {
            Some(command) => watch.run_command(command).await,
            None => (self.runner.send(file..file + 1, watch).await)
                .map(|sent| sent.err().map(|failed| failed.reason))
                .with_context(|| format!("{} did not finish", migration.name)),
        };
        watch.server_connections.ensure_nothing_blocked(&migration.name, &watch.command_log)?;
        stop
    }

    fn end_file(&mut self, status: Status) {
        let (watch, mut run) = (&mut self.watch, std::mem::take(&mut self.runner.run));
        if let Some((began, migration)) = watch.began.take().zip(watch.rehearsal.plan.migrations.get(watch.runs.len()))
        {
            let mut log = watch.command_log.lock();
            log.stopped = Some(Instant::now());
            (run.status, run.took) = (status, began.elapsed().saturating_sub(log.paused));
            let file = migration.name.clone();
            watch.rehearsal.events.send(Event::FileEnded { file, status: status.name(), took: run.took });
        }
        watch.runs.push(run);
        watch.is_in_a_file = false;
    }
}

impl Watch<'_> {
    async fn run_command(&mut self, command: &Command) -> Result<Option<FailureReason>> {
        command::allow_written_texts(command, self.rehearsal).await?;
        self.prepare(false).await?;
        self.began = Some(Instant::now());
        let outcome =
            command::run(command, self.rehearsal, &self.signals, self.long_transactions, &self.command_log).await;
        if outcome.as_ref().is_err_and(|error| error.is::<NeverConnected>()) {
            self.began = None;
        }
        outcome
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
        self.signals.send(RunnerMessage::Paused(true, paused));
        let name = plan.migrations.get(after.file).map_or("", |migration| &migration.name);
        checkpoint.check(&point).await.with_context(|| format!("cannot check the schema after {name}"))?;
        self.signals.send(RunnerMessage::Paused(false, Instant::now()));
        self.began = self.began.map(|began| began + paused.elapsed());
        Ok(())
    }
}

impl Observer for Watch<'_> {
    fn file_begins(&mut self, session: SessionId) {
        self.server_connections.sessions.insert(session);
        self.began = Some(Instant::now());
    }

    fn file_begins_again(&mut self, file: usize) {
        self.signals.send(RunnerMessage::Again(file));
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

    async fn before(&mut self, _: &mut dyn Client, place: StatementId, _: &Statement) -> Result<()> {
        self.unchecked.push(place);
        self.signals.send(RunnerMessage::Started { place, sent: None, at: Instant::now() });
        Ok(())
    }

    async fn after(&mut self, _: &mut dyn Client, place: StatementId, Work { rows, .. }: Work) -> Result<()> {
        self.signals.send(RunnerMessage::Finished { place, sent: None, rows, at: Instant::now() });
        Ok(())
    }

    async fn locks_remain(&mut self) {
        if self.inspections.allows_another() {
            let began = Instant::now();
            self.signals.inspect().await;
            self.inspections.count(began);
        }
    }

    fn locks_released(&mut self) {
        self.signals.send(RunnerMessage::Unlocked(Instant::now()));
    }

    /// After a file's last statement, the checks wait until the tool is done with the file.
    async fn committed(&mut self, _: &[Statement]) -> Result<()> {
        let migrations = &self.rehearsal.plan.migrations;
        let has_next =
            |it: &StatementId| StatementId { statement: it.statement + 1, ..*it }.statement(migrations).is_some();
        match self.unchecked.last().copied().filter(has_next) {
            Some(place) => self.pause_for_checks(place, false).await,
            None => Ok(()),
        }
    }
}
