//! The timeouts, attempts and pauses that follow from the budget.

use std::time::Duration;

use crate::model::Server;
use crate::sql::Dialect;

/// What all rewrites of one run share.
#[derive(Clone, Copy)]
pub struct Settings {
    pub server: Server,
    pub budget: Duration,
    pub long_transaction: Option<Duration>,
    /// The tool sends a file as one query, so each step is a migration.
    pub is_sent_whole: bool,
    /// The script is to be read in a report, so a comment says what to do after an interruption, in place of code.
    pub is_brief: bool,
}

impl Settings {
    pub fn dialect(&self) -> Dialect {
        Dialect(self.server.flavour)
    }

    pub fn lock_timeout(&self) -> Duration {
        (self.budget / 5).clamp(Duration::from_millis(1), Duration::from_secs(2))
    }

    /// A second apart, they outlast the long transaction several times.
    pub fn attempts(&self) -> u64 {
        (self.long_transaction.unwrap_or_default().as_secs() * 5).max(60)
    }

    /// After each batch of so many rows, for replicas and the application to catch up.
    pub fn batch_pause(&self, size: u64) -> Duration {
        Duration::from_millis((size / 100).max(1))
    }
}
