//! Sends a plan's migrations, each in the transactions that its deploy would use. `watched.rs` does so under the
//! watchdog; with any other observer, nothing is timed or judged.

mod observer;
mod pause_allowance;
mod row_counter;
mod server_connections;
mod signals;
mod watched;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

pub use self::observer::{Observer, Work};
pub use self::pause_allowance::PauseAllowance;
use self::row_counter::RowCounter;
pub use self::signals::{Inbox, RunnerMessage, Signals};
pub use self::watched::WatchedRunner;
use super::command;
use super::observations::{FailureReason, FileRun, Rejected, StatementId};
use crate::engine::session_activity::{commits_so_far, first_commit};
use crate::engine::{Engine, ErrorKind, MigrationSession, Rejection, SessionId, TransactionStep};
use crate::migrations::{Plan, Wrapping};
use crate::model::{Event, Events, Flavour};
use crate::sql::{self, Effect, Operation, Statement};

pub struct Runner {
    engine: Arc<dyn Engine>,
    flavour: Flavour,
    plan: Arc<Plan>,
    events: Events,
    /// Between two files, where the tool keeps one for all.
    session: Option<Box<dyn MigrationSession>>,
    /// Logged in ahead of its use, so that the next file or attempt begins at once.
    standby: Option<Box<dyn MigrationSession>>,
    /// How far the latest file has come. It outlives a sending that is cancelled.
    run: FileRun,
    /// Only a run that is judged needs the counts, and their queries would pass for a statement's commits.
    row_counter: Option<RowCounter>,
}

/// One run of a file.
#[derive(Default)]
pub struct Attempt {
    /// The statements that are not sent, by their positions.
    pub skipped: BTreeSet<usize>,
    /// The tool has noted the start of the file already.
    pub is_repeated: bool,
    /// With the position of its statement. Within a transaction there is none.
    pub interruption: Option<(usize, Interruption)>,
}

/// How the client dies.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Interruption {
    /// At the first commit that is seen within the statement, which goes on in the server.
    During { at_the_latest: Duration },
    /// When the statement has committed.
    After,
}

pub enum Ended {
    Completed,
    Failed(FailedFile),
    /// The server may not have noticed yet.
    Interrupted(SessionId),
}

pub struct FailedFile {
    pub file: usize,
    pub reason: FailureReason,
}

/// Why a file was not sent to its end.
enum Stop {
    Error(anyhow::Error),
    Failed(Box<FailureReason>),
    Interrupted,
}

impl From<anyhow::Error> for Stop {
    fn from(error: anyhow::Error) -> Self {
        Self::Error(error)
    }
}

fn checked<T>(outcome: Result<Result<T, Rejection>>, statement: usize, what: Rejected) -> Result<T, Stop> {
    outcome?.map_err(|rejection| Stop::Failed(Box::new(FailureReason::Rejected { statement, what, rejection })))
}

async fn send_bookkeeping(
    migrator: &mut dyn MigrationSession,
    statements: &[Statement],
    beside: usize,
) -> Result<(), Stop> {
    for statement in statements {
        checked(migrator.execute(statement).await, beside, Rejected::Bookkeeping)?;
    }
    Ok(())
}

impl Runner {
    /// Sends what the tool sends once beforehand.
    pub async fn start(engine: Arc<dyn Engine>, flavour: Flavour, plan: Arc<Plan>, events: Events) -> Result<Self> {
        let (session, standby, run, row_counter) = Default::default();
        let mut runner = Self { engine, flavour, plan: plan.clone(), events, session, standby, run, row_counter };
        if !plan.setup.is_empty() {
            runner.log_in(&plan.setup).await?.close().await;
        }
        Ok(runner)
    }

    /// A session as the tool has it at the start of a file.
    pub async fn open_session(&mut self) -> Result<Box<dyn MigrationSession>> {
        self.log_in(&self.plan.clone().session).await
    }

    async fn log_in(&mut self, first: &[Statement]) -> Result<Box<dyn MigrationSession>> {
        let mut migrator = match self.standby.take() {
            Some(migrator) => migrator,
            None => self.engine.migration_session().await?,
        };
        for statement in first {
            let outcome = migrator.execute(statement).await?;
            outcome.with_context(|| format!("the migration tool's own `{}` failed", statement.summary()))?;
        }
        Ok(migrator)
    }

    /// Takes no lock. It does nothing while a session is kept for the next file.
    async fn log_in_ahead(&mut self) -> Result<()> {
        if self.session.is_none() {
            self.standby = Some(self.engine.migration_session().await?);
        }
        Ok(())
    }

