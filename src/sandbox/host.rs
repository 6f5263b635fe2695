//! "Run this program there, with this input": all that setting up a server needs of a container or of this machine.

use std::io::{Read, Write};
use std::path::Path;

use anyhow::{Result, bail};
use async_trait::async_trait;
use tokio::io::AsyncWrite;
use tokio_util::io::SyncIoBridge;

use crate::containment::Containment;

#[async_trait]
pub trait Host: Send + Sync {
    /// Makes the scratch folder, or the container. `cache` is given where the run may leave a pre-copied data
    /// directory in it. Gives what the command `first` prints there, which a container runs as part of its start.
    async fn prepare(&self, cache: Option<&Path>, first: Vec<String>) -> Result<String>;
    /// What besides the server's version makes its data folder differ.
    fn identity(&self) -> String;
    /// The scratch folder, as programs see it. The server's data is in `data` below it.
    fn root(&self) -> String;
    async fn resources(&self) -> Resources;
    async fn address(&self) -> Result<Address>;
    /// For a second server, which listens on the host's own loopback.
    async fn replica_address(&self) -> Result<Address>;
    async fn run(&self, program: Program) -> Result<Finished>;
    /// Where the gate itself answers each of the server's connections.
    fn containment(&self) -> Option<&Containment> {
        None
    }
    /// Whether a program that runs `as_caller` can read the gate's own files.
    fn shares_files(&self) -> bool;
    /// Waits until the stopped server's data is on the disk, since a write that is still on its way would slow a
    /// measured commit.
    async fn flush(&self) -> Result<()>;
    /// Copies the stopped server's data to a path that does not exist yet, and flushes the copy.
    async fn save(&self, to: &Path) -> Result<()>;
    /// Copies back what `save` wrote, or takes what `leave_precopied` left, and flushes it. No file of the copy is one
    /// that a first write would have to copy.
    async fn load(&self, saved: &Path, precopied: &Path) -> Result<()>;
    /// Ends the server, undoes the run's changes to its data, and moves that to `precopied`, where this host can.
    async fn leave_precopied(&self, saved: &Path, precopied: &Path) -> Result<()>;
    /// Lets it all outlive the gate, and gives the shell command that removes it.
    async fn keep(&self) -> Result<String>;
    async fn remove(&self) -> Result<()>;
}

/// What the server's machine has. For Docker on a laptop that is a virtual one, far smaller than the gate's own.
#[derive(Clone, Copy, Debug)]
pub struct Resources {
    pub cores: u64,
    /// In bytes, where it is known.
    pub memory: Option<u64>,
}

impl Resources {
    const MEGABYTES_TO_SORT: u64 = 256;

    pub fn of_this_machine() -> Self {
        Self { cores: std::thread::available_parallelism().map_or(2, |cores| cores.get() as u64), memory: None }
    }

    /// Half of the memory is left to the server's buffers, the page cache and other containers.
    fn megabytes_for_jobs(self) -> u64 {
        self.memory.map_or(u64::MAX, |bytes| bytes >> 21)
    }

    /// How many tables or indexes to restore side by side.
    pub fn jobs(self) -> usize {
        self.cores.min(self.megabytes_for_jobs() / Self::MEGABYTES_TO_SORT).clamp(1, 8) as usize
    }

    /// For each job's `maintenance_work_mem`.
    pub fn megabytes_to_sort(self) -> u64 {
        self.megabytes_for_jobs().clamp(64, Self::MEGABYTES_TO_SORT)
    }
}

#[derive(Clone, Debug)]
pub struct Address {
    /// Where the server must listen.
    pub listen: (String, u16),
    /// Where the gate reaches it.
    pub connect: (String, u16),
    /// Where only the gate can reach it there: the words that run a client on the server's own host instead.
    pub client_prefix: Option<String>,
}

/// Runs as the server's account, in the scratch folder, with none of the gate's environment.
#[derive(Default)]
pub struct Program {
    pub arguments: Vec<String>,
    /// Secrets go here or in the input, never in the arguments, which every user can list.
    pub environment: Vec<(&'static str, String)>,
    pub input: Option<Box<dyn Read + Send + Sync>>,
    /// Runs as the user who started the gate, who can read the snapshot.
    pub as_caller: bool,
    /// Ends it and its children at once and leaves nothing behind, where SIGKILL would not.
    pub stop_signal: Option<&'static str>,
    /// Is told each line of its standard error as it comes.
    pub on_log_line: Option<Listener>,
}

pub type Listener = Box<dyn FnMut(&str) + Send + Sync>;

impl Program {
    pub fn new<S: Into<String>>(arguments: impl IntoIterator<Item = S>) -> Self {
        Self { arguments: arguments.into_iter().map(Into::into).collect(), ..Self::default() }
    }

