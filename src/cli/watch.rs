//! `migration-gate run --watch`: rehearses again whenever a migration, a workload or the gate file is saved.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Result, bail};
use clap::Parser;

use super::exit::Exit;
use super::flags::{Arguments, Command};
use super::request::Request;
use super::run::carry_out;
use crate::gate::Gate;
use crate::report::console::{complain, note};
use crate::snapshot::Snapshot;
use crate::support::error::bad_input;
use crate::support::signals::Signals;

/// The files are polled, which works alike on every file system, also in a container's mount.
const LOOK_EVERY: Duration = Duration::from_millis(300);
const DEEPEST: usize = 8;

pub async fn command(signals: &mut Signals) -> Result<Exit> {
    let (mut endpoint, mut watched, mut is_first) = (None, Watched::default(), true);
    loop {
        // Overriding a gate file uses the flags up.
        let Command::Run(flags) = Arguments::try_parse_from(super::command_line::words())?.command else {
            bail!("only `run` can watch")
        };
        let mut request = Request::of(*flags);
        request.readable = request.readable.and_then(|()| check(&request.gate));
        if request.readable.is_ok() {
            watched = Watched::of(&request);
        } else if is_first {
            return carry_out(request, &mut endpoint, signals).await;
        }
        let snapshot = &mut request.gate.snapshot;
        snapshot.fetch.take_if(|_| !is_first && snapshot.path.is_some());
        is_first = false;

        // Taken first, so that a file that is saved during the run is not missed.
        let rehearsed = watched.state();
        match carry_out(request, &mut endpoint, signals).await {
            Ok(exit) if exit.is_by_signal() => return Ok(exit),
            Ok(_) => {}
            Err(error) => complain(&error),
        }
        let names: Vec<_> = watched.roots.iter().map(|root| root.display().to_string()).collect();
        note(&format!("watching {}; Ctrl-C ends it", names.join(" and ")));
        tokio::select! {
            () = watched.changed_from(rehearsed) => note("a file was saved, so the migrations are rehearsed again"),
            signal = signals.next() => return Ok(signal.into()),
        }
    }
}

fn check(gate: &Gate) -> Result<()> {
    let external = &gate.sandbox.external;
    if gate.keep {
        Err(bad_input!("--watch would leave a clone behind at every save; leave out --keep"))
    } else if external.url.is_some() && external.create.is_none() {
        Err(bad_input!("--watch needs a fresh clone for each run, which a URL is not; give a snapshot"))
    } else if gate.migrations.paths.is_empty() {
        Err(bad_input!("--watch has no files to watch; give --migrations PATH, also beside a --command"))
    } else {
        Ok(())
    }
}

#[derive(Default)]
struct Watched {
    roots: Vec<PathBuf>,
    /// What a run writes, which must not set off the next.
    written: Vec<PathBuf>,
}

/// Each file's path, inode, size and time.
type State = Vec<(PathBuf, u64, u64, Option<SystemTime>)>;

impl Watched {
    fn of(Request { file, gate, .. }: &Request) -> Self {
        let written = gate.reports.files.values().chain(&gate.reports.history).chain(&gate.sandbox.cache);
        let roots = gate.migrations.paths.iter().chain(file).chain(gate.workloads.iter().map(|(_, path)| path));
        // People edit a twin, too.
        let twin = gate.snapshot.path.iter().filter(|path| Snapshot::is_twin(path));
        Self { roots: roots.chain(twin).cloned().collect(), written: written.cloned().collect() }
    }

    fn state(&self) -> State {
        let written: Vec<_> = self.written.iter().filter_map(|path| path.canonicalize().ok()).collect();
        let mut state = State::new();
        // Each time, since a new file may match a glob.
        let roots = crate::migrations::expanded(&self.roots);
        let mut left: Vec<_> = roots.iter().filter_map(|root| Some((root.canonicalize().ok()?, 0))).collect();
        while let Some((path, depth)) = left.pop() {
            match path.metadata() {
                _ if written.contains(&path) => {}
                Ok(it) if it.is_file() => state.push((path, it.ino(), it.len(), it.modified().ok())),
                _ if depth < DEEPEST => {
                    let inner = path.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
                    left.extend(inner.filter(|path| !is_editor_or_cache_file(path)).map(|path| (path, depth + 1)));
                }
                _ => {}
            }
        }
        state.sort();
        state
    }

    /// Returns when the files have changed and then stood still, since an editor or git writes in several steps.
    async fn changed_from(&self, rehearsed: State) {
        let mut last = self.state();
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let now = self.state();
            if now == last && now != rehearsed {
                return;
            }
            last = now;
        }
    }
}

/// What editors and interpreters leave beside a file.
fn is_editor_or_cache_file(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.starts_with(['.', '#']) || name.ends_with('~') || ["__pycache__", "node_modules"].contains(&name.as_ref())
}
