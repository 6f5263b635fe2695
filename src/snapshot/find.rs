//! The newest file that a glob matches.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::error::bad_input;

pub fn newest(pattern: &Path) -> Result<PathBuf> {
    let text = pattern.to_string_lossy();
    if pattern.exists() || !text.contains(['*', '?', '[']) {
        return Ok(pattern.to_owned());
    }
    // The folders that exist are taken literally, whatever characters their names have.
    let base = pattern.ancestors().find(|folder| folder.is_dir()).unwrap_or(Path::new(""));
    let escaped =
        Path::new(&glob::Pattern::escape(&base.to_string_lossy())).join(pattern.strip_prefix(base).unwrap_or(pattern));
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let matches = glob::glob_with(&escaped.to_string_lossy(), options)
        .map_err(|error| bad_input!("the snapshot pattern {text} is not a glob: {}", error.msg))?;
    let dated = matches
        .flatten()
        .filter(|path| !is_sidecar(path))
        .filter_map(|path| Some((path.metadata().ok()?.modified().ok()?, path)));
    dated.max().map(|(_, path)| path).ok_or_else(|| bad_input!("no snapshot matches {text}; check the path"))
}

/// What a backup job leaves beside the backup.
pub fn is_sidecar(path: &Path) -> bool {
    const KINDS: &[&str] =
        &["md5", "sha1", "sha256", "sha256sum", "sha512", "sig", "asc", "log", "lock", "part", "partial", "tmp"];
    path.extension().is_some_and(|extension| KINDS.iter().any(|kind| extension.eq_ignore_ascii_case(kind)))
}
