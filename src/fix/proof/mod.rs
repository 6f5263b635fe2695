//! The proof of a rewrite. It knows nothing of how the rewrite was made, and holds it to the original on fresh clones:
//! the same result with no traffic, the whole gate, and no write lost or failed under traffic and interruptions.

mod commits;
mod gate;
mod half_way;
mod indexes;
mod interruptions;
mod outcome;
mod replay;
mod rows;
mod schema;
mod traffic;
mod write_session;
mod writer;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use self::commits::Commits;
use self::half_way::HalfWay;
use self::interruptions::Schedule;
use self::rows::{Clock, Digests};
use self::schema::{Definitions, Object};
use super::clones::{Clones, FreshClone};
use super::draft::Draft;
use super::refusal::{Refusal, refusal};
use super::rewrite::Expansion;
use super::rewriter::Rewriter;
use crate::engine::Schema;
use crate::migrations::{Options, Plan};
use crate::model::{Report, Server, TableName};
use crate::rehearsal::Runner;
use crate::report::console::note;
use crate::support::error::is_bad_input;
use crate::support::text::{abridged, counted};

/// What the original does with no traffic.
pub struct Reference {
    pub plan: Arc<Plan>,
    pub server: Server,
    clock: Clock,
    end: State,
    /// What live traffic would miss at some commit of the original, too.
    disturbed: BTreeSet<Object>,
    commits: Commits,
    /// Whose rights sent it, as a sentence of the proof.
    rights: Option<String>,
}

/// What the run of the rewrite with no traffic tells the later parts.
struct QuietRun {
    proof: Proof,
    /// The columns whose values differ from one run of the original to the next.
    volatile: rows::Columns,
    schedule: Schedule,
}

struct State {
    definitions: Definitions,
    tables: Schema,
    digests: Digests,
}

/// That these migrations may stand in for the original.
pub struct Claim {
    migrations: Options,
    /// What must be pending, in order; None for whatever is.
    names: Option<Vec<String>>,
    replacements: Vec<Replacement>,
}

/// Some of the original's migrations, and those that stand in for them.
struct Replacement {
    original: Range<usize>,
    rewritten: Range<usize>,
    /// Inserts, updates and deletes must all be proven on these.
    moves_rows_of: Vec<TableName>,
    /// These get writes too, though the migrations do not name them.
    moves_keys_of: Vec<TableName>,
    expansions: Vec<Expansion>,
}

impl Claim {
    /// `names` has the new migrations for each of the original's.
    pub fn of_draft(migrations: Options, draft: &Draft, names: &[Vec<String>]) -> Self {
        let replacement = |&file: &usize| {
            let start = names[..file].iter().map(Vec::len).sum();
            Replacement {
                original: file..file + 1,
                rewritten: start..start + names[file].len(),
                moves_rows_of: draft.moves_rows_of.iter().filter(|it| it.0 == file).map(|it| it.1.clone()).collect(),
                moves_keys_of: draft.moves_keys_of.iter().filter(|it| it.0 == file).map(|it| it.1.clone()).collect(),
                expansions: draft.expansions.iter().filter(|it| it.0 == file).map(|it| it.1.clone()).collect(),
            }
        };
        Self { migrations, names: Some(names.concat()), replacements: draft.files.keys().map(replacement).collect() }
    }

    /// For migrations or a command that stand in for all of the original.
    pub fn of_whole(migrations: Options, moves_rows_of: Vec<TableName>) -> Self {
        let (original, rewritten) = (0..usize::MAX, 0..usize::MAX);
        let all = Replacement { original, rewritten, moves_rows_of, moves_keys_of: Vec::new(), expansions: Vec::new() };
        Self { migrations, names: None, replacements: vec![all] }
    }

    fn expansions(&self) -> impl Iterator<Item = &Expansion> {
        self.replacements.iter().flat_map(|it| &it.expansions)
    }

    /// Ends each rename as its later release would, once both names are seen to hold the same values.
    async fn contract(&self, runner: &mut Runner) -> Result<()> {
        for Expansion { table, column, new_name, contract } in self.expansions() {
            let mut session = runner.open_session().await?;
            let failed = |error| refusal!("the contract of the rename to {new_name} fails: {error}");
            if let Some(old) = column {
                let differing = rows::count_differing(session.as_mut(), table, old, new_name).await?.map_err(failed)?;
                if differing > 0 {
                    return Err(refusal!("{new_name} differs from {old} in {} of {table}", counted(differing, "row")));
                }
            }
            for sql in contract {
                session.run(sql).await?.map_err(failed)?;
            }
        }
        Ok(())
    }
}

impl State {
    async fn read(clone: &FreshClone, original: &Plan, clock: Clock) -> Result<Self> {
        clone.events.phase("reading the schema and every row");
        let mut session = schema::session(clone).await?;
        let (definitions, tables) = (schema::read(session.as_mut(), original).await?, session.schema().await?);
        let digests =
            rows::digests(session.as_mut(), &tables, clock, |table| !is_the_tools(original, &table.table)).await?;
        Ok(Self { definitions, tables, digests })
    }
}

