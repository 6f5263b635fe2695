//! Starts a command with the clone's address, and ends all its processes.

use std::io::Write;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::signal::{Signal::SIGKILL, kill, killpg};
use nix::unistd::Pid;
use tokio::process::Child;

use crate::containment::{Containment, Orphans};
use crate::engine::{Endpoint, TlsMode};
use crate::migrations::Command;
use crate::model::Flavour;
use crate::support::cleanup_process::{CleanupProcess, random_word};

/// Every process of the command inherits this, so one that leaves its process group is still known as ours.
const MARK: &str = "MIGRATION_GATE_RUN";
/// How long a child that outlives the shell has to connect.
const GRACE: Duration = Duration::from_secs(30);
/// The same for one that has left the process group, which is most often a build tool's daemon.
const DAEMON_GRACE: Duration = Duration::from_secs(2);

/// Ends the command's processes when it is dropped: at the kill, at an interrupt, and at its end.
pub struct CommandProcesses {
    group: Pid,
    mark: String,
    cleanup: CleanupProcess,
    orphans: Option<Orphans>,
}

impl CommandProcesses {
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

    pub fn may_still_connect(&self, idle: Duration) -> bool {
        (idle < GRACE && killpg(self.group, None).is_ok()) || (idle < DAEMON_GRACE && !self.marked().is_empty())
    }
}

impl Drop for CommandProcesses {
    fn drop(&mut self) {
        // The gate is not to inherit those that it kills.
        self.orphans = None;
        let _ = killpg(self.group, SIGKILL);
        // One may fork while the others are being found.
        for _ in 0..10 {
            if self.marked().into_iter().filter(|process| kill(*process, SIGKILL).is_ok()).count() == 0 {
                break;
            }
        }
        self.cleanup.ended(self.group.as_raw().unsigned_abs());
        self.cleanup.clean_up_now();
    }
}

pub fn start(
    command: &Command,
    flavour: Flavour,
    endpoint: &Endpoint,
    containment: Option<&Containment>,
) -> Result<(Child, CommandProcesses)> {
    let (id, (cleanup, folder)) = (random_word(12)?, CleanupProcess::with_folder()?);
    let mut shell = tokio::process::Command::from(crate::support::cleanup_process::shell(&command.shell));
    shell.stdout(Stdio::piped()).stderr(Stdio::piped());
    command.folder.as_ref().map(|folder| shell.current_dir(folder));
    // What it would inherit may lead to production.
    for (name, _) in std::env::vars_os().filter(|(name, _)| {
        ["PG", "MYSQL_", "MARIADB_"].iter().any(|prefix| name.to_string_lossy().starts_with(prefix))
    }) {
        shell.env_remove(name);
    }
    let url = endpoint.url(flavour);
    shell.envs(crate::engine::open(flavour, endpoint.clone()).client_environment(&folder)?);
    if flavour != Flavour::Postgres && endpoint.tls.mode == TlsMode::Off {
        // From 11.4 on, MariaDB's clients demand TLS unless they are told not to check it.
        let mut options = std::fs::OpenOptions::new().append(true).open(folder.join("my.cnf"))?;
        options.write_all(b"[client-mariadb]\nloose-skip-ssl-verify-server-cert\n")?;
    }
    // Python would keep its output back, and lose at the kill the line that names the migration.
    shell.env("DATABASE_URL", &url).env(MARK, &id).env("PYTHONUNBUFFERED", "1");
    shell.envs(super::launchers::write_into(&folder)?);
    shell.envs(command.environment.iter().map(|(name, template)| (name, filled(template, endpoint, &url))));

    cleanup.started_with(&format!("{MARK}={id}"));
    let mut orphans = containment.map(|_| Orphans::adopt());
    let child = match containment {
        Some(containment) => containment.spawn(&mut shell),
        None => shell.spawn(),
    };
    let child = child.context("cannot start the migration command")?;
    let group = child.id().context("the command ended before it began")?;
    cleanup.started(group, "KILL");
    orphans.iter_mut().for_each(|orphans| orphans.reap_those_of(group));
    let (group, mark) = (Pid::from_raw(group.cast_signed()), format!("{MARK}={id}"));
    Ok((child, CommandProcesses { group, mark, cleanup, orphans }))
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
