//! Changes the user's files where they lie, all or none. Each keeps its owner and its mode, and a link stays a link.

use std::fs::{self, Metadata, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown, lchown, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::TempPath;

pub struct Edit<'a> {
    pub path: PathBuf,
    /// None removes the file.
    pub content: Option<&'a [u8]>,
    /// The file that this one is, under a new name.
    pub renamed_from: Option<PathBuf>,
}

/// What a path holds.
enum Entry {
    Absent,
    Link { target: PathBuf, like: Metadata },
    File { content: Vec<u8>, like: Metadata },
}

/// An entry that is ready to take its place.
enum Prepared<'a> {
    Remove,
    Rename(TempPath),
    /// For a file that a new one cannot stand in for: it has hard links, or an owner that we cannot give a file to.
    Overwrite(&'a [u8]),
}

/// Every new file is complete before the first takes its place, and a failure puts all back. A file that is new gets
/// the owner and the mode of `neighbour`.
pub fn apply(root: &Path, edits: &[Edit], neighbour: &Path) -> Result<()> {
    let mut entries = Vec::new();
    for edit in edits {
        entries.extend(entries_for(edit, neighbour).with_context(|| format!("cannot read {}", edit.path.display()))?);
    }
    let mut replaced = Vec::new();
    let outcome = replace_all(&entries, &mut replaced);
    if outcome.is_err() {
        for (path, old) in replaced.iter().rev() {
            let _ = old.prepare(path).and_then(|prepared| prepared.put_at(path));
        }
    }
    // The folder of a migration that has moved, or that was not written after all.
    for folder in edits.iter().filter_map(|edit| edit.path.parent()).filter(|folder| *folder != root) {
        let _ = fs::remove_dir(folder);
    }
    outcome
}

fn entries_for(edit: &Edit, neighbour: &Path) -> io::Result<Vec<(PathBuf, Entry)>> {
    let Some(content) = edit.content else { return Ok(vec![(edit.path.clone(), Entry::Absent)]) };
    let file = |like| Entry::File { content: content.to_vec(), like };
    let origin = edit.renamed_from.as_ref().unwrap_or(&edit.path);
    Ok(match Entry::at(origin)? {
        Entry::Absent => vec![(edit.path.clone(), file(neighbour.metadata()?))],
        Entry::File { like, .. } => vec![(edit.path.clone(), file(like))],
        link @ Entry::Link { .. } => {
            let target = origin.canonicalize()?;
            let rewritten = (fs::read(&target)? != content).then_some((target.clone(), file(target.metadata()?)));
            edit.renamed_from.as_ref().map(|_| (edit.path.clone(), link)).into_iter().chain(rewritten).collect()
        }
    })
}

/// `replaced` takes each path that is touched, with what it held.
fn replace_all<'a>(entries: &'a [(PathBuf, Entry)], replaced: &mut Vec<(&'a Path, Entry)>) -> Result<()> {
    let cannot = |path: &Path| format!("cannot write {}", path.display());
    let mut ready = Vec::new();
    for (path, entry) in entries {
        let old = Entry::at(path).with_context(|| cannot(path))?;
        ready.push((path, old, entry.prepare(path).with_context(|| cannot(path))?));
    }
    for (path, old, prepared) in ready {
        replaced.push((path, old));
        prepared.put_at(path).with_context(|| cannot(path))?;
    }
    Ok(())
}

impl Entry {
    fn at(path: &Path) -> io::Result<Self> {
        Ok(match path.symlink_metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Self::Absent,
            Err(error) => return Err(error),
            Ok(like) if like.is_symlink() => Self::Link { target: path.read_link()?, like },
            Ok(like) => Self::File { content: fs::read(path)?, like },
        })
    }

    /// Only root may give a file away, so what another user adds stays that user's, in the group if that can be.
    fn prepare(&self, path: &Path) -> io::Result<Prepared<'_>> {
        let folder = path.parent().unwrap_or(Path::new("."));
        let mut draft = tempfile::Builder::new();
        draft.prefix(".migration-gate-");
        match self {
            Self::Absent => Ok(Prepared::Remove),
            Self::Link { target, like } => {
                make_folder(folder)?;
                let link = draft.make_in(folder, |path| symlink(target, path))?.into_temp_path();
                let _ = lchown(&link, Some(like.uid()), Some(like.gid()));
                Ok(Prepared::Rename(link))
            }
            Self::File { content, like } => {
                make_folder(folder)?;
                let old = path.symlink_metadata().ok().filter(Metadata::is_file);
                let mut file = match draft.tempfile_in(folder) {
                    Err(_) if old.is_some() => return Ok(Prepared::Overwrite(content)),
                    file => file?,
                };
                let _ = fchown(&file, None, Some(like.gid()));
                let has_owner = fchown(&file, Some(like.uid()), Some(like.gid())).is_ok();
                if old.is_some_and(|old| !has_owner || old.nlink() > 1) {
                    return Ok(Prepared::Overwrite(content));
                }
                file.write_all(content)?;
                file.as_file().set_permissions(Permissions::from_mode(like.mode() & 0o777))?;
                file.as_file().sync_all()?;
                Ok(Prepared::Rename(file.into_temp_path()))
            }
        }
    }
}

impl Prepared<'_> {
    fn put_at(self, path: &Path) -> io::Result<()> {
        match self {
            Self::Remove => fs::remove_file(path),
            Self::Rename(draft) => Ok(draft.persist(path)?),
            Self::Overwrite(content) => fs::write(path, content),
        }
    }
}

/// With the owner and the mode of the folder above it.
fn make_folder(folder: &Path) -> io::Result<()> {
    let Some(parent) = folder.parent().filter(|_| !folder.exists()) else { return Ok(()) };
    make_folder(parent)?;
    let like = parent.metadata()?;
    fs::create_dir(folder)?;
    let _ = lchown(folder, Some(like.uid()), Some(like.gid()));
    fs::set_permissions(folder, like.permissions())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn edit<'a>(root: &Path, path: &str, content: Option<&'a str>, renamed_from: Option<&str>) -> Edit<'a> {
        let renamed_from = renamed_from.map(|it| root.join(it));
        Edit { path: root.join(path), content: content.map(str::as_bytes), renamed_from }
    }

    #[test]
    fn a_renamed_link_stays_a_link_and_a_hard_link_sees_the_new_text() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path();
        fs::write(root.join("shared"), "same").unwrap();
        symlink("shared", root.join("2")).unwrap();
        fs::write(root.join("1"), "old").unwrap();
        fs::hard_link(root.join("1"), root.join("other")).unwrap();
        let edits =
            [edit(root, "1", Some("new"), None), edit(root, "2", None, None), edit(root, "3", Some("same"), Some("2"))];
        apply(root, &edits, &root.join("1")).unwrap();
        assert_eq!(root.join("3").read_link().unwrap(), Path::new("shared"));
        assert_eq!(fs::read_to_string(root.join("other")).unwrap(), "new");
        assert_eq!(root.read_dir().unwrap().count(), 4);
    }

    #[test]
    fn a_failure_puts_everything_back() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path();
        fs::write(root.join("1"), "old").unwrap();
        let edits =
            [edit(root, "1", Some("new"), None), edit(root, "2/up", Some(""), None), edit(root, "gone", None, None)];
        apply(root, &edits, &root.join("1")).unwrap_err();
        assert_eq!(fs::read_to_string(root.join("1")).unwrap(), "old");
        assert_eq!(root.read_dir().unwrap().count(), 1);
    }
}
