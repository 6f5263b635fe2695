//! Tells a backup that is still being written.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::{Format, Header, bundle, stream};

/// A backup that has not changed for this long has stopped. If it is cut short, it is broken, which the restore says.
const RECENT: Duration = Duration::from_secs(15 * 60);
/// One that changed less than this long ago is watched for the rest of the time.
const QUIET: Duration = Duration::from_secs(2);
/// How much of a compressed file is unpacked in search of its end.
const MOST_UNPACKED: u64 = 256 << 20;
const TAIL: u64 = 4096;

/// Completes the sentence "FILE ...".
pub fn why(path: &Path) -> Option<&'static str> {
    if is_open_for_writing(path) {
        return Some("is open for writing");
    }
    let before = state(path);
    let idle = before.iter().filter_map(|(_, _, time)| *time).max()?.elapsed().unwrap_or_default();
    if idle > RECENT {
        return None;
    } else if lacks_its_end(path).unwrap_or(false) {
        return Some("has no end yet");
    }
    std::thread::sleep(QUIET.saturating_sub(idle));
    (state(path) != before).then_some("is growing")
}

fn state(path: &Path) -> Vec<(PathBuf, u64, Option<SystemTime>)> {
    let inner = if path.is_dir() { bundle::walk(path, 0).unwrap_or_default() } else { Vec::new() };
    let one = |path: PathBuf| path.metadata().ok().map(|it| (path, it.len(), it.modified().ok()));
    inner.into_iter().chain([path.to_owned()]).filter_map(one).collect()
}

/// By a process that this one may look at, where the system shows that.
fn is_open_for_writing(path: &Path) -> bool {
    let Ok(path) = path.canonicalize() else { return false };
    let processes = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    let mut descriptors = processes.flat_map(|it| it.path().join("fd").read_dir().into_iter().flatten().flatten());
    // A descriptor's link has the permissions that it was opened with.
    descriptors.any(|link| {
        link.path().read_link().is_ok_and(|target| target.starts_with(&path))
            && link.metadata().is_ok_and(|it| it.permissions().mode() & 0o200 != 0)
    })
}

fn lacks_its_end(path: &Path) -> io::Result<bool> {
    if path.is_dir() {
        let has = |name| path.join(name).exists();
        let is_copying = has("backup_label") && !has("global/pg_control");
        return Ok(has("metadata.partial") || is_copying || path.read_dir()?.next().is_none());
    } else if !path.is_file() {
        return Ok(false);
    }
    let (mut source, is_compressed) = stream::decompressed(File::open(path)?)?;
    let mut head = Vec::new();
    if source.by_ref().take(1 << 16).read_to_end(&mut head).is_err() || head.is_empty() {
        return Ok(true);
    }
    let end = if is_compressed {
        let mut rest = head.as_slice().chain(source).take(MOST_UNPACKED);
        match last_of(&mut rest) {
            Ok(_) if rest.limit() == 0 => return Ok(false),
            Ok(end) => end,
            Err(_) => return Ok(true),
        }
    } else {
        tail(path)?
    };
    let has = |words: &str| memchr::memmem::find(&end, words.as_bytes()).is_some();
    Ok(match Header::read(&head) {
        _ if head.get(257..262) == Some(b"ustar") => !end.ends_with(&[0; 1024]),
        // Its last block of rows ends with a length of zero.
        Ok(Header { format: Format::Archive { .. }, .. }) => !end.ends_with(&[0; 4]),
        Ok(header) => {
            header.has_closing_comment
                && ![" dump complete", "-- Dump completed", "-- Dump end time"].into_iter().any(has)
        }
        Err(_) => head.starts_with(b"PGDMP"),
    })
}

pub fn tail(path: &Path) -> io::Result<Vec<u8>> {
    let mut file = File::open(path)?;
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(TAIL)))?;
    last_of(&mut file.take(TAIL))
}

fn last_of(source: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut kept = Vec::new();
    while source.by_ref().take(1 << 18).read_to_end(&mut kept)? > 0 {
        kept.drain(..kept.len().saturating_sub(TAIL as usize));
    }
    Ok(kept)
}
