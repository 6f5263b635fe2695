//! `migration-gate run`.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::exit::Exit;
use super::flags::RunFlags;
use super::job::{Ending, Job};
use super::say;
use super::signals::Signals;
use crate::engine;
use crate::error::{bad_input, is_bad_input};
use crate::gate::{self, Gate};
use crate::rehearsal::{self, Observations, Stage};
use crate::report::{self, ReportFile};
use crate::sandbox::Provider;
use crate::text::counted;
use crate::verdict::{self, Evidence};

pub async fn command(flags: RunFlags, signals: &mut Signals) -> Result<Exit> {
    let file = flags.gate_file();
    let (mut gate, readable) = match file.as_deref().map(gate::read) {
        Some(Ok(gate)) => (gate, Ok(())),
        Some(Err(error)) => (Gate::default(), Err(error)),
        None => (Gate::default(), Ok(())),
    };
    flags.override_in(&mut gate);
    let json = gate
        .json
        .as_deref()
        .map(|path| claim_report(path, &[&file, &gate.snapshot, &gate.migrations.path]))
        .transpose()?;
    readable?;
    run(&gate, json.as_ref(), signals).await
}

fn claim_report(path: &Path, inputs: &[&Option<PathBuf>]) -> Result<ReportFile> {
    let real = path.canonicalize().ok();
    if real.is_some() && inputs.iter().copied().flatten().any(|input| input.canonicalize().ok() == real) {
        return Err(bad_input!(
            "the report would overwrite {}, which the run reads; choose another path",
            path.display()
        ));
    }
    ReportFile::claim(path)
}

pub async fn run(gate: &Gate, json: Option<&ReportFile>, signals: &mut Signals) -> Result<Exit> {
    let mut job = Job::new(gate)?;
    let (rules, mut seen) = (gate.rules(), Observations::default());
    let ending = job.on_clone(signals, async |clone, plan, events| {
        if plan.migrations.is_empty() {
            return Ok(());
        }
        let (flavour, endpoint) = (clone.server.flavour, clone.endpoint.clone());
        let engine = engine::open(flavour, endpoint.clone());
        // A real clone has production's roles, so one that is missing there is a true failure.
        if clone.provider != Provider::External {
            seen.stub_roles = engine
                .stub_roles(&plan.migrations.iter().flat_map(|migration| &migration.statements).collect::<Vec<_>>())
                .await?;
        }
        events.phase(format!("rehearsing {} under load", counted(plan.migrations.len(), "migration")));
        rehearsal::rehearse(
            Stage { engine, endpoint, flavour, plan: plan.clone(), rules: rules.clone(), events: events.clone() },
            &mut seen,
        )
        .await
    });
    let (outcome, kept) = match ending.await {
        Ending::Ended(outcome, kept) => (outcome, kept),
        Ending::Interrupted(exit) => return Ok(exit),
    };
    let exit = match outcome {
        Err(error) if is_bad_input(&error) => Err(error),
        outcome => {
            let report = verdict::judge(&Evidence {
                snapshot: job.snapshot.as_ref(),
                flavour: job.flavour,
                clone: job.clone.as_ref(),
                plan: &job.plan,
                rules: &rules,
                seen: &seen,
                lost: outcome.err().map(|error| format!("{error:#}")),
                show_values: gate.sandbox.show_values,
            });
            say(&report::for_terminal(&report));
            json.map_or(Ok(()), |file| file.write(&report::json(&report)?)).map(|()| report.verdict.into())
        }
    };
    kept.inspect(|kept| say(&format!("\n{kept}")));
    exit
}