/// A rewrite may have more migrations, and so another history.
fn is_the_tools(plan: &Plan, table: &str) -> bool {
    plan.history_table.as_deref() == Some(table)
}

impl Reference {
    /// The rewriter reads the catalog as the original runs. That is as the tables' owner, unless the original needs
    /// more rights; all later clones do the same.
    pub async fn take(clones: &mut Clones<'_>, rewriter: &mut Rewriter) -> Result<Self> {
        note("running the original with no traffic");
        let mut owner = None;
        let taken = Self::send_original(clones, rewriter, &mut owner).await;
        let (reference, rights) = match (taken, owner) {
            (taken, None) => return taken,
            (Err(error), Some(owner)) if error.is::<Refusal>() => {
                note(&format!("that fails with the rights of {owner}, so a superuser sends it"));
                clones.owner_is_superuser = true;
                let rights = format!("was sent by a superuser, since as {owner}, who owns the tables, {error}");
                (Self::send_original(clones, rewriter, &mut None).await?, rights)
            }
            (taken, Some(owner)) => (taken?, format!("needs only the rights of {owner}, who owns the tables")),
        };
        Ok(Self { rights: Some(rights), ..reference })
    }

    /// `owner` takes the ordinary role that sent it, even if it fails.
    async fn send_original(
        clones: &mut Clones<'_>,
        rewriter: &mut Rewriter,
        owner: &mut Option<String>,
    ) -> Result<Self> {
        let migrations = clones.gate.migrations.clone();
        let work = async |clone: &FreshClone| {
            owner.clone_from(&clone.ordinary_owner);
            let mut session = schema::session(clone).await?;
            rewriter.start_from(session.schema().await?, clone.plan.clone());
            let clock = Clock::start(session.as_mut()).await?;
            let mut half_way = HalfWay::start(clone, &clone.plan).await?;
            clone.events.phase("sending the original");
            let mut commits = Commits::default();
            let mut observers = (rewriter, &mut (&mut half_way, &mut commits));
            clone.send_all("the original", &mut observers).await?;
            let (end, disturbed) = (State::read(clone, &clone.plan, clock).await?, half_way.disturbed().await?);
            Ok(Self { plan: clone.plan.clone(), server: clone.server, clock, end, disturbed, commits, rights: None })
        };
        clones.with(&migrations, work).await
    }
}

pub struct Proof {
    /// What was proven. Each completes "the rewrite ...".
    pub sentences: Vec<String>,
    /// For each replaced migration, in order: the time in its new statements, on a clone with no traffic.
    #[allow(dead_code)]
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

    let mut volatile = rows::Columns::new();
    let mut differences = rows::differences(&reference.end.digests, &end.digests, &volatile);
    if !differences.is_empty() {
        note("the rows differ, so the original runs again, to tell which of its values are volatile");
        let again = async |clone: &FreshClone| {
            clone.send_all("the original", &mut ()).await?;
            State::read(clone, &reference.plan, reference.clock).await
        };
        let again = clones.with(&clones.gate.migrations.clone(), again).await?;
        volatile = rows::volatile(&reference.end.digests, &again.digests);
        differences = rows::differences(&reference.end.digests, &end.digests, &volatile);
    }
    if !differences.is_empty() {
        return Err(refusal!("the rewrite leaves other rows than the original: {}", abridged(&differences)));
    }
    let differences = schema::differences(&reference.end.definitions, &end.definitions);
    if !differences.is_empty() {
        return Err(refusal!("the rewrite leaves another schema than the original: {}", abridged(&differences)));
    }
    let exposed: Vec<_> = disturbed.difference(&reference.disturbed).map(Object::to_string).collect();
    if !exposed.is_empty() {
        return Err(refusal!(
            "half way through the rewrite, live traffic would find gone or changed: {}",
            abridged(&exposed)
        ));
    }

    let contracted = if claim.expansions().next().is_some() { ", once the contract has run too" } else { "" };
    let rows: i128 = end.digests.values().map(|digest| digest.rows).sum();
    let mut proof = vec![
        format!(
            "leaves the same schema{contracted}, with names, grants, policies, triggers, comments and counters \
             ({} compared; the order of columns is not)",
            counted(end.definitions.len(), "definition")
        ),
        format!(
            "leaves the same rows ({rows} in {}; a time from the clock counts as the same as any other)",
            counted(end.digests.len(), "table")
        ),
        "takes nothing away half way that is there before and after, nor an index before its replacement".to_owned(),
    ];
    let names: Vec<_> = volatile.iter().map(|(table, column)| format!("{table}.{column}")).collect();
    proof.extend((!names.is_empty()).then(|| {
        format!(
            "{} differs from run to run, so only its count of NULLs, and whether its values vary, are compared",
            abridged(&names)
        )
    }));
    Ok(QuietRun { proof: Proof { sentences: proof, took }, volatile, schedule })
}
