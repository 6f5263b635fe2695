//! Copies and measures folders.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, lchown};
use std::path::Path;

/// A user and a group.
pub type Owner = (u32, u32);

pub fn make_private_folder(path: &Path, owner: Option<Owner>) -> io::Result<()> {
    DirBuilder::new().mode(0o700).create(path)?;
    give(path, owner)
}

/// Where the file system shares blocks between copies, it does so block by block, as it does for production's own writes.
pub fn copy(from: &Path, to: &Path, owner: Option<Owner>) -> io::Result<()> {
    make_private_folder(to, owner)?;
    for entry in from.read_dir()? {
        let entry = entry?;
        let (source, target) = (entry.path(), to.join(entry.file_name()));
        let kind = entry.file_type()?;
        if kind.is_dir() {
            copy(&source, &target, owner)?;
        } else if kind.is_file() {
            fs::copy(&source, &target)?;
            give(&target, owner)?;
        }
    }
    Ok(())
}

/// The bytes in a file, or in all files below a folder.
pub fn size(path: &Path) -> io::Result<u64> {
    let metadata = path.symlink_metadata()?;
    if !metadata.is_dir() {
        return Ok(metadata.len());
    }
    path.read_dir()?.try_fold(0, |sum, entry| Ok(sum + size(&entry?.path())?))
}

fn give(path: &Path, owner: Option<Owner>) -> io::Result<()> {
    owner.map_or(Ok(()), |(user, group)| lchown(path, Some(user), Some(group)))
}
