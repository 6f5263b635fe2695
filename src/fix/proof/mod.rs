//! The proof of a rewrite. It knows nothing of how the rewrite was made, and holds it to the original on fresh clones:
//! the same result with no traffic, the whole gate, and no write lost or failed under traffic and interruptions.

mod claim;
mod commits;
mod disturbances;
mod ends;
mod gate;
mod half_way;
mod interruptions;
mod orders;
mod outcome;
mod reference;
mod rows;
mod schema;
mod traffic;

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;

pub use self::claim::Claim;
use self::commits::Commits;
use self::half_way::HalfWay;
use self::interruptions::Schedule;
pub use self::reference::Reference;
use self::reference::State;
use self::rows::{TableRows, VolatileColumns};
use super::clones::{Clones, FreshClone};
use super::refusal::refusal;
use crate::engine::diff;
use crate::model::Report;
use crate::report::console::note;
use crate::support::error::is_bad_input;
use crate::support::text::{abridged, counted};

/// What the run of the rewrite with no traffic tells the later parts.
struct QuietRun {
    proof: Proof,
    /// The columns whose values differ from one run of the original to the next.
    volatile: VolatileColumns,
    schedule: Schedule,
}

pub struct Proof {
    /// What was proven. Each completes "the rewrite ...".
    pub sentences: Vec<String>,
    /// For each replaced migration, in order: the time in its new statements, on a clone with no traffic.
    pub took: Vec<Duration>,
}

/// `before` is the gate's report on the original.
pub async fn prove(clones: &mut Clones<'_>, reference: &Reference, claim: &Claim, before: &Report) -> Result<Proof> {
    note("proof 1 of 3: with no traffic, the rewrite leaves the same schema and rows");
    let QuietRun { proof: Proof { sentences: mut proof, took }, volatile, schedule } =
        match same_result(clones, reference, claim).await {
            Err(error) if is_bad_input(&error) && claim.names.is_some() => {
                return Err(refusal!("{} would not take the rewritten files: {error:#}", reference.plan.tool));
            }
            outcome => outcome?,
        };
    note("proof 2 of 3: the rewrite passes the gate");
    proof.splice(..0, gate::prove(clones, claim, before).await?);
    note("proof 3 of 3: under writes and interruptions, no write fails, is lost or is left stale");
    proof.extend(outcome::prove(clones, reference, claim, before, &volatile, &schedule).await?);
    proof.extend(reference.rights.clone());
    proof.extend(before.twin.as_ref().map(|twin| {
        format!("{}, so prove it on a real snapshot too before it changes production's rows", twin.sentence())
    }));
    Ok(Proof { sentences: proof, took })
}

async fn same_result(clones: &mut Clones<'_>, reference: &Reference, claim: &Claim) -> Result<QuietRun> {
    let work = async |clone: &FreshClone| {
        let pending: Vec<_> = clone.plan.migrations.iter().map(|migration| migration.name.clone()).collect();
        if claim.names.as_ref().is_some_and(|names| *names != pending) {
            return Err(refusal!(
                "{} would not run the rewritten files in their order: {}",
                clone.plan.tool,
                abridged(&pending)
            ));
        }
        let mut half_way = HalfWay::start(clone, &reference.plan).await?.skipping_repeats();
        clone.events.phase("sending the rewrite");
        let as_owner = clone.ordinary_owner.as_ref().map(|owner| format!("as {owner}, who owns the tables, "));
        let subject = format!("{}the rewrite", as_owner.unwrap_or_default());
        let (mut runner, mut commits) = (clone.runner().await?, Commits::default());
        let sent = runner.send(0..usize::MAX, &mut (&mut half_way, &mut commits)).await?;
        sent.map_err(|failed| clone.refusal(&subject, &failed))?;
        let schedule = Schedule::plan(clone, &commits, reference);
        let took = claim.replacements.iter().map(|it| commits.time_in(&it.rewritten)).collect();
        claim.contract(&mut runner).await?;
        Ok((State::read(clone, &reference.plan, reference.clock).await?, half_way.disturbed().await?, took, schedule))
    };
    let (end, disturbed, took, schedule) = clones.with(&claim.migrations, work).await?;

    let mut volatile = VolatileColumns::new();
    let mut differences = reference.end.row_differences(&end, &volatile).await?;
    if !differences.is_empty() {
        note("the rows differ, so the original runs again, to tell which of its values are volatile");
        let again = async |clone: &FreshClone| {
            clone.send_all("the original", &mut ()).await?;
            State::read(clone, &reference.plan, reference.clock).await
        };
        let again = clones.with(&clones.gate.migrations.clone(), again).await?;
        volatile = reference.end.volatile_columns(&again).await?;
        differences = reference.end.row_differences(&end, &volatile).await?;
    }
    if !differences.is_empty() {
        return Err(refusal!("the rewrite leaves other rows than the original: {}", abridged(&differences)));
    }
    let differences: Vec<_> = diff(&reference.end.schema, &end.schema).iter().map(ToString::to_string).collect();
    if !differences.is_empty() {
        return Err(refusal!("the rewrite leaves another schema than the original: {}", abridged(&differences)));
    }
    let exposed = disturbed.iter().filter(|it| !it.is_among(&reference.disturbed)).map(ToString::to_string);
    let exposed = Vec::from_iter(exposed.collect::<BTreeSet<_>>());
    if !exposed.is_empty() {
        return Err(refusal!(
            "half way through the rewrite, live traffic would find gone or changed: {}",
            abridged(&exposed)
        ));
    }

    let contracted = if claim.expansions().next().is_some() { ", once the contract has run too" } else { "" };
    let rows: u64 = end.rows.values().map(TableRows::count).sum();
    let mut proof = vec![
        format!(
            "leaves the same schema{contracted}, with names, grants, policies, triggers, comments and counters \
             ({} compared; the order of columns is not)",
            counted(end.schema.definitions.len(), "definition")
        ),
        format!(
            "leaves the same rows ({rows} in {}; a time from the clock counts as the same as any other)",
            counted(end.rows.len(), "table")
        ),
        "takes nothing away half way that is there before and after, nor an index before its replacement".to_owned(),
    ];
    let names: Vec<_> = volatile
        .iter()
        .flat_map(|(table, columns)| columns.iter().map(move |column| format!("{table}.{column}")))
        .collect();
    proof.extend((!names.is_empty()).then(|| {
        format!(
            "{} differs from run to run, so only its count of NULLs, and whether its values vary, are compared",
            abridged(&names)
        )
    }));
    Ok(QuietRun { proof: Proof { sentences: proof, took }, volatile, schedule })
}
