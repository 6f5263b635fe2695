//! Removes the container of a gate that was killed outright. A running container ends itself, but one that is paused or
//! was never started cannot, so the clean-up process starts this program again to ask the daemon.

use std::process::{ExitCode, Stdio};
use std::time::Duration;

use anyhow::Result;

use super::daemon::Daemon;
use super::docker;
use crate::support::cleanup_process::CleanupProcess;

/// Only the clean-up process has it.
const CONTAINER: &str = "MIGRATION_GATE_SWEEP";

pub fn cleanup(container: &str) -> Result<CleanupProcess> {
    let program = std::env::current_exe().unwrap_or_default();
    CleanupProcess::finally(r#"exec "$MIGRATION_GATE_PROGRAM""#, |command| {
        command.env("MIGRATION_GATE_PROGRAM", program).env(CONTAINER, container).stderr(Stdio::null())
    })
}

/// None unless the clean-up process started this process.
pub fn sweep_if_asked() -> Option<ExitCode> {
    let container = std::env::var(CONTAINER).ok().filter(|name| name.starts_with("migration-gate-"))?;
    let swept = || {
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let daemon = Daemon::connect().await?.docker;
            // The daemon may still be creating it.
            for seconds in [0, 1, 3, 10] {
                tokio::time::sleep(Duration::from_secs(seconds)).await;
                if daemon.inspect_container(&container, None).await.is_ok() {
                    return docker::remove(&daemon, &container).await;
                }
            }
            Ok(())
        })
    };
    Some(if swept().is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
