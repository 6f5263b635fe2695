//! Finds a snapshot, tells what it is from its content, and streams it. It is never written to.

mod age;
mod bundle;
pub mod dump_steps;
pub mod extensions;
mod fetch;
mod find;
mod folder;
mod header;
pub mod image_advice;
mod postgres_scripts;
mod stream;
pub mod twin;
mod unfinished;

use std::io::{BufRead, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Result, anyhow, ensure};

pub use fetch::{Download, Fetch};
pub use header::{Format, Header};

use self::bundle::Bundle;
use self::extensions::Extensions;
use self::stream::{ByteCounter, Source};
use self::twin::{Section, Twin};
use crate::model::{Events, Flavour, Server, Version};
use crate::sql::ScriptError;
use crate::support::error::bad_input;

#[derive(Clone, Debug)]
pub struct Snapshot {
    pub path: PathBuf,
    pub size: u64,
    pub header: Header,
    pub unfinished: find::Unfinished,
    pub extensions: Extensions,
    /// For one of a folder's scripts: its tables come from another, with their foreign keys and triggers.
    pub holds_only_rows: bool,
    /// For one of a folder's scripts: it holds triggers or routines, as mydumper writes them.
    pub is_by_mydumper: bool,
    /// For a twin, whose rows are to be generated.
    pub twin: Option<Arc<Twin>>,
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
        let whole = || Self::folder_matched_by(pattern, &path).map_or_else(|| Self::identify(&path), Ok);
        whole().map(|snapshot| Self { unfinished, ..snapshot }).map_err(|error| {
            match (error.downcast_ref::<std::io::Error>(), error.downcast_ref()) {
                (Some(error), _) => bad_input!("cannot read the snapshot {}: {error}", path.display()),
                (_, Some(ScriptError { line, problem })) => bad_input!("{}:{line}: {problem}", path.display()),
                (None, None) => bad_input!("the snapshot {} {error}", path.display()),
            }
        })
    }

    /// The folder of a glob's newest match, if the matches are the parts of one PostgreSQL dump, and not backups.
    fn folder_matched_by(pattern: &Path, newest: &Path) -> Option<Self> {
        let names = glob::Pattern::new(pattern.file_name()?.to_str()?).ok()?;
        let folder = newest.parent().filter(|_| pattern != newest && newest.is_file())?;
        let folder = if folder.as_os_str().is_empty() { Path::new(".") } else { folder };
        // More would be a series of backups, which takes long to look through.
        (folder.read_dir().ok()?.count() <= 10).then_some(())?;
        let whole = Self::identify(folder).ok().filter(|it| it.header.dialect == Flavour::Postgres)?;
        let is_matched = |path: &Path| path.file_name().is_some_and(|name| names.matches(&name.to_string_lossy()));
        let is_whole = whole.scripts().iter().any(|it| it.holds_only_rows) && whole.paths().all(is_matched);
        is_whole.then_some(whole)
    }

    /// An error that is not one of reading completes the sentence "the snapshot FILE ...".
    fn identify(path: &Path) -> Result<Self> {
        let mut twin = None;
        let (header, shape) = if path.is_dir() {
            folder::identify(path)?
        } else {
            ensure!(
                path.metadata()?.is_file(),
                "is neither a file nor a folder; it is read more than once, so save it first"
            );
            let (source, is_compressed) = stream::decompressed(std::fs::File::open(path)?)?;
            let mut head = Vec::new();
            let mut text = stream::text(source);
            text.by_ref().take(1 << 16).read_to_end(&mut head)?;
            match head.get(257..262) {
                Some(b"ustar") => Bundle::of_tar(path).map(|(header, bundle)| (header, Shape::Bundle(bundle)))?,
                _ if Twin::begins(&head) => {
                    let read = twin.insert(Arc::new(Twin::read_from(head.as_slice().chain(text))?));
                    (Header::of_twin(read), Shape::File { is_compressed })
                }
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
            extensions: match &twin {
                Some(twin) => Extensions::scan(twin.script(&[Section::Schema]).as_bytes(), true),
                None => extensions_of(path, &header, &shape),
            },
            twin,
            holds_only_rows: false,
            is_by_mydumper: false,
            header,
            unfinished: Vec::new(),
            shape,
            files,
        })
    }

    /// By its first lines alone.
    pub fn is_twin(path: &Path) -> bool {
        let (mut head, file) = (Vec::new(), path.is_file().then(|| std::fs::File::open(path).ok()).flatten());
        let text = file.and_then(|file| Some(stream::text(stream::decompressed(file).ok()?.0)));
        text.is_some_and(|text| text.take(4096).read_to_end(&mut head).is_ok()) && Twin::begins(&head)
    }

    /// With this share of a twin's rows.
    pub fn scaled(mut self, scale: Option<f64>) -> Result<Self> {
        if let Some(scale) = scale {
            let not_a_twin =
                || bad_input!("only a twin can be scaled, and {} is none; leave out --scale", self.path.display());
            Arc::make_mut(self.twin.as_mut().ok_or_else(not_a_twin)?).scale = scale;
        }
        Ok(self)
    }

    /// The server to restore into: the one that it came from, unless that is too old for the file or for the gate.
    pub fn server_wanted(&self, flavour: Flavour) -> Server {
        let version = self.header.origin.filter(|origin| origin.flavour == flavour).and_then(|origin| origin.version);
        let oldest = match self.header.format {
            Format::Archive { reader } => Version { major: reader, minor: None },
            Format::DataFolder => Version { major: 0, minor: None },
            Format::Sql => oldest_supported(flavour),
        };
        Server { flavour, version: version.map(|version| version.max(oldest)) }
    }

    /// Whether the gate can watch a server of this version.
    pub fn is_supported(server: Server) -> bool {
        let oldest = oldest_supported(server.flavour);
        server.version.is_none_or(|version| version >= oldest || version.agrees_with(oldest))
    }

    /// How to get this server, with the extensions that the snapshot's tables are made of.
    pub fn image_advice(&self, server: Server) -> String {
        image_advice::image_advice(server, &self.extensions.with_types())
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
        Ok(stream::decompressed(ByteCounter::new(self.size, events).open(&self.path)?)?.0)
    }

    /// A dump's SQL, with progress.
    pub fn text(&self, events: &Events) -> Result<impl BufRead + Send + use<>> {
        Ok(stream::text(self.bytes(events)?))
    }

    /// Those of its files that are `wanted`, as a tar archive that holds only files and folders below its own top.
    pub fn files(&self, wanted: fn(&Path) -> bool, events: &Events) -> Result<Source> {
        let Shape::Bundle(bundle) = &self.shape else { return Err(anyhow!("it holds no files")) };
        bundle.clone().repacked(wanted, ByteCounter::new(self.size, events))
    }

    /// Of its content alone, so that its name and place do not matter.
    pub async fn digest(&self, events: &Events) -> Result<blake3::Hash> {
        let (root, files, meter) = (self.path.clone(), self.files.clone(), ByteCounter::new(self.size, events));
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

fn oldest_supported(flavour: Flavour) -> Version {
    let (major, minor) = match flavour {
        Flavour::Postgres => (12, None),
        Flavour::Mysql => (8, Some(0)),
        // The first with `SKIP LOCKED`.
        Flavour::Mariadb => (10, Some(6)),
    };
    Version { major, minor }
}

/// A file that cannot be read has none; the restore says why.
fn extensions_of(path: &Path, header: &Header, shape: &Shape) -> Extensions {
    let scan = |file: &Path| {
        let text = stream::text(stream::decompressed(std::fs::File::open(file).ok()?).ok()?.0);
        Some(Extensions::scan(text, header.has_closing_comment || header.format != Format::Sql))
    };
    let found = match shape {
        _ if header.dialect != Flavour::Postgres || header.format == Format::DataFolder => None,
        Shape::Scripts(scripts) => scripts.iter().map(|it| it.extensions.clone()).max_by_key(|it| it.names.len()),
        _ if path.is_dir() => scan(&path.join("toc.dat")),
        _ => scan(path),
    };
    found.unwrap_or_default()
}
