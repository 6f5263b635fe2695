//! What a team has decided about findings: their levels, those that it accepts, and whether warnings fail a run.

use std::collections::BTreeMap;

use super::acceptance::{self, Acceptance};
use crate::migrations::Plan;
use crate::model::{Finding, FindingId, Pattern, Severity};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Level {
    Off,
    Warning,
    Error,
}

#[derive(Clone, Debug, Default)]
pub struct Policy {
    /// The gate file's.
    pub accepted: Vec<Acceptance>,
    /// By the finding's id.
    pub levels: BTreeMap<String, Level>,
    pub is_strict: bool,
    /// What a twin's generated values could explain stays an error, as it must in the proof of a rewrite.
    pub distrusts_twin: bool,
}

impl Policy {
    /// The gate file's, and those in the pending migrations' comments.
    fn acceptances(&self, plan: &Plan) -> Vec<Acceptance> {
        let in_files = plan.migrations.iter().flat_map(|migration| {
            migration.acceptances.iter().map(|it| Acceptance {
                id: it.id.clone(),
                object: it.object.clone().map(Pattern),
                reason: it.reason.clone(),
                file: Some(migration.name.clone()),
            })
        });
        self.accepted.iter().cloned().chain(in_files).collect()
    }

    /// The objects on which a finding may turn out to be no error. The migration is not killed for those, since a kill
    /// would leave no verdict on the rest.
    pub fn tolerated(&self, plan: &Plan, id: FindingId) -> Vec<Pattern> {
        let id = id.as_str();
        let is_lowered = self.levels.get(id).is_some_and(|level| *level != Level::Error);
        let accepted = self.acceptances(plan).into_iter().filter(|it| it.id == id).map(|it| it.object);
        accepted.chain(is_lowered.then_some(None)).map(|object| object.unwrap_or(Pattern("*".into()))).collect()
    }

    /// `is_complete` says that no finding is missing for an early end.
    pub(super) fn apply(&self, plan: &Plan, findings: &mut Vec<Finding>, is_complete: bool) {
        acceptance::apply(&self.acceptances(plan), findings, is_complete);
        findings.retain(|finding| self.levels.get(&finding.id) != Some(&Level::Off));
        for finding in findings.iter_mut().filter(|finding| finding.accepted.is_none()) {
            match self.levels.get(&finding.id) {
                Some(Level::Error) => finding.severity = Severity::Error,
                Some(_) => finding.severity = Severity::Warning,
                None => {}
            }
        }
    }

    /// A warning that is accepted, or that `findings:` keeps a warning, stays one.
    pub(super) fn fail_warnings_if_strict(&self, findings: &mut [Finding]) {
        let is_undecided = |it: &&mut Finding| {
            it.severity == Severity::Warning && it.accepted.is_none() && !self.levels.contains_key(&it.id)
        };
        for finding in findings.iter_mut().filter(|_| self.is_strict).filter(is_undecided) {
            finding.severity = Severity::Error;
            finding.notes.push("this is a warning, which fails a strict run".into());
        }
    }
}
