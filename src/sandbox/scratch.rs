//! A folder on this machine that holds one run's data, and how that data moves to and from the cache.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};

use super::host::on_files;
use super::sync_folder;
use crate::support::cleanup_process::CleanupProcess;
use crate::support::private_folder::{self, Owner};

/// For each step of leaving a pre-copied data directory. Past it, the next run copies instead.
pub const PATIENCE: Duration = Duration::from_secs(3);

pub struct Scratch {
    pub folder: PathBuf,
    /// It removes the folder.
    pub cleanup: Arc<CleanupProcess>,
    data: PathBuf,
    /// When the data was last the same as the cache's.
    pristine_at: Mutex<SystemTime>,
}

/// `TMPDIR` if the server's account can enter it. `/var/tmp` comes before `/tmp`, which is often in memory.
pub fn parent(account: Option<Owner>) -> Result<PathBuf> {
    let can_enter = |folder: &Path| {
        let open = |(user, _): Owner| folder.metadata().is_ok_and(|it| it.mode() & 0o001 != 0 || it.uid() == user);
        account.is_none_or(open)
    };
    let writable = |folder: &Path| nix::unistd::access(folder, nix::unistd::AccessFlags::W_OK).is_ok();
    let candidates =
        std::env::var_os("TMPDIR").map(PathBuf::from).into_iter().chain(["/var/tmp", "/tmp"].map(PathBuf::from));
    let mut existing = candidates.filter_map(|folder| folder.canonicalize().ok());
    existing
        .find(|folder| writable(folder) && folder.ancestors().all(can_enter))
        .context("no temporary folder can be written; set TMPDIR")
}

/// Whether a folder can be moved from the one to the other.
pub fn on_one_file_system(one: &Path, other: &Path) -> bool {
    one.metadata().is_ok_and(|one| other.metadata().is_ok_and(|other| one.dev() == other.dev()))
}

impl Scratch {
    /// Chooses a name in `parent`. `data` is where in the folder the server's data will be.
    pub fn new(parent: &Path, data: &str) -> Result<Self> {
        let folder = parent.join(format!("migration-gate-{}", crate::support::cleanup_process::random_word(6)?));
        let cleanup = Arc::new(CleanupProcess::new(&folder)?);
        Ok(Self { data: folder.join(data), folder, cleanup, pristine_at: Mutex::new(SystemTime::UNIX_EPOCH) })
    }

    pub fn make(&self, owner: Option<Owner>) -> Result<()> {
        private_folder::make_private_folder(&self.folder, owner)
            .with_context(|| format!("cannot create {}", self.folder.display()))
    }

    pub async fn flush(&self) -> Result<()> {
        let data = self.data.clone();
        on_files(move || sync_folder::flush(&data)).await.context("cannot write the clone to the disk")
    }

    pub async fn save(&self, to: &Path) -> Result<()> {
        let (data, to) = (self.data.clone(), to.to_owned());
        on_files(move || sync_folder::stamp(&data).and_then(|()| sync_folder::complete(&data, &to, None))).await?;
        self.is_pristine_now();
        Ok(())
    }

    pub async fn load(&self, saved: &Path, precopied: &Path, owner: Option<Owner>) -> Result<()> {
        let (saved, data) = (saved.to_owned(), self.data.clone());
        // Of several runs, one gets it. The others, and all on another file system, copy everything.
        if precopied.metadata().is_ok_and(|precopied| owner.is_none_or(|(user, _)| precopied.uid() == user)) {
            let _ = std::fs::rename(precopied, &data);
        }
        let copied = on_files(move || sync_folder::complete(&saved, &data, owner)).await;
        self.is_pristine_now();
        copied.with_context(|| format!("cannot copy to {}", self.folder.display()))
    }

    fn is_pristine_now(&self) {
        *self.pristine_at.lock().unwrap_or_else(PoisonError::into_inner) = SystemTime::now();
    }

    pub fn could_be_precopied(&self, saved: &Path, precopied: &Path) -> bool {
        !precopied.exists() && on_one_file_system(saved, &self.folder)
    }

    /// No program may be left that could write to the data.
    pub async fn leave_precopied(&self, saved: &Path, precopied: &Path, owner: Option<Owner>) -> Result<()> {
        let (saved, precopied, data) = (saved.to_owned(), precopied.to_owned(), self.data.clone());
        let since = *self.pristine_at.lock().unwrap_or_else(PoisonError::into_inner);
        on_files(move || {
            sync_folder::put_back(&saved, &data, owner, since, PATIENCE)?;
            std::fs::rename(data, precopied)
        })
        .await
    }
}
