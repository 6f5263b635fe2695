//! Keeps restored data folders. An entry is never run or changed: each run takes a copy. A run may
//! leave its copy beside the entry, with its changes undone, as a pre-copied data directory for the next.

use std::fs::{self, File};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::host::Host;
use super::server_setup::ServerInstance;
use super::{Options, digests, sync_folder};
use crate::engine::postgres::restore::Gaps;
use crate::model::Events;
use crate::snapshot::Snapshot;
use crate::support::cleanup_process::CleanupProcess;
use crate::support::error::bad_input;
use crate::support::private_folder;

/// Raise it when a restore leaves something else than before, and older entries are no longer found.
const LAYOUT: u32 = 7;

pub fn default_folder() -> Option<PathBuf> {
    let absolute = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let base = absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")))?;
    Some(base.join("migration-gate"))
}

pub fn key(snapshot: &blake3::Hash, server: &str, options: &Options) -> String {
    let all = format!(
        "{LAYOUT}\n{}\n{snapshot}\n{server}\n{:?}\n{:?}",
        env!("CARGO_PKG_VERSION"),
        options.settings,
        options.database
    );
    blake3::hash(all.as_bytes()).to_hex()[..32].to_owned()
}

/// The cache holds production's data, so it keeps neither much of it nor any for long.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub bytes: u64,
    /// Counted from the restore, however often the entry is used.
    pub age: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self { bytes: 50_000_000_000, age: Duration::from_secs(7 * 86_400) }
    }
}

pub struct Listed {
    pub key: String,
    pub snapshot: String,
    /// With its pre-copied data directory, if it has one.
    pub bytes: u64,
    pub age: Duration,
    precopied_bytes: u64,
}

pub struct Cache {
    folder: PathBuf,
}

pub struct CacheEntry {
    folder: PathBuf,
}

#[derive(Serialize, Deserialize)]
struct Manifest {
    snapshot: String,
    database: String,
    bytes: u64,
    /// Of the files' names, sizes and dates. Older entries have none, and are still listed and pruned.
    #[serde(default)]
    signature: String,
    #[serde(default)]
    gaps: Gaps,
    password: Option<String>,
}

/// An entry that is whole. No other run removes it while this exists.
pub struct Stored {
    pub data: PathBuf,
    pub database: String,
    pub gaps: Gaps,
    pub password: Option<String>,
    bytes: u64,
    _in_use: File,
}

pub(super) fn is_key(name: &str) -> bool {
    name.len() == 32 && name.bytes().all(|byte| byte.is_ascii_hexdigit())
}

impl Cache {
    pub fn open(folder: &Path) -> Result<Self> {
        let made = fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).and_then(|()| {
            // A folder that holds other things is not ours to close; each entry is closed in any case.
            let is_ours = folder.read_dir()?.next().is_none() && folder.metadata()?.permissions().mode() & 0o1000 == 0;
            if is_ours { fs::set_permissions(folder, fs::Permissions::from_mode(0o700)) } else { Ok(()) }
        });
        made.map_err(|error| {
            bad_input!("cannot use {} for the cache: {error}; pass --cache-dir or --no-cache", folder.display())
        })?;
        Ok(Self { folder: std::path::absolute(folder)? })
    }

    /// The newest first. Nothing but the cache's own entries is ever listed, or removed.
    pub fn list(&self) -> Vec<Listed> {
        let read = |entry: fs::DirEntry| {
            let key = entry.file_name().into_string().ok().filter(|key| is_key(key))?;
            let file = entry.path().join("manifest.json");
            let manifest: Manifest = serde_json::from_slice(&fs::read(&file).ok()?).ok()?;
            let precopied_bytes = if self.entry(&key).precopied().exists() { manifest.bytes } else { 0 };
            Some(Listed {
                key,
                snapshot: manifest.snapshot,
                bytes: manifest.bytes.saturating_add(precopied_bytes),
                precopied_bytes,
                age: file.metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default(),
            })
        };
        let mut entries: Vec<_> = self.folder.read_dir().into_iter().flatten().flatten().filter_map(read).collect();
        entries.sort_by_key(|entry| entry.age);
        entries
    }

    /// Removes what is over the limits and not being copied by a run, and tells what that was.
    pub fn prune(&self, limits: Limits) -> Vec<Listed> {
        self.remove_abandoned_drafts();
        digests::forget(&self.folder, limits.age);
        let (mut room, mut removed, mut kept) = (limits.bytes, Vec::new(), Vec::new());
        for listed in self.list() {
            let bytes = listed.bytes - listed.precopied_bytes;
            if (listed.age >= limits.age || bytes > room) && self.entry(&listed.key).discard() {
                removed.push(listed);
            } else {
                room = room.saturating_sub(bytes);
                kept.push(listed);
            }
        }
        // Pre-copied data directories have the room that entries leave.
        for listed in kept {
            match room.checked_sub(listed.precopied_bytes) {
                Some(left) => room = left,
                None => self.entry(&listed.key).discard_precopied(),
            }
        }
        removed
    }

    /// A draft outlives its run only when the clean-up process died with it, as in a power cut.
    fn remove_abandoned_drafts(&self) {
        for entry in self.folder.read_dir().into_iter().flatten().flatten() {
            let name = entry.file_name();
            let is_draft = name.to_string_lossy().split_once(".draft-").is_some_and(|(key, _)| is_key(key));
            // Its run locks it before writing anything.
            let is_abandoned =
                || entry.path().join("data").exists() && File::open(entry.path()).is_ok_and(|it| it.try_lock().is_ok());
            if is_draft && is_abandoned() {
                let _ = fs::remove_dir_all(entry.path());
            }
        }
    }

    pub async fn digest(&self, snapshot: &Snapshot, events: &Events) -> Result<blake3::Hash> {
        digests::of(snapshot, &self.folder, events).await
    }

    pub fn entry(&self, key: &str) -> CacheEntry {
        CacheEntry { folder: self.folder.join(key) }
    }
}

