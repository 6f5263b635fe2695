//! Where a table's rows are, and what the server tells of them without a scan.

use serde::{Deserialize, Serialize};

use crate::model::TableName;

/// A table that has rows of its own, or one of PostgreSQL's partitions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heap {
    pub name: TableName,
    pub id: Option<String>,
    /// Differs after a rewrite or a `TRUNCATE`, and has a word for each of MySQL's partitions. None where the server
    /// does not tell.
    pub file: Option<String>,
    /// The server's estimate.
    pub rows: u64,
    /// Without indexes.
    pub bytes: u64,
    #[serde(skip)]
    pub writes: WriteStatistics,
}

/// What the server notes of committed writes. Rolled-back ones, such as the probes', leave these alone.
#[derive(Clone, Debug, Default)]
pub enum WriteStatistics {
    /// `n_mod_since_analyze`, and how often an `ANALYZE` has reset it.
    Postgres { modified: String, resets: String },
    /// `update_time`, to the second. MySQL forgets it at each `ALTER TABLE`.
    Mysql { updated_at: String, read_at: String },
    #[default]
    Unavailable,
}

/// Statistics do not count, since they change by themselves.
impl PartialEq for Heap {
    fn eq(&self, other: &Self) -> bool {
        (&self.name, &self.id, &self.file) == (&other.name, &other.id, &other.file)
    }
}

impl Heap {
    /// Whether a write was committed since `earlier`. None where the statistics cannot tell.
    pub fn was_written_since(&self, earlier: &Self) -> Option<bool> {
        use WriteStatistics::{Mysql, Postgres};
        match (&earlier.writes, &self.writes) {
            (Postgres { modified: then, resets: resets_then }, Postgres { modified, resets }) => {
                (resets == resets_then).then(|| modified != then)
            }
            (Mysql { read_at, .. }, Mysql { updated_at, .. }) => (updated_at >= read_at).then_some(true),
            _ => None,
        }
    }

    /// Whether none of the files that it had `earlier` is left.
    pub fn was_rewritten_since(&self, earlier: &Self) -> bool {
        let Some((now, then)) = self.file.as_ref().zip(earlier.file.as_ref()) else { return false };
        !now.split_whitespace().any(|file| then.split_whitespace().any(|old| old == file))
    }
}
