//! A clone that something else makes: at a URL that the user vouches for, or from a `create` command.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, anyhow, ensure};

use crate::engine::Endpoint;
use crate::model::{Events, Flavour};
use crate::support::cleanup_process::CleanupProcess;
use crate::support::error::bad_input;

#[derive(Clone, Default)]
pub struct External {
    pub url: Option<String>,
    /// The user's word that the database at the URL may be ruined.
    pub is_disposable: bool,
    pub create: Option<String>,
    pub destroy: Option<String>,
    /// Where the commands run.
    pub folder: Option<PathBuf>,
}

/// The URL holds a password.
impl std::fmt::Debug for External {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("External").finish_non_exhaustive()
    }
}

fn read_url(url: &str) -> Result<(Flavour, Endpoint), String> {
    Endpoint::from_url(url, |name| std::env::var(name).ok())
}

impl External {
    pub fn is_given(&self) -> bool {
        self.url.is_some() || self.create.is_some()
    }

    /// Refuses all that could be production, before any connection. Gives the flavour where the URL tells it.
    pub fn check(&self) -> Result<Option<Flavour>> {
        match (&self.url, &self.create) {
            (None, None) => Err(bad_input!(
                "the external provider needs a clone: pass --url URL --disposable, or give \
                 `sandbox.create` and `sandbox.destroy` in a gate file"
            )),
            (_, Some(_)) if self.destroy.is_none() => Err(bad_input!(
                "`sandbox.create` has no `sandbox.destroy`, so a copy of production would be left behind; add one"
            )),
            (Some(_), None) if !self.is_disposable => Err(bad_input!(
                "the migrations will really be applied at that URL, and its queries stalled; if it is a \
                 throwaway clone and not production, say so with --disposable"
            )),
            (url, _) => url
                .as_deref()
                .map(|url| Ok(read_url(url).map_err(|problem| bad_input!("the clone's URL {problem}"))?.0))
                .transpose(),
        }
    }

    /// Runs `destroy` on every way out, also when `create` fails half way.
    pub(super) fn cleanup(&self) -> Result<CleanupProcess> {
        CleanupProcess::finally(self.destroy.as_deref().unwrap_or_default(), |command| self.placed(command))
    }

    /// Both commands get the same id, by which to name the clone.
    fn placed<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        static ID: std::sync::LazyLock<u64> = std::sync::LazyLock::new(|| fastrand::u64(..) >> 16);
        self.folder.as_ref().map(|folder| command.current_dir(folder));
        command.env("MIGRATION_GATE_CLONE_ID", format!("migration-gate-{:012x}", *ID))
    }

    pub(super) async fn create(&self, cleanup: &CleanupProcess, events: &Events) -> Result<(Flavour, Endpoint)> {
        let mut url = self.url.clone();
        if let Some(shell) = &self.create {
            events.phase("creating the clone");
            let mut command = crate::support::cleanup_process::shell(shell);
            self.placed(&mut command);
            // In a file, since a server that the command starts may keep its output open.
            let output = tempfile::tempfile()?;
            command.stdout(output.try_clone()?);
            let status = cleanup.run(command, "the create command").await?;
            ensure!(status.success(), "the create command ended with {status}");
            std::io::Seek::rewind(&mut &output)?;
            let printed = std::io::read_to_string(&output).unwrap_or_default();
            let is_url = |line: &&str| {
                ["postgres://", "postgresql://", "mysql://", "mariadb://"].iter().any(|scheme| line.starts_with(scheme))
            };
            url = url.or(printed.lines().map(str::trim).rfind(is_url).map(str::to_owned));
        }
        let url = url.context(
            "the create command printed no line with the clone's URL; end it with one, or give `sandbox.url`",
        )?;
        let (flavour, endpoint) = read_url(&url).map_err(|problem| anyhow!("the clone's URL {problem}"))?;
        cleanup.clone_is_at(&endpoint.url(flavour));
        Ok((flavour, endpoint))
    }
}
