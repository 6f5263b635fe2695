//! Shares the server's counters out among the statements. The counters are read beside the migration and never hold it
//! up, so all that happened between two readings goes to the statement that ran longest in that time.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::engine::DiskUse;
use crate::model::{LARGE_TABLE, SizeChange};
use crate::rehearsal::StatementId;
use crate::sql::operation::{Alteration, MaintenanceCommand, ObjectKind};
use crate::sql::{Effect, Operation, Statement};

/// What the migrations cost, as far as it has been read.
#[derive(Clone, Debug, Default)]
pub struct Costs {
    pub statements: BTreeMap<StatementId, Usage>,
    /// Each with the last statement before it was read.
    pub sizes: Vec<(StatementId, SizeChange)>,
    /// None where the clone does not show it.
    pub log_bytes: Option<u64>,
    /// Above the start of the first migration.
    pub peak_disk_bytes: Option<u64>,
    /// The tables and indexes at the start.
    pub database_bytes: u64,
    /// The disk was read only between migrations, or without its temporary files.
    pub is_peak_unseen: bool,
    /// The server refused a reading, so the figure may be too low.
    pub has_missed_log: bool,
    pub has_missed_disk: bool,
    pub has_replica: bool,
    /// The replica was still behind when the gate stopped waiting for it.
    pub is_lag_cut_short: bool,
}

/// What one statement cost.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub log_bytes: u64,
    /// None if no reading of the disk fell to it.
    pub disk: Option<DiskLevels>,
    pub rows_changed: u64,
    /// The longest that a replica fell behind for its sake.
    pub replica_lag: Duration,
    /// How long it ran, with the rest of its transaction, if a replica of MySQL would do that work again in one piece.
    pub replayed_whole: Duration,
}

/// Bytes in use.
#[derive(Clone, Copy, Debug)]
pub struct DiskLevels {
    pub before: u64,
    pub highest: u64,
    pub change: i64,
}

impl DiskLevels {
    pub fn peak(self) -> u64 {
        self.highest.saturating_sub(self.before)
    }
}

/// Those that read the server at their own pace.
#[derive(Clone, Copy)]
pub enum Reader {
    Counters,
    Heartbeat,
}

type Longest = Option<(Duration, StatementId)>;

struct Running {
    place: StatementId,
    since: Instant,
    changes_rows: bool,
    builds: bool,
}

#[derive(Default)]
struct Transaction {
    longest: Longest,
    writing: Duration,
    rows: u64,
}

#[derive(Default)]
pub struct Ledger {
    pub costs: Costs,
    /// Since the last file ended, a statement took long, or was of a kind that may free or fill files at once.
    pub may_have_moved_disk: bool,
    running: Option<Running>,
    transaction: Transaction,
    /// For each `Reader`: when it last read, and the longest statement that has ended since.
    intervals: [(Option<Instant>, Longest); 2],
    /// Takes what happens while no statement runs, such as a commit.
    latest: Option<StatementId>,
    log: Option<u64>,
    disk_at_start: u64,
    disk: Option<DiskUse>,
}

/// The count of rows that the server reports for a block of code is not that of its writes.
fn changes_rows(statement: &Statement) -> bool {
    !statement.runs_code() && statement.operations().any(Operation::writes_rows)
}

fn may_move_disk(operation: &Operation) -> bool {
    let frees_or_builds = |change: &Alteration| {
        use Alteration::*;
        matches!(change, AddConstraint(_) | DropConstraint { .. } | DropColumn { .. } | EmptyPartitions(_))
    };
    match operation {
        Operation::AlterTable(_) => operation.table_changes().any(frees_or_builds),
        Operation::CreateTable(table) => table.query.is_some(),
        Operation::Create(create) => create.kind == ObjectKind::MaterializedView,
        Operation::Alter(_) | Operation::Comment | Operation::Grant(_) | Operation::Set(_) => false,
        Operation::Begin | Operation::Commit | Operation::Rollback | Operation::Savepoint => false,
        _ => true,
    }
}

impl Ledger {
    pub fn started(&mut self, place: StatementId, statement: &Statement, at: Instant) {
        self.may_have_moved_disk |= statement.operations().any(may_move_disk);
        // MySQL writes a transaction's binary log as it commits, which is no work of the `COMMIT`'s own.
        if !matches!(statement.effect, Effect::Begins | Effect::Ends) {
            let builds = match statement.operation() {
                Operation::Maintain(maintenance) => maintenance.command == MaintenanceCommand::Optimize,
                other => {
                    matches!(other, Operation::AlterTable(_) | Operation::CreateIndex(_) | Operation::CreateTable(_))
                }
            };
            self.running = Some(Running { place, since: at, changes_rows: changes_rows(statement), builds });
        }
    }

    /// A command may come and go unseen, on a connection that goes past the proxy. Its cost counts all the same.
    pub fn command_starts(&mut self) {
        self.latest.get_or_insert_default();
    }

    /// Gives how long it ran.
    pub fn finished(&mut self, rows: u64, at: Instant) -> Duration {
        let Some(Running { place, since, changes_rows, builds }) = self.running.take() else { return Duration::ZERO };
        let took = at.saturating_duration_since(since);
        for (read_at, longest) in &mut self.intervals {
            *longest = (*longest).max(Some((at.saturating_duration_since(read_at.unwrap_or(since).max(since)), place)));
        }
        let (usage, transaction) = (self.costs.statements.entry(place).or_default(), &mut self.transaction);
        if changes_rows {
            usage.rows_changed += rows;
            (transaction.writing, transaction.rows) = (transaction.writing + took, transaction.rows + rows);
        } else if builds {
            usage.replayed_whole = usage.replayed_whole.max(took);
        }
        transaction.longest = transaction.longest.max(Some((took, place)));
        self.latest = transaction.longest.map(|(_, place)| place);
        took
    }

