//! Runs the team's own migrator against the clone.

use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal::SIGKILL, kill, killpg};
use nix::unistd::Pid;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::Stage;
use super::observations::Stop;
use super::runner::Signal;
use crate::engine::Endpoint;
use crate::event::Events;
use crate::janitor::{Janitor, random_word};
use crate::migrations::Command;

/// Every process of the command inherits this, so one that leaves its process group is still known as ours.
const MARK: &str = "MIGRATION_GATE_RUN";
/// How long a child that outlives the shell has to connect.
const GRACE: Duration = Duration::from_secs(30);
/// The same for one that has left the process group, which is most often a build tool's daemon.
const DAEMON_GRACE: Duration = Duration::from_secs(2);

/// What the server has seen of the command.
#[derive(Clone, Copy, Debug)]
pub struct Connections {
    pub ever: bool,
    pub now: bool,
}

/// Ends the command's processes when it is dropped: at the kill, at an interrupt, and at its end.
struct Family {
    group: Pid,
    mark: String,
    janitor: Janitor,
}

impl Family {
    /// Found by the mark where the system shows processes' environments.
    fn marked(&self) -> Vec<Pid> {
        let is_ours = |folder: &Path| {
            std::fs::read(folder.join("environ"))
                .is_ok_and(|all| all.split(|byte| *byte == 0).any(|one| one == self.mark.as_bytes()))
        };
        let processes = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        processes
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok().filter(|_| is_ours(&entry.path())))
            .map(Pid::from_raw)
            .collect()
    }

    fn may_still_connect(&self, idle: Duration) -> bool {
        (idle < GRACE && killpg(self.group, None).is_ok()) || (idle < DAEMON_GRACE && !self.marked().is_empty())
    }
}

impl Drop for Family {
    fn drop(&mut self) {
        let _ = killpg(self.group, SIGKILL);
        // One may fork while the others are being found.
        for _ in 0..10 {
            if self.marked().into_iter().filter(|process| kill(*process, SIGKILL).is_ok()).count() == 0 {
                break;
            }
        }
        self.janitor.ended(self.group.as_raw().unsigned_abs());
        self.janitor.clean_up_now();
    }
}

pub async fn run(command: &Command, stage: &Stage, signals: &mpsc::UnboundedSender<Signal>) -> Result<Option<Stop>> {
    let (id, (janitor, folder)) = (random_word(12)?, Janitor::with_folder()?);
    let mut shell = tokio::process::Command::from(crate::janitor::shell(&command.shell));
    shell.stdout(Stdio::piped()).stderr(Stdio::piped());
    command.folder.as_ref().map(|folder| shell.current_dir(folder));
    // What it would inherit may lead to production.
    for (name, _) in std::env::vars_os().filter(|(name, _)| {
        ["PG", "MYSQL_", "MARIADB_"].iter().any(|prefix| name.to_string_lossy().starts_with(prefix))
    }) {
        shell.env_remove(name);
    }
    let url = stage.endpoint.url(stage.flavour);
    shell.envs(stage.engine.client_environment(&folder)?).env("DATABASE_URL", &url).env(MARK, &id);
    shell.envs(command.environment.iter().map(|(name, template)| (name, filled(template, &stage.endpoint, &url))));

    janitor.started_with(&format!("{MARK}={id}"));
    let mut child = shell.spawn().context("cannot start the migration command")?;
    let group = child.id().context("the command ended before it began")?;
    janitor.started(group, "KILL");
    let family = Family { group: Pid::from_raw(group.cast_signed()), mark: format!("{MARK}={id}"), janitor };
    let password = &stage.endpoint.password;
    let relays = [
        child.stdout.take().map(|pipe| relay(pipe, password, &stage.events)),
        child.stderr.take().map(|pipe| relay(pipe, password, &stage.events)),
    ];
    let status = child.wait().await?;

    // A shell may return while a child that it put in the background is still migrating.
    let mut active = Instant::now();
    let connections = loop {
        let (tell, told) = oneshot::channel();
        signals.send(Signal::Connections(tell))?;
        let connections = told.await?;
        active = if connections.now { Instant::now() } else { active };
        if !status.success() || !family.may_still_connect(active.elapsed()) {
            break connections;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    };
    drop(family);
    let _ = tokio::time::timeout(Duration::from_secs(1), futures_util::future::join_all(relays.into_iter().flatten()))
        .await;
    ensure!(
        connections.ever,
        "the command ended ({status}) and never connected to the clone; make it read DATABASE_URL, or spell the connection for it under `migrations.env` in a gate file"
    );
    Ok((!status.success()).then(|| Stop::Exited(status.to_string())))
}

/// In one pass, so that no value is taken for a placeholder.
fn filled(template: &str, endpoint: &Endpoint, url: &str) -> String {
    let Endpoint { host, port, user, password, database, .. } = endpoint;
    let values = [
        ("host}", host.as_str()),
        ("port}", &port.to_string()),
        ("user}", user),
        ("password}", password),
        ("database}", database),
        ("url}", url),
    ];
    let fill = |piece: &str| {
        values
            .iter()
            .find_map(|(name, value)| Some(format!("{value}{}", piece.strip_prefix(name)?)))
            .unwrap_or_else(|| format!("{{{piece}"))
    };
    let mut pieces = template.split('{');
    pieces.next().unwrap_or_default().to_owned() + &pieces.map(fill).collect::<String>()
}

/// Shows the command's output, without the clone's password.
fn relay(pipe: impl AsyncRead + Unpin + Send + 'static, password: &str, events: &Events) -> AbortOnDropHandle<()> {
    let (mut pipe, events) = (BufReader::new(pipe), events.clone());
    let secrets = [password.to_owned(), Endpoint::encoded(password)];
    AbortOnDropHandle::new(tokio::spawn(async move {
        let mut line = Vec::new();
        while (&mut pipe).take(1 << 16).read_until(b'\n', &mut line).await.is_ok_and(|read| read > 0) {
            let text = String::from_utf8_lossy(&std::mem::take(&mut line)).into_owned();
            let text =
                secrets.iter().filter(|secret| !secret.is_empty()).fold(text, |text, secret| text.replace(secret, "…"));
            events.note(format!("| {}", text.trim_end()));
        }
    }))
}
