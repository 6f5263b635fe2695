//! Where the clone runs: chooses a server, fills it from the cache or the snapshot, and removes it again.

mod cache;
mod choose;
mod digests;
mod docker;
mod external;
mod host;
mod image;
mod installed;
mod local;
mod mirror;
mod mount;
mod parcel;
mod recipe;
mod scratch;
mod sweep;
mod tunnel;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use self::cache::Entry;
use self::host::Host;
use self::recipe::{Pace, Recipe, Site};
use crate::engine::Endpoint;
use crate::event::Events;
use crate::janitor::Janitor;
use crate::server::{Flavour, Server};
use crate::snapshot::{Format, Snapshot};

pub use cache::{Cache, Limits as CacheLimits, default_folder as default_cache_folder};
pub use external::External;
pub use sweep::sweep_if_asked;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Provider {
    /// A fitting image that is present, else a fitting installed server, else a pull
    #[default]
    Auto,
    /// A container
    Docker,
    /// A server that is installed on this machine
    Local,
    /// A throwaway clone that something else makes; see --url
    External,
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
    pub cache_limits: CacheLimits,
    pub external: External,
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
pub struct Sandbox {
    will_keep: bool,
    owned: Mutex<Option<Owned>>,
    /// Where the clone's pristine data is, once the clone is ready.
    origin: OnceLock<(Entry, CacheLimits)>,
}

enum Owned {
    Host(Arc<dyn Host>),
    /// It runs the `destroy` command.
    External(Arc<Janitor>),
}

impl Sandbox {
    pub fn new(will_keep: bool) -> Self {
        Self { will_keep, owned: Mutex::default(), origin: OnceLock::new() }
    }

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
        self.own(Owned::Host(host.clone()));

        events.phase("preparing the server");
        let cache = options.cache.as_deref().map(Cache::open).transpose()?;
        cache.iter().for_each(|cache| drop(cache.prune(options.cache_limits)));
        let digest = async {
            match &cache {
                Some(cache) => cache.digest(snapshot, events).await.map(Some),
                None => Ok(None),
            }
        };
        let identified = async {
            host.prepare(options.cache.as_deref().filter(|_| !self.will_keep)).await?;
            recipe.identify(host.as_ref(), flavour).await
        };
        let (digest, identity) = tokio::try_join!(digest, identified)?;
        events.note(format!("server: {} {}", identity.server, choice.reason));

        let database =
            options.database.clone().or(snapshot.header.database.clone()).unwrap_or_else(|| "rehearsal".into());
        let mut site = Site::new(host.clone(), identity.server, database, options, events)?;
        let key =
            digest.map(|digest| cache::key(&digest, &format!("{}\n{}", identity.banner, host.identity()), options));
        let entry = cache.as_ref().zip(key).map(|(cache, key)| cache.entry(&key));
        let from_cache = match &entry {
            Some(entry) => start_from_cache(recipe, &mut site, entry).await?,
            None => false,
        };
        if !from_cache {
            restore(recipe, &mut site, snapshot, entry.as_ref()).await?;
            if cache.is_some_and(|cache| !cache.prune(options.cache_limits).is_empty()) {
                events.note("the cache is over its size limit, so its oldest entries are removed");
            }
        }
        if let Some(entry) = entry {
            self.origin.get_or_init(|| (entry, options.cache_limits));
        }
        Ok(Replica {
            connect_command: site.connect_command(recipe),
            endpoint: site.endpoint,
            server: identity.server,
            provider: choice.provider,
            image: choice.image,
            from_cache,
        })
    }

    /// Takes a clone that something else makes.
    pub async fn borrow(&self, external: &External, events: &Events) -> Result<Replica> {
        let janitor = Arc::new(external.janitor()?);
        self.own(Owned::External(janitor.clone()));
        let (flavour, endpoint) = external.create(&janitor, events).await?;
        let mut clerk = crate::engine::open(flavour, endpoint.clone()).clerk().await?;
        let server = clerk.server().await?;
        clerk.close().await;
        events.note(format!("server: {server}, the clone at {}:{}", endpoint.host, endpoint.port));
        // The password is the user's own, and is not printed.
        let connect_command =
            recipe::of(flavour).connect_command(server, &Endpoint { password: "…".into(), ..endpoint.clone() });
        Ok(Replica { endpoint, server, provider: Provider::External, image: None, from_cache: false, connect_command })
    }

    /// Leaves the clone running, and says how to use and remove it.
    pub async fn keep(&self, clone: &Replica) -> Result<String> {
        let remove = match self.take().context("there is no clone to keep")? {
            Owned::Host(host) => host.keep().await?,
            Owned::External(janitor) => {
                janitor.dismiss();
                "with whatever made it".to_owned()
            }
        };
        Ok(format!(
            "The clone is kept, with production's data in it.\n  connect: {}\n  remove:  {remove}",
            clone.connect_command
        ))
    }

    pub async fn remove(&self) -> Result<()> {
        match self.take() {
            Some(Owned::Host(host)) => {
                if let Some((entry, limits)) = self.origin.get()
                    && let Err(error) = entry.keep_spare(host.as_ref(), *limits).await
                {
                    tracing::debug!("no spare copy is kept: {error:#}");
                }
                host.remove().await
            }
            Some(Owned::External(janitor)) => {
                janitor.clean_up().await.context("the destroy command failed, so the clone may still exist")
            }
            None => Ok(()),
        }
    }

    fn own(&self, owned: Owned) {
        *self.owned.lock().unwrap_or_else(PoisonError::into_inner) = Some(owned);
    }

    fn take(&self) -> Option<Owned> {
        self.owned.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}

/// False where the entry is missing or damaged.
async fn start_from_cache(recipe: &dyn Recipe, site: &mut Site, entry: &Entry) -> Result<bool> {
    let Some(stored) = entry.stored() else { return Ok(false) };
    site.events.phase("copying the restored snapshot from the cache");
    let asked_for = std::mem::replace(&mut site.endpoint.database, stored.database.clone());
    let started = async {
        site.host.load(&stored.data, &entry.spare()).await?;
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
    let restoring = format!("restoring {}", snapshot.path.display());
    let running = if snapshot.header.format == Format::DataFolder {
        site.events.phase(restoring);
        let adopted = async {
            recipe.adopt(site, snapshot).await?;
            recipe.start(site, Pace::Restore).await
        };
        adopted.await.map_err(|error| snapshot.blamed(error))?
    } else {
        site.events.phase("initialising the server");
        recipe.initialise(site).await?;
        let running = recipe.start(site, Pace::Restore).await?;
        site.events.phase(restoring);
        running
    };
    recipe.restore(site, snapshot).await?;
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
    site.host.flush().await?;
    recipe.start(site, Pace::Production).await.map(drop)
}
