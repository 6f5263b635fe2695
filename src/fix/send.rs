//! Sends a plan in its deploy's transactions, with no probe beside it. Unlike the rehearsal's runner, it lends its own
//! session to an observer, which can so read a catalog that is not committed yet.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::clones::FreshClone;
use super::refusal::refusal;
use super::server_session::{commits_so_far, first_commit};
use super::settings::Work;
use crate::engine::{Client, ErrorKind, Rejection, SessionId};
use crate::migrations::Wrapping;
use crate::model::Event;
use crate::rehearsal::StatementId;
use crate::sql::{Dialect, Effect, Statement, has_transactional_ddl};
use crate::support::cleanup_process::{CleanupProcess, shell};

pub trait Observer {
    async fn before(&mut self, _: &mut dyn Client, _: StatementId, _: &Statement) -> Result<()> {
        Ok(())
    }

    async fn after(&mut self, _: &mut dyn Client, _: StatementId, _: Work) -> Result<()> {
        Ok(())
    }

    /// No transaction is open, so other sessions see all that was sent. It is given the file's statements since its
    /// last commit.
    async fn committed(&mut self, _: &[Statement]) -> Result<()> {
        Ok(())
    }
}

impl Observer for () {}

impl<A: Observer, B: Observer> Observer for (&mut A, &mut B) {
    async fn before(&mut self, session: &mut dyn Client, place: StatementId, statement: &Statement) -> Result<()> {
        self.0.before(session, place, statement).await?;
        self.1.before(session, place, statement).await
    }

    async fn after(&mut self, session: &mut dyn Client, place: StatementId, work: Work) -> Result<()> {
        self.0.after(session, place, work).await?;
        self.1.after(session, place, work).await
    }

    async fn committed(&mut self, statements: &[Statement]) -> Result<()> {
        self.0.committed(statements).await?;
        self.1.committed(statements).await
    }
}

pub struct Sender<'a> {
    clone: &'a FreshClone,
    /// What a failure calls the migrations, such as "the original".
    subject: &'a str,
    session: Option<Box<dyn Client>>,
    /// Connected before a kill, so that the next run begins at once.
    standby: Option<Box<dyn Client>>,
    in_transaction: bool,
    has_locked_tables: bool,
    /// On MySQL, any statement then begins a transaction.
    is_autocommit_off: bool,
    /// The time in each file's own statements.
    took: BTreeMap<usize, Duration>,
}

/// One run of a file.
#[derive(Default)]
pub struct Attempt {
    /// The statements that are not sent, by their positions.
    pub skipped: BTreeSet<usize>,
    /// The tool has noted the start of the file already.
    pub is_repeated: bool,
    /// With the position of its statement.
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
    Rejected {
        line: usize,
        rejection: Rejection,
    },
    /// The server may not have noticed yet.
    Interrupted(SessionId),
}

impl<'a> Sender<'a> {
    pub async fn start(clone: &'a FreshClone, subject: &'a str) -> Result<Self> {
        let mut session = clone.deploy.client().await?;
        for statement in &clone.plan.setup {
            session.run(&statement.sql).await??;
        }
        Ok(Self {
            clone,
            subject,
            session: None,
            standby: None,
            in_transaction: false,
            has_locked_tables: false,
            is_autocommit_off: false,
            took: BTreeMap::new(),
        })
    }

    pub fn time_in(&self, files: &Range<usize>) -> Duration {
        self.took.iter().filter(|(file, _)| files.contains(file)).map(|(_, took)| *took).sum()
    }

    pub async fn send_all(&mut self, observer: &mut impl Observer) -> Result<()> {
        self.send(0..self.clone.plan.migrations.len(), observer).await
    }

    pub async fn send(&mut self, files: Range<usize>, observer: &mut impl Observer) -> Result<()> {
        for file in files.start..files.end.min(self.clone.plan.migrations.len()) {
            if let Ended::Rejected { line, rejection } = self.attempt(file, &Attempt::default(), observer).await? {
                return Err(refusal!("{}", self.failure(file, line, &rejection)));
            }
        }
        Ok(())
    }

    pub fn failure(&self, file: usize, line: usize, rejection: &Rejection) -> String {
        let (name, error) = (&self.clone.plan.migrations[file].name, rejection.text(self.clone.show_values));
        format!("{} fails at {name}:{line}: {error}", self.subject)
    }

