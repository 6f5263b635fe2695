//! A private folder in `TMPDIR` that is removed when it is dropped, and also when the gate is killed.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::cleanup_process::CleanupProcess;

pub struct TemporaryFolder {
    cleanup: CleanupProcess,
    path: PathBuf,
}

impl TemporaryFolder {
    pub fn new() -> Result<Self> {
        CleanupProcess::with_folder().map(|(cleanup, path)| Self { cleanup, path })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for TemporaryFolder {
    fn drop(&mut self) {
        self.cleanup.clean_up_now();
    }
}
