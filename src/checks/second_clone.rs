//! Another clone of the snapshot, for what can no longer be seen or tried on the one that was migrated.

use std::sync::Arc;

use anyhow::Result;

use super::Context;
use crate::engine::Engine;
use crate::model::{Events, Pattern};
use crate::rehearsal::Rehearsal;
use crate::sandbox::{DatabaseClone, Sandbox};

pub struct SecondClone {
    sandbox: Sandbox,
    clone: DatabaseClone,
    pub engine: Arc<dyn Engine>,
}

/// Events that nobody sees.
pub fn unseen_events() -> Events {
    Events::channel().0
}

impl SecondClone {
    /// The inner error says why there can be none. One that does not start is an error.
    pub async fn open(context: &Context) -> Result<Result<Self, String>> {
        let Some(source) = &context.source else {
            return Ok(Err("an external clone has no snapshot to start a second one from".into()));
        };
        let sandbox = Sandbox::new(false);
        match sandbox.open(&source.snapshot, source.flavour, &source.options, &unseen_events()).await {
            Ok(clone) => {
                let engine = crate::engine::open(clone.server.flavour, clone.endpoint.clone());
                Ok(Ok(Self { sandbox, clone, engine }))
            }
            Err(error) => {
                sandbox.remove().await.and(Err(error.context("the checks need a second clone, which did not start")))
            }
        }
    }

    /// Gives it the same sender and the same stubs as the first clone has.
    pub async fn prepare_for_migrations(&self, context: &Context) -> Result<()> {
        if let Some(role) = &context.role {
            self.engine.send_migrations_as(role).await?;
        } else if context.owner.is_some()
            && let Some(owner) = self.engine.send_migrations_as_owner(&[]).await?
        {
            self.engine.set_superuser(&owner, true).await?;
        }
        let statements: Vec<_> = context.plan().migrations.iter().flat_map(|it| &it.statements).collect();
        self.engine.stub_roles(&statements).await?;
        self.clone.stub_tablespaces(&statements, &unseen_events()).await
    }

    /// The first rehearsal again, with no load and no checks. The first has judged the waits.
    pub fn unjudged_rehearsal(&self, context: &Context) -> Rehearsal {
        let mut rules = context.rehearsal.rules.clone();
        (rules.long_transaction, rules.exempt) = (None, vec![Pattern("*".into())]);
        (rules.kills_for_total, rules.kills_for_runtime) = (false, false);
        Rehearsal {
            engine: self.engine.clone(),
            endpoint: self.engine.migration_endpoint(),
            server_containment: self.clone.containment(),
            rules,
            events: unseen_events(),
            cost_sources: None,
            ..context.rehearsal.clone()
        }
    }

    pub async fn remove(self) -> Result<()> {
        self.sandbox.remove().await
    }
}