    pub async fn attempt(&mut self, file: usize, attempt: &Attempt, observer: &mut impl Observer) -> Result<Ended> {
        let plan = &self.clone.plan;
        if let Some(command) = &plan.command {
            return self.run_command(&command.shell, observer).await.map(|()| Ended::Completed);
        }
        let mut wrapping = plan.migrations[file].wrapping;
        loop {
            let ended = self.send_file(file, wrapping, attempt, observer).await?;
            let Ended::Rejected { rejection, .. } = &ended else { return Ok(ended) };
            match rejection.cause {
                ErrorKind::Resources => bail!("the clone gave out: {rejection}"),
                ErrorKind::NeedsNoTransaction if wrapping == Wrapping::TransactionUnlessRefused => {
                    wrapping = Wrapping::None;
                }
                _ => return Ok(ended),
            }
        }
    }

    /// A command of our own, which is one process. Its commits cannot be held, so the observer looks in from time to
    /// time. What it prints may hold rows' values, and is dropped.
    async fn run_command(&self, script: &str, observer: &mut impl Observer) -> Result<()> {
        let (cleanup, folder) = CleanupProcess::with_folder()?;
        let mut command = tokio::process::Command::from(shell(script));
        command.envs(self.clone.deploy.client_environment(&folder)?).stdout(Stdio::null()).stderr(Stdio::null());
        let mut child = command.kill_on_drop(true).spawn()?;
        let group = child.id().context("the command ended before it began")?;
        cleanup.started(group, "KILL");
        let status = loop {
            match tokio::time::timeout(Duration::from_millis(200), child.wait()).await {
                Ok(status) => break status?,
                Err(_) => observer.committed(&[]).await?,
            }
        };
        cleanup.ended(group);
        if status.success() { Ok(()) } else { Err(refusal!("{} fails ({status})", self.subject)) }
    }

    async fn send_file(
        &mut self,
        file: usize,
        wrapping: Wrapping,
        attempt: &Attempt,
        observer: &mut impl Observer,
    ) -> Result<Ended> {
        let plan = &self.clone.plan;
        let mut session = match self.session.take() {
            Some(session) => session,
            None => {
                self.is_autocommit_off = false;
                let mut session = match self.standby.take() {
                    Some(session) => session,
                    None => self.clone.deploy.client().await?,
                };
                for statement in &plan.session {
                    session.run(&statement.sql).await??;
                }
                session
            }
        };
        let ended = self.send_statements(session.as_mut(), file, wrapping, attempt, observer).await?;
        match ended {
            Ended::Completed if plan.shares_session() && file + 1 < plan.migrations.len() => {
                self.session = Some(session);
            }
            Ended::Interrupted(_) => session.hang_up(),
            _ => {
                session.run("ROLLBACK").await??;
                (self.in_transaction, self.has_locked_tables) = (false, false);
            }
        }
        Ok(ended)
    }

    /// Leaves the statement running. Where it ends first, the client dies before it has read the answer.
    async fn abandon(&mut self, session: &mut dyn Client, sql: &str, at_the_latest: Duration) -> Result<()> {
        self.standby = Some(self.clone.deploy.client().await?);
        let (mut monitor, id) = (self.clone.engine.client().await?, session.session());
        let before = commits_so_far(session, id).await?;
        tokio::select! {
            biased;
            answer = session.run(sql) => answer.map(drop),
            seen = first_commit(monitor.as_mut(), id, before, at_the_latest) => seen,
        }
    }

