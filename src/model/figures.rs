//! What is worked out from a report, and how it spells a moment.

use std::time::{Duration, SystemTime};

use super::{Block, Pattern, Report, own_budget};

impl Report {
    pub fn started(&self) -> Option<SystemTime> {
        self.started_at.as_deref().and_then(moment)
    }

    /// Of the migrations alone.
    pub fn run_time_ms(&self) -> u64 {
        self.migrations.iter().fold(0, |sum, it| sum.saturating_add(it.duration_ms))
    }

    /// The longest that one query of this table may wait.
    pub fn budget_for(&self, schema: &str, table: &str) -> u64 {
        let budgets: Vec<_> = self.budgets.tables_ms.iter().map(|(name, ms)| (Pattern(name.clone()), *ms)).collect();
        own_budget(&budgets, &format!("{schema}.{table}")).unwrap_or(self.budget_ms)
    }

    pub fn longest_block(&self) -> Option<&Block> {
        longest(self.blocks.iter())
    }

    /// The longest wait for a lock that this migration took.
    pub fn longest_block_of(&self, migration: &str) -> Option<&Block> {
        longest(self.blocks.iter().filter(|block| block.file == migration && !block.in_rollback))
    }

    pub fn longest_wait_of(&self, migration: &str) -> Option<u64> {
        self.longest_block_of(migration).map(|block| block.duration_ms)
    }
}

/// Of equal ones, the first.
fn longest<'a>(blocks: impl Iterator<Item = &'a Block>) -> Option<&'a Block> {
    blocks.min_by_key(|block| std::cmp::Reverse(block.duration_ms))
}

pub fn moment(rfc_3339: &str) -> Option<SystemTime> {
    humantime::parse_rfc3339_weak(rfc_3339).ok()
}

/// In RFC 3339, and within the years that it can spell.
pub fn timestamp(moment: SystemTime) -> String {
    let last = SystemTime::UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_millis(moment.clamp(SystemTime::UNIX_EPOCH, last)).to_string()
}

impl Report {
    pub fn is_same_run_as(&self, other: &Self) -> bool {
        let measured = |report: &Self| report.migrations.iter().map(|it| it.duration_ms).collect::<Vec<_>>();
        (&self.started_at, self.longest_block_ms, measured(self))
            == (&other.started_at, other.longest_block_ms, measured(other))
    }
}