    /// Stops at the first file that fails. The range may reach beyond the plan.
    pub async fn send(&mut self, files: Range<usize>, observer: &mut impl Observer) -> Result<Result<(), FailedFile>> {
        for file in files.start..files.end.min(self.plan.migrations.len()) {
            if let Ended::Failed(failed) = self.attempt(file, &Attempt::default(), observer).await? {
                return Ok(Err(failed));
            }
        }
        Ok(Ok(()))
    }

    pub async fn attempt(&mut self, file: usize, attempt: &Attempt, observer: &mut impl Observer) -> Result<Ended> {
        let plan = self.plan.clone();
        let migration = plan.migrations.get(file).context("the plan has no such migration")?;
        if let Some(command) = &plan.command {
            let endpoint = self.engine.migration_endpoint();
            let failure = command::run_unwatched(command, &migration.name, self.flavour, &endpoint, observer).await?;
            return Ok(failure.map_or(Ended::Completed, |reason| Ended::Failed(FailedFile { file, reason })));
        }
        let mut wrapping = migration.wrapping;
        loop {
            let ended = self.send_file(file, wrapping, attempt, observer).await?;
            let Ended::Failed(FailedFile { reason: FailureReason::Rejected { rejection, .. }, .. }) = &ended else {
                return Ok(ended);
            };
            match rejection.cause {
                ErrorKind::Resources => bail!("the clone gave out: {rejection}"),
                ErrorKind::NeedsNoTransaction if wrapping == Wrapping::TransactionUnlessRefused => {
                    let (name, message) = (&migration.name, &rejection.message);
                    self.events.note(format!("{name}: {message}, so the file runs statement by statement"));
                    observer.file_begins_again(file);
                    wrapping = Wrapping::None;
                }
                _ => return Ok(ended),
            }
        }
    }

    async fn send_file(
        &mut self,
        file: usize,
        wrapping: Wrapping,
        attempt: &Attempt,
        observer: &mut impl Observer,
    ) -> Result<Ended> {
        let begins = wrapping != Wrapping::None && (wrapping != Wrapping::Shared || self.session.is_none());
        let is_last = file + 1 == self.plan.migrations.len();
        let commits = wrapping != Wrapping::None && (wrapping != Wrapping::Shared || is_last);
        let mut migrator = match self.session.take() {
            Some(migrator) => migrator,
            None => self.open_session().await?,
        };
        let session = migrator.session();
        self.run = FileRun::default();
        observer.file_begins(session);
        let ended = match self.send_statements(migrator.as_mut(), file, [begins, commits], attempt, observer).await {
            Ok(()) if self.plan.shares_session() && !is_last => {
                self.session = Some(migrator);
                return Ok(Ended::Completed);
            }
            Ok(()) => Ended::Completed,
            Err(Stop::Failed(reason)) => Ended::Failed(FailedFile { file, reason: *reason }),
            Err(Stop::Interrupted) => {
                migrator.hang_up();
                return Ok(Ended::Interrupted(session));
            }
            Err(Stop::Error(error)) => return Err(error),
        };
        if migrator.in_transaction() {
            self.run.left_open = matches!(ended, Ended::Completed);
            migrator.transaction(TransactionStep::Rollback).await?.ok();
        }
        migrator.close().await;
        observer.locks_released();
        Ok(ended)
    }

