//! Finds a snapshot, tells what it is from its content, and streams it. It is never written to.

mod age;
mod bundle;
mod fetch;
mod find;
mod folder;
mod header;
mod stream;
mod unfinished;

use std::io::{BufRead, Read};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Result, anyhow, ensure};

pub use fetch::{Download, Fetch};
pub use header::{Format, Header};

use self::bundle::Bundle;
use self::stream::{Meter, Source};
use crate::engine::ScriptError;
use crate::error::bad_input;
use crate::event::Events;
use crate::server::{Flavour, Server, Version};

#[derive(Clone, Debug)]
pub struct Snapshot {
    pub path: PathBuf,
    pub size: u64,
    pub header: Header,
    pub unfinished: find::Unfinished,
    shape: Shape,
    /// All that it is read from, each with its size and time when it was found.
    files: Vec<(PathBuf, u64, Option<SystemTime>)>,
}

#[derive(Clone, Debug)]
enum Shape {
    File {
        is_compressed: bool,
    },
    /// The files of an archive or of a data folder.
    Bundle(Bundle),
    /// Dumps, in the order in which they load.
    Scripts(Vec<Snapshot>),
}

impl Snapshot {
    /// `pattern` is a path, or a glob whose newest finished match is taken.
    pub fn open(pattern: &Path) -> Result<Self> {
        let (path, unfinished) = find::newest(pattern)?;
        Self::identify(&path).map(|snapshot| Self { unfinished, ..snapshot }).map_err(|error| {
            match error.downcast_ref::<std::io::Error>() {
                Some(error) => bad_input!("cannot read the snapshot {}: {error}", path.display()),
                None => bad_input!("the snapshot {} {error}", path.display()),
            }
        })
    }

    /// An error that is not one of reading completes the sentence "the snapshot FILE ...".
    fn identify(path: &Path) -> Result<Self> {
        let (header, shape) = if path.is_dir() {
            folder::identify(path)?
        } else {
            ensure!(
                path.metadata()?.is_file(),
                "is neither a file nor a folder; it is read more than once, so save it first"
            );
            let (source, is_compressed) = stream::decompressed(std::fs::File::open(path)?)?;
            let mut head = Vec::new();
            stream::text(source)?.take(1 << 16).read_to_end(&mut head)?;
            match head.get(257..262) {
                Some(b"ustar") => Bundle::of_tar(path).map(|(header, bundle)| (header, Shape::Bundle(bundle)))?,
                _ => (Header::read(&head).map_err(anyhow::Error::msg)?, Shape::File { is_compressed }),
            }
        };
        let paths = match &shape {
            Shape::File { .. } => vec![path.to_owned()],
            Shape::Bundle(bundle) => bundle.paths()?,
            Shape::Scripts(scripts) => scripts.iter().map(|script| script.path.clone()).collect(),
        };
        let files = paths
            .into_iter()
            .map(|path| path.metadata().map(|it| (path, it.len(), it.modified().ok())))
            .collect::<Result<Vec<_>, _>>()?;
        Ok(Self {
            path: path.to_owned(),
            size: files.iter().map(|(_, size, _)| size).sum(),
            header,
            unfinished: Vec::new(),
            shape,
            files,
        })
    }

    /// The server to restore into: the one that it came from, unless that is too old for the file or for the gate.
    pub fn server_wanted(&self, flavour: Flavour) -> Server {
        let version = self.header.origin.filter(|origin| origin.flavour == flavour).and_then(|origin| origin.version);
        let (major, minor) = match (self.header.format, flavour) {
            (Format::Archive { reader }, _) => (reader, None),
            (Format::DataFolder, _) => (0, None),
            (Format::Sql, Flavour::Postgres) => (12, None),
            (Format::Sql, Flavour::Mysql) => (8, Some(0)),
            // The first with `SKIP LOCKED`.
            (Format::Sql, Flavour::Mariadb) => (10, Some(6)),
        };
        Server { flavour, version: version.map(|version| version.max(Version { major, minor })) }
    }

    /// All the files that it is read from.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.files.iter().map(|(path, ..)| path.as_path())
    }

    pub fn is_folder(&self) -> bool {
        self.path.is_dir()
    }

    /// A program can read it where it is, with nothing to decompress or unpack.
    pub fn is_bare(&self) -> bool {
        self.is_folder() || matches!(self.shape, Shape::File { is_compressed: false })
    }

    pub fn has_files(&self) -> bool {
        matches!(self.shape, Shape::Bundle(_))
    }

    /// Its SQL files, in order.
    pub fn scripts(&self) -> &[Self] {
        match &self.shape {
            Shape::Scripts(scripts) => scripts,
            Shape::File { .. } if self.header.format == Format::Sql => std::slice::from_ref(self),
            _ => &[],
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
        for (path, size, modified) in &self.files {
            let unchanged = path.metadata().map_or(true, |now| (now.len(), now.modified().ok()) == (*size, *modified));
            ensure!(
                unchanged,
                "{} changed while it was being restored; run again when the backup has finished",
                path.display()
            );
        }
        Ok(())
    }

    /// The one file's bytes, decompressed, with progress.
    pub fn bytes(&self, events: &Events) -> Result<Source> {
        Ok(stream::decompressed(Meter::new(self.size, events).open(&self.path)?)?.0)
    }

    /// A dump's SQL, with progress.
    pub fn text(&self, events: &Events) -> Result<impl BufRead + Send + use<>> {
        Ok(stream::text(self.bytes(events)?)?)
    }

    /// Those of its files that are `wanted`, as a tar archive that holds only files and folders below its own top.
    pub fn files(&self, wanted: fn(&Path) -> bool, events: &Events) -> Result<Source> {
        let Shape::Bundle(bundle) = &self.shape else { return Err(anyhow!("it holds no files")) };
        bundle.clone().repacked(wanted, Meter::new(self.size, events))
    }

    /// Of its content alone, so that its name and place do not matter.
    pub async fn digest(&self, events: &Events) -> Result<blake3::Hash> {
        let (root, files, meter) = (self.path.clone(), self.files.clone(), Meter::new(self.size, events));
        tokio::task::spawn_blocking(move || {
            let mut hasher = blake3::Hasher::new();
            for (path, size, _) in files {
                hasher.update(
                    format!("{}\0{size}\0", path.strip_prefix(&root).unwrap_or(Path::new("")).display()).as_bytes(),
                );
                hasher.update_reader(meter.open(&path)?)?;
            }
            Ok(hasher.finalize())
        })
        .await?
    }
}
