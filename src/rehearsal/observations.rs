//! What a rehearsal saw, before anyone judges it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::timeline::Timeline;
use super::{Costs, Latencies};
use crate::engine::{Rejection, RowCount, StatementCounts};
use crate::migrations::{Migration, Plan};
use crate::model::{Access, Status, TableName, Witness};
use crate::sql::Statement;

/// A statement, by its position among the pending migrations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StatementId {
    pub file: usize,
    pub statement: usize,
}

impl StatementId {
    pub fn statement(self, migrations: &[Migration]) -> Option<&Statement> {
        migrations.get(self.file)?.statements.get(self.statement)
    }
}

#[derive(Debug, Default)]
pub struct Observations {
    /// One for each file that was started, in order.
    pub files: Vec<FileRun>,
    /// The longest wait for each table, access and statement.
    pub blocks: Vec<BlockedQuery>,
    pub kill: Option<Kill>,
    /// Probes that waited for the migration while it waited for them.
    pub deadlocks: BTreeMap<TableName, StatementId>,
    /// Tables that the migration locked and that no probe could query, with the reason.
    pub unreached: BTreeMap<TableName, String>,
    /// Tables in which the migration may have held rows for longer than the budget, and that were not searched in that
    /// time: for the reason given, or else for their size.
    pub unsearched: BTreeMap<TableName, Option<String>>,
    /// Tables that the migration touched and that have no rows in the snapshot.
    pub empty: BTreeSet<TableName>,
    /// The longest stretch in which a wait could have passed unseen, with the waits that it joins.
    pub blind: Duration,
    /// No table of the application's has a row.
    pub has_no_rows: bool,
    /// A command's statements, in order. One that is sent again with other values is here once, and the text of a long
    /// one is cut. Only their excerpts may be shown, since their literals may be rows' values.
    pub command_statements: Vec<Statement>,
    pub command: CommandRun,
    pub stub_roles: Vec<String>,
    pub reads: Latencies,
    pub writes: Latencies,
    /// The time in which at least one query waited.
    pub total_blocked: Duration,
    /// Without the gate's checks between the files.
    pub runtime: Duration,
    pub timeline: Timeline,
    pub costs: Costs,
    /// The statements that were seen with a lock that stops queries, each with its first table.
    pub strong_locks: BTreeMap<StatementId, TableName>,
    /// The statements that waited for the long transaction.
    pub contested: BTreeSet<StatementId>,
    /// The statements that name a table on which an earlier one still held a lock that stops queries.
    pub ran_under_lock: BTreeMap<StatementId, (TableName, Blame)>,
    /// For each table, the waits for locks on the whole of it, added up.
    pub repeated_waits: BTreeMap<TableName, RepeatedWaits>,
    /// The tables in which new values of a unique key may have stayed uncommitted for longer than the budget.
    pub uncommitted_keys: BTreeMap<TableName, UncommittedKey>,
}

/// What is known of a command beside its statements.
#[derive(Debug, Default)]
pub struct CommandRun {
    pub steps: Vec<CommandStep>,
    pub framework: Option<Framework>,
    /// Some of its statements are known only from the server's views.
    pub sampled: Option<SampledBecause>,
    /// The statement that the server rejected, with its SQLSTATE, if the command wrote nothing after that.
    pub rejected: Option<(StatementId, String)>,
    /// It set one as it logged in.
    pub has_lock_timeout: bool,
    /// It sent so many statements that some stand for others.
    pub is_abridged: bool,
}

