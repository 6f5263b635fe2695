//! A report's file: checked before the run, and written whole or not at all.

use std::fs::{self, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

use super::Format;
use crate::support::error::bad_input;

pub struct ReportFile {
    path: PathBuf,
}

impl ReportFile {
    /// Removes an earlier report, so that an old pass never stands for this run.
    pub fn claim(path: &Path) -> Result<Self> {
        let file = Self { path: behind_links(path) };
        file.clear()
            .map_err(|error| bad_input!("cannot write the report {}: {error}; choose another path", path.display()))?;
        Ok(file)
    }

    /// For a file that stays as it is until the new one is whole.
    pub fn beside_earlier(path: &Path) -> io::Result<Self> {
        let file = Self { path: behind_links(path) };
        file.check().map(|()| file)
    }

    /// For a run that is refused before its inputs are known, and so removes only what is plainly a report.
    pub fn withdraw(path: &Path, format: Format) {
        let (file, mut head) = (Self { path: behind_links(path) }, Vec::new());
        let is_read = file.is_replaceable()
            && fs::File::open(&file.path).and_then(|it| it.take(1024).read_to_end(&mut head)).is_ok();
        if is_read && format.begins_like(&String::from_utf8_lossy(&head)) {
            let _ = fs::remove_file(&file.path);
        }
    }

    pub fn write(&self, content: &str) -> Result<()> {
        let written = if self.is_replaceable() {
            self.draft().and_then(|mut draft| {
                draft.write_all(content.as_bytes())?;
                draft.as_file().sync_data()?;
                draft.persist(&self.path).map(drop).map_err(|error| error.error)
            })
        } else {
            fs::OpenOptions::new().append(true).open(&self.path).and_then(|mut file| file.write_all(content.as_bytes()))
        };
        written.with_context(|| format!("cannot write the report {}", self.path.display()))
    }

    fn check(&self) -> io::Result<()> {
        if self.path.is_dir() || self.path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        if !self.is_replaceable() {
            return self.path.metadata().map(drop);
        }
        self.draft().map(drop)
    }

    fn clear(&self) -> io::Result<()> {
        self.check()?;
        if !self.is_replaceable() {
            return Ok(());
        }
        fs::remove_file(&self.path)
            .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
    }

    /// A pipe, or a device such as `/dev/stdout`, is written through instead.
    fn is_replaceable(&self) -> bool {
        self.path.symlink_metadata().map_or(true, |metadata| metadata.is_file())
    }

    fn draft(&self) -> io::Result<NamedTempFile> {
        let folder = self.path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        fs::create_dir_all(folder)?;
        tempfile::Builder::new()
            .prefix(".migration-gate-")
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(folder)
    }
}

/// So that a link stays, and the file that it leads to is replaced. A link that stands for an open file is not
/// followed.
fn behind_links(path: &Path) -> PathBuf {
    let mut path = path.to_owned();
    for _ in 0..40 {
        let is_descriptor = ["/dev/fd", "/dev/stdout", "/dev/stderr", "/proc"].iter().any(|it| path.starts_with(it));
        match path.read_link() {
            Ok(target) if !is_descriptor => path = path.parent().unwrap_or(Path::new("")).join(target),
            _ => break,
        }
    }
    path
}
