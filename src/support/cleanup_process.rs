//! A small process that ends some programs, removes their folder and runs a last command when its pipe from the gate
//! closes. The pipe also closes when the gate is killed outright, so every way out takes this one path.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, ensure};

/// Only process groups that the gate started, and has not seen end, are signalled, and what left such a group.
const SCRIPT: &str = r#"
trap '' INT TERM HUP
exec 3>&2 2>/dev/null
running= mark=
while read -r word group signal; do
  case $word in
    started) running="$running $group:$signal" ;;
    ended) left=; for one in $running; do [ "${one%:*}" = "$group" ] || left="$left $one"; done; running=$left ;;
    url) export MIGRATION_GATE_CLONE_URL="$group" ;;
    mark) mark=$group ;;
    keep) exit 0 ;;
  esac
done
for one in $running; do kill -s "${one#*:}" -- "-${one%:*}"; kill -s CONT -- "-${one%:*}"; done
[ -z "$mark" ] || for one in $(grep -lszxF -- "$mark" /proc/[0-9]*/environ); do
  one=${one#/proc/}; kill -s KILL "${one%/*}"
done
for one in $running; do
  tries=0
  while kill -0 "${one%:*}"; do
    tries=$((tries + 1))
    if [ $tries -gt 500 ]; then kill -s KILL -- "-${one%:*}"; break; fi
    sleep 0.02
  done
done
# A copy that is still being written may add files until its folder has gone.
[ -z "$1" ] || for _ in 1 2 3 4 5; do rm -rf -- "$1" && break; sleep 1; done
trap - INT TERM HUP
[ -z "$2" ] || exec sh -c "$2" 2>&3
"#;

/// A user's command may hold a password, so it reaches its shell through the environment, which others cannot list.
const USERS_COMMAND: &str = "MIGRATION_GATE_SHELL";
const RUN_IT: &str = r#"eval "unset MIGRATION_GATE_SHELL; $MIGRATION_GATE_SHELL""#;

/// Runs a user's command, in a process group of its own and with no input.
pub fn shell(script: &str) -> Command {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", RUN_IT]).env(USERS_COMMAND, script).process_group(0).stdin(Stdio::null());
    command
}

pub struct CleanupProcess {
    folder: PathBuf,
    pipe: Mutex<Option<ChildStdin>>,
    process: Mutex<Option<Child>>,
}

impl CleanupProcess {
    /// Start it before the folder is made, and there is no moment in which the folder could be left behind.
    pub fn new(folder: &Path) -> Result<Self> {
        Self::start(folder, Self::command().arg(folder).current_dir("/").stderr(Stdio::null()))
    }

    /// Makes a private folder among the temporary ones, which the clean-up process removes.
    pub fn with_folder() -> Result<(Self, PathBuf)> {
        let folder = std::path::absolute(std::env::temp_dir().join(format!("migration-gate-{}", random_word(12)?)))?;
        let cleanup = Self::new(&folder)?;
        crate::support::private_folder::make_private_folder(&folder, None)
            .with_context(|| format!("cannot create {}", folder.display()))?;
        Ok((cleanup, folder))
    }

    /// Runs a shell command last. `prepare` gives it its folder and its environment.
    pub fn finally(shell: &str, prepare: impl FnOnce(&mut Command) -> &mut Command) -> Result<Self> {
        Self::start(Path::new(""), prepare(Self::command().args(["", RUN_IT]).env(USERS_COMMAND, shell)))
    }

    fn command() -> Command {
        let mut command = Command::new("/bin/sh");
        command
            .args(["-c", SCRIPT, "migration-gate-janitor"])
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null());
        command
    }

    fn start(folder: &Path, command: &mut Command) -> Result<Self> {
        let mut process = command.spawn().context("cannot start /bin/sh")?;
        Ok(Self {
            folder: folder.to_owned(),
            pipe: Mutex::new(process.stdin.take()),
            process: Mutex::new(Some(process)),
        })
    }

    /// Tells the last command where the clone is.
    pub fn clone_is_at(&self, url: &str) {
        self.tell(&format!("url {url}\n"));
    }

    /// Runs a command from [`shell`] to its end, and ends it if the gate goes first.
    pub async fn run(&self, command: Command, what: &str) -> Result<ExitStatus> {
        let mut child =
            tokio::process::Command::from(command).spawn().with_context(|| format!("cannot start {what}"))?;
        let group = child.id().with_context(|| format!("{what} ended before it began"))?;
        self.started(group, "TERM");
        // In a task of its own, the command is reaped even when the caller is interrupted.
        let status = tokio::spawn(async move { child.wait().await }).await??;
        self.ended(group);
        Ok(status)
    }

    pub fn started(&self, group: u32, stop_signal: &str) {
        self.tell(&format!("started {group} {stop_signal}\n"));
    }

    /// Names a variable with a random value, which the processes that the gate starts inherit and no others have.
    pub fn started_with(&self, mark: &str) {
        self.tell(&format!("mark {mark}\n"));
    }

    pub fn ended(&self, group: u32) {
        self.tell(&format!("ended {group}\n"));
    }

    /// Leaves everything as it is.
    pub fn dismiss(&self) {
        self.tell("keep\n");
    }

    pub async fn clean_up(&self) -> Result<()> {
        let Some(mut process) = self.release() else { return Ok(()) };
        let status = tokio::task::spawn_blocking(move || process.wait()).await??;
        ensure!(
            !self.folder.exists(),
            "cannot remove {}, which holds production's data; remove it by hand",
            self.folder.display()
        );
        ensure!(status.success(), "it ended with {status}");
        Ok(())
    }

    /// For a small folder, where there is no awaiting.
    pub fn clean_up_now(&self) {
        self.release().map(|mut process| process.wait());
    }

    fn release(&self) -> Option<Child> {
        self.pipe.lock().unwrap_or_else(PoisonError::into_inner).take();
        self.process.lock().unwrap_or_else(PoisonError::into_inner).take()
    }

    fn tell(&self, line: &str) {
        if let Some(pipe) = self.pipe.lock().unwrap_or_else(PoisonError::into_inner).as_mut() {
            // If the clean-up process is gone, `clean_up` finds the folder and says so.
            let _ = pipe.write_all(line.as_bytes());
        }
    }
}

/// A password, or a name that no other run has. Letters and digits, so that it needs no quoting anywhere.
pub fn random_word(bytes: usize) -> Result<String> {
    let mut random = vec![0; bytes];
    getrandom::fill(&mut random).map_err(|error| anyhow::anyhow!("the system gives no random numbers: {error}"))?;
    Ok(hex::encode(random))
}
