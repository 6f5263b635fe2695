//! Runs an installed server in a scratch folder on this machine.

use std::net::TcpListener;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use async_trait::async_trait;
use nix::unistd::{Uid, User};
use tokio::io::AsyncReadExt;
use tokio::process::{Child, Command};

use super::host::{Address, Finished, Host, Log, Program, feed, shell_word};
use crate::janitor::Janitor;
use crate::tree::{self, Owner};

pub struct Local {
    programs: PathBuf,
    root: PathBuf,
    /// Who the server runs as when the gate is root, which servers refuse to be.
    account: Option<Owner>,
    janitor: Arc<Janitor>,
    /// The command that stops the server, for a user who keeps it.
    stop_command: Mutex<String>,
}

impl Local {
    pub fn new(programs: &Path, account: &str) -> Result<Self> {
        let account = Uid::effective().is_root().then(|| unprivileged(account)).transpose()?;
        let root = scratch_parent(account)?.join(format!("migration-gate-{}", crate::janitor::random_word(6)?));
        let janitor = Arc::new(Janitor::new(&root)?);
        Ok(Self { programs: programs.to_owned(), root, account, janitor, stop_command: Mutex::default() })
    }

    fn command(&self, program: &Program) -> Result<Command> {
        let (name, arguments) = program.arguments.split_first().context("no program is named")?;
        let own = self.programs.display();
        let inherited = std::env::var("PATH").unwrap_or_default();
        let mut command = Command::new(name);
        command.args(arguments).current_dir(&self.root).process_group(0).env_clear();
        command.env("PATH", format!("{own}:{own}/../bin:{own}/../scripts:/usr/bin:/bin:{inherited}"));
        command.env("HOME", &self.root).env("TMPDIR", &self.root).env("LC_ALL", "C");
        command.envs(std::env::vars_os().filter(|(name, _)| name == "LD_LIBRARY_PATH" || name == "LOCALE_ARCHIVE"));
        command.envs(program.environment.iter().cloned());
        if let Some((user, group)) = self.account.filter(|_| !program.as_caller) {
            command.uid(user).gid(group);
        }
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        Ok(command)
    }
}

fn unprivileged(account: &str) -> Result<Owner> {
    let user = [account, "nobody"].into_iter().find_map(|name| User::from_name(name).ok().flatten());
    let user =
        user.with_context(|| format!("the server cannot run as root, and there is no user {account} or nobody"))?;
    Ok((user.uid.as_raw(), user.gid.as_raw()))
}

/// `TMPDIR` if the server's account can enter it. `/var/tmp` comes before `/tmp`, which is often in memory.
fn scratch_parent(account: Option<Owner>) -> Result<PathBuf> {
    let can_enter = |folder: &Path| {
        let open = |(user, _): Owner| folder.metadata().is_ok_and(|it| it.mode() & 0o001 != 0 || it.uid() == user);
        account.is_none_or(open)
    };
    let writable = |folder: &Path| nix::unistd::access(folder, nix::unistd::AccessFlags::W_OK).is_ok();
    let candidates =
        std::env::var_os("TMPDIR").map(PathBuf::from).into_iter().chain(["/var/tmp", "/tmp"].map(PathBuf::from));
    let mut existing = candidates.filter_map(|folder| folder.canonicalize().ok());
    existing
        .find(|folder| writable(folder) && folder.ancestors().all(can_enter))
        .context("no temporary folder can be written; set TMPDIR")
}

async fn attend(mut child: Child, program: Program) -> Result<Finished> {
    let (input, mut output, mut errors) =
        (child.stdin.take().context("a program has no input")?, child.stdout.take(), child.stderr.take());
    let (mut captured, mut log) = (Vec::new(), Log::new(program.on_log_line));
    let capture = async { output.as_mut().ok_or(std::io::ErrorKind::BrokenPipe)?.read_to_end(&mut captured).await };
    let listen = async {
        let mut buffer = [0; 8192];
        while let Some(pipe) = &mut errors
            && let read @ 1.. = pipe.read(&mut buffer).await?
        {
            log.push(&buffer[..read]);
        }
        Ok(())
    };
    let (fed, ran) =
        tokio::join!(feed(program.input, input), async { tokio::try_join!(capture, listen, child.wait()) });
    let ((), (_, (), status)) = (fed?, ran?);
    Ok(Finished { succeeded: status.success(), output: captured, log: log.into_text() })
}

async fn copy(from: PathBuf, to: PathBuf, owner: Option<Owner>) -> Result<()> {
    tokio::task::spawn_blocking(move || {
        tree::copy(&from, &to, owner).with_context(|| format!("cannot copy to {}", to.display()))
    })
    .await?
}

#[async_trait]
impl Host for Local {
    async fn prepare(&self) -> Result<()> {
        tree::make_private_folder(&self.root, self.account)
            .with_context(|| format!("cannot create {}", self.root.display()))
    }

    fn identity(&self) -> String {
        format!("local {}", self.programs.display())
    }

    fn root(&self) -> String {
        self.root.to_string_lossy().into_owned()
    }

    async fn address(&self) -> Result<Address> {
        let free = ("127.0.0.1".to_owned(), TcpListener::bind("127.0.0.1:0")?.local_addr()?.port());
        Ok(Address { listen: free.clone(), connect: free, client_prefix: None })
    }

    async fn run(&self, program: Program) -> Result<Finished> {
        let child = self
            .command(&program)?
            .spawn()
            .with_context(|| format!("cannot run {} from {}", program.arguments[0], self.programs.display()))?;
        let group = child.id().context("a program ended before it began")?;
        self.janitor.started(group, program.stop_signal.unwrap_or("KILL"));
        if let Some(signal) = program.stop_signal {
            *self.stop_command.lock().unwrap_or_else(PoisonError::into_inner) =
                format!("kill -s {signal} {group}; sleep 2");
        }
        // In a task of its own, the program is reaped even when the caller is interrupted.
        let janitor = self.janitor.clone();
        tokio::spawn(async move {
            let finished = attend(child, program).await;
            janitor.ended(group);
            finished
        })
        .await?
    }

    fn shares_files(&self) -> bool {
        true
    }

    async fn save(&self, to: &Path) -> Result<()> {
        copy(self.root.join("data"), to.to_owned(), None).await
    }

    async fn load(&self, from: &Path) -> Result<()> {
        copy(from.to_owned(), self.root.join("data"), self.account).await
    }

    async fn keep(&self) -> Result<String> {
        self.janitor.dismiss();
        Ok(format!(
            "{}; rm -rf {}",
            self.stop_command.lock().unwrap_or_else(PoisonError::into_inner),
            shell_word(&self.root())
        ))
    }

    async fn remove(&self) -> Result<()> {
        self.janitor.clean_up().await
    }
}
