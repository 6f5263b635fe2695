//! `migration-gate run`: claims the reports' paths, does the run, and writes and pushes its report.

use std::path::Path;
use std::time::SystemTime;

use anyhow::Result;

use super::exit::Exit;
use super::flags::RunFlags;
use super::outputs::{self, Outputs};
use super::request::{Request, read_baseline};
use crate::fix;
use crate::gate::Gate;
use crate::model::{Report, timestamp};
use crate::report::console::{note, say, warn};
use crate::report::logs;
use crate::report::metrics::Endpoint;
use crate::run::{self, FinishedRun};
use crate::support::duration::{configured, millis};
use crate::support::signals::Signals;

pub async fn command(flags: RunFlags, signals: &mut Signals) -> Result<Exit> {
    let (request, mut endpoint) = (Request::of(flags), None);
    let linger = request.gate.reports.metrics_linger;
    let exit = carry_out(request, &mut endpoint, signals).await?;
    if let Some(linger) = linger.filter(|_| endpoint.is_some() && !exit.is_by_signal()) {
        note(&format!("serving the metrics for {} more", configured(millis(linger))));
        // The run is over, so a signal only cuts the wait short.
        let _ = tokio::time::timeout(linger, signals.next()).await;
    }
    Ok(exit)
}

/// Starts the metrics endpoint, if one is asked for and there is none yet.
pub async fn carry_out(request: Request, endpoint: &mut Option<Endpoint>, signals: &mut Signals) -> Result<Exit> {
    let Request { file, gate, readable } = request;
    let baseline = read_baseline(&gate.reports);
    let inputs = [&file, &gate.snapshot.path];
    let workloads = gate.workloads.iter().map(|(_, path)| path);
    let migrations = crate::migrations::expanded(&gate.migrations.paths);
    let others = migrations.iter().chain(workloads).map(|path| path.as_path());
    let inputs: Vec<&Path> = inputs.into_iter().filter_map(Option::as_deref).chain(others).collect();
    let outputs = Outputs::claim(&gate.reports, &inputs)?;
    readable?;
    if let Some(address) = gate.reports.metrics_listen.as_deref().filter(|_| endpoint.is_none()) {
        let address = endpoint.insert(Endpoint::listen(address)?).address;
        note(&format!("the metrics are at http://{address}/metrics"));
    }
    let (baseline, live_metrics) = (baseline?, endpoint.as_ref().map(|endpoint| endpoint.live_metrics.clone()));
    let options = run::Options { gate_file: file.as_deref(), baseline: baseline.as_ref(), live_metrics };
    run_and_report(&gate, &options, &outputs, signals).await
}

pub async fn run_and_report(
    gate: &Gate,
    options: &run::Options<'_>,
    outputs: &Outputs,
    signals: &mut Signals,
) -> Result<Exit> {
    options.live_metrics.iter().for_each(|metrics| metrics.begin(&gate.reports.labels, gate.budget));
    // Last night's pass must not go on standing in Prometheus.
    let no_verdict = || {
        let (labels, started_at) = (gate.reports.labels.clone(), Some(timestamp(SystemTime::now())));
        Report { labels, started_at, budget_ms: millis(gate.budget), ..Report::default() }
    };
    let (report, exit, kept) = match run::run(gate, options, signals).await {
        Ok(FinishedRun { report: Ok(mut report), kept, release }) => {
            if let Some((plan, server, schema)) = release {
                fix::unrehearsed::add_scripts(&mut report, gate, &plan, &schema, server);
            }
            logs::record_verdict(&report);
            outputs::show(&report);
            let exit = outputs.write(&report).map(|()| report.verdict.into());
            (report, exit, kept)
        }
        Ok(FinishedRun { report: Err(error), kept, .. }) => (no_verdict(), Err(error), kept),
        Err(signal) => (no_verdict(), Ok(signal.into()), None),
    };
    kept.inspect(|kept| say(&format!("\n{kept}")));
    options.live_metrics.iter().for_each(|metrics| metrics.end(&report));
    tokio::select! {
        // The verdict stands. The alert for a run that did not happen tells of a push that did not arrive.
        pushed = outputs.push(&report) => pushed.unwrap_or_else(|error| warn(&error)),
        signal = signals.next() => return Ok(signal.into()),
    }
    exit
}