    /// `begins` and `commits` tell which ends of the tool's own transaction lie around this file.
    async fn send_statements(
        &mut self,
        migrator: &mut dyn MigrationSession,
        file: usize,
        [begins, commits]: [bool; 2],
        attempt: &Attempt,
        observer: &mut impl Observer,
    ) -> Result<(), Stop> {
        let plan = self.plan.clone();
        let migration = &plan.migrations[file];
        let (statements, bookkeeping) = (&migration.statements, &migration.bookkeeping);
        if !attempt.is_repeated {
            send_bookkeeping(migrator, &bookkeeping.before, 0).await?;
        }
        observer.prepare(migrator.holds_locks()).await?;
        if begins && !migrator.in_transaction() {
            checked(migrator.transaction(TransactionStep::Begin).await, 0, Rejected::Bookkeeping)?;
        }
        if !attempt.is_repeated {
            send_bookkeeping(migrator, &bookkeeping.first, 0).await?;
        }

        // PostgreSQL runs a query of several statements as one transaction. Sending them one by one between BEGIN and
        // COMMIT takes the same locks for the same time, and shows which statement took each.
        let (mut is_implicit, mut uncommitted) = (false, 0);
        for (index, statement) in statements.iter().enumerate() {
            if attempt.skipped.contains(&index) {
                uncommitted = index + 1;
                continue;
            }
            if index > 0 {
                observer.prepare(migrator.holds_locks()).await?;
            }
            let query_goes_on = statements.get(index + 1).is_some_and(|next| next.joined);
            let is_among_several = (statement.joined || query_goes_on) && sql::has_transactional_ddl(self.flavour);
            if matches!(statement.effect, Effect::Begins | Effect::Ends) {
                is_implicit = false;
            } else if is_among_several && !migrator.in_transaction() {
                checked(migrator.transaction(TransactionStep::Begin).await, index, Rejected::Statement)?;
                is_implicit = true;
            }
            let (at, summary) = (format!("{}:{}", migration.name, statement.line), statement.summary());
            self.events.send(Event::Statement { at, summary });
            let place = StatementId { file, statement: index };
            let interruption = attempt.interruption.filter(|(at, _)| *at == index).map(|(_, how)| how);
            observer.before(migrator, place, statement).await?;
            if let Some(Interruption::During { at_the_latest }) = interruption.filter(|_| !migrator.in_transaction()) {
                self.abandon(migrator, statement, at_the_latest).await?;
                return Err(Stop::Interrupted);
            }
            self.execute(migrator, place, statement, observer).await?;
            if !query_goes_on && std::mem::take(&mut is_implicit) {
                self.commit(migrator, index, observer).await?;
            }
            if !migrator.holds_locks() {
                observer.committed(&statements[std::mem::replace(&mut uncommitted, index + 1)..=index]).await?;
                if interruption.is_some() {
                    return Err(Stop::Interrupted);
                }
            }
        }

        let last = statements.len().saturating_sub(1);
        send_bookkeeping(migrator, &bookkeeping.last, last).await?;
        if commits && migrator.in_transaction() {
            self.commit(migrator, last, observer).await?;
            if !migrator.holds_locks() {
                observer.committed(&statements[uncommitted..]).await?;
            }
        }
        send_bookkeeping(migrator, &bookkeeping.after, last).await
    }

    async fn execute(
        &mut self,
        migrator: &mut dyn MigrationSession,
        place: StatementId,
        statement: &Statement,
        observer: &mut impl Observer,
    ) -> Result<(), Stop> {
        let index = place.statement;
        if migrator.commits_before(statement) {
            self.run.committed = index;
        }
        let next = self.plan.migrations[place.file].statements.get(index + 1);
        let counting = match &mut self.row_counter {
            Some(counter) => Some(counter.start(migrator, statement, next).await?),
            None => None,
        };
        let began = Instant::now();
        let rows = checked(migrator.execute(statement).await, index, Rejected::Statement)?;
        let work = Work { rows, took: began.elapsed() };
        if let Some(counting) = counting {
            self.run.counts.insert(index, counting.finish(migrator, rows).await?);
        }
        observer.after(migrator, place, work).await?;
        if statement.effect == Effect::Ends && *statement.operation() == Operation::Rollback {
            self.run.rolled_back.push(self.run.committed..=index);
        }
        if !migrator.in_transaction() {
            self.run.committed = index + 1;
        }
        if migrator.holds_locks() {
            observer.locks_remain().await;
        } else {
            observer.locks_released();
        }
        Ok(())
    }

    async fn commit(
        &mut self,
        migrator: &mut dyn MigrationSession,
        after: usize,
        observer: &mut impl Observer,
    ) -> Result<(), Stop> {
        checked(migrator.transaction(TransactionStep::Commit).await, after, Rejected::Commit)?;
        self.run.committed = after + 1;
        observer.locks_released();
        Ok(())
    }

    /// Leaves the statement running. Where it ends first, the client dies before it has read the answer.
    async fn abandon(
        &mut self,
        migrator: &mut dyn MigrationSession,
        statement: &Statement,
        at_the_latest: Duration,
    ) -> Result<()> {
        self.log_in_ahead().await?;
        let (mut monitor, session) = (self.engine.client().await?, migrator.session());
        let before = commits_so_far(migrator, session).await?;
        tokio::select! {
            biased;
            answer = migrator.execute(statement) => answer.map(drop),
            seen = first_commit(monitor.as_mut(), session, before, at_the_latest) => seen,
        }
    }
}
