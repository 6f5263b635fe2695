//! The user's folder of migrations.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::fix::refusal::refusal;
use crate::migrations::Options;
use crate::support::error::bad_input;

/// How far up a tool's settings are looked for, and how far down its migrations.
pub const LEVELS: usize = 8;

#[derive(Clone)]
pub struct MigrationsFolder {
    pub(super) root: PathBuf,
    /// Where the user named one file.
    pub(super) only: Option<String>,
    is_several: bool,
}

impl MigrationsFolder {
    pub fn of(options: &Options) -> Result<Self> {
        if options.command.is_some() {
            return Err(bad_input!(
                "fix rewrites SQL files, and a command has none that it can see; pass --migrations PATH"
            ));
        }
        Ok(match &options.paths[..] {
            [file] if file.is_file() => Self::of_file(file),
            [folder] if folder.is_dir() => Self { root: folder.clone(), only: None, is_several: false },
            _ => Self { root: PathBuf::new(), only: None, is_several: true },
        })
    }

    pub(super) fn of_file(file: &Path) -> Self {
        let only = file.file_name().map(|name| name.to_string_lossy().into_owned());
        Self { root: file.parent().unwrap_or(Path::new("")).to_owned(), only, is_several: false }
    }

    pub(super) fn usable(self) -> Result<Self> {
        if self.is_several {
            return Err(refusal!(
                "fix writes to one folder, and --migrations gives several paths or a glob; give it one"
            ));
        }
        Ok(self)
    }

    pub(super) fn is_one_file(&self) -> bool {
        self.only.is_some()
    }

    pub(super) fn relative(&self, path: &Path) -> Result<String> {
        let inner = path.strip_prefix(&self.root).ok().and_then(Path::to_str);
        inner.map(str::to_owned).ok_or_else(|| refusal!("{} is not in {}", path.display(), self.root.display()))
    }

    /// Their paths below it. Of a single file's folder, only that file and those that belong to it.
    pub(super) fn files(&self) -> Result<Vec<String>> {
        let mut files = Vec::new();
        gather(&self.root.join("."), "", if self.only.is_some() { 0 } else { LEVELS }, &mut files)?;
        if let Some(only) = &self.only {
            let stem = only.rsplit_once('.').map_or(only.as_str(), |(stem, _)| stem).trim_end_matches(".up");
            files.retain(|file| [only.clone(), format!("{only}.conf"), format!("{stem}.down.sql")].contains(file));
        }
        Ok(files)
    }
}

fn gather(folder: &Path, prefix: &str, levels: usize, files: &mut Vec<String>) -> Result<()> {
    for entry in folder.read_dir()? {
        let (path, name) = entry.map(|entry| (entry.path(), entry.file_name().to_string_lossy().into_owned()))?;
        if path.is_file() {
            files.push(format!("{prefix}{name}"));
        } else if path.is_dir() && levels > 0 && !name.starts_with('.') && name != "node_modules" {
            gather(&path, &format!("{prefix}{name}/"), levels - 1, files)?;
        }
    }
    Ok(())
}
