//! The rehearsal: the runner sends the migration, probes stand for the application, and the watchdog judges their waits.

mod deduced;
mod hunts;
mod ledger;
mod long_transaction;
mod observations;
mod pool;
mod reach;
mod runner;
mod shelf;
mod traffic;
mod waits;
mod watchdog;

use std::time::Duration;

use anyhow::Result;
use tokio::sync::mpsc;

pub use observations::{Blame, Block, FileRun, Observations, Place, Status, Stop, Tally, Witness};

use self::long_transaction::Holders;
use self::runner::Runner;
use self::watchdog::{Ending, Watchdog};
use crate::engine::{Access, Engine};
use crate::event::Events;
use crate::migrations::Migration;

#[derive(Clone, Debug)]
pub struct Rules {
    /// The longest that one query may wait.
    pub budget: Duration,
    pub long_transaction: Option<LongTransaction>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LongTransaction {
    pub length: Duration,
    pub access: Access,
}

/// Writes what it sees into `seen` as it goes, so that a run that ends in an error still tells how far it came.
pub async fn rehearse(
    engine: &dyn Engine,
    migrations: &[Migration],
    rules: &Rules,
    events: &Events,
    seen: &mut Observations,
) -> Result<()> {
    let statements: Vec<_> = migrations.iter().flat_map(|migration| &migration.statements).collect();
    seen.stub_roles = engine.stub_roles(&statements).await?;

    let holders = Holders::open(engine, rules.long_transaction).await?;
    let (signals, inbox) = mpsc::unbounded_channel();
    let mut watchdog = Watchdog::open(engine, migrations, rules, events, holders.as_ref(), inbox).await?;
    let mut runner = Runner::new(engine, migrations, events, signals, holders.as_ref());

    let outcome = async {
        watchdog.warm_up().await?;
        let migrating = async {
            runner.run().await?;
            std::future::pending().await
        };
        let holding = async {
            match &holders {
                Some(holders) => holders.release_when_due().await,
                None => std::future::pending().await,
            }
        };
        // Leaving this drops the runner's future, so no statement follows a kill.
        let ending = tokio::select! {
            biased;
            ending = watchdog.watch() => ending?,
            lost = migrating => return lost,
            lost = holding => return lost,
        };
        if ending == Ending::OverBudget {
            runner.killed();
            watchdog.kill().await?;
        }
        Ok(())
    }
    .await;

    seen.files = runner.into_runs();
    watchdog.write_into(seen);
    outcome
}