    pub fn transaction_ended(&mut self) {
        let Transaction { longest, writing, rows } = std::mem::take(&mut self.transaction);
        for (_, in_interval) in &mut self.intervals {
            *in_interval = longest.max(*in_interval);
        }
        // A replica changes the rows, and does not repeat the search for them.
        if let Some((_, place)) = longest.filter(|_| rows >= LARGE_TABLE) {
            let usage = self.costs.statements.entry(place).or_default();
            usage.replayed_whole = usage.replayed_whole.max(writing);
        }
    }

    pub fn running_for(&self) -> Option<Duration> {
        self.running.as_ref().map(|running| running.since.elapsed())
    }

    /// The statement to which a reading at this moment falls.
    pub fn close_interval(&mut self, reader: Reader, at: Instant) -> Option<StatementId> {
        let (read_at, ended) = std::mem::replace(&mut self.intervals[reader as usize], (Some(at), None));
        let running = self.running.as_ref().map(|Running { place, since, .. }| {
            (at.saturating_duration_since(read_at.unwrap_or(*since).max(*since)), *place)
        });
        ended.max(running).map(|(_, place)| place).or(self.latest)
    }

    /// With no statement, it only sets the mark from which the next reading counts.
    pub fn count_log(&mut self, place: Option<StatementId>, bytes: u64) -> u64 {
        // A probe's WAL is taken off a moment after it is written, so the count may dip.
        let written = self.log.map_or(0, |before| bytes.saturating_sub(before));
        self.log = self.log.max(Some(bytes));
        let total = self.costs.log_bytes.get_or_insert(0);
        if let Some(place) = place {
            *total += written;
            self.costs.statements.entry(place).or_default().log_bytes += written;
        }
        written
    }

    pub fn count_disk(&mut self, place: Option<StatementId>, now: DiskUse) {
        let Some(before) = self.disk.replace(now) else {
            (self.disk_at_start, self.costs.peak_disk_bytes) = (now.total(), Some(0));
            return;
        };
        let Some(place) = place else { return };
        let unchanged = DiskLevels { before: before.total(), highest: 0, change: 0 };
        let levels = self.costs.statements.entry(place).or_default().disk.get_or_insert(unchanged);
        levels.change += now.total().cast_signed() - before.total().cast_signed();
        // A sort's files go once its index is whole, so both were on the disk at a moment between the readings.
        self.reach(place, now.data + now.temporary.max(before.temporary));
    }

    /// A table's copy was whole for a moment before the old one went, which a reading seldom catches. It is put down to
    /// the statement since `first` under which the disk fell furthest from its peak.
    pub fn count_rewrite(&mut self, first: StatementId, bytes: u64) {
        let levels = self.costs.statements.range(first..).filter_map(|(place, usage)| Some((*place, usage.disk?)));
        let fall = |levels: &DiskLevels| levels.peak().cast_signed() - levels.change;
        if let Some((place, levels)) = levels.filter(|(_, it)| fall(it) > 0).max_by_key(|(_, it)| fall(it)) {
            self.reach(place, levels.before + bytes);
        }
    }

    fn reach(&mut self, place: StatementId, bytes: u64) {
        if let Some(levels) = self.costs.statements.get_mut(&place).and_then(|usage| usage.disk.as_mut()) {
            levels.highest = levels.highest.max(bytes);
        }
        self.costs.peak_disk_bytes = self.costs.peak_disk_bytes.max(Some(bytes.saturating_sub(self.disk_at_start)));
    }

    /// The deploy would not have made the attempt that the server has just refused.
    pub fn forget_file(&mut self, file: usize) {
        let forgotten = self.costs.statements.split_off(&StatementId { file, statement: 0 });
        let bytes: u64 = forgotten.values().map(|usage| usage.log_bytes).sum();
        self.costs.log_bytes = self.costs.log_bytes.map(|total| total - bytes);
        self.running = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Flavour;
    use crate::sql::{self, Reader::Client};

    #[test]
    fn a_commits_log_goes_to_the_statement_that_did_the_work() {
        let sql = "BEGIN; UPDATE big SET a = 1; UPDATE tiny SET a = 1; COMMIT; SELECT 1";
        let (mut ledger, mut at) = (Ledger::default(), Instant::now());
        ledger.count_log(None, 1000);
        for (index, statement) in sql::split(Flavour::Mysql, sql, Client).unwrap().iter().enumerate() {
            ledger.started(StatementId { file: 0, statement: index }, statement, at);
            at += Duration::from_millis([1, 900, 1, 300, 20][index]);
            ledger.finished([0, 50_000, 1, 0, 1][index], at);
            if index == 2 {
                ledger.close_interval(Reader::Counters, at);
            } else if index == 3 {
                ledger.transaction_ended();
            }
        }
        let place = ledger.close_interval(Reader::Counters, at);
        ledger.count_log(place, 6000);
        let usage = ledger.costs.statements[&StatementId { file: 0, statement: 1 }];
        assert_eq!((usage.log_bytes, usage.rows_changed, usage.replayed_whole.as_millis()), (5000, 50_000, 901));
    }
}
