//! The flags of `fix`.

use std::path::PathBuf;

use super::RunFlags;

pub const EXIT_CODES: &str = "Exit codes:
  0  the fix is proven, or nothing needed fixing
  1  there is no proven fix, and nothing is written
  2  bad flags, gate file or input
  3  no verdict: a clone, the restore or the monitoring failed";

#[derive(clap::Args)]
pub struct FixFlags {
    /// Change the pending files [default: print a diff]
    #[arg(long)]
    pub write: bool,
    /// Write all migrations, fixed or not, to this new folder
    #[arg(long, value_name = "DIR", conflicts_with = "write")]
    pub out: Option<PathBuf>,
    /// Rewrite nothing, and prove your own rewrite: a copy of the migrations that you have changed
    #[arg(long, value_name = "PATH", conflicts_with_all = ["write", "out"])]
    pub prove: Option<PathBuf>,
    #[command(flatten)]
    pub run: RunFlags,
}
