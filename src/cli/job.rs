//! What `run` and `plan` share: checking the input, getting a clone and its plan, and leaving nothing behind.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Result, anyhow};
use futures_util::FutureExt;

use super::complain;
use super::exit::Exit;
use super::signals::Signals;
use crate::engine;
use crate::error::bad_input;
use crate::event::Events;
use crate::gate::Gate;
use crate::migrations::{Plan, Source};
use crate::report::Viewer;
use crate::report::metrics::Board;
use crate::sandbox::{Provider, Replica, Sandbox};
use crate::server::Flavour;
use crate::snapshot::{Download, Fetch, Snapshot};

/// All that can be checked is checked before any server starts.
pub struct Job<'a> {
    pub gate: &'a Gate,
    /// None for an external clone, and until it is fetched.
    pub snapshot: Option<Snapshot>,
    pub snapshot_taken_at: Option<SystemTime>,
    pub flavour: Option<Flavour>,
    source: Source,
    pub plan: Arc<Plan>,
    pub clone: Option<Replica>,
    pub board: Option<Board>,
    fetch: Option<&'a Fetch>,
    download: Option<Download>,
}

pub enum Ending {
    /// With how to use the clone, if it is kept.
    Ended(Result<()>, Option<String>),
    Interrupted(Exit),
}

impl<'a> Job<'a> {
    pub fn new(gate: &'a Gate) -> Result<Self> {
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
        let mut job = Self {
            gate,
            snapshot: None,
            snapshot_taken_at: None,
            flavour: gate.engine,
            source: Source::open(&gate.migrations)?,
            plan: Arc::default(),
            clone: None,
            board: None,
            fetch,
            download: None,
        };
        match snapshot {
            Some(snapshot) => job.take(snapshot)?,
            None => job.foresee(dialect)?,
        }
        Ok(job)
    }

    fn take(&mut self, snapshot: Snapshot) -> Result<()> {
        let flavour = self.gate.engine.unwrap_or(snapshot.header.dialect);
        if let Some(origin) = snapshot.header.origin.filter(|origin| !origin.flavour.speaks_like(flavour)) {
            return Err(bad_input!(
                "the engine is set to {}, but {} comes from {origin}; leave out --engine",
                flavour.id(),
                snapshot.path.display()
            ));
        }
        (self.snapshot_taken_at, self.snapshot, self.flavour) = (snapshot.taken_at(), Some(snapshot), Some(flavour));
        self.foresee(Some(flavour))
    }

    fn foresee(&mut self, dialect: Option<Flavour>) -> Result<()> {
        let plan = dialect.map(|dialect| self.source.foreseen(dialect)).transpose()?;
        self.plan = Arc::new(plan.flatten().unwrap_or_default());
        Ok(())
    }

    /// Does `work` on the clone, and then removes or keeps it, however the work ends.
    pub async fn on_clone(
        &mut self,
        signals: &mut Signals,
        work: impl AsyncFnOnce(&Replica, &Arc<Plan>, &Events) -> Result<()>,
    ) -> Ending {
        let _deferred = signals.defer();
        let (viewer, sandbox) = (Viewer::start(self.board.clone()), Sandbox::new(self.gate.keep));
        let all = async {
            self.prepare(&sandbox, &viewer.events).await?;
            work(self.clone.as_ref().ok_or_else(|| anyhow!("there is no clone"))?, &self.plan, &viewer.events).await
        };
        let ending = tokio::select! {
            outcome = AssertUnwindSafe(all).catch_unwind() => Ok(outcome.unwrap_or_else(|_| Err(anyhow!("migration-gate has a bug, and panicked")))),
            exit = signals.next() => Err(exit),
        };
        let leave = async {
            match self.clone.as_ref().filter(|_| self.gate.keep && ending.is_ok()) {
                Some(clone) => sandbox.keep(clone).await.map(Some),
                None => {
                    viewer.events.phase("cleaning up");
                    sandbox.remove().await.map(|()| None)
                }
            }
        };
        let (hurried, left) = tokio::select! {
            left = leave => (None, left),
            exit = signals.next() => (Some(exit), Ok(None)),
        };
        viewer.finish();
        let (kept, left_behind) = left.map_or_else(|error| (None, Some(error)), |kept| (kept, None));
        left_behind.iter().for_each(complain);
        // A copy of production that is left behind must not go unnoticed in a green build.
        let removed = if left_behind.is_some() { Err(anyhow!("the clone could not be removed")) } else { Ok(()) };
        hurried
            .map_or(ending, Err)
            .map_or_else(Ending::Interrupted, |outcome| Ending::Ended(outcome.and(removed), kept))
    }

    async fn prepare(&mut self, sandbox: &Sandbox, events: &Events) -> Result<()> {
        let settings = &self.gate.snapshot;
        if let Some(fetch) = self.fetch {
            events.phase("fetching the snapshot");
            let path = self.download.insert(Download::new()?).run(fetch, settings.path.as_deref()).await?;
            self.take(Snapshot::open(&path)?)?;
        }
        if self.snapshot.is_none() && settings.max_age.is_some() {
            events.note("`snapshot.max_age` is not checked, since the age of an external clone is not known");
        }
        let clone = self.clone.insert(match self.snapshot.as_ref().zip(self.flavour) {
            Some((snapshot, flavour)) => sandbox.open(snapshot, flavour, &self.gate.sandbox, events).await?,
            None => sandbox.borrow(&self.gate.sandbox.external, events).await?,
        });
        if self.plan.migrations.is_empty() {
            let mut clerk = engine::open(clone.server.flavour, clone.endpoint.clone()).clerk().await?;
            self.plan = Arc::new(self.source.plan(clone.server.flavour, Some(clerk.as_mut())).await?);
            clerk.close().await;
        }
        self.plan.notes.iter().for_each(|note| events.note(note));
        Ok(())
    }
}
