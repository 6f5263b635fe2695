//! Where the clone runs: chooses a server, fills it from the cache or the snapshot, and removes it again.

mod cache;
mod choose;
mod docker;
mod host;
mod image;
mod installed;
mod janitor;
mod local;
mod recipe;
mod tree;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use self::cache::{Cache, Entry};
use self::host::Host;
use self::recipe::{Pace, Recipe, Site};
use crate::engine::Endpoint;
use crate::event::Events;
use crate::server::{Flavour, Server};
use crate::snapshot::Snapshot;

pub use cache::default_folder as default_cache_folder;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Provider {
    /// A fitting image that is present, else a fitting installed server, else a pull
    #[default]
    Auto,
    /// A container
    Docker,
    /// A server that is installed on this machine
    Local,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Pull {
    #[default]
    Missing,
    Never,
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub provider: Provider,
    pub image: Option<String>,
    pub pull: Pull,
    /// The server's settings, as production has them.
    pub settings: BTreeMap<String, String>,
    pub database: Option<String>,
    /// None turns the cache off.
    pub cache: Option<PathBuf>,
    pub show_values: bool,
}

/// A server that holds the snapshot and is ready for the rehearsal.
pub struct Replica {
    pub endpoint: Endpoint,
    pub server: Server,
    pub provider: Provider,
    pub image: Option<String>,
    pub from_cache: bool,
    connect_command: String,
}

/// Owns what a run starts. It outlives the run's future, so that an interrupt or a panic cleans up like any other end.
#[derive(Default)]
pub struct Sandbox {
    host: Mutex<Option<Arc<dyn Host>>>,
}

impl Sandbox {
    pub async fn open(
        &self,
        snapshot: &Snapshot,
        flavour: Flavour,
        options: &Options,
        events: &Events,
    ) -> Result<Replica> {
        let recipe = recipe::of(flavour);
        let choice = choose::host(recipe, snapshot, flavour, options, events).await?;
        let host = choice.host;
        *self.host.lock().unwrap_or_else(PoisonError::into_inner) = Some(host.clone());

        events.phase("preparing the server");
        let digest = async {
            match options.cache {
                Some(_) => snapshot.digest(events).await.map(Some),
                None => Ok(None),
            }
        };
        let identified = async {
            host.prepare().await?;
            recipe.identify(host.as_ref(), flavour).await
        };
        let (digest, identity) = tokio::try_join!(digest, identified)?;
        events.note(format!("server: {} {}", identity.server, choice.reason));

        let database =
            options.database.clone().or(snapshot.header.database.clone()).unwrap_or_else(|| "rehearsal".into());
        let mut site = Site::new(host.clone(), identity.server, database, options, events)?;
        let key =
            digest.map(|digest| cache::key(&digest, &format!("{}\n{}", identity.banner, host.identity()), options));
        let entry = options
            .cache
            .as_deref()
            .zip(key)
            .map(|(folder, key)| Cache::open(folder).map(|cache| cache.entry(&key)))
            .transpose()?;
        let from_cache = match &entry {
            Some(entry) => start_from_cache(recipe, &mut site, entry).await?,
            None => false,
        };
        if !from_cache {
            restore(recipe, &mut site, snapshot, entry.as_ref()).await?;
        }
        Ok(Replica {
            connect_command: recipe.connect_command(&site),
            endpoint: site.endpoint,
            server: identity.server,
            provider: choice.provider,
            image: choice.image,
            from_cache,
        })
    }

    /// Leaves the clone running, and says how to use and remove it.
    pub async fn keep(&self, clone: &Replica) -> Result<String> {
        let host = self.take().context("there is no clone to keep")?;
        let remove = host.keep().await?;
        Ok(format!(
            "The clone is kept, with production's data in it.\n  connect: {}\n  remove:  {remove}",
            clone.connect_command
        ))
    }

    pub async fn remove(&self) -> Result<()> {
        match self.take() {
            Some(host) => host.remove().await,
            None => Ok(()),
        }
    }

    fn take(&self) -> Option<Arc<dyn Host>> {
        self.host.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}

/// False where the entry is missing or damaged.
async fn start_from_cache(recipe: &dyn Recipe, site: &mut Site, entry: &Entry) -> Result<bool> {
    let Some(stored) = entry.stored() else { return Ok(false) };
    site.events.phase("copying the restored snapshot from the cache");
    let asked_for = std::mem::replace(&mut site.endpoint.database, stored.database.clone());
    let started = async {
        site.host.load(&stored.data).await?;
        site.events.phase("starting the server");
        recipe.start(site, Pace::Production).await
    };
    let Err(error) = started.await else { return Ok(true) };
    site.events.note(format!("the cached copy does not work, so the snapshot is restored again: {error:#}"));
    site.endpoint.database = asked_for;
    site.clear().await?;
    drop(stored);
    entry.discard();
    Ok(false)
}

/// Restores with unsafe, fast settings, and then starts the server again without them.
async fn restore(recipe: &dyn Recipe, site: &mut Site, snapshot: &Snapshot, entry: Option<&Entry>) -> Result<()> {
    site.events.phase("initialising the server");
    recipe.initialise(site).await?;
    let running = recipe.start(site, Pace::Restore).await?;
    site.events.phase(format!("restoring {}", snapshot.path.display()));
    recipe.restore(site, snapshot).await.map_err(|error| snapshot.blamed(error))?;
    site.endpoint.database = site.choose_database(recipe.databases(site).await?, snapshot)?;
    site.events.phase("gathering statistics");
    recipe.gather_statistics(site).await?;
    recipe.stop(site, running).await?;
    snapshot.ensure_unchanged()?;
    if let Some(entry) = entry {
        site.events.phase("saving the restored snapshot in the cache");
        if let Err(error) = entry.store(site.host.as_ref(), snapshot, &site.endpoint.database).await {
            site.events.note(format!("the snapshot is not cached: {error:#}"));
        }
    }
    site.events.phase("starting the server");
    recipe.start(site, Pace::Production).await.map(drop)
}

/// Letters and digits, so that it needs no quoting anywhere.
fn random_word(bytes: usize) -> Result<String> {
    let mut random = vec![0; bytes];
    getrandom::fill(&mut random).map_err(|error| anyhow::anyhow!("the system gives no random numbers: {error}"))?;
    Ok(random.iter().map(|byte| format!("{byte:02x}")).collect())
}
