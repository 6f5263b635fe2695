//! What the migrations cost in log, disk and replica lag: the report's figures, and the findings on them.

mod cost_not_measured;
mod disk;
mod log_over_budget;
mod replica_lag;

use std::cmp::Reverse;
use std::ops::Range;
use std::time::Duration;

use super::{Evidence, Rule};
use crate::model::{Cost, Finding, Flavour, StatementCost};
use crate::rehearsal::{StatementId, Usage};
use crate::support::duration::millis;
use crate::support::text::bytes;

pub const WARNINGS: &[Rule] = &[cost_not_measured::find, disk::large_share, replica_lag::estimated];
pub const OVER_BUDGET: &[Rule] = &[replica_lag::over_budget, log_over_budget::find, disk::over_budget];

const MOST_STATEMENTS: usize = 5;
const MOST_SIZES: usize = 20;

impl Evidence<'_> {
    /// Of some of a file's statements, or of a command's.
    pub(super) fn cost_of(&self, file: usize, statements: Range<usize>) -> Cost {
        let costs = &self.seen.costs;
        let is_among = |place: &StatementId| place.file == file && statements.contains(&place.statement);
        let from_first = costs.statements.range(StatementId { file, statement: statements.start }..);
        let mut own: Vec<_> = from_first.take_while(|(place, _)| is_among(place)).collect();
        let levels = || own.iter().filter_map(|(_, usage)| usage.disk);
        let start = levels().next().map_or(0, |first| first.before);
        let highest = levels().map(|levels| levels.highest).max().unwrap_or(0);
        let longest = |of: &dyn Fn(StatementId, &Usage) -> Duration| {
            own.iter().map(|(place, usage)| millis(of(**place, usage))).max().unwrap_or(0)
        };
        let mut sizes: Vec<_> =
            costs.sizes.iter().filter(|(last, _)| is_among(last)).map(|(_, it)| it.clone()).collect();
        sizes.sort_by_key(|size| Reverse(size.change_bytes.unsigned_abs()));
        sizes.truncate(MOST_SIZES);
        let cost = Cost {
            log_bytes: costs.log_bytes.and(Some(own.iter().map(|(_, usage)| usage.log_bytes).sum())),
            peak_disk_bytes: costs.peak_disk_bytes.and(Some(highest.saturating_sub(start))),
            size_change_bytes: costs.peak_disk_bytes.and(Some(levels().map(|levels| levels.change).sum())),
            rows_changed: own.iter().map(|(_, usage)| usage.rows_changed).sum(),
            replica_lag_ms: costs.has_replica.then(|| longest(&|_, usage| usage.replica_lag)),
            estimated_replica_lag_ms: self.estimates_lag().then(|| longest(&|place, it| self.lag_estimate(place, it))),
            sizes,
            statements: Vec::new(),
        };
        let weight = |usage: &Usage| (usage.log_bytes + peak_of(usage), usage.rows_changed, usage.replica_lag);
        own.retain(|(_, usage)| weight(usage) != (0, 0, Duration::ZERO));
        own.sort_by_key(|(_, usage)| Reverse(weight(usage)));
        let costliest =
            own.iter().take(MOST_STATEMENTS).filter_map(|(place, usage)| self.statement_cost(**place, usage));
        Cost { statements: costliest.collect(), ..cost }
    }

    fn statement_cost(&self, place: StatementId, usage: &Usage) -> Option<StatementCost> {
        let (statement, costs) = (self.statement(place)?, &self.seen.costs);
        Some(StatementCost {
            line: statement.line,
            statement: statement.summary(),
            log_bytes: costs.log_bytes.and(Some(usage.log_bytes)),
            peak_disk_bytes: costs.peak_disk_bytes.and(Some(peak_of(usage))),
            rows_changed: usage.rows_changed,
            replica_lag_ms: costs.has_replica.then(|| millis(usage.replica_lag)),
        })
    }

    fn is_postgres(&self) -> bool {
        self.clone.map(|clone| clone.server.flavour).or(self.flavour) == Some(Flavour::Postgres)
    }

    /// PostgreSQL's replicas replay a statement's WAL while it still runs, so its length says nothing of their lag.
    fn estimates_lag(&self) -> bool {
        !self.is_postgres() && !self.seen.costs.has_replica
    }

    /// A replica does not repeat a wait for the long transaction.
    fn lag_estimate(&self, place: StatementId, usage: &Usage) -> Duration {
        let waited = self.rules.long_transaction.filter(|_| self.seen.contested.contains(&place));
        usage.replayed_whole.saturating_sub(waited.map_or(Duration::ZERO, |it| it.length))
    }

    /// Of equal ones, the first.
    fn costliest<K: Ord>(&self, cost: impl Fn(StatementId, &Usage) -> K) -> Option<(StatementId, Usage)> {
        let all = self.seen.costs.statements.iter().map(|(place, usage)| (*place, *usage));
        all.min_by_key(|(place, usage)| Reverse(cost(*place, usage)))
    }

    fn blamed_on(&self, place: StatementId, label: String, finding: Finding) -> Finding {
        let migration = self.migration_name(place).unwrap_or_else(|| self.file_name(place.file).to_owned());
        Finding { locations: Vec::from_iter(self.location(place, label)), objects: vec![migration], ..finding }
    }

    /// Completes a sentence that ends with an amount.
    fn against_size(&self, budget: u64) -> String {
        let ending = if self.was_killed() { "; the migration was killed" } else { "" };
        format!("(budget {}){ending}", bytes(budget))
    }
}

fn peak_of(usage: &Usage) -> u64 {
    usage.disk.map_or(0, |levels| levels.peak())
}
