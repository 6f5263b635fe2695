//! One run's work on its clone, and the verdict on it.

use std::sync::Arc;

use anyhow::Result;

use super::job::Job;
use crate::engine;
use crate::event::Events;
use crate::examination::{self, Examination, Results};
use crate::gate::{self, Gate};
use crate::migrations::Plan;
use crate::rehearsal::{Observations, Rules, Stage};
use crate::report::Report;
use crate::sandbox::{Provider, Replica};
use crate::verdict::{self, Evidence};
use crate::workload::Workload;

pub struct Trial {
    rules: Rules,
    seen: Observations,
    settings: examination::Settings,
    workloads: Vec<Workload>,
    results: Results,
    show_values: bool,
}

impl Trial {
    pub fn new(gate: &Gate) -> Result<Self> {
        let workloads = gate::workload::read_all(&gate.workloads)?;
        Ok(Self {
            rules: gate.rules(),
            seen: Observations::default(),
            settings: gate.examination.clone(),
            workloads,
            results: Results::default(),
            show_values: gate.sandbox.show_values,
        })
    }

    pub async fn run(&mut self, clone: &Replica, plan: &Arc<Plan>, events: &Events) -> Result<()> {
        if plan.migrations.is_empty() {
            return Ok(());
        }
        let (flavour, endpoint) = (clone.server.flavour, clone.endpoint.clone());
        let engine = engine::open(flavour, endpoint.clone());
        // A real clone has production's roles, so one that is missing there is a true failure.
        if clone.provider != Provider::External {
            let downs = plan.rollback.iter().flat_map(|rollback| &rollback.plan.migrations);
            let statements: Vec<_> =
                plan.migrations.iter().chain(downs).flat_map(|migration| &migration.statements).collect();
            self.seen.stub_roles = engine.stub_roles(&statements).await?;
        }
        let (plan, rules, events) = (plan.clone(), self.rules.clone(), events.clone());
        let stage = Stage { engine, endpoint, flavour, plan, rules, events, guests: Arc::default(), checkpoint: None };
        let examination =
            Examination { stage, settings: &self.settings, workloads: &self.workloads, show_values: self.show_values };
        examination.run(&mut self.seen, &mut self.results).await
    }

    /// `amend` may add findings that need no clone. The verdict is settled after it.
    pub fn judge(&self, job: &Job, lost: Option<anyhow::Error>, amend: impl FnOnce(&mut Report)) -> Report {
        let evidence = Evidence {
            snapshot: job.snapshot.as_ref(),
            flavour: job.flavour,
            clone: job.clone.as_ref(),
            plan: &job.plan,
            rules: &self.rules,
            seen: &self.seen,
            results: &self.results,
            accepted: &job.gate.accepted,
            in_rollback: false,
            lost: lost.map(|error| format!("{error:#}")),
            show_values: job.gate.sandbox.show_values,
        };
        verdict::judge(&evidence, amend)
    }
}
