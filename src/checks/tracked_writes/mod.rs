//! Commits writes to chosen tables during the migration, and looks for each acknowledged one afterwards.

mod marks;
mod swapped;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;

pub use self::marks::Tracked;
pub use self::swapped::{SwappedTableResults, SwappedTables};
pub use self::writer::Losses;
use self::writer::Tracker;
use super::{Check, CheckResults, Context, Migrated};
use crate::engine::CheckSession;
use crate::rehearsal::CommitPoint;
use crate::workload::{Load, QueryTimings};

const PAUSE: Duration = Duration::from_millis(5);

/// For the tables that the gate file names.
#[derive(Default)]
pub struct TrackedWrites {
    trackers: Vec<Arc<Tracker>>,
    /// For the writes between two statements.
    session: Option<Box<dyn CheckSession>>,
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
            let mut client = context.engine().client().await?;
            self.trackers.push(Arc::new(Tracker::configured(tracked, &context.before, client.as_mut()).await?));
        }
        if !self.trackers.is_empty() {
            self.session = Some(context.engine().check_session().await?);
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
            tracker.write_between(session.as_mut(), point).await?;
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
