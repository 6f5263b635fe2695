//! The files in a folder of migrations.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::support::error::bad_input;
use crate::support::text;

pub const LARGEST_FILE: u64 = 256 << 20;
const DEEPEST: usize = 6;
const MOST_FILES: usize = 200_000;

#[derive(Default)]
pub struct Listing {
    /// Of several paths, the first one's.
    pub folder: PathBuf,
    /// Paths below the folder, with `/` between their parts, in byte order and without hidden files.
    pub files: Vec<String>,
    /// Only some of a folder's files are listed, so the others are not missing.
    pub is_partial: bool,
    /// The user named each file, which says that it is to be run.
    pub is_named: bool,
    /// Of several paths, each one's own listing, in the order given. `files` then has them as if in one folder.
    pub parts: Vec<Listing>,
}

impl Listing {
    /// Reads folders, files and globs.
    pub fn read_all(paths: &[PathBuf]) -> Result<Self> {
        let (mut parts, mut seen) = (Vec::new(), HashSet::new());
        for given in paths {
            let is_glob = is_glob(given);
            for path in if is_glob { matches(given)? } else { vec![given.clone()] } {
                if seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())) {
                    let part = Self::read(&path)?;
                    parts.push(Self { is_named: part.is_named && !is_glob, ..part });
                }
            }
        }
        if parts.len() <= 1 {
            return Ok(parts.pop().unwrap_or_default());
        }
        let files: BTreeSet<_> = parts.iter().flat_map(|part| part.files.iter().cloned()).collect();
        Ok(Self {
            folder: parts[0].folder.clone(),
            files: files.into_iter().collect(),
            is_partial: parts.iter().all(|part| part.is_partial),
            is_named: parts.iter().all(|part| part.is_named),
            parts,
        })
    }

    pub fn read(path: &Path) -> Result<Self> {
        if path.is_file() {
            let files = vec![path.file_name().unwrap_or_default().to_string_lossy().into_owned()];
            let folder = path.parent().unwrap_or(Path::new("")).to_owned();
            return Ok(Self { folder, files, is_partial: true, is_named: true, parts: Vec::new() });
        }
        let mut files = Vec::new();
        gather(path, "", 0, &mut files)
            .map_err(|error| bad_input!("cannot read the migrations at {}: {error}", path.display()))?;
        files.sort();
        Ok(Self { folder: path.to_owned(), files, ..Self::default() })
    }

    /// The listing of each path, also where there is only one.
    pub fn each_part(&self) -> &[Self] {
        if self.parts.is_empty() { std::slice::from_ref(self) } else { &self.parts }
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

    /// A `file` that begins with `./` or `/` is a whole path, which tells files of one name in several folders apart.
    pub fn path(&self, file: &str) -> PathBuf {
        if let Some(whole) = file.strip_prefix("./") {
            return whole.into();
        }
        let part = self.parts.iter().find(|part| part.has(file));
        let part = part.or_else(|| self.parts.iter().find(|part| part.folder.join(file).exists()));
        part.unwrap_or(self).folder.join(file)
    }

    pub fn text(&self, file: &str) -> Result<String> {
        text::read(&self.path(file), LARGEST_FILE)
    }

    /// As they are on the disk, for a checksum.
    pub fn bytes(&self, file: &str) -> Result<Vec<u8>> {
        text::read_bytes(&self.path(file), LARGEST_FILE)
    }

    /// This folder and those around it, the nearest first, up to the repository's top.
    pub fn folders_around(&self) -> Vec<PathBuf> {
        let folder = std::path::absolute(self.folder.join("."));
        let mut folders: Vec<_> = folder.iter().flat_map(|path| path.ancestors()).take(8).map(Path::to_owned).collect();
        let top = folders.iter().position(|folder| folder.join(".git").exists());
        folders.truncate(top.map_or(usize::MAX, |top| top + 1));
        folders
    }

    /// The project's files of these names, the nearest first.
    pub fn nearby<'a>(&self, names: &'a [&str]) -> impl Iterator<Item = PathBuf> + use<'a> {
        self.folders_around()
            .into_iter()
            .flat_map(move |folder| names.iter().map(move |name| folder.join(name)))
            .filter(|path| path.is_file())
    }
}

/// One migration, as its tool lists it.
#[derive(Clone, Debug)]
pub struct MigrationFile {
    /// What the report calls it.
    pub name: String,
    /// Its path in the listing.
    pub file: String,
    /// As the history has it. Empty for a repeatable migration.
    pub version: String,
    /// False where `--since`, `--from` or `--to` leaves it out.
    pub is_wanted: bool,
}

impl MigrationFile {
    pub fn new(name: &str, file: impl Into<String>, version: impl ToString) -> Self {
        Self { name: name.to_owned(), file: file.into(), version: version.to_string(), is_wanted: true }
    }

    pub fn number(&self) -> i128 {
        self.version.parse().unwrap_or_default()
    }

    /// By its name or its version, padded or not.
    pub fn is_called(&self, word: &str) -> bool {
        let parts = |text: &str| {
            text.replace('-', "")
                .split(['.', '_'])
                .map(|part| part.trim_start_matches('0').to_owned())
                .collect::<Vec<_>>()
        };
        let number = leading_digits(&self.name);
        let rest = &self.name[number.len()..];
        let begins_with_date = rest.strip_prefix('-').is_some_and(|it| !leading_digits(it).is_empty());
        [&self.name, &self.version].contains(&&word.to_owned())
            || self.name.strip_prefix(word).is_some_and(|rest| [".sql", ".up.sql"].contains(&rest))
            || (!self.version.is_empty() && parts(word.trim_start_matches('V')) == parts(&self.version))
            || (!number.is_empty() && parts(word) == parts(number) && !begins_with_date)
    }
}

/// A path that exists is taken as it is, whatever its characters.
fn is_glob(path: &Path) -> bool {
    !path.exists() && path.to_string_lossy().contains(['*', '?', '['])
}

/// In natural order, without hidden files.
fn matches(pattern: &Path) -> Result<Vec<PathBuf>> {
    let pattern = pattern.to_string_lossy();
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..Default::default() };
    let found =
        glob::glob_with(&pattern, options).map_err(|error| bad_input!("{pattern} is no valid glob: {error}"))?;
    let mut paths = found
        .collect::<Result<Vec<_>, _>>()
        .map_err(|error| bad_input!("cannot read the migrations at {pattern}: {error}"))?;
    if paths.is_empty() {
        return Err(bad_input!("no migration matches {pattern}"));
    }
    paths.sort_by_cached_key(|path| text::natural_key(&path.with_extension("").to_string_lossy()));
    Ok(paths)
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

/// The folders and files that these paths stand for now, without any that cannot be read.
pub fn expanded(paths: &[PathBuf]) -> Vec<PathBuf> {
    let each = |path: &PathBuf| if is_glob(path) { matches(path).unwrap_or_default() } else { vec![path.clone()] };
    paths.iter().flat_map(each).collect()
}