/// One of a command's migrations.
#[derive(Debug)]
pub struct CommandStep {
    pub name: String,
    pub status: Status,
    pub took: Duration,
    /// Among the command's statements.
    pub statements: std::ops::Range<usize>,
    pub source: Option<std::path::PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framework {
    Django,
    Rails,
    Alembic,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SampledBecause {
    /// A connection did not go through the proxy.
    DirectConnection,
    /// The proxy could not read a connection, and let its bytes pass.
    Unreadable,
    /// A client refused the proxy's certificate, and the command ran again without the proxy.
    RefusedCertificate,
    /// A query of several statements was longer than the proxy reads.
    LongQuery,
}

impl SampledBecause {
    /// Whether the command may hold locks that the proxy knows nothing of.
    pub fn hides_transactions(self) -> bool {
        self != Self::LongQuery
    }
}

impl CommandRun {
    pub fn step_of(&self, place: StatementId) -> Option<&CommandStep> {
        self.steps.iter().find(|step| step.statements.contains(&place.statement))
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct RepeatedWaits {
    pub count: usize,
    pub total: Duration,
}

#[derive(Clone, Debug)]
pub struct UncommittedKey {
    pub index: String,
    pub inserted_by: StatementId,
    /// From the start of that statement.
    pub held: Duration,
}

#[derive(Debug, Default)]
pub struct FileRun {
    pub status: Status,
    pub took: Duration,
    /// How many of its first statements would stay in effect in production, unless it rolled them back itself.
    pub committed: usize,
    pub rolled_back: Vec<std::ops::RangeInclusive<usize>>,
    pub stop: Option<FailureReason>,
    /// It ended inside a transaction, which was rolled back.
    pub left_open: bool,
    /// What the server said of each statement that it ran, by its position.
    pub counts: BTreeMap<usize, StatementCounts>,
}

/// Why a migration failed.
#[derive(Debug)]
pub enum FailureReason {
    Rejected {
        statement: usize,
        what: Rejected,
        rejection: Rejection,
    },
    /// How the team's own command ended.
    Exited(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejected {
    Statement,
    /// The commit after the statement.
    Commit,
    /// What the tool sends around the file.
    Bookkeeping,
}

impl FailureReason {
    pub fn rejection(&self) -> Option<&Rejection> {
        match self {
            Self::Rejected { rejection, .. } => Some(rejection),
            Self::Exited(_) => None,
        }
    }
}

#[derive(Clone, Debug)]
pub struct BlockedQuery {
    pub table: TableName,
    pub rows: u64,
    pub access: Access,
    pub waited: Duration,
    pub blame: Blame,
    /// The statement that ran for most of the wait.
    pub during: StatementId,
    pub witness: Witness,
    /// Which of an application's own queries waited.
    pub query: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Blame {
    /// The statement that took the lock.
    pub place: StatementId,
    pub lock: String,
    /// The table, index or sequence that the lock is on.
    pub object: String,
    pub on_rows: bool,
    /// The migration was itself waiting for the lock, and the query stood behind it.
    pub queued: bool,
}

impl Blame {
    pub const ROW_LOCK: &str = "row lock";
    pub const GAP_LOCK: &str = "gap lock";
    pub const UNCOMMITTED_KEYS: &str = "uncommitted keys";
    pub const AUTO_INC_LOCK: &str = "AUTO-INC lock";

    /// A lock in a table's rows, gaps or keys.
    pub(super) fn within(table: &TableName, lock: &str, place: StatementId) -> Self {
        Self { place, lock: lock.to_owned(), object: table.table.clone(), on_rows: true, queued: false }
    }

    /// The migration had a lock on a whole table, and was not merely waiting for one.
    pub fn is_held_table_lock(&self) -> bool {
        !self.on_rows && !self.queued
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Kill {
    /// How long the locks outlived the kill; none if they were still held when the gate stopped looking.
    pub locks_gone_after: Option<Duration>,
    pub watched_for: Duration,
}

impl Observations {
    pub fn row_count(&self, StatementId { file, statement }: StatementId) -> RowCount {
        let Some(run) = self.files.get(file) else { return RowCount::Unknown };
        match run.rolled_back.iter().any(|undone| undone.contains(&statement)) {
            true => RowCount::Undone,
            false => run.counts.get(&statement).map_or(RowCount::Unknown, |counts| counts.rows.clone()),
        }
    }

    pub fn has_applied(&self, plan: &Plan) -> bool {
        self.files.len() == plan.migrations.len() && self.files.iter().all(|run| run.status == Status::Applied)
    }

    pub fn has_failed(&self) -> bool {
        self.files.last().is_some_and(|run| run.status == Status::Failed)
    }
}