    async fn send_statements(
        &mut self,
        session: &mut dyn Client,
        file: usize,
        wrapping: Wrapping,
        attempt: &Attempt,
        observer: &mut impl Observer,
    ) -> Result<Ended> {
        let migration = &self.clone.plan.migrations[file];
        let (statements, bookkeeping) = (&migration.statements, &migration.bookkeeping);
        let has_transactional_ddl = has_transactional_ddl(self.clone.server.flavour);
        macro_rules! run {
            ($sql:expr, $line:expr) => {
                match session.run($sql).await? {
                    Ok(rows) => rows,
                    Err(rejection) => return Ok(Ended::Rejected { line: $line, rejection }),
                }
            };
        }
        for statement in bookkeeping.before.iter().filter(|_| !attempt.is_repeated) {
            run!(&statement.sql, 1);
        }
        if wrapping != Wrapping::None && !std::mem::replace(&mut self.in_transaction, true) {
            run!("BEGIN", 1);
        }
        for statement in bookkeeping.first.iter().filter(|_| !attempt.is_repeated) {
            run!(&statement.sql, 1);
        }
        // PostgreSQL runs a query of several statements as one transaction.
        let (mut is_implicit, mut uncommitted) = (false, 0);
        for (index, statement) in statements.iter().enumerate() {
            if attempt.skipped.contains(&index) {
                uncommitted = index + 1;
                continue;
            }
            let interruption = attempt.interruption.filter(|(at, _)| *at == index).map(|(_, how)| how);
            let (place, line) = (StatementId { file, statement: index }, statement.line);
            if statement.input.is_some() {
                return Err(refusal!("{}:{line} is a COPY FROM stdin, which the proof cannot send", migration.name));
            }
            let query_goes_on = statements.get(index + 1).is_some_and(|next| next.joined);
            if matches!(statement.effect, Effect::Begins | Effect::Ends) {
                is_implicit = false;
            } else if has_transactional_ddl && (statement.joined || query_goes_on) && !self.in_transaction {
                run!("BEGIN", line);
                (self.in_transaction, is_implicit) = (true, true);
            }
            let (at, summary) = (format!("{}:{line}", migration.name), statement.summary());
            self.clone.events.send(Event::Statement { at, summary });
            observer.before(session, place, statement).await?;
            if let Some(Interruption::During { at_the_latest }) = interruption.filter(|_| !self.in_transaction) {
                self.abandon(session, &statement.sql, at_the_latest).await?;
                return Ok(Ended::Interrupted(session.session()));
            }
            let began = Instant::now();
            let rows = run!(&statement.sql, line);
            let took = began.elapsed();
            *self.took.entry(file).or_default() += took;
            observer.after(session, place, Work { rows, took }).await?;
            self.follow(statement, has_transactional_ddl);
            if !query_goes_on && std::mem::take(&mut is_implicit) {
                run!("COMMIT", line);
                self.in_transaction = false;
            }
            if !self.in_transaction && !self.has_locked_tables && !statement.starts_with("SET") {
                observer.committed(&statements[std::mem::replace(&mut uncommitted, index + 1)..=index]).await?;
                if interruption.is_some() {
                    return Ok(Ended::Interrupted(session.session()));
                }
            }
        }
        let line = statements.last().map_or(1, |last| last.line);
        for statement in &bookkeeping.last {
            run!(&statement.sql, line);
        }
        let goes_on = wrapping == Wrapping::Shared && file + 1 < self.clone.plan.migrations.len();
        if wrapping != Wrapping::None && !goes_on && std::mem::take(&mut self.in_transaction) {
            run!("COMMIT", line);
            observer.committed(&statements[uncommitted..]).await?;
        }
        for statement in &bookkeeping.after {
            run!(&statement.sql, line);
        }
        Ok(Ended::Completed)
    }

    fn follow(&mut self, statement: &Statement, has_transactional_ddl: bool) {
        match statement.effect {
            Effect::Begins => self.in_transaction = true,
            Effect::Ends => self.in_transaction = false,
            Effect::StandsAlone if !has_transactional_ddl => self.in_transaction = false,
            _ => self.in_transaction |= self.is_autocommit_off && !statement.starts_with("SET"),
        }
        if !has_transactional_ddl {
            if statement.starts_with("SET") && statement.keywords.contains("AUTOCOMMIT") {
                let is_off = Dialect(self.clone.server.flavour)
                    .tokens(&statement.sql)
                    .iter()
                    .any(|it| it.is_any(&["0", "off", "false"]));
                self.in_transaction &= is_off || !self.is_autocommit_off;
                self.is_autocommit_off = is_off;
            }
            let locks = statement.starts_with("LOCK") || statement.keywords.contains("READ LOCK");
            self.has_locked_tables = (self.has_locked_tables || locks) && !statement.starts_with("UNLOCK");
        }
    }
}
