//! Reads the log's and the disk's counters into the ledger, beside the migration.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::sync::{mpsc, oneshot};

use super::SharedLedger;
use super::ledger::Reader;
use crate::engine::{ObjectSizes, UsageReader};
use crate::model::SizeChange;
use crate::rehearsal::StatementId;
use crate::sandbox::FolderSizeReader;

/// A smaller change of an object's size is a few pages, such as the probes' dead rows take.
const LEAST_CHANGE: u64 = 128 << 10;
const SHORTEST_REST: Duration = Duration::from_millis(10);
const LONGEST_REST: Duration = Duration::from_secs(2);

pub enum Request {
    /// A long statement has ended, and its locks may still be held.
    StatementEnded,
    /// The migration stands still, and holds no lock.
    Pause {
        after: StatementId,
        ends_file: bool,
        done: oneshot::Sender<()>,
    },
    /// What was written in the pause is the checks' own.
    Resume(oneshot::Sender<()>),
    Finish {
        holds_locks: bool,
    },
}

pub struct Counters {
    server: Box<dyn UsageReader>,
    /// For an engine whose own views do not show the disk.
    folder: Option<FolderSizeReader>,
    ledger: SharedLedger,
    sizes: Option<ObjectSizes>,
    /// The first statement since the sizes were read, and whether the disk has changed enough to read them again.
    unsized_from: StatementId,
    disk_moved: u64,
    data_bytes: u64,
    /// The quickest reading of the disk so far, which is the best guess at the CPU that one takes.
    disk_reading_takes: Option<Duration>,
}

impl Counters {
    pub fn new(server: Box<dyn UsageReader>, folder: Option<FolderSizeReader>, ledger: SharedLedger) -> Self {
        Self {
            server,
            folder,
            ledger,
            sizes: None,
            unsized_from: StatementId::default(),
            disk_moved: 0,
            data_bytes: 0,
            disk_reading_takes: None,
        }
    }

    async fn read_the_start(&mut self) -> Result<()> {
        self.sizes = self.object_sizes().await?;
        self.read_disk(None).await?;
        self.disk_moved = 0;
        let in_files = self.sizes.iter().flatten().filter(|(_, size)| size.file.is_some());
        let bytes = in_files.map(|(_, size)| size.bytes).sum();
        let is_peak_unseen = self.folder.is_none() && !self.server.sees_temporary_files();
        self.ledger.with(|it| (it.costs.database_bytes, it.costs.is_peak_unseen) = (bytes, is_peak_unseen));
        Ok(())
    }

    pub async fn serve(mut self, mut requests: mpsc::UnboundedReceiver<Request>) -> Result<()> {
        self.read_the_start().await?;
        loop {
            let request = tokio::select! {
                request = requests.recv() => request,
                () = tokio::time::sleep(self.rest()) => {
                    if self.ledger.with(|ledger| ledger.running_for()).is_none() {
                        continue;
                    }
                    Some(Request::StatementEnded)
                }
            };
            let place = self.ledger.with(|ledger| ledger.close_interval(Reader::Counters, Instant::now()));
            match request {
                None => return Ok(()),
                Some(Request::StatementEnded) => {
                    self.read_log(place).await?;
                    if self.sees_work_in_progress() {
                        self.read_disk(place).await?;
                    }
                }
                Some(Request::Pause { after, ends_file, done }) => {
                    // A reading visits every file of the database, which most migrations are not worth.
                    let is_worth_it = ends_file && self.ledger.with(|it| std::mem::take(&mut it.may_have_moved_disk));
                    if self.read_log(place).await? >= LEAST_CHANGE || is_worth_it {
                        self.read_disk(place).await?;
                    }
                    if ends_file {
                        self.read_sizes(after).await?;
                    }
                    let _ = done.send(());
                }
                Some(Request::Resume(done)) => {
                    self.read_log(None).await?;
                    let _ = done.send(());
                }
                Some(Request::Finish { holds_locks }) => {
                    self.read_log(place).await?;
                    if self.sees_work_in_progress() || !holds_locks {
                        self.read_disk(place).await?;
                    }
                    let last = self.ledger.with(|ledger| ledger.costs.statements.keys().next_back().copied());
                    return match last.filter(|_| !holds_locks) {
                        Some(last) => self.read_sizes(last).await,
                        None => Ok(()),
                    };
                }
            }
        }
    }

