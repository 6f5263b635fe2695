//! Runs the team's own migrator against the clone, through the proxy, and tells its migrations apart.

mod echoed_values;
mod follower;
mod history;
mod log;
mod output;
mod processes;
mod reloads;
mod sent_sql;
mod source_files;
mod steps;

use std::process::ExitStatus;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use tokio::sync::oneshot;

use self::follower::Follower;
pub use self::history::AppliedMigrations;
#[cfg(any(test, fuzzing))]
pub use self::history::recorded_migration;
pub use self::log::SharedLog;
pub use self::sent_sql::sent_statements;
pub use self::steps::conclude;
use super::Rehearsal;
use super::long_transaction::LongTransactions;
use super::observations::{FailureReason, SampledBecause};
use super::proxy::Proxy;
use super::runner::{RunnerMessage, Signals};
use crate::engine::Endpoint;
use crate::migrations::Command;
use crate::snapshot::image_advice::image_advice;

/// Set to `off`, in `migrations.env` or the gate's own environment, it has the command connect to the clone directly.
const PROXY_VARIABLE: &str = "MIGRATION_GATE_PROXY";

/// What the server has seen of the command.
#[derive(Clone, Copy, Debug)]
pub struct Connections {
    pub ever: bool,
    pub now: bool,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "the command ended ({0}) and never connected to the clone; unless its output says why, make it read DATABASE_URL, \
     or describe the connection for it under `migrations.env` in a gate file"
)]
pub struct NeverConnected(ExitStatus);

pub async fn run(
    command: &Command,
    rehearsal: &Rehearsal,
    signals: &Signals,
    long_transactions: Option<&LongTransactions>,
    log: &SharedLog,
) -> Result<Option<FailureReason>> {
    let clone = rehearsal.engine.migration_endpoint();
    let setting = command.environment.get(PROXY_VARIABLE).cloned().or_else(|| std::env::var(PROXY_VARIABLE).ok());
    if setting.is_some_and(|setting| ["off", "false", "0"].contains(&setting.as_str())) {
        return supervise(command, rehearsal, &clone, signals, log).await;
    }
    let proxy = Proxy::open(clone.clone(), rehearsal.flavour, history::may_record_a_migration).await?;
    let (endpoint, follower) = (proxy.endpoint()?, Follower::new(rehearsal, signals, long_transactions, log));
    let supervised = async {
        let outcome = supervise(command, rehearsal, &endpoint, signals, log).await;
        follower.wait_for_checks().await;
        outcome
    };
    let outcome = tokio::select! {
        error = proxy.serve(&follower) => return Err(error),
        outcome = supervised => outcome,
    };
    let has_failed = outcome.as_ref().map_or_else(|error| error.is::<NeverConnected>(), Option::is_some);
    let has_tried_again = log.lock().sampled == Some(SampledBecause::Unreadable);
    if !has_failed || !proxy.was_refused() || has_tried_again {
        return outcome;
    }
    // Only a command that has sent nothing can start afresh.
    if log.lock().logins > 0 {
        bail!(
            "the command failed after one of its clients refused the certificate of the gate's proxy; have that client \
             not check it, or set {PROXY_VARIABLE}=off to give the command the clone's own address"
        );
    }
    rehearsal
        .events
        .note("the command refused the certificate of the gate's proxy, so it runs again without the proxy");
    log.lock().sampled = Some(SampledBecause::RefusedCertificate);
    supervise(command, rehearsal, &clone, signals, log).await
}

async fn supervise(
    command: &Command,
    rehearsal: &Rehearsal,
    endpoint: &Endpoint,
    signals: &Signals,
    log: &SharedLog,
) -> Result<Option<FailureReason>> {
    let (mut child, processes) = processes::start(command, rehearsal.flavour, endpoint)?;
    output::relay(child.stdout.take(), rehearsal, log);
    output::relay(child.stderr.take(), rehearsal, log);
    let status = child.wait().await?;

    // A shell may return while a child that it put in the background is still migrating.
    let mut active = Instant::now();
    let connections = loop {
        let (tell, told) = oneshot::channel();
        signals.send(RunnerMessage::Connections(tell));
        let connections = told.await?;
        active = if connections.now { Instant::now() } else { active };
        if !status.success() || !processes.may_still_connect(active.elapsed()) {
            break connections;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    };
    drop(processes);
    output::wait_for_the_rest(log).await;
    let missing_extension = log.lock().missing_extension.take();
    if let Some(extension) = missing_extension.filter(|_| !status.success()) {
        let server = rehearsal.engine.history_reader().await?.server().await?;
        bail!("the clone lacks the extension {extension}; {}", image_advice(server, &[&extension]));
    }
    if !connections.ever {
        return Err(NeverConnected(status).into());
    }
    Ok((!status.success()).then(|| FailureReason::Exited(status.to_string())))
}
