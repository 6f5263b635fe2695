//! `migration-gate fix`: rewrites the statements that block, and proves the rewrite on fresh clones. What fails its
//! proof never leaves this module.

mod atomicity;
mod clones;
mod draft;
mod keys;
mod layout;
mod mysql;
mod operations;
mod postgres;
mod proof;
mod refusal;
mod request;
mod rewrite;
mod rewriter;
mod row_change;
mod sequence;
mod settings;
mod small_tables;
mod source_file;
mod suspects;
mod tools;
mod transactions;
pub mod unrehearsed;

use std::path::Path;

use anyhow::Result;

pub use self::layout::Changes;
pub use self::refusal::{Interrupted, Refusal};
#[cfg(any(test, fuzzing))]
pub use self::suspects::Charge;
pub use self::suspects::is_cured;

use self::clones::Clones;
use self::layout::{MigrationsFolder, Staged};
use self::proof::{Claim, Reference};
use self::refusal::refusal;
use self::rewriter::Rewriter;
use crate::gate::Gate;
use crate::model::Report;
use crate::report::console::note;
use crate::support::signals::Signals;

pub enum Outcome {
    /// With the statements that would block on a larger table.
    NothingToFix(Changes, Vec<String>),
    Proven(Proven),
    /// No rewrite of the files is proven, for this reason, and a command that stands in for them is.
    OnlyACommand {
        why: String,
        command: String,
        proof: Vec<String>,
    },
}

pub struct Proven {
    /// Empty for the user's own rewrite.
    pub changes: Changes,
    /// What became of each statement, with its place.
    pub rewrites: Vec<String>,
    pub proof: Vec<String>,
    /// What the author should know before the deploy.
    pub notes: Vec<String>,
    /// The blocking statements that are not rewritten, each with the reason.
    pub left_in: Vec<String>,
}

/// An error that is a [`Refusal`] means that there is no proven fix. `original` takes the gate's report on the
/// migrations as they are. With `own_rewrite`, that folder is proven, and nothing is rewritten.
pub async fn fix(
    gate: &Gate,
    gate_file: Option<&Path>,
    own_rewrite: Option<&Path>,
    original: &mut Option<Report>,
    signals: &mut Signals,
) -> Result<Outcome> {
    let folder = MigrationsFolder::of(&gate.migrations)?;
    let mut clones = Clones::open(gate, gate_file, signals).await?;
    let report = original.insert(clones.measure_original().await?);
    if report.migrations.is_empty() || (own_rewrite.is_none() && !suspects::may_need_a_fix(report)) {
        return Ok(Outcome::NothingToFix(Changes::none(folder), Vec::new()));
    }

    let mut rewriter = Rewriter::new(gate, report)?;
    let reference = Reference::take(&mut clones, &mut rewriter).await?;
    if let Some(path) = own_rewrite {
        let claim = Claim::of_whole(layout::options_at(&gate.migrations, path, &reference.plan), Vec::new());
        let proof = proof::prove(&mut clones, &reference, &claim, report).await?.sentences;
        let changes = Changes::none(folder);
        let (rewrites, notes, left_in) = Default::default();
        return Ok(Outcome::Proven(Proven { changes, rewrites, proof, notes, left_in }));
    }

    let error = match rewrite(&mut clones, &rewriter, &reference, folder, report).await {
        Err(error) if error.is::<Refusal>() => error,
        outcome => return outcome,
    };
    let Some(tool) = rewriter.online_schema_change(&reference.plan, reference.server) else { return Err(error) };
    note("no rewrite in SQL is proven, so pt-online-schema-change is tried");
    let claim = Claim::of_whole(tool.on_a_clone(&gate.migrations), vec![tool.table.clone()]);
    match proof::prove(&mut clones, &reference, &claim, report).await {
        Ok(proof) => {
            Ok(Outcome::OnlyACommand { why: error.to_string(), command: tool.for_production(), proof: proof.sentences })
        }
        Err(other) if other.is::<Interrupted>() => Err(other),
        Err(other) => Err(refusal!("{error}; nor is pt-online-schema-change proven: {other:#}")),
    }
}

async fn rewrite(
    clones: &mut Clones<'_>,
    rewriter: &Rewriter,
    reference: &Reference,
    folder: MigrationsFolder,
    report: &Report,
) -> Result<Outcome> {
    let draft = rewriter.draft(&reference.plan, reference.server)?;
    if draft.files.is_empty() {
        return match suspects::first_error(report) {
            _ if !draft.refusals.is_empty() => Err(refusal!("{}", draft.refusals.join("; "))),
            Some(error) => Err(refusal!("the gate fails for a reason that no rewrite removes: {error}")),
            None => Ok(Outcome::NothingToFix(Changes::none(folder), draft.left_in)),
        };
    }
    let lay_out = |took: &[_]| layout::lay_out(folder.clone(), &reference.plan, reference.server.flavour, &draft, took);
    let laid_out = lay_out(&[])?;
    let staged = Staged::new(&laid_out.changes, &laid_out.names, &clones.gate.migrations, &reference.plan)?;
    let claim = Claim::of_draft(staged.options.clone(), &draft, &laid_out.names);
    let proof = proof::prove(clones, reference, &claim, report).await?;
    let layout::LaidOut { changes, notes, .. } = lay_out(&proof.took)?;
    let (notes, left_in) = ([draft.notes, notes].concat(), [draft.refusals, draft.left_in].concat());
    Ok(Outcome::Proven(Proven { changes, rewrites: draft.summaries, proof: proof.sentences, notes, left_in }))
}
