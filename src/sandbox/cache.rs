//! Keeps restored data folders. An entry is never run or changed: each run takes a copy.

use std::fs::{self, File};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::host::Host;
use super::janitor::Janitor;
use super::{Options, tree};
use crate::error::bad_input;
use crate::snapshot::Snapshot;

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

    pub fn discard(&self) {
        let manifest = File::open(self.folder.join("manifest.json"));
        if manifest.as_ref().is_ok_and(|manifest| manifest.try_lock().is_err()) {
            return;
        }
        if let Err(error) = fs::remove_dir_all(&self.folder) {
            tracing::warn!(%error, "cannot remove {}", self.folder.display());
        }
    }

    /// The entry appears whole or not at all. Of several runs that fill it at once, the first wins.
    pub async fn store(&self, host: &dyn Host, snapshot: &Snapshot, database: &str) -> Result<()> {
        let draft = self.folder.with_extension(format!("draft-{}", super::random_word(6)?));
        let janitor = Janitor::new(&draft)?;
        let written = async {
            tree::make_private_folder(&draft, None)?;
            host.save(&draft.join("data")).await?;
            let bytes = tree::size(&draft.join("data"))?;
            let manifest =
                Manifest { snapshot: snapshot.path.display().to_string(), database: database.to_owned(), bytes };
            fs::write(draft.join("manifest.json"), serde_json::to_vec(&manifest)?)?;
            fs::rename(&draft, &self.folder).or_else(|error| if self.folder.exists() { Ok(()) } else { Err(error) })?;
            anyhow::Ok(())
        }
        .await;
        janitor.clean_up().await?;
        written.with_context(|| format!("cannot write {}", self.folder.display()))
    }
}
