//! A snapshot that is many files: in a folder, in tar archives, or in both, as `pg_basebackup` leaves them.

use std::fs::File;
use std::io::{self, PipeReader, Read, Write};
use std::path::{Component, Path, PathBuf};
use std::thread::JoinHandle;

use anyhow::{Result, bail};
use tar::{Archive, Builder, EntryType};

use super::header::{self, Header};
use super::stream::{self, ByteCounter, Source};

const DEEPEST: usize = 16;

#[derive(Clone, Debug)]
pub enum Bundle {
    Folder(PathBuf),
    Tars(Vec<Tar>),
}

#[derive(Clone, Debug)]
pub struct Tar {
    path: PathBuf,
    /// The folder in the archive that holds the files, and where they go.
    top: PathBuf,
    to: PathBuf,
}

/// Without `./`; none for a path that could lead outside the folder that it is unpacked in.
fn contained(path: &Path) -> Option<PathBuf> {
    path.components()
        .filter(|part| *part != Component::CurDir)
        .map(|part| matches!(part, Component::Normal(_)).then_some(part))
        .collect()
}

impl Bundle {
    /// Reads on only until the files that tell what it is.
    pub fn of_tar(path: &Path) -> Result<(Header, Self)> {
        let mut archive = Archive::new(stream::decompressed(File::open(path)?)?.0);
        let (mut top, mut markers) = (None, Vec::new());
        for entry in archive.entries()? {
            let entry = entry?;
            let Some(inner) = contained(&entry.path()?) else { continue };
            let name = inner.file_name().unwrap_or_default().to_string_lossy().into_owned();
            // Each database's folder has a PG_VERSION too.
            if inner.ends_with("global/pg_control") {
                top = inner.ancestors().nth(2).map(Path::to_owned);
            } else if name == "backup_label" || (header::MARKERS.contains(&name.as_str()) && name != "PG_VERSION") {
                top = inner.parent().map(Path::to_owned);
            }
            if header::MARKERS.contains(&name.as_str()) {
                let mut head = Vec::new();
                entry.take(1 << 16).read_to_end(&mut head)?;
                markers.push((name, head));
            }
            let marker = |name: &str| markers.iter().find(|(found, _)| found == name).map(|(_, head)| head.clone());
            if let Some((top, header)) = top.clone().zip(Header::of_files(marker)) {
                let main = Tar { path: path.to_owned(), top, to: PathBuf::new() };
                return Ok((
                    header.map_err(anyhow::Error::msg)?,
                    Self::Tars([main].into_iter().chain(companions(path)?).collect()),
                ));
            }
        }
        bail!(
            "is a tar archive with neither a pg_dump archive nor a data folder in it; \
             if it holds dumps or other archives, unpack it first"
        )
    }

    pub fn paths(&self) -> io::Result<Vec<PathBuf>> {
        match self {
            Self::Folder(folder) => Ok(walk(folder, 0)?.into_iter().filter(|path| path.is_file()).collect()),
            Self::Tars(tars) => Ok(tars.iter().map(|tar| tar.path.clone()).collect()),
        }
    }

    pub fn repacked(self, wanted: fn(&Path) -> bool, meter: ByteCounter) -> Result<Source> {
        let (reader, writer) = io::pipe()?;
        let packer = std::thread::spawn(move || {
            let mut packer = Packer { out: Builder::new(io::BufWriter::with_capacity(1 << 18, writer)), wanted };
            match &self {
                Self::Folder(folder) => packer.folder(folder, &meter)?,
                Self::Tars(tars) => tars.iter().try_for_each(|tar| packer.tar(tar, &meter))?,
            }
            packer.out.into_inner()?.flush()
        });
        Ok(Box::new(Packed { reader, packer: Some(packer) }))
    }
}

