//! Where the clone runs: chooses a server, fills it from the cache or the snapshot, and removes it again.

mod cache;
mod choose;
mod daemon;
mod digests;
mod docker;
mod external;
mod folder_size;
mod host;
mod image;
mod installed;
mod local;
mod mount;
mod pull;
mod schema_dump;
mod scratch;
mod server_setup;
mod sweep;
mod sync_folder;
mod tunnel;
mod volume_copy;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use self::cache::CacheEntry;
use self::host::Host;
use self::installed::Identity;
use self::server_setup::{Durability, ServerInstance, ServerSetup};
use crate::containment::{Containment, Destination};
use crate::engine::Endpoint;
use crate::engine::postgres::restore::Gaps;
use crate::model::{Events, Flavour, Provider, Server};
use crate::snapshot::dump_steps::tablespaces;
use crate::snapshot::extensions::Extensions;
use crate::snapshot::{Format, Snapshot};
use crate::sql::operation::{Create, ObjectKind};
use crate::sql::{Operation, Statement};
use crate::support::cleanup_process::CleanupProcess;
use anyhow::{Context, Result};

pub use cache::{Cache, Limits as CacheLimits, default_folder as default_cache_folder};
pub use external::External;
pub use folder_size::{DataFolder, FolderSizeReader};
pub use host::shell_word;
pub use sweep::sweep_if_asked;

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
    /// What code in a local server may connect to.
    pub reachable: Vec<Destination>,
    pub show_values: bool,
}

/// A server that holds the snapshot and is ready for the rehearsal.
pub struct DatabaseClone {
    pub endpoint: Endpoint,
    pub server: Server,
    pub provider: Provider,
    pub image: Option<String>,
    pub from_cache: bool,
    /// The folder of its entry in the cache, where what is known of the snapshot may be kept.
    pub cache_entry: Option<PathBuf>,
    pub gaps: Gaps,
    pub replica: Option<Endpoint>,
    /// None for an external clone.
    host: Option<Arc<dyn Host>>,
    connect_command: String,
}

impl DatabaseClone {
    pub fn containment(&self) -> Option<Containment> {
        self.host.as_ref()?.containment().cloned()
    }

    /// For MySQL and MariaDB, unless the clone is external.
    pub fn data_folder(&self) -> Option<DataFolder> {
        self.host.clone().filter(|_| self.server.flavour != Flavour::Postgres).map(DataFolder)
    }

    /// Creates the tablespaces that the statements use and do not create. A dump tells only of those that are in use.
    pub async fn stub_tablespaces(&self, statements: &[&Statement], events: &Events) -> Result<()> {
        let setup = server_setup::of(self.server.flavour);
        let (mut used, mut created) = (Vec::new(), Vec::new());
        for statement in statements.iter().filter(|statement| !statement.operation().writes_rows()) {
            if let Operation::Create(Create { kind: ObjectKind::Tablespace, name, .. }) = statement.operation() {
                created.push(name.name.clone());
            }
            let tokens = statement.dialect.tokens(&statement.sql);
            used.extend(tablespaces::used_by(&tokens).into_iter().filter(|name| !created.contains(name)));
        }
        if !used.is_empty() {
            for name in setup.stub_tablespaces(&self.endpoint, used).await? {
                events.note(format!("a stub stands in for the tablespace {name}; check that production has it"));
            }
        }
        Ok(())
    }
}

/// Owns what a run starts. It outlives the run's future, so that an interrupt or a panic cleans up as any end does.
pub struct Sandbox {
    will_keep: bool,
    wants_replica: bool,
    owned: Mutex<Option<Owned>>,
    /// Where the clone's pristine data is, once the clone is ready.
    origin: OnceLock<(CacheEntry, CacheLimits)>,
}

enum Owned {
    Host(Arc<dyn Host>),
    /// It runs the `destroy` command.
    External(Arc<CleanupProcess>),
}

impl Sandbox {
    pub fn new(will_keep: bool) -> Self {
        Self { will_keep, wants_replica: false, owned: Mutex::default(), origin: OnceLock::new() }
    }

    pub fn with_replica(self, wants_replica: bool) -> Self {
        Self { wants_replica, ..self }
    }

