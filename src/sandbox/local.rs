//! Runs an installed server in a scratch folder on this machine.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, Uid, User};
use tokio::io::AsyncReadExt;
use tokio::net::TcpSocket;
use tokio::process::{Child, Command};
use tokio::task::AbortHandle;

use super::Options;
use super::host::{Address, Finished, Host, Log, Program, Resources, feed, shell_word};
use super::scratch::{self, PATIENCE, Scratch};
use crate::containment::{Containment, Destination, Policy};
use crate::model::Events;
use crate::support::private_folder::Owner;

pub struct Local {
    programs: PathBuf,
    scratch: Scratch,
    /// Who the server runs as when the gate is root, which servers refuse to be.
    account: Option<Owner>,
    /// The clone's, its replica's, and those that have ended.
    servers: Mutex<Vec<Started>>,
    has_replica: AtomicBool,
    /// The one that `address` gave last.
    port: AtomicU16,
    /// Each holds one of the ports that `address` gave.
    reservations: Mutex<Vec<TcpSocket>>,
    /// None where this machine cannot enforce it.
    containment: Option<Containment>,
}

#[derive(Clone)]
struct Started {
    group: u32,
    signal: &'static str,
    /// It finishes when the program has ended.
    task: AbortHandle,
}

impl Local {
    pub fn new(programs: &Path, account: &str, options: &Options, events: &Events) -> Result<Self> {
        let account = Uid::effective().is_root().then(|| unprivileged(account)).transpose()?;
        let scratch = Scratch::new(&scratch::parent(account)?, "data")?;
        let uses_io_uring = options.settings.values().any(|value| value == "io_uring");
        let containment = Containment::new(Policy::for_server(&scratch.folder, &options.reachable, uses_io_uring));
        if let Err(why) = &containment {
            events.note(format!(
                "the local server is not contained ({why}): whatever `migrations.network` says, code in it such as \
                 COPY ... PROGRAM can reach all that this machine can; --provider docker limits that"
            ));
        }
        Ok(Self {
            programs: programs.to_owned(),
            scratch,
            account,
            servers: Mutex::default(),
            has_replica: false.into(),
            port: 0.into(),
            reservations: Mutex::default(),
            containment: containment.ok(),
        })
    }

    /// A port that is free now could go to another program before the server binds it. Linux gives out no port that a
    /// socket is bound to, and lets the server bind it all the same, as long as that socket does not listen. Other
    /// systems would refuse the server too.
    fn reserve_port(&self) -> Result<u16> {
        let socket = TcpSocket::new_v4()?;
        socket.set_reuseaddr(true)?;
        socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
        let port = socket.local_addr()?.port();
        if cfg!(target_os = "linux") {
            self.reservations.lock().unwrap_or_else(PoisonError::into_inner).push(socket);
        }
        Ok(port)
    }

    fn running_servers(&self) -> Vec<Started> {
        let servers = self.servers.lock().unwrap_or_else(PoisonError::into_inner);
        servers.iter().filter(|server| !server.task.is_finished()).cloned().collect()
    }

    fn command(&self, program: &Program) -> Result<Command> {
        let (name, arguments) = program.arguments.split_first().context("no program is named")?;
        let own = self.programs.display();
        let inherited = std::env::var("PATH").unwrap_or_default();
        let mut command = Command::new(name);
        command.args(arguments).current_dir(&self.scratch.folder).process_group(0).env_clear();
        command.env("PATH", format!("{own}:{own}/../bin:{own}/../scripts:/usr/bin:/bin:{inherited}"));
        command.env("HOME", &self.scratch.folder).env("TMPDIR", &self.scratch.folder).env("LC_ALL", "C");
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

#[async_trait]
impl Host for Local {
    async fn prepare(&self, _cache: Option<&Path>, first: Vec<String>) -> Result<String> {
        self.scratch.make(self.account)?;
        self.run(Program::new(first)).await?.success("find the server")
    }

    fn identity(&self) -> String {
        format!("local {}", self.programs.display())
    }

    fn root(&self) -> String {
        self.scratch.folder.to_string_lossy().into_owned()
    }

    async fn resources(&self) -> Resources {
        Resources::of_this_machine()
    }

    async fn address(&self) -> Result<Address> {
        let free = ("127.0.0.1".to_owned(), self.reserve_port().context("cannot find a free port")?);
        self.port.store(free.1, Ordering::Relaxed);
        Ok(Address { listen: free.clone(), connect: free, client_prefix: None })
    }

    async fn replica_address(&self) -> Result<Address> {
        self.has_replica.store(true, Ordering::Relaxed);
        if let Some(containment) = &self.containment {
            containment.allow(Destination::tcp("127.0.0.1", self.port.load(Ordering::Relaxed)));
        }
        self.address().await
    }

    async fn run(&self, program: Program) -> Result<Finished> {
        let mut command = self.command(&program)?;
        // Only a server has a stop signal. The other programs are its clients, or work on files.
        let child = match self.containment.as_ref().filter(|_| program.stop_signal.is_some()) {
            Some(containment) => containment.spawn(&mut command),
            None => command.spawn(),
        };
        let child =
            child.with_context(|| format!("cannot run {} from {}", program.arguments[0], self.programs.display()))?;
        let group = child.id().context("a program ended before it began")?;
        self.scratch.cleanup.started(group, program.stop_signal.unwrap_or("KILL"));
        // In a task of its own, the program is reaped even when the caller is interrupted.
        let (cleanup, signal) = (self.scratch.cleanup.clone(), program.stop_signal);
        let task = tokio::spawn(async move {
            let finished = attend(child, program).await;
            cleanup.ended(group);
            finished
        });
        if let Some(signal) = signal {
            let started = Started { group, signal, task: task.abort_handle() };
            self.servers.lock().unwrap_or_else(PoisonError::into_inner).push(started);
        }
        task.await?
    }

    fn containment(&self) -> Option<&Containment> {
        self.containment.as_ref()
    }

    fn shares_files(&self) -> bool {
        true
    }

    async fn flush(&self) -> Result<()> {
        self.scratch.flush().await
    }

    async fn save(&self, to: &Path) -> Result<()> {
        self.scratch.save(to).await
    }

    async fn load(&self, saved: &Path, precopied: &Path) -> Result<()> {
        self.scratch.load(saved, precopied, self.account).await
    }

    async fn leave_precopied(&self, saved: &Path, precopied: &Path) -> Result<()> {
        if !self.scratch.could_be_precopied(saved, precopied) {
            return Ok(());
        }
        // A server that was killed may have left children that still write.
        let servers = self.running_servers();
        ensure!(servers.len() == 1 + usize::from(self.has_replica.load(Ordering::Relaxed)), "the server is gone");
        for server in &servers {
            killpg(Pid::from_raw(server.group.cast_signed()), format!("SIG{}", server.signal).parse::<Signal>()?)?;
        }
        let began = Instant::now();
        while servers.iter().any(|server| !server.task.is_finished()) {
            ensure!(began.elapsed() < PATIENCE, "the server is slow to end");
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        self.scratch.leave_precopied(saved, precopied, self.account).await
    }

    async fn keep(&self) -> Result<String> {
        self.scratch.cleanup.dismiss();
        let stop = |server: &Started| format!("kill -s {} {}; sleep 2; ", server.signal, server.group);
        let stops: String = self.running_servers().iter().map(stop).collect();
        Ok(format!("{stops}rm -rf {}", shell_word(&self.root())))
    }

    async fn remove(&self) -> Result<()> {
        self.scratch.cleanup.clean_up().await
    }
}
