//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgAction, Args, Parser, Subcommand};

use crate::duration;
use crate::gate::Gate;
use crate::sandbox::{Provider, Pull};
use crate::server::Flavour;

const EXIT_CODES: &str = "Exit codes:
  0  passed, or nothing is pending
  1  the gate failed: a query waited too long, or a migration failed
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
}

#[derive(Subcommand)]
pub enum Command {
    /// Rehearse migrations on a snapshot, under load
    #[command(after_help = EXIT_CODES, args_override_self = true)]
    Run(Box<RunFlags>),
    /// Watch an unsafe migration being killed, and its safe rewrite pass
    Demo(ServerFlags),
}

#[derive(Args)]
pub struct RunFlags {
    /// A gate file; flags override it, and none is needed
    #[arg(value_name = "GATE.yaml")]
    pub file: Option<PathBuf>,
    /// A dump, or a glob whose newest match is taken
    #[arg(long, value_name = "PATH")]
    snapshot: Option<PathBuf>,
    /// The database to rehearse on, where the snapshot has several
    #[arg(long, value_name = "NAME")]
    database: Option<String>,
    /// A folder of migrations, or one file
    #[arg(long, value_name = "PATH")]
    migrations: Option<PathBuf>,
    /// The longest that one query may wait [default: 90s]
    #[arg(long, value_name = "TIME", value_parser = duration::parse)]
    budget: Option<Duration>,
    /// Keep a transaction open for this long on each table that the migration comes to lock
    #[arg(long, value_name = "TIME", value_parser = duration::parse)]
    long_transaction: Option<Duration>,
    /// Write the report as JSON
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Show the rows' values that the server quotes in its errors
    #[arg(long)]
    show_values: bool,
    #[command(flatten)]
    server: ServerFlags,
    /// Leave the clone running, and print how to connect to it
    #[arg(long)]
    keep: bool,
    /// Where restored snapshots are kept [default: ~/.cache/migration-gate]
    #[arg(long, value_name = "DIR")]
    cache_dir: Option<PathBuf>,
    /// Restore the snapshot afresh, and keep no copy
    #[arg(long)]
    no_cache: bool,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Server")]
pub struct ServerFlags {
    /// The kind of server [default: told from the snapshot]
    #[arg(long, ignore_case = true)]
    pub engine: Option<Flavour>,
    /// Where the clone runs [default: auto]
    #[arg(long, ignore_case = true)]
    provider: Option<Provider>,
    /// The Docker image [default: the official one of the snapshot's version]
    #[arg(long, value_name = "NAME")]
    image: Option<String>,
    /// Whether to pull an image that is not present [default: missing]
    #[arg(long, ignore_case = true)]
    pull: Option<Pull>,
}

impl RunFlags {
    pub fn override_in(self, gate: &mut Gate) {
        self.server.override_in(gate);
        gate.snapshot = self.snapshot.or(gate.snapshot.take());
        gate.migrations = self.migrations.or(gate.migrations.take());
        gate.budget = self.budget.unwrap_or(gate.budget);
        gate.long_transaction = self.long_transaction.or(gate.long_transaction);
        gate.json = self.json.or(gate.json.take());
        gate.keep |= self.keep;
        gate.sandbox.database = self.database.or(gate.sandbox.database.take());
        gate.sandbox.show_values |= self.show_values;
        gate.sandbox.cache = self.cache_dir.or(gate.sandbox.cache.take()).filter(|_| !self.no_cache);
    }
}

impl ServerFlags {
    pub fn override_in(self, gate: &mut Gate) {
        let sandbox = &mut gate.sandbox;
        gate.engine = self.engine.or(gate.engine);
        // A flag also overrides what the file sets for another provider.
        let providers_image = sandbox.image.take().filter(|_| self.provider != Some(Provider::Local));
        sandbox.provider =
            self.provider.unwrap_or(if self.image.is_some() { Provider::Docker } else { sandbox.provider });
        sandbox.image = self.image.or(providers_image);
        sandbox.pull = self.pull.unwrap_or(sandbox.pull);
    }
}
