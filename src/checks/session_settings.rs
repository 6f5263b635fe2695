//! The settings that the migration's sessions start with.

use std::any::Any;

use anyhow::Result;
use async_trait::async_trait;

use super::{Check, Context};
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
            self.has_lock_timeout = migrator.execute(&statement).await?.is_ok_and(|rows| rows > 0);
        }
        migrator.close().await;
        Ok(())
    }

    fn evidence(self: Box<Self>, _: &Context) -> Box<dyn Any + Send> {
        Box::new(*self)
    }
}
