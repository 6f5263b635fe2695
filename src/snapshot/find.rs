//! The newest finished backup that a glob matches.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::unfinished;
use crate::support::error::bad_input;
use crate::support::text::abridged;

/// Newer backups that are still being written, each with how that shows.
pub type Unfinished = Vec<(PathBuf, &'static str)>;

pub fn newest(pattern: &Path) -> Result<(PathBuf, Unfinished)> {
    let text = pattern.to_string_lossy();
    if pattern.exists() || !text.contains(['*', '?', '[']) {
        return Ok((pattern.to_owned(), Vec::new()));
    }
    // The folders that exist are taken literally, whatever characters their names have.
    let base = pattern.ancestors().find(|folder| folder.is_dir()).unwrap_or(Path::new(""));
    let escaped =
        Path::new(&glob::Pattern::escape(&base.to_string_lossy())).join(pattern.strip_prefix(base).unwrap_or(pattern));
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let matches = glob::glob_with(&escaped.to_string_lossy(), options)
        .map_err(|error| bad_input!("the snapshot pattern {text} is not a glob: {}", error.msg))?;
    let mut dated: Vec<_> = matches
        .flatten()
        .filter(|path| !is_sidecar(path))
        .filter_map(|path| Some((path.metadata().ok()?.modified().ok()?, path)))
        .collect();
    dated.sort();
    let mut skipped = Vec::new();
    for (_, path) in dated.into_iter().rev() {
        match unfinished::why(&path) {
            Some(why) => skipped.push((path, why)),
            None => return Ok((path, skipped)),
        }
    }
    let reasons: Vec<_> = skipped.iter().map(|(path, why)| format!("{} {why}", path.display())).collect();
    Err(match reasons[..] {
        [] => bad_input!("no snapshot matches {text}; check the path"),
        _ => bad_input!(
            "no finished backup matches {text}: {}; run again when it has finished, or check the job that makes it",
            abridged(&reasons)
        ),
    })
}

/// What a backup job leaves beside the backup.
pub fn is_sidecar(path: &Path) -> bool {
    const KINDS: &[&str] =
        &["md5", "sha1", "sha256", "sha256sum", "sha512", "sig", "asc", "log", "lock", "part", "partial", "tmp"];
    path.extension().is_some_and(|extension| KINDS.iter().any(|kind| extension.eq_ignore_ascii_case(kind)))
}
