//! Makes a working copy of a data folder the same as the pristine one again, touching only what differs.
//!
//! Every pristine file has a random date long past, its stamp, and so has a true copy of it. A write gives a file
//! today's date, and a file that was renamed has another's stamp, so size and date alone tell what has changed.

use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::support::private_folder::{self, Owner};

/// Smaller files are too few bytes to hold up a measured commit, and too many to flush one by one.
const WORTH_FLUSHING: u64 = 32 << 10;
const BLOCK: usize = 1 << 18;

/// Every file below a folder, or the one file, in the order of their paths.
fn files(path: &Path) -> io::Result<Vec<(PathBuf, Metadata)>> {
    let (mut found, mut pending) = (Vec::new(), vec![path.to_owned()]);
    while let Some(path) = pending.pop() {
        match path.symlink_metadata()? {
            folder if folder.is_dir() => {
                path.read_dir()?.try_for_each(|entry| entry.map(|entry| pending.push(entry.path())))?;
            }
            file if file.is_file() => found.push((path, file)),
            _ => {}
        }
    }
    found.sort_by(|(one, _), (other, _)| one.as_os_str().cmp(other.as_os_str()));
    Ok(found)
}

/// Declares the files pristine.
pub fn stamp(path: &Path) -> io::Result<()> {
    files(path)?.iter().try_for_each(|(file, _)| {
        File::open(file)?.set_modified(UNIX_EPOCH + Duration::from_secs(fastrand::u64(400_000_000..1_600_000_000)))
    })
}

/// The bytes in the files, and a word that changes when one of them is written, added or removed.
pub fn survey(path: &Path) -> io::Result<(u64, String)> {
    let (mut bytes, mut hasher) = (0, blake3::Hasher::new());
    for (file, metadata) in files(path)? {
        let name = file.strip_prefix(path).unwrap_or(&file).display();
        hasher.update(format!("{name}\0{}\0{}\0", metadata.len(), metadata.mtime()).as_bytes());
        bytes += metadata.len();
    }
    Ok((bytes, hasher.finalize().to_string()))
}

/// Waits until these files are on the disk, and for nobody else's.
pub fn flush(path: &Path) -> io::Result<()> {
    flush_each(files(path)?.into_iter().filter(|(_, it)| it.len() > WORTH_FLUSHING).map(|(file, _)| file).collect())
}

/// Several at once share one write of the file system's journal.
fn flush_each(files: Vec<PathBuf>) -> io::Result<()> {
    std::thread::scope(|scope| {
        let shares = files.chunks(files.len().div_ceil(8).max(1));
        let flush = |share: &[PathBuf]| share.iter().try_for_each(|file| File::open(file)?.sync_data());
        let threads: Vec<_> =
            shares.map(|share| std::thread::Builder::new().spawn_scoped(scope, move || flush(share))).collect();
        threads.into_iter().try_for_each(|thread| thread?.join().map_err(|_| io::Error::other("flushing panicked"))?)
    })
}

/// Makes `copy`, which may be missing or hold anything, a true copy, and flushes what it wrote. Where the file system
/// shares blocks between copies, it does so block by block, as it does for production's own writes.
pub fn complete(pristine: &Path, copy: &Path, owner: Option<Owner>) -> io::Result<()> {
    let mut written = Vec::new();
    compare(pristine, copy, owner, &mut |source, wanted, target, found| {
        if found.is_some_and(|found| is_untouched(found, wanted)) {
            return Ok(());
        } else if found.is_some() {
            fs::remove_file(target)?;
        }
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(target)?;
        io::copy(&mut File::open(source)?, &mut file)?;
        file.set_modified(wanted.modified()?)?;
        written.extend((wanted.len() > WORTH_FLUSHING).then(|| target.to_owned()));
        private_folder::give(target, owner)
    })?;
    flush_each(written)
}

/// Takes every trace of a run out of `copy`. Changed files are fixed for as long as `patience` lasts, and then removed;
/// [`complete`] brings back what is missing. The run began after `since`.
pub fn put_back(
    pristine: &Path,
    copy: &Path,
    owner: Option<Owner>,
    since: SystemTime,
    patience: Duration,
) -> io::Result<()> {
    let deadline = Instant::now() + patience;
    compare(pristine, copy, owner, &mut |source, wanted, target, found| {
        // MariaDB maps its logs into memory, and on tmpfs such a write leaves the date alone.
        let may_be_mapped = target.file_name().is_some_and(|name| name == "ib_logfile0" || name == "tc.log");
        // A program can set a file's date back, but not the time of its last change.
        let is_older = |found: &Metadata| {
            let changed = Duration::new(found.ctime().unsigned_abs(), found.ctime_nsec() as u32);
            since.duration_since(UNIX_EPOCH).is_ok_and(|since| changed <= since)
        };
        match found {
            Some(found) if is_untouched(found, wanted) && is_older(found) && !may_be_mapped => Ok(()),
            Some(found) if found.nlink() == 1 && fix(source, wanted, target, deadline)? => Ok(()),
            Some(_) => fs::remove_file(target),
            None => Ok(()),
        }
    })
}

fn is_untouched(found: &Metadata, wanted: &Metadata) -> bool {
    (found.len(), found.mtime(), found.mtime_nsec()) == (wanted.len(), wanted.mtime(), wanted.mtime_nsec())
}

