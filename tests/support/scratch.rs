//! Where the tests' files go, and what removes them however a test ends.
//!
//! Each run of the suite has a folder. In it are the snapshots that tests share, restored once, and a folder for each
//! test's process, with its projects and its own cache.

use std::fs::{self, DirBuilder, File};
use std::io::ErrorKind;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::{CommandExt, parent_id};
use std::path::{Path, PathBuf};
use std::process::{self, Command, Stdio};

use nix::sys::statvfs::statvfs;

use super::Server;

const MEMORY: &str = "/dev/shm";
const DISK: &str = "/tmp";
/// `make test` has about 6 GB there at its peak.
const ROOM_IN_MEMORY: u128 = 10_000_000_000;

/// Removes each test's folder once its process has ended, and the whole folder `$2` once the test runner `$1` has.
const CLEAN_UP: &str = r#"
while kill -0 "$1"; do
    for test in "$2"/[0-9]*; do kill -0 "${test##*/}" || rm -rf -- "$test"; done
    sleep 0.5
done
rm -rf -- "$2"
"#;

pub struct Scratch {
    of_run: PathBuf,
    pub of_test: PathBuf,
}

impl Scratch {
    /// An installed server's files are in memory where there is room. A container's are on the disk, where the gate can
    /// mount them. So is everything in `make faults` and `make bench`, which nextest does not run.
    pub fn for_tests_on(server: Server) -> Self {
        let run_id = std::env::var("NEXTEST_RUN_ID").unwrap_or_default();
        let is_in_memory = !run_id.is_empty() && server.version.is_none() && has_room_in_memory();
        let name = format!("migration-gate-tests-{}{run_id:.4}", parent_id());
        let of_run = Path::new(if is_in_memory { MEMORY } else { DISK }).join(name);
        if make_open_folder(&of_run) {
            clean_up_in_the_background(&of_run);
        }
        let of_test = of_run.join(process::id().to_string());
        make_open_folder(&of_test);
        Self { of_run, of_test }
    }

    /// For `XDG_CACHE_HOME`.
    pub fn cache_home(&self) -> &Path {
        &self.of_test
    }

    /// Puts a shared snapshot into this test's cache. The first test to ask for it is to `restore` it into the cache
    /// folder that it is given, while the others wait.
    pub fn link_shared_entry(&self, name: &str, restore: impl FnOnce(&Path)) {
        let (shared, own) = (self.of_run.join(format!("shared-{name}")), self.of_test.join("migration-gate"));
        let lock = File::create(self.of_run.join(format!("lock-{name}"))).unwrap();
        lock.lock().unwrap();
        let entry = || {
            let mut inside = shared.read_dir().ok()?.map(|entry| entry.unwrap().path());
            inside.find(|path| path.join("manifest.json").exists())
        };
        if entry().is_none() {
            restore(&shared);
        }
        let entry = entry().expect("the shared snapshot is not in the cache");
        fs::create_dir_all(&own).unwrap();
        let link = own.join(entry.file_name().unwrap());
        if !link.exists() {
            symlink(entry, link).unwrap();
        }
    }
}

/// The tests run scripts from their folders, so it must allow that too.
fn has_room_in_memory() -> bool {
    let forbids_programs = |line: &str| line.contains(&format!(" {MEMORY} ")) && line.contains("noexec");
    statvfs(MEMORY).is_ok_and(|it| u128::from(it.blocks()) * u128::from(it.fragment_size()) >= ROOM_IN_MEMORY)
        && fs::read_to_string("/proc/mounts").is_ok_and(|mounts| !mounts.lines().any(forbids_programs))
}

/// A server's own account must be able to enter it. False where it exists.
fn make_open_folder(folder: &Path) -> bool {
    match DirBuilder::new().create(folder) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => false,
        made => {
            made.and_then(|()| fs::set_permissions(folder, fs::Permissions::from_mode(0o755))).unwrap();
            true
        }
    }
}

#[allow(clippy::zombie_processes, reason = "it outlives this test")]
fn clean_up_in_the_background(of_run: &Path) {
    let mut shell = Command::new("sh");
    shell.args(["-c", CLEAN_UP, "sh", &parent_id().to_string()]).arg(of_run).current_dir("/").process_group(0);
    shell.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
}
