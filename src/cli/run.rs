//! `migration-gate run`.

use std::panic::AssertUnwindSafe;
use std::path::Path;

use anyhow::{Result, anyhow};
use futures_util::FutureExt;

use super::exit::Exit;
use super::flags::RunFlags;
use super::signals::Signals;
use super::{complain, say};
use crate::engine;
use crate::error::{bad_input, is_bad_input};
use crate::event::Events;
use crate::gate::{self, Gate};
use crate::migrations::{self, Folder};
use crate::rehearsal::{self, Observations};
use crate::report::{self, ReportFile, Viewer};
use crate::sandbox::{Replica, Sandbox};
use crate::server::Flavour;
use crate::snapshot::Snapshot;
use crate::text::counted;
use crate::verdict::{self, Evidence};

pub async fn command(flags: RunFlags, signals: &mut Signals) -> Result<Exit> {
    let file = flags.file.clone();
    let (mut gate, readable) = match file.as_deref().map(gate::read) {
        Some(Ok(gate)) => (gate, Ok(())),
        Some(Err(error)) => (Gate::default(), Err(error)),
        None => (Gate::default(), Ok(())),
    };
    flags.override_in(&mut gate);
    let json =
        gate.json.as_deref().map(|path| claim_report(path, &[&file, &gate.snapshot, &gate.migrations])).transpose()?;
    readable?;
    run(&gate, json.as_ref(), signals).await
}

fn claim_report(path: &Path, inputs: &[&Option<std::path::PathBuf>]) -> Result<ReportFile> {
    let real = path.canonicalize().ok();
    if real.is_some() && inputs.iter().copied().flatten().any(|input| input.canonicalize().ok() == real) {
        return Err(bad_input!(
            "the report would overwrite {}, which the run reads; choose another path",
            path.display()
        ));
    }
    ReportFile::claim(path)
}

/// What a run reads, all checked before any server starts.
struct Inputs {
    snapshot: Snapshot,
    flavour: Flavour,
    folder: Folder,
}

impl Inputs {
    fn read(gate: &Gate) -> Result<Self> {
        let missing = |what: &str| {
            bad_input!("no {what} is given; pass --{what} PATH, or a gate file with `{what}: {{ path: PATH }}`")
        };
        let snapshot = Snapshot::open(gate.snapshot.as_deref().ok_or_else(|| missing("snapshot"))?)?;
        let migrations = gate.migrations.as_deref().ok_or_else(|| missing("migrations"))?;
        let flavour = gate.engine.unwrap_or(snapshot.header.dialect);
        if let Some(origin) = snapshot.header.origin.filter(|origin| !origin.flavour.speaks_like(flavour)) {
            return Err(bad_input!(
                "the engine is set to {}, but {} comes from {origin}; leave out --engine",
                flavour.id(),
                snapshot.path.display()
            ));
        }
        Ok(Self { folder: migrations::read(migrations, flavour)?, snapshot, flavour })
    }
}

pub async fn run(gate: &Gate, json: Option<&ReportFile>, signals: &mut Signals) -> Result<Exit> {
    let inputs = Inputs::read(gate)?;
    let viewer = Viewer::start();
    let sandbox = Sandbox::default();
    let (mut clone, mut seen) = (None, Observations::default());

    let work =
        AssertUnwindSafe(rehearse(gate, &inputs, &sandbox, &viewer.events, &mut clone, &mut seen)).catch_unwind();
    let ending = tokio::select! {
        outcome = work => Ok(outcome.unwrap_or_else(|_| Err(anyhow!("migration-gate has a bug, and panicked")))),
        exit = signals.next() => Err(exit),
    };
    let leave = async {
        match clone.as_ref().filter(|_| gate.keep && ending.is_ok()) {
            Some(clone) => sandbox.keep(clone).await.map(Some),
            None => {
                viewer.events.phase("removing the clone");
                sandbox.remove().await.map(|()| None)
            }
        }
    };
    let (hurried, left) = tokio::select! {
        left = leave => (None, left),
        exit = signals.next() => (Some(exit), Ok(None)),
    };
    viewer.finish();
    let kept = left.inspect_err(complain).unwrap_or_default();

    let lost = match hurried.map_or(ending, Err) {
        Err(interrupted) => return Ok(interrupted),
        Ok(Err(error)) if is_bad_input(&error) => return Err(error),
        Ok(outcome) => outcome.err().map(|error| format!("{error:#}")),
    };
    let Inputs { snapshot, flavour, folder } = &inputs;
    let (rules, show_values) = (gate.rules(), gate.sandbox.show_values);
    let report = verdict::judge(&Evidence {
        snapshot,
        flavour: *flavour,
        clone: clone.as_ref(),
        folder,
        rules: &rules,
        seen: &seen,
        lost,
        show_values,
    });
    say(&report::for_terminal(&report));
    if let Some(kept) = kept {
        say(&format!("\n{kept}"));
    }
    if let Some(json) = json {
        json.write(&report::json(&report)?)?;
    }
    Ok(report.verdict.into())
}

async fn rehearse(
    gate: &Gate,
    inputs: &Inputs,
    sandbox: &Sandbox,
    events: &Events,
    clone: &mut Option<Replica>,
    seen: &mut Observations,
) -> Result<()> {
    let clone = clone.insert(sandbox.open(&inputs.snapshot, inputs.flavour, &gate.sandbox, events).await?);
    let engine = engine::open(clone.server.flavour, clone.endpoint.clone());
    let migrations = &inputs.folder.migrations;
    events.phase(format!("rehearsing {} under load", counted(migrations.len(), "migration")));
    rehearsal::rehearse(engine.as_ref(), migrations, &gate.rules(), events, seen).await
}
