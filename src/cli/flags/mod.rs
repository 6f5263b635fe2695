//! The command line.

mod cache;
mod fix;
mod init;
mod migrations;
mod reports;
mod rules;
mod server;
mod twin;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{ArgAction, Args, Parser, Subcommand};

use self::cache::CacheFlags;
pub use self::cache::{CacheAction, CacheCommand};
pub use self::fix::FixFlags;
pub use self::init::InitFlags;
use self::migrations::MigrationFlags;
pub use self::reports::ReportCommand;
use self::reports::ReportFlags;
use self::rules::RuleFlags;
pub use self::server::ServerFlags;
pub use self::twin::TwinFlags;
use super::project;
use crate::gate::snapshot::Rows;
use crate::gate::{Gate, USUAL_NAME};
use crate::model::Provider;
use crate::report::console::note;
use crate::report::logs::LogFormat;
use crate::sandbox::External;
use crate::snapshot::Fetch;
use crate::snapshot::twin::Scale;
use crate::support::duration;

pub const EXIT_CODES: &str = "Exit codes:
  0  passed, or nothing is pending
  1  the gate failed: over a budget, breaking, or a migration failed
  2  bad flags, gate file or input
  3  no verdict: the clone, the restore or the monitoring failed";

#[derive(Parser)]
#[command(version, about, after_help = EXIT_CODES)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// Log what the gate does; twice for more
    #[arg(short, long, global = true, action = ArgAction::Count)]
    pub verbose: u8,
    /// How logs are written; as JSON, they take the place of the progress lines
    #[arg(
        long,
        global = true,
        value_name = "FORMAT",
        env = "MIGRATION_GATE_LOG_FORMAT",
        default_value = "text",
        ignore_case = true
    )]
    pub log_format: LogFormat,
}

#[derive(Subcommand)]
pub enum Command {
    /// Rehearse migrations on a snapshot, under load
    #[command(after_help = EXIT_CODES, args_override_self = true)]
    Run(Box<RunFlags>),
    /// Rewrite the migrations that block, and prove the rewrite on the snapshot
    #[command(after_help = fix::EXIT_CODES, args_override_self = true)]
    Fix(Box<FixFlags>),
    /// Write a twin of a snapshot: its schema and the shape of its rows, to rehearse on without its values
    #[command(after_help = twin::EXIT_CODES, args_override_self = true)]
    Twin(Box<TwinFlags>),
    /// Watch an unsafe migration being killed, and then fixed
    Demo(ServerFlags),
    /// Look at this repository, and write a gate file for it
    Init(InitFlags),
    /// List the pending migrations, and how each will be sent
    #[command(args_override_self = true)]
    Plan(Box<RunFlags>),
    /// Make the reports of an earlier run again, from its JSON
    #[command(args_override_self = true)]
    Report(Box<ReportCommand>),
    /// List or prune the restored snapshots that are kept for later runs
    Cache(CacheCommand),
    /// Print a shell's completion script
    Completions {
        /// The shell to print it for
        shell: clap_complete::Shell,
    },
    /// Print the man page
    Man,
}

#[derive(Args)]
pub struct RunFlags {
    /// A gate file; flags override it, and none is needed [default: migration-gate.yaml, here or in a folder above]
    #[arg(value_name = "GATE.yaml")]
    file: Option<PathBuf>,
    /// A dump, a backup folder, a twin, or a glob whose newest match is taken
    #[arg(long, value_name = "PATH")]
    snapshot: Option<PathBuf>,
    /// Bring the snapshot first, with a command that prints it or leaves it at --snapshot
    #[arg(long, value_name = "SHELL", conflicts_with = "url")]
    fetch: Option<String>,
    /// Fail if the snapshot is older than this
    #[arg(long, value_name = "TIME", value_parser = duration::parse, conflicts_with = "url")]
    snapshot_max_age: Option<Duration>,
    /// For a snapshot that is a sample: a table's size in production, such as orders=50M; may be repeated
    #[arg(long, value_name = "TABLE=ROWS", value_parser = table_and_rows)]
    production_rows: Vec<(String, u64)>,
    /// For a twin: generate this share of its rows, such as 0.1, and project the waits to the full size
    #[arg(long, value_name = "SHARE", conflicts_with = "url")]
    scale: Option<Scale>,
    /// The database to rehearse on, where the snapshot has several
    #[arg(long, value_name = "NAME")]
    database: Option<String>,
    #[command(flatten)]
    migrations: MigrationFlags,
    /// Rehearse again whenever a migration, a workload or the gate file is saved
    #[arg(long)]
    pub watch: bool,
    #[command(flatten)]
    rules: RuleFlags,
    #[command(flatten)]
    reports: ReportFlags,
    /// Keep each run's JSON report in this folder, and take it as the baseline
    #[arg(long, value_name = "DIR")]
    history: Option<PathBuf>,
    /// Serve /metrics at this address while the gate runs
    #[arg(long, value_name = "HOST:PORT")]
    metrics_listen: Option<String>,
    /// Go on serving for this long after the run, so that its result is scraped
    #[arg(long, value_name = "TIME", value_parser = duration::parse)]
    metrics_linger: Option<Duration>,
    /// Show the server's messages whole, with any rows' values
    #[arg(long)]
    show_values: bool,
    #[command(flatten)]
    server: ServerFlags,
    /// Leave the clone running, and print how to connect to it
    #[arg(long)]
    keep: bool,
    /// The URL of a clone that something else made, in place of a snapshot
    #[arg(long, value_name = "URL", conflicts_with = "snapshot")]
    url: Option<String>,
    /// Your word that the database at --url is not production, and may be ruined
    #[arg(long)]
    disposable: bool,
    #[command(flatten)]
    cache: CacheFlags,
    /// Restore the snapshot afresh, and keep no copy
    #[arg(long)]
    no_cache: bool,
}

