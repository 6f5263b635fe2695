//! Narrows a tool's migrations by `--since`, `--from` and `--to`.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::Result;

use super::listing::{Listing, MigrationFile};
use super::options::Options;
use super::plan::Plan;
use crate::support::error::bad_input;
use crate::support::text::{abridged, counted};

/// What git says of the files, by their absolute paths.
#[derive(Default)]
pub struct Changes {
    /// They were there at the revision. All others are new, whether committed, staged, untracked or ignored.
    old: HashSet<PathBuf>,
    edited: HashSet<PathBuf>,
}

impl Changes {
    pub fn since(revision: &str, listing: &Listing) -> Result<Self> {
        let mut changes = Self::default();
        for folder in listing.each_part().iter().map(|part| part.folder.join(".")).collect::<BTreeSet<_>>() {
            let failed = |problem: String| bad_input!("--since {revision}: {problem}");
            let run = |arguments: &[&str]| git(&folder, arguments).map_err(failed);
            run(&["rev-parse", "--git-dir"])?;
            let commit = run(&["rev-parse", "--verify", "--end-of-options", &format!("{revision}^{{commit}}")]);
            let commit = commit.map_err(|_| {
                failed("git knows no such revision; in a shallow checkout, fetch it first (`git fetch origin`)".into())
            })?;
            let commit = commit.trim();
            // What that branch has deleted or edited since this one left it is no change of ours. A shallow checkout
            // may not have the commit where they part.
            let base = run(&["merge-base", commit, "HEAD"]).unwrap_or_else(|_| commit.to_owned());
            let paths =
                |names: String| -> Vec<_> { names.split('\0').map(|name| absolute(&folder.join(name))).collect() };
            for tree in [commit, base.trim()] {
                changes.old.extend(paths(run(&["ls-tree", "-r", "-z", "--name-only", tree, "--", "."])?));
            }
            let edited = run(&["diff", "-z", "--name-only", "--relative", "--no-renames", base.trim(), "--", "."])?;
            changes.edited.extend(paths(edited));
        }
        Ok(changes)
    }
}

fn absolute(path: &Path) -> PathBuf {
    std::path::absolute(path).unwrap_or_else(|_| path.to_owned())
}

fn git(folder: &Path, arguments: &[&str]) -> Result<String, String> {
    let mut command = Command::new("git");
    // In a hook these are set for the repository's top, and would make git take this folder for it.
    command.env_remove("GIT_DIR").env_remove("GIT_WORK_TREE").env_remove("GIT_INDEX_FILE");
    let output = command.current_dir(folder).args(arguments).stdin(Stdio::null()).output();
    let output = output.map_err(|error| format!("cannot run git ({error}); install it, or use --from"))?;
    if output.status.success() {
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    } else {
        let said = String::from_utf8_lossy(&output.stderr);
        Err(format!("git cannot read {} ({}); fix that, or use --from", folder.display(), said.trim()))
    }
}

/// A repeatable migration has no version, so only its checksum in the history decides about it.
pub fn apply(
    listing: &Listing,
    options: &Options,
    changes: Option<&Changes>,
    entries: &mut [MigrationFile],
    plan: &mut Plan,
) -> Result<()> {
    let unknown = |version: &str| {
        let versions = entries.iter().rev().map(|entry| entry.version.clone()).filter(|version| !version.is_empty());
        let (folder, latest) = (listing.folder.display(), abridged(&versions.collect::<Vec<_>>()));
        bad_input!("no migration in {folder} has the version {version}; the latest are {latest}")
    };
    let first = match &options.from {
        Some(from) => entries.iter().position(|entry| entry.is_called(from)).ok_or_else(|| unknown(from))?,
        None => 0,
    };
    let last = match &options.to {
        Some(to) => entries.iter().rposition(|entry| entry.is_called(to)).ok_or_else(|| unknown(to))?,
        None => usize::MAX,
    };
    if first > last {
        return Err(bad_input!("--from names a later migration than --to, so none would run; swap them"));
    }
    for (place, entry) in entries.iter_mut().enumerate().filter(|(_, entry)| !entry.version.is_empty()) {
        entry.is_wanted = (first..=last).contains(&place);
        let path = absolute(&listing.path(&entry.file));
        if let Some(changes) = changes.filter(|changes| entry.is_wanted && changes.old.contains(&path)) {
            entry.is_wanted = false;
            if changes.edited.contains(&path) {
                let since = options.since.as_deref().unwrap_or_default();
                plan.skipped.push(format!("{} (edited since {since}, and not new)", entry.name));
            }
        }
    }
    if options.has_start() {
        let flags = [("--since", &options.since), ("--from", &options.from), ("--to", &options.to)];
        let flags: Vec<_> =
            flags.iter().filter_map(|(flag, value)| Some(format!("{flag} {}", value.as_ref()?))).collect();
        let (selected, all) = (entries.iter().filter(|it| it.is_wanted).count(), counted(entries.len(), "migration"));
        plan.notes.push(format!("{} selects {selected} of {all}; the others are not run", flags.join(" ")));
    }
    Ok(())
}