/// Is given a pristine file and its place in the copy, each with what is there.
type Visit<'a> = dyn FnMut(&Path, &Metadata, &Path, Option<&Metadata>) -> io::Result<()> + 'a;

/// Makes the copy's folders, removes all that does not belong in them, and visits each file. It follows no link.
fn compare(pristine: &Path, copy: &Path, owner: Option<Owner>, visit: &mut Visit) -> io::Result<()> {
    if !copy.symlink_metadata().is_ok_and(|it| it.is_dir()) {
        private_folder::make_private_folder(copy, owner)?;
    }
    let mut present = std::collections::HashMap::new();
    for entry in copy.read_dir()? {
        let entry = entry?;
        present.insert(entry.file_name(), entry.metadata()?);
    }
    let remove =
        |path: &Path, it: &Metadata| if it.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) };
    for entry in pristine.read_dir()? {
        let entry = entry?;
        let (wanted, target) = (entry.metadata()?, copy.join(entry.file_name()));
        let mut found = present.remove(&entry.file_name());
        if let Some(other) = found.take_if(|found| found.file_type() != wanted.file_type()) {
            remove(&target, &other)?;
        }
        if wanted.is_dir() {
            compare(&entry.path(), &target, owner, visit)?;
        } else if wanted.is_file() {
            visit(&entry.path(), &wanted, &target, found.as_ref())?;
        }
    }
    present.iter().try_for_each(|(name, extra)| remove(&copy.join(name), extra))
}

/// Writes only the blocks that differ. False where the time ran out.
fn fix(source: &Path, wanted: &Metadata, target: &Path, deadline: Instant) -> io::Result<bool> {
    let mut source = File::open(source)?;
    let mut file = File::options().read(true).write(true).custom_flags(nix::libc::O_NOFOLLOW).open(target)?;
    file.set_len(wanted.len())?;
    let (mut good, mut present) = (vec![0; BLOCK], vec![0; BLOCK]);
    for offset in (0..wanted.len()).step_by(BLOCK) {
        if Instant::now() > deadline {
            return Ok(false);
        }
        let length = (wanted.len() - offset).min(BLOCK as u64) as usize;
        source.read_exact(&mut good[..length])?;
        file.read_exact(&mut present[..length])?;
        if good[..length] != present[..length] {
            file.write_all_at(&good[..length], offset)?;
        }
    }
    // The stamp must not reach the disk before the blocks that it vouches for.
    file.sync_data()?;
    file.set_modified(wanted.modified()?).map(|()| true)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn contents(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
        let read = |(file, _): (PathBuf, _)| (file.strip_prefix(folder).unwrap().to_owned(), fs::read(&file).unwrap());
        files(folder).unwrap().into_iter().map(read).collect()
    }

    #[test]
    fn whatever_a_run_did_the_next_gets_a_true_copy_and_untouched_files_are_not_copied_again() {
        let changes = "printf x | dd of=large bs=1 seek=600000 conv=notrunc 2>/dev/null; echo more >>grown; : >emptied
            mv inner/a swap; mv inner/b inner/a; mv swap inner/b; rm gone linked; rm -r folder; touch folder
            ln -s ../outside linked; mkdir new; echo secret >new/file";
        for patience in [None, Some(Duration::ZERO), Some(Duration::from_secs(600))] {
            let scratch = tempfile::tempdir().unwrap();
            let [pristine, copy, outside] = ["pristine", "copy", "outside"].map(|name| scratch.path().join(name));
            for name in ["untouched", "forged", "grown", "emptied", "inner/a", "inner/b", "gone", "linked", "folder/c"]
            {
                fs::create_dir_all(pristine.join(name).parent().unwrap()).unwrap();
                fs::write(pristine.join(name), name).unwrap();
            }
            fs::write(pristine.join("large"), vec![7; 1_000_001]).unwrap();
            fs::write(&outside, "not ours").unwrap();
            stamp(&pristine).unwrap();
            complete(&pristine, &copy, None).unwrap();
            let (untouched, since) = (File::open(copy.join("untouched")).unwrap(), SystemTime::now());

            assert!(
                std::process::Command::new("sh").args(["-ec", changes]).current_dir(&copy).status().unwrap().success()
            );
            assert_ne!(survey(&copy).unwrap(), survey(&pristine).unwrap());
            if let Some(patience) = patience {
                let forge = "sleep 0.1; echo -n FORGED >forged; touch -r ../pristine/forged forged";
                assert!(
                    std::process::Command::new("bash")
                        .args(["-ec", forge])
                        .current_dir(&copy)
                        .status()
                        .unwrap()
                        .success()
                );
                put_back(&pristine, &copy, None, since, patience).unwrap();
                assert!(contents(&copy).iter().all(|file| contents(&pristine).contains(file)));
            }
            complete(&pristine, &copy, None).unwrap();
            assert!(contents(&copy) == contents(&pristine));
            assert_eq!(survey(&copy).unwrap(), survey(&pristine).unwrap());
            assert_eq!(untouched.metadata().unwrap().nlink(), 1);
            assert_eq!(fs::read_to_string(outside).unwrap(), "not ours");
        }
    }
}
