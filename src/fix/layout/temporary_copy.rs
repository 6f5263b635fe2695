//! The folder of migrations, and a private copy of it with the fix in place, which is what gets proven.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::LaidOut;
use crate::fix::refusal::refusal;
use crate::migrations::{Options, Plan};
use crate::support::error::bad_input;
use crate::support::temporary_folder::TemporaryFolder;

/// How far up a tool's settings are looked for, and how far down its migrations.
const LEVELS: usize = 8;

#[derive(Clone)]
pub struct MigrationsFolder {
    pub(super) root: PathBuf,
    /// Where the user named one file.
    only: Option<String>,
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
            [file] if file.is_file() => Self {
                root: file.parent().unwrap_or(Path::new("")).to_owned(),
                only: file.file_name().map(|name| name.to_string_lossy().into_owned()),
                is_several: false,
            },
            [folder] if folder.is_dir() => Self { root: folder.clone(), only: None, is_several: false },
            _ => Self { root: PathBuf::new(), only: None, is_several: true },
        })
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

/// The same options for the migrations at another path, which has no history in git to tell the tool or what is new.
pub fn options_at(options: &Options, path: &Path, plan: &Plan) -> Options {
    let first = plan.migrations.first().map(|migration| migration.name.clone());
    let from = options.from.clone().or(first.filter(|_| options.since.is_some()));
    Options { paths: vec![path.to_owned()], tool: plan.tool, since: None, from, ..options.clone() }
}

pub struct Staged {
    pub options: Options,
    _scratch: TemporaryFolder,
}

impl Staged {
    /// A tool's settings lie in the folders above its migrations, so the copy has links to all that is in those.
    pub fn new(laid_out: &LaidOut, options: &Options, plan: &Plan) -> Result<Self> {
        let folder = &laid_out.changes.folder;
        let scratch = TemporaryFolder::new()?;
        let real = folder.root.join(".").canonicalize()?;
        let mut chain: Vec<_> = real.ancestors().take(LEVELS).collect();
        chain.truncate(chain.iter().position(|it| it.join(".git").exists()).map_or(usize::MAX, |top| top + 1));
        let mut copy = scratch.path().join("project");
        for pair in chain.windows(2).rev() {
            fs::create_dir_all(&copy)?;
            for entry in pair[1].read_dir().into_iter().flatten().flatten().filter(|entry| entry.path() != pair[0]) {
                symlink(entry.path(), copy.join(entry.file_name()))?;
            }
            copy.push(pair[0].file_name().unwrap_or_default());
        }
        laid_out.changes.copy_to(&copy)?;
        let mut options = options_at(options, &folder.only.as_ref().map_or(copy.clone(), |only| copy.join(only)), plan);
        let last = laid_out.names.iter().flatten().rfind(|name| !name.starts_with("R__"));
        options.to = options.to.and(last.cloned());
        Ok(Self { options, _scratch: scratch })
    }
}
