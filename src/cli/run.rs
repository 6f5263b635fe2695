//! `migration-gate run`.

use std::path::{Path, PathBuf};
use std::time::{Instant, SystemTime};

use anyhow::Result;

use super::exit::Exit;
use super::flags::RunFlags;
use super::job::{Ending, Job};
use super::outputs::{self, Outputs};
use super::signals::Signals;
use super::trial::Trial;
use super::{note, refused, say, warn, watch};
use crate::duration::{configured, millis};
use crate::error::is_bad_input;
use crate::gate::reports::Settings;
use crate::gate::{self, Gate};
use crate::report::metrics::{Board, Endpoint};
use crate::report::{Baseline, Report, Repository, logs, timestamp};
use crate::verdict::nightly::{self, grown_beyond_baseline, projected_over_budget, skipped_snapshot, stale_snapshot};

/// The settings, as far as they could be read.
pub struct Request {
    pub file: Option<PathBuf>,
    pub gate: Gate,
    pub readable: Result<()>,
}

/// What a run has beside its settings.
#[derive(Default)]
pub struct Surroundings {
    gate_file: Option<PathBuf>,
    outputs: Outputs,
    baseline: Option<Baseline>,
    board: Option<Board>,
}

pub async fn command(flags: RunFlags, signals: &mut Signals) -> Result<Exit> {
    if flags.watch {
        return watch::command(signals).await;
    }
    let (request, mut endpoint) = (Request::of(flags), None);
    let linger = request.gate.reports.metrics_linger;
    let exit = request.carry_out(&mut endpoint, signals).await?;
    if let Some(linger) = linger.filter(|_| endpoint.is_some() && !exit.is_by_signal()) {
        note(&format!("serving the metrics for {} more", configured(millis(linger))));
        // The run is over, so a signal only cuts the wait short.
        let _ = tokio::time::timeout(linger, signals.next()).await;
    }
    Ok(exit)
}

impl Request {
    pub fn of(flags: RunFlags) -> Self {
        let file = flags.gate_file();
        let (mut gate, readable) = match gate::read(file.as_deref()) {
            Ok(gate) => (gate, Ok(())),
            Err(error) => {
                refused::withdraw_reports(file.as_deref());
                (Gate::default(), Err(error))
            }
        };
        let readable = readable.and(flags.override_in(&mut gate));
        Self { file, gate, readable }
    }

    /// Starts the metrics endpoint, if one is asked for and there is none yet.
    pub async fn carry_out(self, endpoint: &mut Option<Endpoint>, signals: &mut Signals) -> Result<Exit> {
        let Self { file, gate, readable } = self;
        let baseline = read_baseline(&gate.reports);
        let inputs = [&file, &gate.snapshot.path, &gate.migrations.path];
        let workloads = gate.workloads.iter().map(|(_, path)| path.as_path());
        let inputs: Vec<&Path> = inputs.into_iter().filter_map(Option::as_deref).chain(workloads).collect();
        let outputs = Outputs::claim(&gate.reports, &inputs)?;
        readable?;
        if let Some(address) = gate.reports.metrics_listen.as_deref().filter(|_| endpoint.is_none()) {
            let address = endpoint.insert(Endpoint::listen(address)?).address;
            note(&format!("the metrics are at http://{address}/metrics"));
        }
        let board = endpoint.as_ref().map(|endpoint| endpoint.board.clone());
        run(&gate, &Surroundings { gate_file: file, outputs, baseline: baseline?, board }, signals).await
    }
}

pub fn read_baseline(settings: &Settings) -> Result<Option<Baseline>> {
    let baseline = match (&settings.baseline, &settings.history) {
        (Some(path), _) => Baseline::read(path, &settings.labels)?,
        (None, Some(folder)) if folder.is_dir() => Baseline::read(folder, &settings.labels)?,
        _ => return Ok(None),
    };
    baseline.unreadable.iter().take(5).for_each(|problem| note(&format!("left out of the baseline: {problem}")));
    Ok(Some(baseline))
}

pub async fn run(gate: &Gate, around: &Surroundings, signals: &mut Signals) -> Result<Exit> {
    let Surroundings { outputs, board, .. } = around;
    board.iter().for_each(|board| board.begin(&gate.reports.labels, gate.budget));
    let (outcome, kept) = rehearse(gate, around, signals).await.unwrap_or_else(|error| (Outcome::Refused(error), None));
    // Last night's pass must not go on standing in Prometheus.
    let no_verdict = || {
        let (labels, started_at) = (gate.reports.labels.clone(), Some(timestamp(SystemTime::now())));
        Report { labels, started_at, budget_ms: millis(gate.budget), ..Report::default() }
    };
    let (report, exit) = match outcome {
        Outcome::Judged(report) => {
            logs::record_verdict(&report);
            outputs::show(&report);
            let exit = outputs.write(&report).map(|()| report.verdict.into());
            (*report, exit)
        }
        Outcome::Refused(error) => (no_verdict(), Err(error)),
        Outcome::Interrupted(exit) => (no_verdict(), Ok(exit)),
    };
    kept.inspect(|kept| say(&format!("\n{kept}")));
    board.iter().for_each(|board| board.end(&report));
    tokio::select! {
        // The verdict stands. The alert for a run that did not happen tells of a push that did not arrive.
        pushed = outputs.push(&report) => pushed.unwrap_or_else(|error| warn(&error)),
        exit = signals.next() => return Ok(exit),
    }
    exit
}

enum Outcome {
    Judged(Box<Report>),
    /// For its input, such as a backup that is not to be found.
    Refused(anyhow::Error),
    Interrupted(Exit),
}

/// Also gives how to use the clone, if it is kept.
async fn rehearse(gate: &Gate, around: &Surroundings, signals: &mut Signals) -> Result<(Outcome, Option<String>)> {
    let (started, clock) = (SystemTime::now(), Instant::now());
    let mut job = Job::new(gate)?;
    job.board = around.board.clone();
    let mut trial = Trial::new(gate)?;
    let ending = job.on_clone(signals, async |clone, plan, events| trial.run(clone, plan, events).await);
    Ok(match ending.await {
        Ending::Interrupted(exit) => (Outcome::Interrupted(exit), None),
        Ending::Ended(Err(error), kept) if is_bad_input(&error) => (Outcome::Refused(error), kept),
        Ending::Ended(outcome, kept) => {
            let mut report = trial.judge(&job, outcome.err(), |report| {
                (report.started_at, report.duration_ms) = (Some(timestamp(started)), millis(clock.elapsed()));
                report.labels = gate.reports.labels.clone();
                look_further(report, &job, around.baseline.as_ref(), started);
            });
            report.repository = Repository::of(&report, around.gate_file.as_deref());
            (Outcome::Judged(Box::new(report)), kept)
        }
    })
}

/// Adds what needs no clone.
fn look_further(report: &mut Report, job: &Job, baseline: Option<&Baseline>, started: SystemTime) {
    let settings = &job.gate.snapshot;
    projected_over_budget::project(report, &settings.production_rows);
    if let Some(baseline) = baseline {
        grown_beyond_baseline::compare(report, baseline);
    }
    if let Some(snapshot) = &job.snapshot {
        report.snapshot_taken_at = job.snapshot_taken_at.map(timestamp);
        let stale =
            settings.max_age.and_then(|most| stale_snapshot::find(snapshot, job.snapshot_taken_at, started, most));
        nightly::add(report, skipped_snapshot::find(snapshot).into_iter().chain(stale));
    }
}
