//! Bounds what pauses of one kind add to a stretch of the migration.

use std::time::{Duration, Instant};

/// After the first few, the pauses may add only a fiftieth to the time since this was made.
pub struct PauseAllowance {
    since: Instant,
    taken: u32,
    spent: Duration,
}

impl PauseAllowance {
    pub fn new() -> Self {
        Self { since: Instant::now(), taken: 0, spent: Duration::ZERO }
    }

    pub fn allows_another(&self) -> bool {
        self.taken < 6 || self.spent < Duration::from_millis(10) + self.since.elapsed() / 50
    }

    /// Counts a pause that ends now.
    pub fn count(&mut self, began: Instant) {
        self.spent += began.elapsed();
        self.taken = self.taken.saturating_add(1);
    }
}
