//! Fresh clones of one snapshot, as many as a proof needs.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};

use super::refusal::{Interrupted, refusal};
use crate::engine::{self, Engine};
use crate::gate::Gate;
use crate::migrations::{Options, Plan};
use crate::model::{Events, Provider, Report, Server, Severity, Verdict};
use crate::rehearsal::{FailedFile, FailureReason, Observer, Runner};
use crate::report::console::note;
use crate::run::{self, Input};
use crate::snapshot::Download;
use crate::sql::Dialect;
use crate::support::error::bad_input;
use crate::support::signals::Signals;
use crate::support::temporary_folder::TemporaryFolder;

/// How often the gate is run for one verdict.
pub const MOST_RUNS: usize = 3;

pub struct Clones<'a> {
    pub gate: Gate,
    /// Otherwise the tables' owner sends the migrations with only its own rights.
    pub owner_is_superuser: bool,
    /// Those that the original names, whose owner sends it and each rewrite.
    named_tables: Option<Vec<String>>,
    gate_file: Option<&'a Path>,
    signals: &'a mut Signals,
    _download: Option<Download>,
    _private_cache: Option<TemporaryFolder>,
}

/// A clone that nothing has changed yet, with what is pending on it.
pub struct FreshClone {
    pub engine: Arc<dyn Engine>,
    /// The tables' owner, where the deploy has that role's rights and no more.
    pub ordinary_owner: Option<String>,
    pub server: Server,
    pub plan: Arc<Plan>,
    pub events: Events,
    pub show_values: bool,
}

impl FreshClone {
    pub async fn runner(&self) -> Result<Runner> {
        Runner::start(self.engine.clone(), self.server.flavour, self.plan.clone(), self.events.clone()).await
    }

    /// Sends all that is pending. `subject` is what a refusal calls that, such as "the original".
    pub async fn send_all(&self, subject: &str, observer: &mut impl Observer) -> Result<()> {
        self.runner().await?.send(0..usize::MAX, observer).await?.map_err(|failed| self.refusal(subject, &failed))
    }

    pub fn refusal(&self, subject: &str, FailedFile { file, reason }: &FailedFile) -> anyhow::Error {
        let migration = &self.plan.migrations[*file];
        match reason {
            FailureReason::Rejected { statement, rejection, .. } => {
                let line = migration.statements.get(*statement).map_or(1, |it| it.line);
                refusal!("{subject} fails at {}:{line}: {}", migration.name, rejection.text(self.show_values))
            }
            FailureReason::Exited(status) => refusal!("{subject} fails ({status})"),
        }
    }
}

impl<'a> Clones<'a> {
    /// All clones must start from the same rows, so the snapshot is fetched once and restored once.
    pub async fn open(gate: &Gate, gate_file: Option<&'a Path>, signals: &'a mut Signals) -> Result<Self> {
        if gate.sandbox.external.url.is_some() {
            return Err(bad_input!("a proof needs several fresh clones, and a URL gives one; pass --snapshot PATH"));
        }
        let mut gate = Gate { keep: false, ..gate.clone() };
        gate.policy.distrusts_twin = true;
        let mut download = None;
        if let Some(fetch) = gate.snapshot.fetch.take().filter(|_| !gate.sandbox.external.is_given()) {
            note("fetching the snapshot");
            let wanted = gate.snapshot.path.take();
            gate.snapshot.path = Some(tokio::select! {
                path = download.insert(Download::new()?).run(&fetch, wanted.as_deref()) => path?,
                signal = signals.next() => return Err(Interrupted(signal).into()),
            });
        }
        let mut private_cache = None;
        if gate.sandbox.cache.is_none() {
            gate.sandbox.cache = Some(private_cache.insert(TemporaryFolder::new()?).path().join("cache"));
        }
        Ok(Self {
            gate,
            owner_is_superuser: false,
            named_tables: None,
            gate_file,
            signals,
            _download: download,
            _private_cache: private_cache,
        })
    }

