//! What the lock views show at one moment.

use anyhow::Result;
use async_trait::async_trait;

use super::ObjectId;
use crate::model::Access;

pub const ADVISORY_LOCK: &str = "advisory lock";
/// A migration may take one for each row. They all call for the same probes, so a sample keeps no more than this.
pub const MOST_ADVISORY_LOCKS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SessionId(pub u64);

#[derive(Debug)]
pub struct Activity {
    pub session: SessionId,
    /// Empty where the server does not say.
    pub query: String,
    pub is_running: bool,
}

#[derive(Debug, Default)]
pub struct Sample {
    /// The migration's locks on tables and their parts, held or asked for.
    pub locks: Vec<Lock>,
    /// Every session that waits for a lock.
    pub waiters: Vec<Waiter>,
    /// Some views were not read this time, so a session that is not listed may still be waiting.
    pub partial: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lock {
    pub object: ObjectId,
    /// The server's own name for it.
    pub mode: String,
    /// Differs when the lock was given up and taken again.
    pub tenure: String,
    pub granted: bool,
    /// The mildest access that it stops: what stops reads stops writes too.
    pub stops: Option<Access>,
    /// Statements that lock rows take this lock on the table.
    pub covers_rows: bool,
    /// Statements that change rows take this lock on the table.
    pub covers_writes: bool,
}

impl Lock {
    /// `key` tells it from the session's other advisory locks.
    pub fn advisory(key: String) -> Self {
        Self {
            object: ObjectId::advisory(),
            mode: ADVISORY_LOCK.into(),
            tenure: key,
            granted: true,
            stops: None,
            covers_rows: false,
            covers_writes: false,
        }
    }

    pub fn stops(&self, access: Access) -> bool {
        self.stops.is_some_and(|mildest| mildest <= access)
    }
}

#[derive(Clone, Debug)]
pub struct Waiter {
    pub session: SessionId,
    /// Those that hold the lock, and those ahead in its queue.
    pub blockers: Vec<SessionId>,
    pub waits_for: WaitsFor,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum WaitsFor {
    Object(ObjectId),
    /// A row or the gap before one, or the end of the transaction that holds it.
    Row,
    /// InnoDB's lock on a table's `AUTO_INCREMENT` counter, which a bulk insert holds until the statement ends.
    AutoIncrement,
    /// Anything else, by the server's name for it.
    Other(String),
}

/// Reads the lock views. It takes no lock on a user's table and keeps no transaction open.
#[async_trait]
pub trait Monitor: Send {
    fn session(&self) -> SessionId;
    /// Every client session that is not among `ours` counts as the migration.
    async fn sample(&mut self, ours: &[SessionId]) -> Result<Sample>;
    /// The client sessions that are not among `ours`, with what each runs or ran last.
    async fn activity(&mut self, ours: &[SessionId]) -> Result<Vec<Activity>>;
    /// How many connections the server has taken so far, where it counts them.
    async fn connections(&mut self) -> Result<Option<u64>>;
    /// Ends a session's query and leaves its connection.
    async fn cancel(&mut self, session: SessionId) -> Result<()>;
    /// Cancels the migration and ends its connections.
    async fn kill(&mut self, ours: &[SessionId]) -> Result<()>;
}