impl CacheEntry {
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn precopied(&self) -> PathBuf {
        self.folder.join("spare")
    }

    /// Has the host leave its data as the pre-copied data directory, if the cache has room for that.
    pub async fn keep_precopied(&self, host: &dyn Host, limits: Limits) -> Result<()> {
        let stored = self.stored().context("the entry is gone")?;
        let cache = Cache { folder: self.folder.with_file_name("") };
        let used = cache.list().iter().fold(stored.bytes, |sum, listed| sum.saturating_add(listed.bytes));
        ensure!(used <= limits.bytes, "the cache has no room");
        host.leave_precopied(&stored.data, &self.precopied()).await
    }

    /// It is moved first, so that no run takes it while it is being removed.
    fn discard_precopied(&self) {
        let doomed = self.folder.join("discarded");
        let _ = fs::rename(self.precopied(), &doomed);
        let _ = fs::remove_dir_all(doomed);
    }

    /// Discards an entry that is not whole.
    pub fn stored(&self) -> Option<Stored> {
        let whole = || {
            let in_use = File::open(self.folder.join("manifest.json")).ok()?;
            in_use.try_lock_shared().ok()?;
            // In a folder that others can write, an entry may not be what its name says.
            in_use.metadata().ok().filter(|it| it.uid() == nix::unistd::geteuid().as_raw())?;
            let manifest: Manifest = serde_json::from_reader(std::io::BufReader::new(&in_use)).ok()?;
            let data = self.folder.join("data");
            (sync_folder::survey(&data).ok()?.1 == manifest.signature).then_some(Stored {
                data,
                bytes: manifest.bytes,
                database: manifest.database,
                gaps: manifest.gaps,
                password: manifest.password,
                _in_use: in_use,
            })
        };
        let existed = self.folder.exists();
        let stored = whole();
        if existed && stored.is_none() {
            self.discard();
        }
        stored
    }

    /// False where another run is copying it, or it cannot be removed.
    pub fn discard(&self) -> bool {
        let manifest = File::open(self.folder.join("manifest.json"));
        if manifest.as_ref().is_ok_and(|manifest| manifest.try_lock().is_err()) {
            return false;
        }
        // The manifest goes last, so that an entry that is half removed is still found.
        let data = self.folder.join("data");
        let _ = fs::remove_dir_all(&data).or_else(|_| fs::remove_file(&data));
        self.discard_precopied();
        fs::remove_dir_all(&self.folder)
            .inspect_err(|error| tracing::warn!(%error, "cannot remove {}", self.folder.display()))
            .is_ok()
    }

    /// The entry appears whole or not at all. Of several runs that fill it at once, the first wins.
    pub async fn store(&self, instance: &ServerInstance, snapshot: &Snapshot) -> Result<()> {
        let draft = self.folder.with_extension(format!("draft-{}", crate::support::cleanup_process::random_word(6)?));
        let cleanup = CleanupProcess::new(&draft)?;
        let written = async {
            private_folder::make_private_folder(&draft, None)?;
            let in_use = File::open(&draft)?;
            // Not every network file system locks a folder, and then no other run can either.
            let _ = in_use.lock_shared();
            instance.host.save(&draft.join("data")).await?;
            let (bytes, signature) = sync_folder::survey(&draft.join("data"))?;
            let manifest = Manifest {
                snapshot: std::path::absolute(&snapshot.path)?.display().to_string(),
                database: instance.endpoint.database.clone(),
                gaps: instance.gaps.clone(),
                password: instance.stored_password.clone(),
                bytes,
                signature,
            };
            fs::write(draft.join("manifest.json"), serde_json::to_vec(&manifest)?)?;
            fs::rename(&draft, &self.folder).or_else(|error| if self.folder.exists() { Ok(()) } else { Err(error) })?;
            anyhow::Ok(())
        }
        .await;
        cleanup.clean_up().await?;
        written.with_context(|| format!("cannot write {}", self.folder.display()))
    }
}
