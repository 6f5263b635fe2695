//! Remembers each snapshot's digest in the cache, so that one that has not changed is not read again.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;

use crate::model::Events;
use crate::snapshot::Snapshot;

/// Some file systems keep times to 2 s, so a file that is younger could change again and keep its times.
const SETTLED: Duration = Duration::from_secs(3);

pub async fn of(snapshot: &Snapshot, cache: &Path, events: &Events) -> Result<blake3::Hash> {
    // As it was read and scaled, so that a comment or another line end generates nothing anew.
    if let Some(twin) = &snapshot.twin {
        return Ok(blake3::hash(twin.to_string().as_bytes()));
    }
    let before = fingerprint(snapshot);
    let note = before.map(|name| cache.join(format!("{}.digest", &name.to_hex()[..32])));
    if let Some(digest) = note.as_deref().and_then(read) {
        return Ok(digest);
    }
    let digest = snapshot.digest(events).await?;
    if let Some(note) = note.filter(|_| fingerprint(snapshot) == before) {
        // Without it, the next run only reads the snapshot again.
        let _ = fs::remove_file(&note);
        let file = File::options().write(true).create_new(true).mode(0o600).open(note);
        let _ = file.and_then(|mut file| file.write_all(digest.as_bytes()));
    }
    Ok(digest)
}

fn read(note: &Path) -> Option<blake3::Hash> {
    note.symlink_metadata().ok().filter(|it| it.is_file() && it.uid() == nix::unistd::geteuid().as_raw())?;
    blake3::Hash::from_slice(&fs::read(note).ok()?).ok()
}

/// Changes with every write to the files: a program can set their modification time back, but not their change time.
fn fingerprint(snapshot: &Snapshot) -> Option<blake3::Hash> {
    let settled = (SystemTime::now() - SETTLED).duration_since(UNIX_EPOCH).ok()?.as_secs().cast_signed();
    let mut hasher = blake3::Hasher::new();
    for path in snapshot.paths() {
        let it = path.metadata().ok().filter(|it| it.ctime() < settled)?;
        let facts = (it.dev(), it.ino(), it.len(), it.mtime(), it.mtime_nsec(), it.ctime(), it.ctime_nsec());
        hasher.update(format!("{:?} {facts:?}\n", std::path::absolute(path).ok()?).as_bytes());
    }
    Some(hasher.finalize())
}

/// Removes the notes of this age or more.
pub fn forget(cache: &Path, age: Duration) {
    for entry in cache.read_dir().into_iter().flatten().flatten() {
        let is_note = entry.file_name().to_string_lossy().strip_suffix(".digest").is_some_and(super::cache::is_key);
        let is_old =
            || entry.metadata().and_then(|it| it.modified()).is_ok_and(|at| at.elapsed().unwrap_or_default() >= age);
        if is_note && is_old() {
            let _ = fs::remove_file(entry.path());
        }
    }
}