    pub fn reading(self, input: impl Read + Send + Sync + 'static) -> Self {
        Self { input: Some(Box::new(input)), ..self }
    }

    /// `arguments` are `$1` and on, so that they stay text.
    pub fn shell<S: Into<String>>(script: &str, arguments: impl IntoIterator<Item = S>) -> Self {
        Self::new(["sh", "-c", script, "sh"].map(String::from).into_iter().chain(arguments.into_iter().map(Into::into)))
    }
}

/// An error in reading the input counts. One in writing it does not, since a program that stops reading says why.
pub async fn feed(
    input: Option<Box<dyn Read + Send + Sync>>,
    pipe: impl AsyncWrite + Unpin + Send + 'static,
) -> Result<()> {
    let Some(mut input) = input else { return Ok(()) };
    let mut pipe = SyncIoBridge::new(pipe);
    tokio::task::spawn_blocking(move || {
        let mut buffer = vec![0; 1 << 18];
        let outcome = loop {
            match input.read(&mut buffer) {
                Ok(read) if read > 0 && pipe.write_all(&buffer[..read]).is_ok() => {}
                ended => break ended,
            }
        };
        let _ = pipe.shutdown();
        Ok(outcome.map(drop)?)
    })
    .await?
}

pub struct Finished {
    pub succeeded: bool,
    pub output: Vec<u8>,
    /// The end of its standard error.
    pub log: String,
}

impl Finished {
    /// Its output, or an error with its last words.
    pub fn success(self, work: &str) -> Result<String> {
        let output = String::from_utf8_lossy(&self.output).into_owned();
        if !self.succeeded {
            bail!("cannot {work}: {}", last_lines(if self.log.trim().is_empty() { &output } else { &self.log }));
        }
        Ok(output)
    }
}

pub fn last_lines(log: &str) -> String {
    let lines: Vec<_> = log.lines().filter(|line| !line.trim().is_empty()).collect();
    lines[lines.len().saturating_sub(6)..].join("\n")
}

/// Gathers a program's standard error in bounded memory.
pub struct Log {
    kept: Vec<u8>,
    line: Vec<u8>,
    listener: Option<Listener>,
}

impl Log {
    const KEPT: usize = 1 << 16;

    pub fn new(listener: Option<Listener>) -> Self {
        Self { kept: Vec::new(), line: Vec::new(), listener }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        for part in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.line.extend(part.iter().take(2000usize.saturating_sub(self.line.len())));
            if part.ends_with(b"\n") {
                if let Some(listener) = &mut self.listener {
                    listener(&String::from_utf8_lossy(&self.line));
                }
                self.kept.extend(self.line.trim_ascii_end().iter().chain(b"\n"));
                self.line.clear();
            }
        }
        if self.kept.len() > 2 * Self::KEPT {
            self.kept.drain(..self.kept.len() - Self::KEPT);
        }
    }

    pub fn into_text(self) -> String {
        String::from_utf8_lossy(&[self.kept, self.line].concat()).into_owned()
    }
}

/// One word for a command that the user is to paste into a shell.
pub fn shell_word(text: &str) -> String {
    if !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-=:".contains(c)) {
        text.to_owned()
    } else {
        format!("'{}'", text.replace('\'', "'\\''"))
    }
}

/// Works on files without holding up the runtime.
pub async fn on_files<T: Send + 'static>(work: impl FnOnce() -> std::io::Result<T> + Send + 'static) -> Result<T> {
    Ok(tokio::task::spawn_blocking(work).await??)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_daemon_gets_few_jobs_however_many_cores_it_has() {
        let sizes = [256, 1024, 2048, 65_536].map(|megabytes| Resources { cores: 16, memory: Some(megabytes << 20) });
        assert_eq!(sizes.map(|it| (it.jobs(), it.megabytes_to_sort())), [(1, 128), (2, 256), (4, 256), (8, 256)]);
    }
}
