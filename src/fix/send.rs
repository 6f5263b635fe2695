//! Sends a plan in its deploy's transactions, with no probe beside it. Unlike the rehearsal's runner, it lends its own
//! session to an observer, which can so read a catalog that is not committed yet.

use std::collections::BTreeMap;
use std::ops::Range;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::clones::FreshClone;
use super::refusal::refusal;
use crate::engine::{Client, ErrorKind, Rejection};
use crate::migrations::{Migration, Wrapping};
use crate::model::Event;
use crate::rehearsal::StatementId;
use crate::sql::{Effect, Statement, has_transactional_ddl};
use crate::support::cleanup_process::{CleanupProcess, shell};

/// What a statement did.
#[derive(Clone, Copy, Default)]
pub struct Work {
    pub rows: u64,
    pub took: Duration,
}

pub trait Observer {
    async fn before(&mut self, _: &mut dyn Client, _: StatementId, _: &Statement) -> Result<()> {
        Ok(())
    }

    async fn after(&mut self, _: &mut dyn Client, _: StatementId, _: Work) -> Result<()> {
        Ok(())
    }

    /// No transaction is open, so other sessions see all that was sent.
    async fn committed(&mut self) -> Result<()> {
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

    async fn committed(&mut self) -> Result<()> {
        self.0.committed().await?;
        self.1.committed().await
    }
}

pub struct Sender<'a> {
    clone: &'a FreshClone,
    /// What a failure calls the migrations, such as "the original".
    subject: &'a str,
    session: Option<Box<dyn Client>>,
    in_transaction: bool,
    has_locked_tables: bool,
    /// The time in each file's own statements.
    took: BTreeMap<usize, Duration>,
}

/// A rejection, with the line of the statement.
type Sent = Result<(), (usize, Rejection)>;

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
            in_transaction: false,
            has_locked_tables: false,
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
        let plan = &self.clone.plan;
        for (file, migration) in plan.migrations.iter().enumerate().take(files.end).skip(files.start) {
            if let Some(command) = &plan.command {
                return self.run_command(&command.shell, observer).await;
            }
            let mut wrapping = migration.wrapping;
            while let Err((line, rejection)) = self.send_file(file, migration, wrapping, observer).await? {
                match rejection.cause {
                    ErrorKind::Resources => bail!("the clone gave out: {rejection}"),
                    ErrorKind::NeedsNoTransaction if wrapping == Wrapping::TransactionUnlessRefused => {
                        wrapping = Wrapping::None;
                    }
                    _ => {
                        let (subject, error) = (self.subject, rejection.text(self.clone.show_values));
                        return Err(refusal!("{subject} fails at {}:{line}: {error}", migration.name));
                    }
                }
            }
        }
        Ok(())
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
                Err(_) => observer.committed().await?,
            }
        };
        cleanup.ended(group);
        if status.success() { Ok(()) } else { Err(refusal!("{} fails ({status})", self.subject)) }
    }

    async fn send_file(
        &mut self,
        file: usize,
        migration: &Migration,
        wrapping: Wrapping,
        observer: &mut impl Observer,
    ) -> Result<Sent> {
        let plan = &self.clone.plan;
        let mut session = match self.session.take() {
            Some(session) => session,
            None => {
                let mut session = self.clone.deploy.client().await?;
                for statement in &plan.session {
                    session.run(&statement.sql).await??;
                }
                session
            }
        };
        let sent = self.send_statements(session.as_mut(), file, migration, wrapping, observer).await?;
        if sent.is_ok() && plan.shares_session() && file + 1 < plan.migrations.len() {
            self.session = Some(session);
        } else {
            session.run("ROLLBACK").await??;
            (self.in_transaction, self.has_locked_tables) = (false, false);
        }
        Ok(sent)
    }

    async fn send_statements(
        &mut self,
        session: &mut dyn Client,
        file: usize,
        migration: &Migration,
        wrapping: Wrapping,
        observer: &mut impl Observer,
    ) -> Result<Sent> {
        let (statements, bookkeeping) = (&migration.statements, &migration.bookkeeping);
        let has_transactional_ddl = has_transactional_ddl(self.clone.server.flavour);
        macro_rules! run {
            ($sql:expr, $line:expr) => {
                match session.run($sql).await? {
                    Ok(rows) => rows,
                    Err(rejection) => return Ok(Err(($line, rejection))),
                }
            };
        }
        for statement in &bookkeeping.before {
            run!(&statement.sql, 1);
        }
        if wrapping != Wrapping::None && !std::mem::replace(&mut self.in_transaction, true) {
            run!("BEGIN", 1);
        }
        for statement in &bookkeeping.first {
            run!(&statement.sql, 1);
        }
        // PostgreSQL runs a query of several statements as one transaction.
        let mut is_implicit = false;
        for (index, statement) in statements.iter().enumerate() {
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
                observer.committed().await?;
            }
        }
        let line = statements.last().map_or(1, |last| last.line);
        for statement in &bookkeeping.last {
            run!(&statement.sql, line);
        }
        let goes_on = wrapping == Wrapping::Shared && file + 1 < self.clone.plan.migrations.len();
        if wrapping != Wrapping::None && !goes_on && std::mem::take(&mut self.in_transaction) {
            run!("COMMIT", line);
            observer.committed().await?;
        }
        for statement in &bookkeeping.after {
            run!(&statement.sql, line);
        }
        Ok(Ok(()))
    }

    fn follow(&mut self, statement: &Statement, has_transactional_ddl: bool) {
        match statement.effect {
            Effect::Begins => self.in_transaction = true,
            Effect::Ends => self.in_transaction = false,
            Effect::StandsAlone if !has_transactional_ddl => self.in_transaction = false,
            _ => {}
        }
        if !has_transactional_ddl {
            let locks = statement.starts_with("LOCK") || statement.keywords.contains("READ LOCK");
            self.has_locked_tables = (self.has_locked_tables || locks) && !statement.starts_with("UNLOCK");
        }
    }
}
