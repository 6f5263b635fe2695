//! The flags that say where restored snapshots are kept, and for how long.

use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use clap::{Args, ValueEnum};

use crate::gate::Gate;
use crate::support::duration;

#[derive(Args)]
pub struct CacheCommand {
    #[arg(default_value = "list")]
    pub action: CacheAction,
    /// Prune every entry
    #[arg(long)]
    pub all: bool,
    #[command(flatten)]
    pub cache: CacheFlags,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum CacheAction {
    /// Show the entries
    List,
    /// Remove the entries that are over the limits
    Prune,
}

#[derive(Args)]
#[command(next_help_heading = "Cache")]
pub struct CacheFlags {
    /// Where restored snapshots are kept [default: ~/.cache/migration-gate]
    #[arg(long, value_name = "DIR")]
    cache_dir: Option<PathBuf>,
    /// The most that the cache holds [default: 50GB]
    #[arg(long, value_name = "SIZE")]
    cache_max_size: Option<ByteSize>,
    /// How long after its restore an entry is removed [default: 7d]
    #[arg(long, value_name = "TIME", value_parser = duration::parse)]
    cache_max_age: Option<Duration>,
}

impl CacheFlags {
    pub fn has_folder(&self) -> bool {
        self.cache_dir.is_some()
    }

    pub fn override_in(self, gate: &mut Gate) {
        let sandbox = &mut gate.sandbox;
        sandbox.cache = self.cache_dir.or(sandbox.cache.take());
        sandbox.cache_limits.bytes = self.cache_max_size.map_or(sandbox.cache_limits.bytes, |size| size.0);
        sandbox.cache_limits.age = self.cache_max_age.unwrap_or(sandbox.cache_limits.age);
    }
}
