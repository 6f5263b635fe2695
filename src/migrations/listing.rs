//! The files in a folder of migrations.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::error::bad_input;
use crate::text;

const LARGEST_FILE: u64 = 256 << 20;
const DEEPEST: usize = 6;
const MOST_FILES: usize = 200_000;

pub struct Listing {
    pub folder: PathBuf,
    /// Paths below the folder, with `/` between their parts, in byte order and without hidden files such as an editor's.
    pub files: Vec<String>,
    /// The user named one file, so the others are not missing.
    pub is_one_file: bool,
}

impl Listing {
    pub fn read(path: &Path) -> Result<Self> {
        if path.is_file() {
            let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
            return Ok(Self {
                folder: path.parent().unwrap_or(Path::new("")).to_owned(),
                files: vec![name],
                is_one_file: true,
            });
        }
        let mut files = Vec::new();
        gather(path, "", 0, &mut files)
            .map_err(|error| bad_input!("cannot read the migrations at {}: {error}", path.display()))?;
        files.sort();
        Ok(Self { folder: path.to_owned(), files, is_one_file: false })
    }

    /// The files that are directly in the folder.
    pub fn top(&self) -> impl Iterator<Item = &str> {
        self.files.iter().map(String::as_str).filter(|file| !file.contains('/'))
    }

    /// The folders directly in it that have a file of this name.
    pub fn folders_with<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.files
            .iter()
            .filter_map(move |file| file.split_once('/').filter(|(_, rest)| *rest == name).map(|(folder, _)| folder))
    }

    pub fn has(&self, file: &str) -> bool {
        self.files.binary_search_by(|known| known.as_str().cmp(file)).is_ok()
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.folder.join(file)
    }

    pub fn text(&self, file: &str) -> Result<String> {
        text::read(&self.path(file), LARGEST_FILE)
    }

    /// As they are on the disk, for a checksum.
    pub fn bytes(&self, file: &str) -> Result<Vec<u8>> {
        text::read_bytes(&self.path(file), LARGEST_FILE)
    }

    /// A file of the project around the folder, the nearest first, up to the repository's top.
    pub fn nearby<'a>(&self, names: &'a [&str]) -> impl Iterator<Item = PathBuf> + use<'a> {
        let mut folders: Vec<PathBuf> = std::path::absolute(self.folder.join("."))
            .iter()
            .flat_map(|path| path.ancestors())
            .take(8)
            .map(Path::to_owned)
            .collect();
        folders
            .truncate(folders.iter().position(|folder| folder.join(".git").exists()).map_or(usize::MAX, |top| top + 1));
        folders
            .into_iter()
            .flat_map(move |folder| names.iter().map(move |name| folder.join(name)))
            .filter(|path| path.is_file())
    }
}

fn gather(folder: &Path, prefix: &str, depth: usize, files: &mut Vec<String>) -> std::io::Result<()> {
    for entry in folder.read_dir()? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with('.') || name == "node_modules" {
            continue;
        } else if files.len() > MOST_FILES {
            return Err(std::io::Error::other(format!("it holds more than {MOST_FILES} files")));
        } else if is_sql(&name) && entry.file_name().to_str().is_none() {
            return Err(std::io::Error::other(format!("the name {prefix}{name} is not UTF-8; rename the file")));
        } else if is_sql(&name) && entry.path().metadata().is_ok_and(|it| !it.is_file() && !it.is_dir()) {
            return Err(std::io::Error::other(format!("{prefix}{name} is a pipe or a device; save it as a file")));
        } else if !entry.path().is_dir() {
            files.push(format!("{prefix}{name}"));
        } else if depth < DEEPEST {
            gather(&entry.path(), &format!("{prefix}{name}/"), depth + 1, files)?;
        }
    }
    Ok(())
}

pub fn is_sql(file: &str) -> bool {
    file.to_lowercase().ends_with(".sql")
}

pub fn base_name(file: &str) -> &str {
    file.rsplit('/').next().unwrap_or(file)
}

pub fn leading_digits(name: &str) -> &str {
    &name[..name.find(|c: char| !c.is_ascii_digit()).unwrap_or(name.len())]
}
