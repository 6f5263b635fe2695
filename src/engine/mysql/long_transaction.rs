//! The long transaction. Whatever it has used, it holds a metadata lock on until it ends.

use anyhow::Result;
use async_trait::async_trait;

use super::connection::Connection;
use crate::engine::{LongTransactionSession, ObjectId, SessionId};
use crate::model::Access;

pub struct MysqlLongTransaction {
    connection: Connection,
    open: bool,
}

impl MysqlLongTransaction {
    pub async fn new(mut connection: Connection) -> Result<Self> {
        // One second is the least that MySQL takes.
        connection.run("SET SESSION autocommit = 0, lock_wait_timeout = 1").await??;
        connection.run("SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ").await??;
        Ok(Self { connection, open: false })
    }
}

#[async_trait]
impl LongTransactionSession for MysqlLongTransaction {
    fn session(&self) -> SessionId {
        self.connection.session()
    }

    async fn hold(&mut self, tables: &[ObjectId], access: Access) -> Result<Vec<ObjectId>> {
        if !std::mem::replace(&mut self.open, true) {
            self.connection.run("START TRANSACTION WITH CONSISTENT SNAPSHOT").await??;
        }
        let intent = if access == Access::Write { "FOR UPDATE" } else { "" };
        let mut held = Vec::new();
        for table in tables {
            if self.connection.rows(&format!("SELECT 1 FROM {table} LIMIT 0 {intent}")).await?.is_ok() {
                held.push(table.clone());
            }
        }
        Ok(held)
    }

    async fn release(&mut self) -> Result<()> {
        self.open = false;
        self.connection.run("ROLLBACK").await??;
        Ok(())
    }
}
