//! The watchdog's state, in the parts that change together.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::workload_waits::WorkloadWait;
use crate::engine::{CatalogReader, Monitor, ObjectId, SessionId, Table};
use crate::migrations::Plan;
use crate::model::{Access, TableName};
use crate::rehearsal::command::Connections;
use crate::rehearsal::locks::catalog_cache::CatalogCache;
use crate::rehearsal::locks::inferred_waits::InferredWaits;
use crate::rehearsal::locks::reachable_tables::ReachableTables;
use crate::rehearsal::locks::waits::LongestWaits;
use crate::rehearsal::probes::background_queries::BackgroundQueries;
use crate::rehearsal::probes::locked_row_search::LockedRowSearches;
use crate::rehearsal::probes::pool::Pool;
use crate::rehearsal::runner::Inbox;

/// The runner's messages, and those of them that the next sample answers.
pub struct RunnerRequests {
    pub inbox: Inbox,
    pub inspections: Vec<oneshot::Sender<()>>,
    pub questions: Vec<oneshot::Sender<Connections>>,
}

impl RunnerRequests {
    pub fn new(inbox: Inbox) -> Self {
        Self { inbox, inspections: Vec::new(), questions: Vec::new() }
    }
}

/// The session that reads the lock views, and when it does.
pub struct Sampling {
    pub monitor: Box<dyn Monitor>,
    /// Every session that is not the migration's.
    pub ours: Vec<SessionId>,
    /// The last sample showed a session that waits for a lock.
    pub someone_waits: bool,
    /// Of the samples that came at their time.
    pub count: u32,
    pub last_sample: Instant,
    pub next_sample: Instant,
    /// When the progress view is next told of the longest wait.
    pub next_event: Instant,
}

impl Sampling {
    pub fn new(monitor: Box<dyn Monitor>, ours: Vec<SessionId>) -> Self {
        let now = Instant::now();
        Self { monitor, ours, someone_waits: false, count: 0, last_sample: now, next_sample: now, next_event: now }
    }
}

/// What is known of the application's tables, and what says that the catalog must be read again.
pub struct Tables {
    pub catalog_cache: CatalogCache,
    pub reachable: ReachableTables,
    /// Those that had no rows before the migration.
    pub empty: Vec<(ObjectId, TableName)>,
    /// The names that the statements so far have used for tables.
    pub mentioned: HashSet<String>,
    pub schema_may_have_changed: bool,
    /// The transaction in which an unknown table last made us read the catalog; it will not change before the next.
    pub catalog_asked_in: String,
}

impl Tables {
    pub fn new(catalog_reader: Box<dyn CatalogReader>, tables: Vec<Table>, empty: &HashSet<ObjectId>) -> Self {
        let empty = tables.iter().filter(|table| empty.contains(&table.id));
        Self {
            catalog_cache: CatalogCache::new(catalog_reader),
            empty: empty.map(|table| (table.id.clone(), table.name.clone())).collect(),
            reachable: ReachableTables::new(tables),
            mentioned: HashSet::new(),
            schema_may_have_changed: false,
            catalog_asked_in: String::new(),
        }
    }
}

/// The probes' connections, and what decides where the next probe goes.
pub struct Probes {
    pub pool: Pool,
    pub traffic: BackgroundQueries,
    pub row_searches: LockedRowSearches,
    /// For each table and access, how often in a row the server has refused a probe, and its last reason.
    pub refusals: HashMap<(ObjectId, Access), (u32, String)>,
    /// When each table's triggers are next fired, while the migration holds an advisory lock.
    pub triggers_due: HashMap<ObjectId, Instant>,
}

impl Probes {
    pub fn new(pool: Pool, budget: Duration, plan: &Plan) -> Self {
        Self {
            pool,
            traffic: BackgroundQueries::default(),
            row_searches: LockedRowSearches::new(budget, plan),
            triggers_due: HashMap::new(),
            refusals: HashMap::new(),
        }
    }
}

/// The waits that go on beside the probes' own, and the longest of those that have ended.
#[derive(Default)]
pub struct Waits {
    pub inferred: InferredWaits,
    pub workload_waits: HashMap<SessionId, WorkloadWait>,
    pub blocks: LongestWaits,
    pub a_wait_ended_over_budget: bool,
}
