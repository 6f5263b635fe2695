//! Runs the team's own migrator against the clone, through the proxy, and tells its migrations apart.

mod echoed_values;
mod follower;
mod history;
mod launchers;
mod log;
mod network;
mod output;
mod processes;
mod rejected_sql;
mod reloads;
mod sent_sql;
mod source_files;
mod steps;
mod unwatched;

use std::process::ExitStatus;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tokio::process::Child;
use tokio::sync::oneshot;

use self::follower::Follower;
pub use self::history::AppliedMigrations;
#[cfg(any(test, fuzzing))]
pub use self::history::recorded_migration;
pub use self::log::SharedLog;
pub use self::network::ensure_enforceable;
use self::processes::CommandProcesses;
pub use self::rejected_sql::summary_before_values;
pub use self::sent_sql::sent_statements;
pub use self::steps::conclude;
pub use self::unwatched::run_unwatched;
use super::Rehearsal;
use super::long_transaction::LongTransactions;
use super::observations::{FailureReason, SampledBecause};
use super::proxy::Proxy;
use super::runner::{RunnerMessage, Signals};
use crate::containment::Containment;
use crate::engine::Endpoint;
use crate::migrations::Command;
use crate::snapshot::image_advice::image_advice;
use crate::sql::Dialect;

/// Set to `off`, in `migrations.env` or the gate's own environment, it has the command connect to the clone directly.
const PROXY_VARIABLE: &str = "MIGRATION_GATE_PROXY";

/// How long a command goes on after a blocked connection, to say what it was doing. Some would retry for ever.
const TIME_TO_COMPLAIN: Duration = Duration::from_secs(2);

/// What the server has seen of the command.
#[derive(Clone, Copy, Debug)]
pub struct Connections {
    pub ever: bool,
    pub now: bool,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "the {name} ended ({status}) and never connected to the clone; unless its output says why, make it read DATABASE_URL, \
     or describe the connection for it under `migrations.env` in a gate file"
)]
pub struct NeverConnected {
    name: String,
    status: ExitStatus,
}

/// Lets the server's messages, and the statements that it rejects, show what the user wrote.
pub async fn allow_written_texts(command: &Command, rehearsal: &Rehearsal) -> Result<()> {
    let command = command.clone();
    for text in tokio::task::spawn_blocking(move || source_files::written_texts(&command)).await? {
        rehearsal.endpoint.redactor.allow_text(Dialect(rehearsal.flavour), &text);
    }
    Ok(())
}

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
    let containment = network::contain(&command.network, [endpoint, &rehearsal.engine.migration_endpoint()])?;
    let (mut child, processes) = processes::start(command, rehearsal.flavour, endpoint, containment.as_ref())?;
    output::relay(child.stdout.take(), rehearsal, log);
    output::relay(child.stderr.take(), rehearsal, log);
    let ended = tokio::select! {
        ended = wait_for_end(&mut child, &processes, signals) => Some(ended?),
        () = until_stopped_by(containment.as_ref()) => None,
    };
    drop(processes);
    output::wait_for_the_rest(log).await;
    let name = rehearsal.plan.migrations.first().map_or("command", |it| &it.name);
    if let Some(containment) = &containment {
        network::ensure_nothing_blocked(containment, name)?;
    }
    let (status, connections) = ended.context("the command was stopped")?;
    let missing_extension = log.lock().missing_extension.take();
    if let Some(extension) = missing_extension.filter(|_| !status.success()) {
        let server = rehearsal.engine.history_reader().await?.server().await?;
        bail!("the clone lacks the extension {extension}; {}", image_advice(server, &[&extension]));
    }
    // On an external clone, the server's count has other people's connections too. What is listed, such as Docker's
    // socket, may have connected for the command.
    let has_stayed_away = containment.is_some_and(|it| !it.has_reached_clone()) && command.network.listed().is_empty();
    if !connections.ever || has_stayed_away {
        return Err(NeverConnected { name: name.into(), status }.into());
    }
    Ok((!status.success()).then(|| FailureReason::Exited(status.to_string())))
}

async fn wait_for_end(
    child: &mut Child,
    processes: &CommandProcesses,
    signals: &Signals,
) -> Result<(ExitStatus, Connections)> {
    let status = child.wait().await?;
    // A shell may return while a child that it put in the background is still migrating.
    let mut active = Instant::now();
    loop {
        let (tell, told) = oneshot::channel();
        signals.send(RunnerMessage::Connections(tell));
        let connections = told.await?;
        active = if connections.now { Instant::now() } else { active };
        if !status.success() || !processes.may_still_connect(active.elapsed()) {
            return Ok((status, connections));
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

async fn until_stopped_by(containment: Option<&Containment>) {
    match containment {
        Some(containment) => containment.until_blocked().await,
        None => std::future::pending().await,
    }
    tokio::time::sleep(TIME_TO_COMPLAIN).await;
}
