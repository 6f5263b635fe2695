//! The flags of `twin`.

use std::path::PathBuf;

use super::cache::CacheFlags;
use super::{ServerFlags, table_and_rows, use_snapshot, use_url};
use crate::gate::Gate;
use crate::snapshot::twin::Scale;

pub const EXIT_CODES: &str = "Exit codes:
  0  the twin is written
  2  bad flags, gate file or input
  3  the clone, the restore or the measuring failed";

#[derive(clap::Args)]
pub struct TwinFlags {
    /// A gate file, for its snapshot and its server; flags override it, and none is needed
    #[arg(value_name = "GATE.yaml")]
    pub file: Option<PathBuf>,
    /// The twin to write. An earlier one's `fill` lines are kept
    #[arg(long, value_name = "FILE")]
    pub out: PathBuf,
    /// A table's number of rows, such as orders=5M, or *=10k for each empty one; may be repeated
    #[arg(long, value_name = "TABLE=ROWS", value_parser = table_and_size)]
    pub rows: Vec<(String, u64)>,
    /// Put this table's real rows in the twin, for a lookup table; may be repeated
    #[arg(long, value_name = "TABLE")]
    pub keep_rows: Vec<String>,
    /// The share of the rows that a run generates unless it is told another, such as 0.1 [default: 1]
    #[arg(long, value_name = "SHARE")]
    pub scale: Option<Scale>,
    #[command(flatten)]
    pub source: SourceFlags,
}

/// A twin's table may be empty, unlike one whose waits are projected.
fn table_and_size(text: &str) -> Result<(String, u64), String> {
    text.strip_suffix("=0").map_or_else(|| table_and_rows(text), |table| Ok((table.to_owned(), 0)))
}

#[derive(clap::Args)]
pub struct SourceFlags {
    /// A dump, a backup folder, a schema alone, or a glob whose newest match is taken
    #[arg(long, value_name = "PATH")]
    snapshot: Option<PathBuf>,
    /// Bring the snapshot first, with a command that prints it or leaves it at --snapshot
    #[arg(long, value_name = "SHELL", conflicts_with = "url")]
    fetch: Option<String>,
    /// The database, where the snapshot has several
    #[arg(long, value_name = "NAME")]
    database: Option<String>,
    #[command(flatten)]
    server: ServerFlags,
    /// The URL of a clone that something else made, in place of a snapshot
    #[arg(long, value_name = "URL", conflicts_with = "snapshot")]
    url: Option<String>,
    /// Your word that the database at --url is not production; every table of it is read
    #[arg(long)]
    disposable: bool,
    #[command(flatten)]
    cache: CacheFlags,
    /// Restore the snapshot afresh, and keep no copy
    #[arg(long)]
    no_cache: bool,
}

impl SourceFlags {
    pub fn override_in(self, gate: &mut Gate) {
        let chose_provider = self.server.provider.is_some();
        use_snapshot(gate, self.snapshot, self.fetch);
        self.server.override_in(gate);
        use_url(gate, self.url, chose_provider);
        gate.sandbox.external.is_disposable |= self.disposable;
        gate.sandbox.database = self.database.or(gate.sandbox.database.take());
        self.cache.override_in(gate);
        gate.sandbox.cache.take_if(|_| self.no_cache);
    }
}