/// Beside `base.tar.gz` are `pg_wal.tar.gz`, and one for each tablespace, named by its number.
fn companions(base: &Path) -> io::Result<Vec<Tar>> {
    let stem = |path: &Path| path.file_name()?.to_str()?.split_once(".tar").map(|(stem, _)| stem.to_owned());
    if stem(base).as_deref() != Some("base") {
        return Ok(Vec::new());
    }
    let mut beside = std::path::absolute(base)?
        .with_file_name("")
        .read_dir()?
        .map(|entry| Ok(base.with_file_name(entry?.file_name())))
        .collect::<io::Result<Vec<_>>>()?;
    beside.sort();
    let companion = |path: PathBuf| {
        let to = match stem(&path)? {
            stem if stem == "pg_wal" => PathBuf::from(stem),
            stem => Path::new("pg_tblspc").join(stem.parse::<u32>().ok()?.to_string()),
        };
        Some(Tar { path, top: PathBuf::new(), to })
    };
    Ok(beside.into_iter().filter_map(companion).collect())
}

/// Follows links, as a data folder has them for its log and its tablespaces.
pub fn walk(folder: &Path, depth: usize) -> io::Result<Vec<PathBuf>> {
    if depth > DEEPEST {
        return Err(io::Error::other(format!(
            "{} is more than {DEEPEST} folders deep; does a link lead in a circle?",
            folder.display()
        )));
    }
    let mut entries = folder.read_dir()?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    entries.sort();
    let mut all = Vec::new();
    for path in entries {
        let inner = if path.is_dir() { walk(&path, depth + 1)? } else { Vec::new() };
        all.extend([path].into_iter().chain(inner));
    }
    Ok(all)
}

struct Packer<W: Write> {
    out: Builder<W>,
    wanted: fn(&Path) -> bool,
}

impl<W: Write> Packer<W> {
    fn folder(&mut self, folder: &Path, meter: &ByteCounter) -> io::Result<()> {
        for path in walk(folder, 0)? {
            let inner = path.strip_prefix(folder).unwrap_or(&path);
            if path.is_dir() {
                self.add(inner, None, io::empty())?;
            } else if path.is_file() {
                self.add(inner, Some(path.metadata()?.len()), meter.open(&path)?)?;
            }
        }
        Ok(())
    }

    /// Links and devices are left out, so nothing can be written through one.
    fn tar(&mut self, tar: &Tar, meter: &ByteCounter) -> io::Result<()> {
        let mut archive = Archive::new(stream::decompressed(meter.open(&tar.path)?)?.0);
        for entry in archive.entries()? {
            let entry = entry?;
            let named = entry.path()?.into_owned();
            let inner = contained(&named).ok_or_else(|| {
                io::Error::other(format!("it holds {}, which leads outside its own folder", named.display()))
            })?;
            let Ok(inner) = inner.strip_prefix(&tar.top).map(|inner| tar.to.join(inner)) else { continue };
            match entry.header().entry_type() {
                EntryType::Directory => self.add(&inner, None, io::empty())?,
                EntryType::Regular | EntryType::GNUSparse => self.add(&inner, Some(entry.size()), entry)?,
                _ => {}
            }
        }
        // A checksum comes last.
        io::copy(&mut archive.into_inner(), &mut io::sink()).map(drop)
    }

    /// A folder has no size.
    fn add(&mut self, path: &Path, size: Option<u64>, content: impl Read) -> io::Result<()> {
        if path.as_os_str().is_empty() || !(self.wanted)(path) {
            return Ok(());
        }
        let mut header = tar::Header::new_gnu();
        header.set_entry_type(if size.is_some() { EntryType::Regular } else { EntryType::Directory });
        header.set_mode(if size.is_some() { 0o600 } else { 0o700 });
        header.set_size(size.unwrap_or(0));
        header.set_mtime(1_000_000_000);
        header.set_uid(0);
        header.set_gid(0);
        let mut content = content.take(size.unwrap_or(0));
        self.out.append_data(&mut header, path, &mut content)?;
        match content.limit() {
            0 => Ok(()),
            _ => Err(io::Error::other(format!(
                "it is cut short, in the middle of {}; take or download it again",
                path.display()
            ))),
        }
    }
}

/// Ends with the packer's error, if it had one.
struct Packed {
    reader: PipeReader,
    packer: Option<JoinHandle<io::Result<()>>>,
}

impl Read for Packed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.reader.read(buffer)?;
        if let Some(packer) = self.packer.take_if(|_| read == 0) {
            packer.join().map_err(|_| io::Error::other("packing the snapshot's files panicked"))??;
        }
        Ok(read)
    }
}