    pub async fn open(
        &self,
        snapshot: &Snapshot,
        flavour: Flavour,
        options: &Options,
        events: &Events,
    ) -> Result<DatabaseClone> {
        let setup = server_setup::of(flavour);
        let choice = choose::host(setup, snapshot, flavour, options, events).await?;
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
            let identify = Identity::command(setup, &snapshot.extensions.names);
            let output = host.prepare(options.cache.as_deref().filter(|_| !self.will_keep), identify).await?;
            Identity::read(setup, flavour, &output)
        };
        let (digest, identity) = tokio::try_join!(digest, identified)?;
        events.note(format!("server: {} {}", identity.server, choice.reason));

        let database =
            options.database.clone().or(snapshot.header.database.clone()).unwrap_or_else(|| "rehearsal".into());
        let mut instance = ServerInstance::new(host.clone(), identity.server, database, options, events)?;
        instance.wants_replica = self.wants_replica;
        // Once an extension is installed, a restore that left it out is of no use.
        let server = format!("{}\n{}\n{:?}", identity.banner, host.identity(), identity.extensions);
        instance.extensions = Extensions { names: identity.extensions, ..snapshot.extensions.clone() };
        let key = digest.map(|digest| cache::key(&digest, &server, options));
        let entry = cache.as_ref().zip(key).map(|(cache, key)| cache.entry(&key));
        let from_cache = match &entry {
            Some(entry) => start_from_cache(setup, &mut instance, entry).await?,
            None => false,
        };
        if !from_cache {
            restore(setup, &mut instance, snapshot, entry.as_ref()).await?;
            if cache.is_some_and(|cache| !cache.prune(options.cache_limits).is_empty()) {
                events.note("the cache is over its size limit, so its oldest entries are removed");
            }
        }
        let cache_entry = entry.as_ref().map(|entry| entry.folder().to_owned());
        if let Some(entry) = entry {
            self.origin.get_or_init(|| (entry, options.cache_limits));
        }
        if let Some(path) = &instance.gaps.search_path {
            events.note(format!("the snapshot gives no search_path, so it is taken to be {path}"));
        }
        Ok(DatabaseClone {
            replica: if self.wants_replica { Some(instance.start_replica(setup).await?) } else { None },
            host: Some(host),
            connect_command: instance.connect_command(setup),
            endpoint: instance.endpoint,
            gaps: instance.gaps,
            server: identity.server,
            provider: choice.provider,
            image: choice.image,
            from_cache,
            cache_entry,
        })
    }

    /// Takes a clone that something else makes.
    pub async fn borrow(&self, external: &External, events: &Events) -> Result<DatabaseClone> {
        let cleanup = Arc::new(external.cleanup()?);
        self.own(Owned::External(cleanup.clone()));
        let (flavour, endpoint) = external.create(&cleanup, events).await?;
        let mut history_reader = crate::engine::open(flavour, endpoint.clone()).history_reader().await?;
        let server = history_reader.server().await?;
        history_reader.close().await;
        events.note(format!("server: {server}, the clone at {}:{}", endpoint.host, endpoint.port));
        // The password is the user's own, and is not printed.
        let connect_command =
            server_setup::of(flavour).connect_command(server, &Endpoint { password: "…".into(), ..endpoint.clone() });
        Ok(DatabaseClone {
            endpoint,
            server,
            provider: Provider::External,
            image: None,
            from_cache: false,
            cache_entry: None,
            gaps: Gaps::default(),
            replica: None,
            host: None,
            connect_command,
        })
    }

    /// Leaves the clone running, and says how to use and remove it.
    pub async fn keep(&self, clone: &DatabaseClone) -> Result<String> {
        let remove = match self.take().context("there is no clone to keep")? {
            Owned::Host(host) => host.keep().await?,
            Owned::External(cleanup) => {
                cleanup.dismiss();
                "with whatever made it".to_owned()
            }
        };
        Ok(format!(
            "The clone is kept, with all of the snapshot's data in it.\n  connect: {}\n  remove:  {remove}",
            clone.connect_command
        ))
    }

    pub async fn remove(&self) -> Result<()> {
        match self.take() {
            Some(Owned::Host(host)) => {
                if let Some((entry, limits)) = self.origin.get()
                    && let Err(error) = entry.keep_precopied(host.as_ref(), *limits).await
                {
                    tracing::debug!("no pre-copied data directory is kept: {error:#}");
                }
                host.remove().await
            }
            Some(Owned::External(cleanup)) => {
                cleanup.clean_up().await.context("the destroy command failed, so the clone may still exist")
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
async fn start_from_cache(setup: &dyn ServerSetup, instance: &mut ServerInstance, entry: &CacheEntry) -> Result<bool> {
    let Some(stored) = entry.stored() else { return Ok(false) };
    instance.events.phase("copying the restored snapshot from the cache");
    let asked_for = std::mem::replace(&mut instance.endpoint.database, stored.database.clone());
    instance.stored_password = stored.password.clone();
    let started = async {
        instance.host.load(&stored.data, &entry.precopied()).await?;
        instance.events.phase("starting the server");
        setup.start(instance, Durability::Production).await
    };
    let Err(error) = started.await else {
        instance.gaps = stored.gaps;
        return Ok(true);
    };
    instance.events.note(format!("the cached copy does not work, so the snapshot is restored again: {error:#}"));
    instance.endpoint.database = asked_for;
    instance.clear().await?;
    drop(stored);
    entry.discard();
    Ok(false)
}

/// Restores with unsafe, fast settings, and then starts the server again without them.
async fn restore(
    setup: &dyn ServerSetup,
    instance: &mut ServerInstance,
    snapshot: &Snapshot,
    entry: Option<&CacheEntry>,
) -> Result<()> {
    let restoring = format!("restoring {}", snapshot.path.display());
    let running = if snapshot.header.format == Format::DataFolder {
        instance.events.phase(restoring);
        let adopted = async {
            setup.adopt(instance, snapshot).await?;
            setup.start(instance, Durability::Restore).await
        };
        adopted.await.map_err(|error| snapshot.blamed(error))?
    } else {
        instance.events.phase("initialising the server");
        setup.initialise(instance).await?;
        let running = setup.start(instance, Durability::Restore).await?;
        instance.events.phase(restoring);
        running
    };
    instance.gaps = setup.restore(instance, snapshot).await.map_err(|error| blame_server(error, instance, snapshot))?;
    instance.endpoint.database = instance.choose_database(setup.databases(instance).await?, snapshot)?;
    setup.finish_restore(instance, snapshot).await?;
    instance.events.phase("gathering statistics");
    setup.gather_statistics(instance).await?;
    setup.stop(instance, running).await?;
    snapshot.ensure_unchanged()?;
    if let Some(entry) = entry {
        instance.events.phase("saving the restored snapshot in the cache");
        if let Err(error) = entry.store(instance, snapshot).await {
            instance.events.note(format!("the snapshot is not cached: {error:#}"));
        }
    }
    instance.events.phase("starting the server");
    instance.host.flush().await?;
    setup.start(instance, Durability::Production).await.map(drop)
}

/// Adds the likely cause to the error of a statement that an older server, or one of the other flavour, rejected.
fn blame_server(error: anyhow::Error, instance: &ServerInstance, snapshot: &Snapshot) -> anyhow::Error {
    let (server, text) = (instance.server, format!("{error:#}"));
    let is_out_of_reach = |origin: &Server| {
        Snapshot::is_supported(*origin)
            && !server.fits(*origin)
            && (server.flavour != origin.flavour || server.version < origin.version)
    };
    // Syntax, options and features. A missing table or a bad row would fail on the snapshot's own server too.
    let is_about_syntax = ["42601", "42704", "0A000", "22023", "42000", "HY000"]
        .iter()
        .any(|state| text.contains(&format!("(SQLSTATE {state})")));
    match snapshot.header.origin.filter(is_out_of_reach) {
        Some(origin) if is_about_syntax && !text.contains(" --") => {
            anyhow::anyhow!("{text}; it comes from {origin} and this is {server}, so {}", snapshot.image_advice(origin))
        }
        _ => error,
    }
}
