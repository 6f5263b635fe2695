//! The flags that say what a rehearsal tries, and what it holds the migrations to.

use std::path::PathBuf;
use std::time::Duration;

use crate::gate::Gate;
use crate::model::Release;
use crate::support::duration;

#[derive(clap::Args)]
pub struct RuleFlags {
    /// The longest that one query may wait [default: 90s]
    #[arg(long, value_name = "TIME", value_parser = duration::parse)]
    budget: Option<Duration>,
    /// Keep a transaction open for this long on each table that the migration comes to lock
    #[arg(long, value_name = "TIME", value_parser = duration::parse)]
    long_transaction: Option<Duration>,
    /// Let a migration run on past the budget, to learn the whole wait and whether it is compatible
    #[arg(long)]
    no_kill: bool,
    /// A file of the running version's own queries; give it once for each application
    #[arg(long, value_name = "FILE")]
    workload: Vec<PathBuf>,
    /// A file of the next version's queries, which must work at the end
    #[arg(long, value_name = "FILE")]
    next_workload: Vec<PathBuf>,
    /// Send the migrations with only this role's rights and settings [default: a superuser's]
    #[arg(long, value_name = "NAME")]
    role: Option<String>,
    /// Let warnings fail the run
    #[arg(long)]
    strict: bool,
    /// Then run the down migrations, and check that the old schema is back
    #[arg(long)]
    rollback: bool,
    /// Roll back with this command instead
    #[arg(long, value_name = "SHELL")]
    rollback_command: Option<String>,
}

impl RuleFlags {
    pub fn override_in(self, gate: &mut Gate) {
        gate.budget = self.budget.unwrap_or(gate.budget);
        gate.long_transaction = self.long_transaction.or(gate.long_transaction);
        gate.kills &= !self.no_kill;
        gate.policy.is_strict |= self.strict;
        gate.migrations.role = self.role.or(gate.migrations.role.take());
        for (release, files) in [(Release::Current, self.workload), (Release::Next, self.next_workload)] {
            if !files.is_empty() {
                gate.workloads.retain(|(own, _)| *own != release);
                gate.workloads.extend(files.into_iter().map(|file| (release, file)));
            }
        }
        gate.migrations.rolls_back |= self.rollback || self.rollback_command.is_some();
        gate.migrations.rollback_folder.take_if(|_| self.rollback_command.is_some());
        gate.migrations.rollback_command = self.rollback_command.or(gate.migrations.rollback_command.take());
    }
}
