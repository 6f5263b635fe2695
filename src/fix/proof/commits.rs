//! Where some migrations commit, as a run with no traffic shows it.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::time::Duration;

use anyhow::Result;

use crate::engine::Client;
use crate::engine::session_activity::BatchCounters;
use crate::rehearsal::{Observer, StatementId, Work};
use crate::sql::operation::{Create, DropObjects, ObjectKind};
use crate::sql::{Operation, Statement};

/// A statement that commits fewer times by itself is no loop over batches.
const LEAST_BATCHES: u64 = 3;
/// So many commits of one shape are each looked at.
const FIRST_REPEATS: usize = 8;

#[derive(Default)]
pub struct Commits {
    /// By the file's position: the statements of each commit.
    pub of_file: BTreeMap<usize, Vec<Range<usize>>>,
    pub batches: BTreeMap<StatementId, Batches>,
    latest: Option<StatementId>,
    /// From before a statement that may commit.
    counters: Option<BatchCounters>,
    /// The time in each file's own statements.
    took: BTreeMap<usize, Duration>,
}

impl Commits {
    pub fn time_in(&self, files: &Range<usize>) -> Duration {
        self.took.iter().filter(|(file, _)| files.contains(file)).map(|(_, took)| *took).sum()
    }
}

/// A statement that commits again and again.
#[derive(Clone, Copy)]
pub struct Batches {
    pub count: u64,
    pub took: Duration,
}

impl Observer for Commits {
    async fn before(&mut self, session: &mut dyn Client, place: StatementId, statement: &Statement) -> Result<()> {
        self.latest = Some(place);
        let may_commit = matches!(statement.operation(), Operation::CallProcedure(_) | Operation::Block);
        self.counters = if may_commit { Some(BatchCounters::read(session).await?) } else { None };
        Ok(())
    }

    async fn after(&mut self, session: &mut dyn Client, place: StatementId, work: Work) -> Result<()> {
        *self.took.entry(place.file).or_default() += work.took;
        if let Some(counters) = self.counters.take() {
            let count = counters.batches_since(session).await?;
            self.batches.extend((count >= LEAST_BATCHES).then_some((place, Batches { count, took: work.took })));
        }
        Ok(())
    }

    async fn committed(&mut self, statements: &[Statement]) -> Result<()> {
        if let Some(StatementId { file, statement }) = self.latest.filter(|_| !statements.is_empty()) {
            self.of_file.entry(file).or_default().push((statement + 1).saturating_sub(statements.len())..statement + 1);
        }
        Ok(())
    }
}

/// Whether it creates or drops an object of this kind.
pub fn defines(statement: &Statement, of_kind: ObjectKind) -> bool {
    matches!(
        statement.operation(),
        Operation::Create(Create { kind, .. }) | Operation::Drop(DropObjects { kind, .. }) if *kind == of_kind
    )
}

/// A rewrite repeats a step for each partition. A look at the schema takes longer with each partition too, so a look
/// after every commit would take the square of their number.
#[derive(Default)]
pub struct Repeats {
    /// The checksums of the commits of each shape, in their order.
    of_shape: HashMap<Vec<String>, Vec<u32>>,
}

impl Repeats {
    /// True for a commit that differs from many before it only in numbers, and in names with a digit or a `_`. The
    /// sixteenth of those is looked at again, then the thirty-second, and so on. One that is sent again keeps its place.
    pub fn may_skip(&mut self, statements: &[Statement]) -> bool {
        if statements.iter().any(|it| matches!(it.operation(), Operation::CallProcedure(_))) {
            return false;
        }
        let text = statements.iter().map(|it| it.sql.as_str()).collect::<Vec<_>>().join(";");
        let words = text.split(|c: char| !c.is_alphanumeric() && c != '_');
        let shape = words.filter(|word| !word.is_empty() && word.chars().all(char::is_alphabetic)).map(str::to_owned);
        let (alike, checksum) = (self.of_shape.entry(shape.collect()).or_default(), crc32fast::hash(text.as_bytes()));
        let place = 1 + alike.iter().position(|it| *it == checksum).unwrap_or(alike.len());
        alike.extend((place > alike.len()).then_some(checksum));
        place > FIRST_REPEATS && !place.is_power_of_two()
    }
}
