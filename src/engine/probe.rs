//! The sessions that stand for the application: probes, and the long transaction.

use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;

use super::{ErrorKind, ObjectId, Rejection, SessionId};
use crate::model::Access;
use crate::sql::RowFilter;

/// A probe that takes several queries stops after one that took this long. That one has waited, and the application's
/// single query would not queue a second time.
pub const ONE_WAIT: Duration = Duration::from_millis(100);

/// Stands for the application. Its writes roll back.
#[async_trait]
pub trait Prober: Send {
    fn session(&self) -> SessionId;
    /// One query, which waits for as long as it takes. A write without a target goes to any row.
    async fn probe(
        &mut self,
        table: &ObjectId,
        access: Access,
        target: Option<&ProbeTarget>,
    ) -> Result<ProbeOutcome<()>>;
    /// Looks through one short range of a table for rows that another session holds, without waiting for them.
    async fn search(&mut self, table: &ObjectId, range: &ScanRange) -> Result<ProbeOutcome<SearchResult>>;
}

#[derive(Debug)]
pub enum ProbeOutcome<T> {
    Done(T),
    Cancelled,
    /// The server ended the query to break a deadlock.
    Deadlocked,
    /// The server rejected the query; the text has no row's value.
    Refused(String),
}

impl<T> From<Rejection> for ProbeOutcome<T> {
    fn from(rejection: Rejection) -> Self {
        match rejection.cause {
            ErrorKind::Deadlock => Self::Deadlocked,
            ErrorKind::Cancelled => Self::Cancelled,
            _ if rejection.sqlstate.starts_with("42") => Self::Refused(rejection.to_string()),
            // A trigger's message may quote the row.
            _ => Self::Refused(format!("the server rejected the probe with SQLSTATE {}", rejection.sqlstate)),
        }
    }
}

impl<T> ProbeOutcome<T> {
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> ProbeOutcome<U> {
        match self {
            Self::Done(value) => ProbeOutcome::Done(change(value)),
            Self::Cancelled => ProbeOutcome::Cancelled,
            Self::Deadlocked => ProbeOutcome::Deadlocked,
            Self::Refused(reason) => ProbeOutcome::Refused(reason),
        }
    }
}

/// Where a write should go to meet a lock. Only the engine that made it can read it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProbeTarget(pub(super) TargetKind);

impl ProbeTarget {
    /// An insert and a delete, whose triggers no update fires. They use up no id of the table's.
    pub fn triggers() -> Self {
        Self(TargetKind::Triggers)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TargetKind {
    /// The row that this condition selects.
    Row(String),
    /// A row that a foreign key's check holds on PostgreSQL. Only a delete or a change of a key waits for it.
    ReferencedRow(String),
    /// A row that InnoDB holds in this secondary index alone. Only a delete or a change of its columns waits for it.
    IndexEntry {
        index: String,
        condition: String,
    },
    /// A new row: a copy of the row that `model` selects, with some columns set.
    Gap {
        model: String,
        values: Vec<(String, String)>,
        new_id: NewId,
    },
    /// This insert of a row with the id that a PostgreSQL sequence gives next.
    NextId(String),
    Triggers,
}

/// What an inserted row gets in an `AUTO_INCREMENT` column. A rollback does not give an id back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NewId {
    /// The next one, as the application's rows do.
    Next,
    /// Zero, which leaves the counter alone, since the migration may count on the ids that its own rows get.
    Zero,
}

#[derive(Clone, Debug)]
pub enum ScanRange {
    /// The rows that the migration's own conditions select, which an index finds at once, and the gaps among rows.
    Likely { filters: Vec<RowFilter>, new_id: NewId },
    /// The rows after a place that the engine gave, or the first ones.
    After(Option<String>),
}

#[derive(Debug, Default)]
pub struct SearchResult {
    /// A row that is held.
    pub row: Option<ProbeTarget>,
    /// Inserts that may meet a lock, which only trying them can tell.
    pub gaps: Vec<ProbeTarget>,
    /// Where the next range begins; none at the table's end.
    pub next: Option<String>,
    /// The gap locks that InnoDB lists for the table.
    pub gap_locks: Vec<GapLock>,
    /// InnoDB listed only some of the locks, or none.
    pub is_lock_list_cut: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GapLock {
    pub holder: SessionId,
    /// The same for as long as one transaction holds it.
    pub identity: String,
}

/// An ordinary transaction that stays open, and holds a snapshot as a report does.
#[async_trait]
pub trait LongTransactionSession: Send {
    fn session(&self) -> SessionId;
    /// Uses the tables in the open transaction, and tells which it could get without waiting.
    async fn hold(&mut self, tables: &[ObjectId], access: Access) -> Result<Vec<ObjectId>>;
    async fn release(&mut self) -> Result<()>;
}
