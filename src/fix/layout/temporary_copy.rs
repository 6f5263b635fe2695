//! A private copy of the folder of migrations with the fix in place, which is what gets proven.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use anyhow::Result;

use super::changes::Changes;
use super::folder::LEVELS;
use crate::migrations::{Options, Plan};
use crate::support::temporary_folder::TemporaryFolder;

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
    pub fn new(changes: &Changes, names: &[Vec<String>], options: &Options, plan: &Plan) -> Result<Self> {
        let folder = &changes.folder;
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
        changes.copy_to(&copy)?;
        let mut options = options_at(options, &folder.only.as_ref().map_or(copy.clone(), |only| copy.join(only)), plan);
        let last = names.iter().flatten().rfind(|name| !name.starts_with("R__"));
        options.to = options.to.and(last.cloned());
        Ok(Self { options, _scratch: scratch })
    }
}
