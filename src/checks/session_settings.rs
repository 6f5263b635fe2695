//! The settings that the migration's sessions start with.

use anyhow::{Context as _, Result};
use async_trait::async_trait;

use super::{Check, CheckResults, Context};
use crate::sql::{self, Dialect, Reader};

#[derive(Default)]
pub struct SessionSettings {
    /// The sessions give up on a lock without being told to.
    pub has_lock_timeout: bool,
}

#[async_trait]
impl Check for SessionSettings {
    async fn before(&mut self, context: &Context) -> Result<()> {
        let (flavour, mut migrator) = (context.rehearsal.flavour, context.engine().migration_session().await?);
        for statement in sql::split(flavour, Dialect(flavour).if_lock_timeout(), Reader::Server)? {
            self.has_lock_timeout = migrator.execute(&statement).await?.context("cannot read the lock timeout")? > 0;
        }
        migrator.close().await;
        Ok(())
    }

    fn conclude(self: Box<Self>, _: &Context, results: &mut CheckResults) {
        results.session_settings = *self;
    }
}
