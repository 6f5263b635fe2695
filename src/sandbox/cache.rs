//! Keeps restored data folders. An entry is never run or changed: each run takes a copy.

use std::fs::{self, File};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::Options;
use super::host::Host;
use crate::error::bad_input;
use crate::janitor::Janitor;
use crate::snapshot::Snapshot;
use crate::tree;

/// Raise it when a restore leaves something else than before, and older entries are no longer found.
const LAYOUT: u32 = 1;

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
    pub bytes: u64,
    pub age: Duration,
}

pub struct Cache {
    folder: PathBuf,
}

pub struct Entry {
    folder: PathBuf,
}

#[derive(Serialize, Deserialize)]
struct Manifest {
    snapshot: String,
    database: String,
    bytes: u64,
}

/// An entry that is whole. No other run removes it while this exists.
pub struct Stored {
    pub data: PathBuf,
    pub database: String,
    _in_use: File,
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
            let key = entry
                .file_name()
                .into_string()
                .ok()
                .filter(|key| key.len() == 32 && key.bytes().all(|byte| byte.is_ascii_hexdigit()))?;
            let file = entry.path().join("manifest.json");
            let manifest: Manifest = serde_json::from_slice(&fs::read(&file).ok()?).ok()?;
            Some(Listed {
                key,
                snapshot: manifest.snapshot,
                bytes: manifest.bytes,
                age: file.metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default(),
            })
        };
        let mut entries: Vec<_> = self.folder.read_dir().into_iter().flatten().flatten().filter_map(read).collect();
        entries.sort_by_key(|entry| entry.age);
        entries
    }

    /// Removes what is over the limits and not being copied by a run, and tells what that was.
    pub fn prune(&self, limits: Limits) -> Vec<Listed> {
        let mut kept = 0;
        let mut entries = self.list();
        entries.retain(|listed| {
            let is_removed =
                (listed.age >= limits.age || kept + listed.bytes > limits.bytes) && self.entry(&listed.key).discard();
            kept += if is_removed { 0 } else { listed.bytes };
            is_removed
        });
        entries
    }

    pub fn entry(&self, key: &str) -> Entry {
        Entry { folder: self.folder.join(key) }
    }
}

impl Entry {
    /// Discards an entry that is not whole.
    pub fn stored(&self) -> Option<Stored> {
        let whole = || {
            let in_use = File::open(self.folder.join("manifest.json")).ok()?;
            in_use.try_lock_shared().ok()?;
            let manifest: Manifest = serde_json::from_reader(std::io::BufReader::new(&in_use)).ok()?;
            let data = self.folder.join("data");
            (tree::size(&data).ok()? == manifest.bytes).then_some(Stored {
                data,
                database: manifest.database,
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
        fs::remove_dir_all(&self.folder)
            .inspect_err(|error| tracing::warn!(%error, "cannot remove {}", self.folder.display()))
            .is_ok()
    }

    /// The entry appears whole or not at all. Of several runs that fill it at once, the first wins.
    pub async fn store(&self, host: &dyn Host, snapshot: &Snapshot, database: &str) -> Result<()> {
        let draft = self.folder.with_extension(format!("draft-{}", crate::janitor::random_word(6)?));
        let janitor = Janitor::new(&draft)?;
        let written = async {
            tree::make_private_folder(&draft, None)?;
            host.save(&draft.join("data")).await?;
            let bytes = tree::size(&draft.join("data"))?;
            let manifest = Manifest {
                snapshot: std::path::absolute(&snapshot.path)?.display().to_string(),
                database: database.to_owned(),
                bytes,
            };
            fs::write(draft.join("manifest.json"), serde_json::to_vec(&manifest)?)?;
            fs::rename(&draft, &self.folder).or_else(|error| if self.folder.exists() { Ok(()) } else { Err(error) })?;
            anyhow::Ok(())
        }
        .await;
        janitor.clean_up().await?;
        written.with_context(|| format!("cannot write {}", self.folder.display()))
    }
}
