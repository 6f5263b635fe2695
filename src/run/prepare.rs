//! Gets a clone ready for the checks and the rehearsal: the role that sends the migrations, and stubs for those they
//! name.

use std::sync::Arc;

use anyhow::Result;

use super::Input;
use super::judge::Recording;
use crate::checks::{Context, SnapshotSource};
use crate::engine::Engine;
use crate::model::{Events, Provider};
use crate::rehearsal::{CostSources, Rehearsal};
use crate::sandbox::DatabaseClone;
use crate::sql::Dialect;
use crate::support::error::bad_input;
use crate::workload::{App, Workload};

pub async fn context(
    input: &Input<'_>,
    clone: &DatabaseClone,
    workloads: &[Workload],
    events: &Events,
    recording: &mut Recording,
) -> Result<Context> {
    let (gate, plan, flavour) = (input.gate, &input.plan, clone.server.flavour);
    let engine = crate::engine::open(flavour, clone.endpoint.clone());
    let owner = choose_sender(engine.as_ref(), gate.migrations.role.as_deref(), clone).await?;
    // A real clone has production's roles, so one that is missing there is a true failure.
    if clone.provider != Provider::External {
        let downs = plan.rollback.iter().flat_map(|rollback| &rollback.plan.migrations);
        let statements: Vec<_> = plan.migrations.iter().chain(downs).flat_map(|it| &it.statements).collect();
        recording.seen.stub_roles = engine.stub_roles(&statements).await?;
        clone.stub_tablespaces(&statements, events).await?;
    }
    let assertions = gate.checks.checks.iter().flat_map(|assertion| assertion.sql());
    for sql in workloads.iter().flat_map(Workload::sql).chain(assertions) {
        clone.endpoint.redactor.allow_text(Dialect(flavour), sql);
    }
    clone
        .endpoint
        .redactor
        .allow_names(gate.migrations.role.iter().chain(gate.checks.roles.iter().flatten()).map(String::as_str));
    let apps = workloads.iter().map(|workload| App::new(workload, Dialect(flavour)).map(Arc::new));
    let source = input.snapshot.clone().zip(input.flavour);
    Ok(Context {
        rehearsal: Rehearsal {
            endpoint: engine.migration_endpoint(),
            engine,
            flavour,
            server_containment: clone.containment(),
            plan: plan.clone(),
            rules: gate.rules(plan),
            events: events.clone(),
            workload_sessions: Arc::default(),
            checkpoint: None,
            show_values: gate.sandbox.show_values,
            cost_sources: Some(CostSources { data_folder: clone.data_folder(), replica: clone.replica.clone() }),
        },
        settings: gate.checks.clone(),
        role: gate.migrations.role.clone(),
        owner,
        apps: apps.collect::<Result<_>>()?,
        before: Arc::default(),
        source: source.map(|(snapshot, flavour)| SnapshotSource { snapshot, flavour, options: gate.sandbox_options() }),
        cache_entry: clone.cache_entry.clone(),
        show_values: gate.sandbox.show_values,
    })
}

/// With no role, a superuser sends the migrations in the name of the tables' owner, whom this then gives.
async fn choose_sender(engine: &dyn Engine, role: Option<&str>, clone: &DatabaseClone) -> Result<Option<String>> {
    match role {
        Some(role) if engine.send_migrations_as(role).await? => Ok(None),
        Some(role) => Err(bad_input!(
            "the snapshot has no role {role} to send the migrations as; take it with its owners and grants, \
             or leave out --role"
        )),
        None if clone.provider == Provider::External => Ok(None),
        None => engine.send_migrations_as_owner(&[]).await,
    }
}
