//! How long one query has waited for the migration, and the longest such waits.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::engine::Table;
use crate::model::{Access, TableName, Witness};
use crate::rehearsal::observations::RepeatedWaits;
use crate::rehearsal::timeline::Spans;
use crate::rehearsal::{Blame, BlockedQuery, StatementId};

/// Samples that are further apart leave a gap in which anything may have happened.
const BLIND_AFTER: Duration = Duration::from_millis(250);

/// Counts only the time in which the lock views say that the migration is the cause: slow is not blocked.
#[derive(Debug)]
pub struct Wait {
    /// Up to when the time is accounted for.
    known_until: Instant,
    pub is_waiting: bool,
    pub total: Duration,
    latest: Option<Share>,
    largest: Option<Share>,
}

/// A stretch of a wait with one cause.
#[derive(Clone, Debug)]
struct Share {
    blame: Blame,
    during: StatementId,
    length: Duration,
}

impl Wait {
    pub fn since(start: Instant) -> Self {
        Self { known_until: start, is_waiting: false, total: Duration::ZERO, latest: None, largest: None }
    }

    pub fn blocked_at(&mut self, at: Instant, blame: Blame, during: StatementId) {
        let length = at.saturating_duration_since(self.known_until);
        self.known_until = self.known_until.max(at);
        self.is_waiting = true;
        self.total += length;
        let earlier = self.latest.take().filter(|share| share.blame == blame && share.during == during);
        let share = Share { blame, during, length: length + earlier.map_or(Duration::ZERO, |share| share.length) };
        if self.largest.as_ref().is_none_or(|largest| share.length >= largest.length) {
            self.largest = Some(share.clone());
        }
        self.latest = Some(share);
    }

    /// Whether it is waiting for a row, a gap or a key now.
    pub fn is_for_a_row(&self) -> bool {
        self.is_waiting && self.latest.as_ref().is_some_and(|share| share.blame.on_rows)
    }

    pub fn free_at(&mut self, at: Instant) {
        self.known_until = self.known_until.max(at);
        self.is_waiting = false;
    }

    /// The query returned, or was given up. If it was waiting at the last sample, it waited until now.
    pub fn ended_at(&mut self, at: Instant) {
        if self.is_waiting {
            self.total += at.saturating_duration_since(self.known_until).min(BLIND_AFTER);
        }
        self.known_until = self.known_until.max(at);
    }

    pub fn block(&self, table: &Table, access: Access, witness: Witness) -> Option<BlockedQuery> {
        let Share { blame, during, .. } = self.largest.clone()?;
        Some(BlockedQuery {
            table: table.name.clone(),
            rows: table.rows,
            access,
            waited: self.total,
            blame,
            during,
            witness,
            query: None,
        })
    }
}

/// The longest wait for each table, access and statement.
#[derive(Default)]
pub struct LongestWaits {
    longest: BTreeMap<(TableName, Access, StatementId), BlockedQuery>,
    /// The latest gaps between samples, each with its end.
    gaps: VecDeque<(Instant, Duration)>,
    pub blind: Duration,
    pub spans: Spans<(TableName, Access)>,
    /// For each table and file, with the end of the latest. Reads and writes that wait at the same time count once.
    repeated: BTreeMap<(TableName, usize), (RepeatedWaits, Instant)>,
}

impl LongestWaits {
    /// Records a wait that ended at `end`.
    pub fn record(&mut self, block: BlockedQuery, end: Instant) {
        for (gap_end, gap) in &self.gaps {
            // The wait may have begun in the gap, or lasted through it.
            if end.saturating_duration_since(*gap_end) <= block.waited + BLIND_AFTER {
                self.blind = self.blind.max(*gap + block.waited);
            }
        }
        if !block.waited.is_zero() {
            self.spans.add((block.table.clone(), block.access), end.checked_sub(block.waited).unwrap_or(end), end);
        }
        // Probes seek out held rows, so those waits add up to the whole of any backfill in batches. A wait in the queue
        // is the price of a lock timeout with retries.
        if block.blame.is_held_table_lock() {
            let start = end.checked_sub(block.waited).unwrap_or(end);
            let key = (block.table.clone(), block.blame.place.file);
            let (waits, counted_until) = self.repeated.entry(key).or_insert((RepeatedWaits::default(), start));
            let uncounted = end.saturating_duration_since(start.max(*counted_until));
            waits.count += usize::from(uncounted > block.waited / 2);
            waits.total += uncounted;
            *counted_until = end.max(*counted_until);
        }
        let kept =
            self.longest.entry((block.table.clone(), block.access, block.blame.place)).or_insert_with(|| block.clone());
        let witness = if block.witness == Witness::Probe { Witness::Probe } else { kept.witness };
        let query = kept.query.clone().or(block.query.clone());
        if block.waited > kept.waited {
            *kept = block;
        }
        kept.witness = witness;
        kept.query = kept.query.take().or(query);
    }

    pub fn sampled(&mut self, previous: Instant, now: Instant) {
        let gap = now.saturating_duration_since(previous);
        if gap > BLIND_AFTER {
            self.blind = self.blind.max(gap);
            self.gaps.push_front((now, gap));
            self.gaps.truncate(16);
        }
    }

    pub fn forget_file(&mut self, file: usize) {
        self.longest.retain(|(_, _, place), _| place.file != file);
        self.repeated.retain(|(_, its_file), _| *its_file != file);
    }

    pub fn repeated(&self) -> BTreeMap<TableName, RepeatedWaits> {
        let mut sums: BTreeMap<TableName, RepeatedWaits> = BTreeMap::new();
        for ((table, _), (waits, _)) in &self.repeated {
            let sum = sums.entry(table.clone()).or_default();
            (sum.count, sum.total) = (sum.count + waits.count, sum.total + waits.total);
        }
        sums
    }

    /// The longest first.
    pub fn into_sorted(self) -> Vec<BlockedQuery> {
        let mut blocks: Vec<_> = self.longest.into_values().filter(|block| block.waited.as_millis() > 0).collect();
        blocks.sort_by_key(|block| std::cmp::Reverse(block.waited));
        blocks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_time_behind_the_migration_counts() {
        let start = Instant::now();
        let at = |ms| start + Duration::from_millis(ms);
        let place = |statement| StatementId { file: 0, statement };
        let blame =
            Blame { place: place(0), lock: "ShareLock".into(), object: "t".into(), on_rows: false, queued: false };
        let mut wait = Wait::since(start);
        wait.free_at(at(500));
        wait.blocked_at(at(510), blame.clone(), place(0));
        wait.blocked_at(at(700), blame.clone(), place(1));
        wait.blocked_at(at(710), blame, place(2));
        wait.free_at(at(720));
        wait.ended_at(at(5000));
        assert_eq!(wait.total, Duration::from_millis(210));
        assert_eq!(wait.largest.unwrap().during, place(1));
    }
}