fn table_and_rows(text: &str) -> Result<(String, u64), String> {
    let (table, rows) = text.rsplit_once('=').ok_or("write it as TABLE=ROWS, such as orders=50M")?;
    Ok((table.to_owned(), rows.parse::<Rows>()?.0))
}

/// The gate file's command and scale are for the file's own snapshot.
fn use_snapshot(gate: &mut Gate, path: Option<PathBuf>, fetch: Option<String>) {
    if path.is_some() || fetch.is_some() {
        gate.snapshot.fetch = fetch.map(|shell| Fetch { shell, folder: None });
        (gate.snapshot.path, gate.snapshot.scale) = (path, None);
        gate.sandbox.external = External::default();
        gate.sandbox.provider =
            Some(gate.sandbox.provider).filter(|provider| *provider != Provider::External).unwrap_or_default();
    }
}

/// The gate file's word and commands are for the file's own clone.
fn use_url(gate: &mut Gate, url: Option<String>, chose_provider: bool) {
    if url.is_some() {
        gate.sandbox.provider = if chose_provider { gate.sandbox.provider } else { Provider::External };
        gate.sandbox.external = External { url, ..External::default() };
    }
}

impl RunFlags {
    /// The gate file that is named, or else the usual one, unless the flags give a whole run by themselves.
    pub fn gate_file(&self) -> Option<PathBuf> {
        if self.file.is_some() {
            return self.file.clone();
        }
        let has_database = self.snapshot.is_some() || self.fetch.is_some() || self.url.is_some();
        let has_migrations = self.migrations.are_given();
        let found = project::gate_file(!has_database && !has_migrations)?;
        if has_database && has_migrations {
            let found = found.display();
            note(&format!("{found} is not read, since the flags give a whole run; name it to have it read"));
            return None;
        } else if found.as_os_str() != USUAL_NAME {
            note(&format!("the gate file is {}", found.display()));
        }
        Some(found)
    }

    pub fn override_in(self, gate: &mut Gate) -> Result<()> {
        let chose_provider = self.server.provider.is_some();
        use_snapshot(gate, self.snapshot, self.fetch);
        gate.snapshot.scale = self.scale.map(|scale| scale.0).or(gate.snapshot.scale);
        self.server.override_in(gate);
        gate.snapshot.max_age = self.snapshot_max_age.or(gate.snapshot.max_age);
        gate.snapshot.production_rows.extend(self.production_rows);
        self.migrations.override_in(gate);
        use_url(gate, self.url, chose_provider);
        gate.sandbox.external.is_disposable |= self.disposable;
        self.rules.override_in(gate);
        gate.keep |= self.keep;
        gate.sandbox.database = self.database.or(gate.sandbox.database.take());
        gate.sandbox.show_values |= self.show_values;
        self.cache.override_in(gate);
        gate.sandbox.cache.take_if(|_| self.no_cache);
        let reports = &mut gate.reports;
        reports.history = self.history.or(reports.history.take());
        reports.metrics_listen = self.metrics_listen.or(reports.metrics_listen.take());
        reports.metrics_linger = self.metrics_linger.or(reports.metrics_linger);
        self.reports.override_in(reports)
    }
}
