//! A small process that removes a folder, and ends the programs that use it, when its pipe from the gate closes. The
//! pipe also closes when the gate is killed outright, so every way out takes this one path.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, ensure};

/// Only process groups that the gate started, and has not seen end, are signalled.
const SCRIPT: &str = r#"
trap '' INT TERM HUP
running=
while read -r word group signal; do
  case $word in
    started) running="$running $group:$signal" ;;
    ended) left=; for one in $running; do [ "${one%:*}" = "$group" ] || left="$left $one"; done; running=$left ;;
    keep) exit 0 ;;
  esac
done
for one in $running; do kill -s "${one#*:}" -- "-${one%:*}"; kill -s CONT -- "-${one%:*}"; done
for one in $running; do
  tries=0
  while kill -0 "${one%:*}"; do
    tries=$((tries + 1))
    if [ $tries -gt 500 ]; then kill -s KILL -- "-${one%:*}"; break; fi
    sleep 0.02
  done
done
rm -rf -- "$1" || { sleep 1; rm -rf -- "$1"; }
"#;

pub struct Janitor {
    folder: PathBuf,
    pipe: Mutex<Option<ChildStdin>>,
    process: Mutex<Option<Child>>,
}

impl Janitor {
    /// Start it before the folder is made, and there is no moment in which the folder could be left behind.
    pub fn new(folder: &Path) -> Result<Self> {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", SCRIPT, "migration-gate-janitor"]).arg(folder).current_dir("/").process_group(0);
        let mut process = command
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .context("cannot start /bin/sh")?;
        Ok(Self {
            folder: folder.to_owned(),
            pipe: Mutex::new(process.stdin.take()),
            process: Mutex::new(Some(process)),
        })
    }

    pub fn started(&self, group: u32, stop_signal: &str) {
        self.tell(&format!("started {group} {stop_signal}\n"));
    }

    pub fn ended(&self, group: u32) {
        self.tell(&format!("ended {group}\n"));
    }

    /// Leaves everything as it is.
    pub fn dismiss(&self) {
        self.tell("keep\n");
    }

    pub async fn clean_up(&self) -> Result<()> {
        self.pipe.lock().unwrap_or_else(PoisonError::into_inner).take();
        let process = self.process.lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some(mut process) = process {
            tokio::task::spawn_blocking(move || process.wait()).await??;
        }
        ensure!(
            !self.folder.exists(),
            "cannot remove {}, which holds production's data; remove it by hand",
            self.folder.display()
        );
        Ok(())
    }

    fn tell(&self, line: &str) {
        if let Some(pipe) = self.pipe.lock().unwrap_or_else(PoisonError::into_inner).as_mut() {
            // If the janitor is gone, `clean_up` finds the folder and says so.
            let _ = pipe.write_all(line.as_bytes());
        }
    }
}