    /// A reading for each twenty-fifth of a statement's time so far finds its peak to a few percent. In a long one
    /// they take half a percent of a core at most.
    fn rest(&self) -> Duration {
        let age = self.ledger.with(|ledger| ledger.running_for()).unwrap_or_default();
        let reading = self.disk_reading_takes.unwrap_or_default();
        let affordable = reading.saturating_mul(200).min(age / 4);
        (age / 25).max(affordable).max(reading.saturating_mul(5)).clamp(SHORTEST_REST, LONGEST_REST)
    }

    fn sees_work_in_progress(&self) -> bool {
        self.folder.is_some() || self.server.sees_work_in_progress()
    }

    /// Gives the bytes that were written since the last reading.
    async fn read_log(&mut self, place: Option<StatementId>) -> Result<u64> {
        let bytes = self.server.log_bytes().await?;
        self.ledger.with(|ledger| ledger.costs.has_missed_log |= bytes.is_none());
        Ok(bytes.map_or(0, |bytes| self.ledger.with(|ledger| ledger.count_log(place, bytes))))
    }

    async fn read_disk(&mut self, place: Option<StatementId>) -> Result<()> {
        let began = Instant::now();
        let used = match &mut self.folder {
            Some(folder) => Some(folder.read().await?),
            None => self.server.disk_use().await?,
        };
        // The first also starts a program, or fills caches.
        if self.data_bytes > 0 || self.folder.is_none() {
            self.disk_reading_takes = self.disk_reading_takes.into_iter().chain([began.elapsed()]).min();
        }
        self.ledger.with(|ledger| ledger.costs.has_missed_disk |= used.is_none());
        if let Some(used) = used {
            self.disk_moved += std::mem::replace(&mut self.data_bytes, used.data).abs_diff(used.data);
            self.ledger.with(|ledger| ledger.count_disk(place, used));
        }
        Ok(())
    }

    /// Without them, the peak would lack a rewritten table's copy.
    async fn object_sizes(&mut self) -> Result<Option<ObjectSizes>> {
        let sizes = self.server.object_sizes().await?;
        self.ledger.with(|ledger| ledger.costs.has_missed_disk |= sizes.is_none());
        Ok(sizes)
    }

    async fn read_sizes(&mut self, last: StatementId) -> Result<()> {
        let first = std::mem::replace(&mut self.unsized_from, StatementId { statement: last.statement + 1, ..last });
        if self.disk_moved < LEAST_CHANGE {
            return Ok(());
        }
        let (Some(now), Some(before)) = (self.object_sizes().await?, &self.sizes) else { return Ok(()) };
        let (changes, rewritten) = (changes(before, &now), largest_rewrite(before, &now));
        self.ledger.with(|ledger| {
            ledger.costs.sizes.extend(changes.into_iter().map(|change| (last, change)));
            ledger.count_rewrite(first, rewritten);
        });
        (self.sizes, self.disk_moved) = (Some(now), 0);
        Ok(())
    }
}

fn changes(before: &ObjectSizes, now: &ObjectSizes) -> Vec<SizeChange> {
    let objects: BTreeSet<_> = before.keys().chain(now.keys()).collect();
    let changes = objects.into_iter().map(|object @ (name, index)| {
        let [old, new] = [before, now].map(|sizes| sizes.get(object).map_or(0, |size| size.bytes.cast_signed()));
        SizeChange {
            schema: name.schema.clone(),
            table: name.table.clone(),
            index: index.clone(),
            change_bytes: new - old,
        }
    });
    changes.filter(|change| change.change_bytes.unsigned_abs() >= LEAST_CHANGE).collect()
}

/// The most bytes that one table and its indexes have in files that took the place of others.
fn largest_rewrite(before: &ObjectSizes, now: &ObjectSizes) -> u64 {
    let mut by_table = HashMap::new();
    for (object @ (table, _), size) in now {
        if before.get(object).is_some_and(|old| old.file != size.file) {
            *by_table.entry(table).or_insert(0) += size.bytes;
        }
    }
    by_table.into_values().max().unwrap_or(0)
}