    /// A kill would hide every statement after the first that blocks, so this run has none.
    pub async fn measure_original(&mut self) -> Result<Report> {
        note("measuring the original to its end, under load");
        let mut gate = Gate { kills: false, ..self.gate.clone() };
        gate.limits.runtime = None;
        let report = self.run(&gate).await?;
        // A glob might match a newer backup by the next clone.
        if let Some(snapshot) = &report.snapshot {
            self.gate.snapshot.path = Some(snapshot.path.clone().into());
        }
        Ok(report)
    }

    pub async fn run_gate_on(&mut self, migrations: &Options) -> Result<Report> {
        self.run(&Gate { migrations: migrations.clone(), ..self.gate.clone() }).await
    }

    async fn run(&mut self, gate: &Gate) -> Result<Report> {
        let options = run::Options { gate_file: self.gate_file, ..run::Options::default() };
        let mut runs = 0;
        loop {
            runs += 1;
            let report = run::run(gate, &options, self.signals).await.map_err(Interrupted)?.report?;
            let error = report.findings.iter().rfind(|finding| finding.severity == Severity::Error);
            match error.filter(|_| report.verdict == Verdict::Error) {
                None => return Ok(report),
                // Such as a monitor that fell behind on a busy machine. A restore that fails would fail again.
                Some(finding) if runs < MOST_RUNS && !report.timeline.statements.is_empty() => {
                    note(&format!("no verdict, so once more: {}", finding.message));
                }
                Some(finding) => return Err(anyhow!("no verdict: {}", finding.message)),
            }
        }
    }

    /// Does `work` on a fresh clone, on which `migrations` are pending.
    pub async fn with<T>(
        &mut self,
        migrations: &Options,
        work: impl AsyncFnOnce(&FreshClone) -> Result<T>,
    ) -> Result<T> {
        let gate = Gate { migrations: migrations.clone(), ..self.gate.clone() };
        let (mut input, mut found) = (Input::read(&gate)?, None);
        let owner_is_superuser = self.owner_is_superuser;
        let ended = run::on_fresh_clone(&mut input, None, self.signals, async |input, clone, events| {
            let engine = engine::open(clone.server.flavour, clone.endpoint.clone());
            let statements: Vec<_> = input.plan.migrations.iter().flat_map(|it| &it.statements).collect();
            let named_tables =
                self.named_tables.get_or_insert_with(|| statements.iter().flat_map(|it| it.mentions.clone()).collect());
            let mut ordinary_owner = None;
            if let Some(role) = &gate.migrations.role {
                engine.send_migrations_as(role).await?;
            } else if clone.provider != Provider::External
                && let Some(owner) = engine.send_migrations_as_owner(named_tables).await?
            {
                if owner_is_superuser {
                    engine.set_superuser(&owner, true).await?;
                } else {
                    grant_what_no_dump_shows(engine.as_ref(), &owner).await?;
                    ordinary_owner = Some(owner);
                }
            }
            if clone.provider != Provider::External {
                engine.stub_roles(&statements).await?;
            }
            // So that the server's messages may show the migrations' text, the schema's names, and its triggers' wording.
            let dialect = Dialect(clone.server.flavour);
            statements.iter().for_each(|statement| clone.endpoint.redactor.allow_text(dialect, &statement.sql));
            engine.check_session().await?.schema().await?;
            let (plan, show_values) = (input.plan.clone(), gate.sandbox.show_values);
            let clone =
                FreshClone { engine, ordinary_owner, server: clone.server, plan, events: events.clone(), show_values };
            found = Some(work(&clone).await?);
            Ok(())
        });
        ended.await.map_err(Interrupted)?.work?;
        found.context("the clone was not used")
    }
}

/// Only PostgreSQL's tables have owners.
async fn grant_what_no_dump_shows(engine: &dyn Engine, owner: &str) -> Result<()> {
    let mut session = engine.client().await?;
    let sql =
        format!("SET migration_gate.owner = {}; {}", session.dialect().text(owner), include_str!("owner_grants.sql"));
    session.run(&sql).await?.map(drop).with_context(|| format!("cannot let {owner} use the clone's schemas"))
}
