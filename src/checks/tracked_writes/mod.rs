//! Commits writes during a migration, and accounts for each. `table.rs` sends them, and `session.rs` logs them.
//!
//! Where the clone's own rows must stay as they are, `marked_rows.rs` chooses the writes, and `losses.rs` looks for each.
//! Where a second clone can show what should come of them, `real_rows.rs` does, and `replay.rs` sends them there.

mod losses;
mod marked_rows;
mod marks;
mod real_rows;
mod replay;
mod session;
mod swapped;
mod table;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;

pub use self::losses::Losses;
use self::marked_rows::MarkedRows;
pub use self::marks::Tracked;
pub use self::real_rows::{Action, RealRows, unique_column};
pub use self::replay::Replay;
pub use self::session::{Kind, Logged, TimeZone, Write, WriteSession};
pub use self::swapped::SwappedTables;
use super::{Check, CheckResults, Context, Migrated};
use crate::rehearsal::CommitPoint;
use crate::workload::{Load, QueryTimings};

const PAUSE: Duration = Duration::from_millis(5);

/// For the tables that the gate file names.
#[derive(Default)]
pub struct TrackedWrites {
    trackers: Vec<Arc<MarkedRows>>,
    /// For the writes between two statements.
    session: Option<WriteSession>,
    losses: Vec<Losses>,
}

#[derive(Default)]
pub struct TrackedWriteResults {
    pub losses: Vec<Losses>,
    pub timings: Vec<QueryTimings>,
}

#[async_trait]
impl Check for TrackedWrites {
    async fn before(&mut self, context: &Context) -> Result<()> {
        for tracked in &context.settings.tracked {
            let mut session = WriteSession::new(context.engine().client().await?);
            self.trackers.push(Arc::new(MarkedRows::configured(tracked, &context.before, &mut session).await?));
        }
        if !self.trackers.is_empty() {
            self.session = Some(WriteSession::new(context.engine().check_session().await?));
        }
        Ok(())
    }

    async fn join_load(&mut self, context: &Context, load: &mut Load) -> Result<()> {
        for tracker in &self.trackers {
            tracker.clone().join(load, context.engine(), PAUSE).await?;
        }
        Ok(())
    }

    async fn between(&mut self, _: &Context, point: &CommitPoint<'_>) -> Result<()> {
        let Some(session) = &mut self.session else { return Ok(()) };
        for tracker in &self.trackers {
            tracker.write_between(session, point).await?;
        }
        Ok(())
    }

    async fn after(&mut self, context: &Context, _: &Migrated<'_>) -> Result<()> {
        for tracker in &self.trackers {
            let mut session = context.session_without_time_limit().await?;
            self.losses.push(tracker.verify(session.as_mut()).await?);
            tracker.delete_rows(session.as_mut()).await?;
        }
        Ok(())
    }

    fn conclude(self: Box<Self>, _: &Context, results: &mut CheckResults) {
        let timings = self.trackers.iter().map(|tracker| QueryTimings {
            workload: "tracked writes".into(),
            release: None,
            query: tracker.table().to_string(),
            latencies: tracker.record().latencies,
        });
        results.tracked_writes = TrackedWriteResults { timings: timings.collect(), losses: self.losses };
    }
}
