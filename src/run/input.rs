//! A run's input: the snapshot and the migrations, checked before any server starts.

use std::sync::Arc;
use std::time::SystemTime;

use anyhow::Result;

use crate::engine;
use crate::gate::Gate;
use crate::migrations::{Plan, Source};
use crate::model::{Events, Flavour, Provider};
use crate::sandbox::{DatabaseClone, Sandbox};
use crate::snapshot::{Download, Fetch, Snapshot};
use crate::support::error::bad_input;

pub struct Input<'a> {
    pub gate: &'a Gate,
    /// None for an external clone, and until it is fetched.
    pub snapshot: Option<Snapshot>,
    pub snapshot_taken_at: Option<SystemTime>,
    pub flavour: Option<Flavour>,
    /// None where only the database is wanted.
    source: Option<Source>,
    pub plan: Arc<Plan>,
    /// The latest that was opened.
    pub clone: Option<DatabaseClone>,
    pub wants_replica: bool,

    fetch: Option<&'a Fetch>,
    download: Option<Download>,
}

impl<'a> Input<'a> {
    pub fn read(gate: &'a Gate) -> Result<Self> {
        Self::open(gate, true)
    }

    pub fn without_migrations(gate: &'a Gate) -> Result<Self> {
        Self::open(gate, false)
    }

    fn open(gate: &'a Gate, has_migrations: bool) -> Result<Self> {
        let sandbox = &gate.sandbox;
        let is_external = match sandbox.provider {
            Provider::Docker | Provider::Local if sandbox.external.url.is_some() => {
                return Err(bad_input!("a URL is for --provider external; leave out one of them"));
            }
            Provider::Auto => sandbox.external.is_given(),
            provider => provider == Provider::External,
        };
        let fetch = gate.snapshot.fetch.as_ref().filter(|_| !is_external);
        let (mut snapshot, mut dialect) = (None, gate.engine);
        if is_external {
            dialect = sandbox.external.check()?;
        } else if fetch.is_none() {
            let missing = || {
                bad_input!(
                    "no snapshot is given; pass --snapshot PATH, or a gate file with `snapshot: {{ path: PATH }}`"
                )
            };
            snapshot = Some(Snapshot::open(gate.snapshot.path.as_deref().ok_or_else(missing)?)?);
        }
        let mut input = Self {
            gate,
            snapshot: None,
            snapshot_taken_at: None,
            flavour: gate.engine,
            source: has_migrations.then(|| Source::open(&gate.migrations)).transpose()?,
            plan: Arc::default(),
            clone: None,
            wants_replica: false,

            fetch,
            download: None,
        };
        match snapshot {
            Some(snapshot) => input.use_snapshot(snapshot)?,
            None => input.plan_early(dialect)?,
        }
        Ok(input)
    }

    fn use_snapshot(&mut self, snapshot: Snapshot) -> Result<()> {
        let snapshot = snapshot.scaled(self.gate.snapshot.scale)?;
        let asked_for = snapshot.twin.as_ref().zip(self.gate.sandbox.database.as_ref());
        if let Some((twin, other)) = asked_for.filter(|(twin, database)| twin.database != **database) {
            let (path, own) = (snapshot.path.display(), &twin.database);
            return Err(bad_input!("{path} is a twin of the database {own}, not of {other}; leave out --database"));
        }
        let flavour = self.gate.engine.unwrap_or(snapshot.header.dialect);
        if let Some(origin) = snapshot.header.origin.filter(|origin| !origin.flavour.speaks_like(flavour)) {
            return Err(bad_input!(
                "the engine is set to {}, but {} comes from {origin}; leave out --engine",
                flavour.id(),
                snapshot.path.display()
            ));
        }
        (self.snapshot_taken_at, self.snapshot, self.flavour) = (snapshot.taken_at(), Some(snapshot), Some(flavour));
        self.plan_early(Some(flavour))
    }

    fn plan_early(&mut self, dialect: Option<Flavour>) -> Result<()> {
        let plan = self
            .source
            .as_ref()
            .zip(dialect)
            .map(|(source, dialect)| source.plan_without_database(dialect))
            .transpose()?;
        self.plan = Arc::new(plan.flatten().unwrap_or_default());
        Ok(())
    }

    /// Fetches the snapshot, opens the clone and reads from its history what is pending.
    pub(super) async fn open_clone(&mut self, sandbox: &Sandbox, events: &Events) -> Result<()> {
        let settings = &self.gate.snapshot;
        if let Some(fetch) = self.fetch.take() {
            events.phase("fetching the snapshot");
            let path = self.download.insert(Download::new()?).run(fetch, settings.path.as_deref()).await?;
            self.use_snapshot(Snapshot::open(&path)?)?;
        }
        if self.snapshot.is_none() && settings.max_age.is_some() {
            events.note("`snapshot.max_age` is not checked, since the age of an external clone is not known");
        }
        let clone = self.clone.insert(match self.snapshot.as_ref().zip(self.flavour) {
            Some((snapshot, flavour)) => sandbox.open(snapshot, flavour, &self.gate.sandbox_options(), events).await?,
            None => sandbox.borrow(&self.gate.sandbox.external, events).await?,
        });
        let Some(source) = &self.source else { return Ok(()) };
        // Also where there is an early plan, since a history table may show that it would run applied files again.
        let mut history_reader = engine::open(clone.server.flavour, clone.endpoint.clone()).history_reader().await?;
        self.plan = Arc::new(source.plan(clone.server.flavour, Some(&mut history_reader)).await?);
        history_reader.close().await;
        self.plan.notes.iter().for_each(|note| events.note(note));
        Ok(())
    }
}
