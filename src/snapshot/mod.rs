//! Finds a snapshot, tells what it is from its content, and streams it. It is never written to.

mod find;
mod header;
mod stream;

use std::io::{BufRead, Read};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, ensure};

pub use header::{Format, Header};
pub use stream::Counted;

use crate::engine::ScriptError;
use crate::error::bad_input;
use crate::event::Events;
use crate::server::{Flavour, Server, Version};

#[derive(Clone, Debug)]
pub struct Snapshot {
    pub path: PathBuf,
    pub size: u64,
    pub header: Header,
    modified: Option<SystemTime>,
}

impl Snapshot {
    /// `pattern` is a path, or a glob whose newest match is taken.
    pub fn open(pattern: &Path) -> Result<Self> {
        let path = find::newest(pattern)?;
        let unreadable = |error| bad_input!("cannot read the snapshot {}: {error}", path.display());
        let metadata = path.metadata().map_err(unreadable)?;
        if !metadata.is_file() {
            return Err(bad_input!(
                "the snapshot {} is not a file; give a plain SQL dump or a pg_dump custom archive",
                path.display()
            ));
        }
        let mut head = Vec::new();
        stream::text(std::fs::File::open(&path).map_err(unreadable)?)
            .and_then(|text| text.take(1 << 16).read_to_end(&mut head))
            .map_err(unreadable)?;
        let header = Header::read(&head).map_err(|problem| bad_input!("the snapshot {} {problem}", path.display()))?;
        Ok(Self { size: metadata.len(), modified: metadata.modified().ok(), path, header })
    }

    /// The server to restore into: the one that it came from, unless only a newer one can read it.
    pub fn server_wanted(&self, flavour: Flavour) -> Server {
        let version = self.header.origin.filter(|origin| origin.flavour == flavour).and_then(|origin| origin.version);
        match self.header.format {
            Format::Archive { reader } if version.is_some_and(|version| version.major < reader) => {
                Server { flavour, version: Some(Version { major: reader, minor: None }) }
            }
            _ => Server { flavour, version },
        }
    }

    /// Puts the file, and the line where there is one, in front of an error from its restore.
    pub fn blamed(&self, error: anyhow::Error) -> anyhow::Error {
        match error.downcast_ref::<ScriptError>() {
            Some(ScriptError { line, problem }) => anyhow!("cannot restore {}:{line}: {problem}", self.path.display()),
            None => error.context(format!("cannot restore {}", self.path.display())),
        }
    }

    pub fn ensure_unchanged(&self) -> Result<()> {
        let unchanged =
            self.path.metadata().map_or(true, |now| now.len() == self.size && now.modified().ok() == self.modified);
        ensure!(
            unchanged,
            "{} changed while it was being restored; run again when the backup has finished",
            self.path.display()
        );
        Ok(())
    }

    /// The file's bytes as they are, with progress.
    pub fn bytes(&self, events: &Events) -> Result<Counted<std::fs::File>> {
        let file = std::fs::File::open(&self.path).with_context(|| format!("cannot read {}", self.path.display()))?;
        Ok(Counted::new(file, self.size, events.clone()))
    }

    /// A dump's SQL, with progress.
    pub fn text(&self, events: &Events) -> Result<impl BufRead + Send + use<>> {
        Ok(stream::text(self.bytes(events)?)?)
    }

    pub async fn digest(&self, events: &Events) -> Result<blake3::Hash> {
        let bytes = self.bytes(events)?;
        tokio::task::spawn_blocking(|| Ok(blake3::Hasher::new().update_reader(bytes)?.finalize())).await?
    }
}
