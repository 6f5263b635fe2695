//! `migration-gate plan`.

use anyhow::Result;

use super::exit::Exit;
use super::flags::RunFlags;
use crate::gate;
use crate::migrations::{Plan, Source};
use crate::model::Flavour;
use crate::report::console::{note, say};
use crate::run::{Input, on_fresh_clone};
use crate::support::signals::Signals;
use crate::support::text::{abridged, counted, printable};

pub async fn command(flags: RunFlags, signals: &mut Signals) -> Result<Exit> {
    let mut gate = gate::read(flags.gate_file().as_deref())?;
    flags.override_in(&mut gate)?;
    gate.keep = false;
    if gate.snapshot.path.is_none() && gate.snapshot.fetch.is_none() && !gate.sandbox.external.is_given() {
        let flavour = gate.engine.unwrap_or(Flavour::Postgres);
        let plan = Source::open(&gate.migrations)?.plan(flavour, None).await?;
        say(&format!("No snapshot is given, so this is the plan for a {flavour} database with no history."));
        plan.notes.iter().for_each(|text| note(text));
        return show(&plan, flavour);
    }
    let mut input = Input::read(&gate)?;
    // Only a tool's history needs the snapshot restored.
    if input.plan.migrations.is_empty() {
        match on_fresh_clone(&mut input, None, signals, async |_, _, _| Ok(())).await {
            Ok(clone) => clone.work?,
            Err(signal) => return Ok(signal.into()),
        }
    } else {
        input.plan.notes.iter().for_each(|text| note(text));
        if Source::open(&gate.migrations)?.depends_on_database() {
            note("the snapshot was not restored; `run` stops if it has a history table that the gate cannot read");
        }
    }
    show(
        &input.plan,
        input.clone.as_ref().map(|clone| clone.server.flavour).or(input.flavour).unwrap_or(Flavour::Postgres),
    )
}

fn show(plan: &Plan, flavour: Flavour) -> Result<Exit> {
    if plan.command.is_some() {
        say("The migration command runs as one migration. It picks what is pending, and its transactions, by itself.");
        return Ok(Exit::Passed);
    }
    match plan.migrations.len() {
        0 => say(&format!("{}: nothing is pending", plan.tool)),
        count => say(&format!("{}: {} pending", plan.tool, counted(count, "migration"))),
    }
    let width = plan.migrations.iter().map(|migration| migration.name.chars().count()).max().unwrap_or(0);
    for migration in &plan.migrations {
        say(&format!(
            "  {:width$}  {}, {}",
            printable(&migration.name),
            counted(migration.statements.len(), "statement"),
            migration.manner(flavour)
        ));
    }
    if !plan.skipped.is_empty() {
        say(&format!("not run: {}", printable(&abridged(&plan.skipped))));
    }
    Ok(Exit::Passed)
}
