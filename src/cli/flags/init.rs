//! The flags of `init`.

use std::path::PathBuf;

use crate::gate::USUAL_NAME;

#[derive(clap::Args)]
pub struct InitFlags {
    /// The file to write
    #[arg(value_name = "GATE.yaml", default_value = USUAL_NAME)]
    pub file: PathBuf,
    /// The backup to rehearse on [default: one found here]
    #[arg(long, value_name = "PATH")]
    pub snapshot: Option<PathBuf>,
    /// The folder of migrations [default: the one found here]
    #[arg(long, value_name = "PATH")]
    pub migrations: Option<PathBuf>,
    /// Write a workload file instead, from a CSV export of pg_stat_statements or of MySQL's statement digests
    #[arg(long, value_name = "EXPORT", conflicts_with_all = ["snapshot", "migrations"])]
    pub workload: Option<PathBuf>,
    /// Replace the file if it exists
    #[arg(long)]
    pub force: bool,
}
