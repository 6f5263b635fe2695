//! What a fix changes in the folder of migrations: shown as a diff, made in place, or written with the rest elsewhere.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use similar::TextDiff;

use super::folder::MigrationsFolder;
use super::in_place::{self, Edit};
use crate::fix::refusal::refusal;
use crate::model::FileChange;
use crate::support::error::bad_input;

pub struct Changes {
    pub(super) folder: MigrationsFolder,
    /// By the path below the folder.
    files: BTreeMap<String, Change>,
}

/// None is no file.
struct Change {
    old: Option<Vec<u8>>,
    new: Option<Vec<u8>>,
    renamed_from: Option<String>,
}

impl Changes {
    pub fn none(folder: MigrationsFolder) -> Self {
        Self { folder, files: BTreeMap::new() }
    }

    fn on_disk(&self, file: &str) -> Option<Vec<u8>> {
        fs::read(self.folder.root.join(file)).ok()
    }

    fn bytes(&self, file: &str) -> Option<Vec<u8>> {
        self.files.get(file).map_or_else(|| self.on_disk(file), |change| change.new.clone())
    }

    pub(super) fn has(&self, file: &str) -> bool {
        self.bytes(file).is_some()
    }

    pub(super) fn text(&self, file: &str) -> Option<String> {
        String::from_utf8(self.bytes(file)?).ok()
    }

    fn set(&mut self, file: &str, new: Option<Vec<u8>>) -> &mut Change {
        let old = self.on_disk(file);
        let change = self.files.entry(file.to_owned()).or_insert(Change { old, new: None, renamed_from: None });
        change.new = new;
        change
    }

    pub(super) fn write(&mut self, file: &str, text: String, must_be_new: bool) -> Result<()> {
        if must_be_new && self.has(file) {
            return Err(refusal!("the fix needs the name {file}, which is taken"));
        }
        self.set(file, Some(text.into_bytes()));
        Ok(())
    }

    /// Renames each of the user's files whose path begins so.
    pub(super) fn move_all(&mut self, from: &str, to: &str) -> Result<()> {
        for file in self.folder.files()? {
            if let Some(rest) = file.strip_prefix(from) {
                self.set(&format!("{to}{rest}"), self.on_disk(&file)).renamed_from = Some(file.clone());
                self.set(&file, None);
            }
        }
        Ok(())
    }

    fn changed(&self) -> impl Iterator<Item = (&String, &Change)> {
        self.files.iter().filter(|(_, change)| change.old != change.new)
    }

    pub fn count(&self) -> usize {
        self.changed().count()
    }

    /// With paths as the user gave the folder.
    pub fn listed(&self) -> Vec<FileChange> {
        let text = |bytes: &Option<Vec<u8>>| bytes.as_deref().map(|bytes| String::from_utf8_lossy(bytes).into_owned());
        let path = |file: &String| self.folder.root.join(file).display().to_string();
        self.changed()
            .map(|(file, it)| FileChange { path: path(file), old: text(&it.old), new: text(&it.new) })
            .collect()
    }

    /// In the unified format.
    pub fn diff(&self) -> String {
        let diff = |FileChange { path, old, new }: FileChange| {
            let name = |text: &Option<String>| if text.is_some() { path.as_str() } else { "/dev/null" };
            let lines = TextDiff::from_lines(old.as_deref().unwrap_or_default(), new.as_deref().unwrap_or_default());
            lines.unified_diff().header(name(&old), name(&new)).to_string()
        };
        self.listed().into_iter().map(diff).collect()
    }

    /// Writes the whole folder as it would be afterwards.
    pub(super) fn copy_to(&self, target: &Path) -> Result<()> {
        fs::create_dir_all(target)?;
        for file in self.folder.files()?.iter().chain(self.files.keys()) {
            if let Some(bytes) = self.bytes(file) {
                put(&target.join(file), &bytes)?;
            }
        }
        Ok(())
    }

    /// The folder appears whole, or not at all.
    pub fn write_to(&self, target: &Path) -> Result<()> {
        let written = || {
            self.folder.clone().usable()?;
            let target = std::path::absolute(target)?;
            let parent = target.parent().context("it has no parent")?;
            fs::create_dir_all(parent)?;
            let scratch = tempfile::Builder::new().prefix(".migration-gate-").tempdir_in(parent)?;
            self.copy_to(&scratch.path().join("out"))?;
            anyhow::Ok(fs::rename(scratch.path().join("out"), &target)?)
        };
        written().map_err(|error| bad_input!("cannot write the migrations to {}: {error:#}", target.display()))
    }

    /// All or none.
    pub fn write_in_place(&self) -> Result<()> {
        let root = self.folder.root.join(".");
        if let Some((file, _)) = self.changed().find(|(file, change)| self.on_disk(file) != change.old) {
            return Err(bad_input!("{file} changed during the proof, so nothing is written; run fix again"));
        }
        // New files are the steps of a migration that is rewritten or renamed.
        let rewritten = self.changed().find(|(_, change)| change.old.is_some()).map(|(file, _)| file.clone());
        let neighbour = root.join(rewritten.or_else(|| self.folder.files().ok()?.pop()).unwrap_or_default());
        let edits = self.changed().map(|(file, change)| Edit {
            path: root.join(file),
            content: change.new.as_deref(),
            renamed_from: change.renamed_from.as_ref().map(|file| root.join(file)),
        });
        in_place::apply(&root, &edits.collect::<Vec<_>>(), &neighbour)
            .map_err(|error| bad_input!("cannot write to {}, which is as it was: {error:#}", root.display()))
    }
}

fn put(path: &Path, bytes: &[u8]) -> Result<()> {
    path.parent().map(fs::create_dir_all).transpose()?;
    fs::write(path, bytes).with_context(|| format!("cannot write {}", path.display()))
}
