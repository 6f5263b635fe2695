//! What the server uses of log and disk, and how far a replica has come.

use std::collections::BTreeMap;

use anyhow::Result;
use async_trait::async_trait;

use crate::model::TableName;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DiskUse {
    /// Tables and indexes, with their unfinished copies.
    pub data: u64,
    /// Sort files and the like.
    pub temporary: u64,
}

impl DiskUse {
    pub fn total(self) -> u64 {
        self.data.saturating_add(self.temporary)
    }
}

/// By the table, and the name of the index where it is one.
pub type ObjectSizes = BTreeMap<(TableName, Option<String>), ObjectSize>;

#[derive(Clone, Debug)]
pub struct ObjectSize {
    pub bytes: u64,
    /// Differs after a rewrite. None for an index that is inside its table's file.
    pub file: Option<String>,
}

/// A place in the primary's log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogPosition {
    /// The binary log's number. The WAL is one stream, and has 0.
    pub file: u64,
    pub offset: u64,
}

/// Each figure is None where the server has none, or does not show it to this user.
#[async_trait]
pub trait UsageReader: Send {
    /// A count that grows with the WAL or the binary log, and not with the probes' writes.
    async fn log_bytes(&mut self) -> Result<Option<u64>>;
    /// Without the log.
    async fn disk_use(&mut self) -> Result<Option<DiskUse>>;
    /// Whether `disk_use` is safe beside a running statement, and shows all that this has written.
    fn sees_work_in_progress(&self) -> bool;
    /// Whether `disk_use` has the sort files too.
    fn sees_temporary_files(&self) -> bool;
    /// Only for while the migration holds no lock.
    async fn object_sizes(&mut self) -> Result<Option<ObjectSizes>>;
    /// A place in the log that a replica reaches once it has replayed all that is committed now.
    async fn heartbeat(&mut self) -> Result<LogPosition>;
    /// On a replica: whether it is fetching its primary's log.
    async fn is_connected(&mut self) -> Result<bool>;
    /// On a replica. It is an error if replication has stopped.
    async fn replayed(&mut self) -> Result<LogPosition>;
}
