//! Runs the user's command that brings a backup from elsewhere, such as object storage.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Result, ensure};

use crate::support::cleanup_process::CleanupProcess;

#[derive(Clone)]
pub struct Fetch {
    pub shell: String,
    /// Where it runs.
    pub folder: Option<PathBuf>,
}

/// The command may hold a key or a signed URL.
impl std::fmt::Debug for Fetch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Fetch").finish_non_exhaustive()
    }
}

/// Ends the command, and removes a download that has no place of its own, when it is dropped or the gate is killed.
pub struct Download {
    scratch: PathBuf,
    cleanup: CleanupProcess,
}

impl Drop for Download {
    fn drop(&mut self) {
        self.cleanup.clean_up_now();
    }
}

impl Download {
    pub fn new() -> Result<Self> {
        CleanupProcess::with_folder().map(|(cleanup, scratch)| Self { scratch, cleanup })
    }

    /// Gives the path or the glob at which the snapshot then is: `wanted`, or else a private one.
    pub async fn run(&self, fetch: &Fetch, wanted: Option<&Path>) -> Result<PathBuf> {
        let target = wanted.map_or_else(|| self.scratch.join("snapshot"), Path::to_owned);
        let printed = self.scratch.join("printed");
        let mut command = crate::support::cleanup_process::shell(&fetch.shell);
        command.env("MIGRATION_GATE_SNAPSHOT", std::path::absolute(&target)?);
        fetch.folder.as_ref().map(|folder| command.current_dir(folder));
        // What it prints may be the dump itself, which must not reach a log.
        let output = if wanted.is_some() { Stdio::null() } else { std::fs::File::create(&printed)?.into() };
        command.stdout(output);

        let status = self.cleanup.run(command, "the fetch command").await?;
        ensure!(status.success(), "the fetch command ended with {status}, so there is no snapshot to trust");
        if wanted.is_some() || target.exists() {
            return Ok(target);
        }
        ensure!(
            printed.metadata()?.len() > 0,
            "the fetch command left no snapshot; make it print the backup or write it to \
                \"$MIGRATION_GATE_SNAPSHOT\", or give `snapshot.path`"
        );
        std::fs::rename(printed, &target)?;
        Ok(target)
    }
}
