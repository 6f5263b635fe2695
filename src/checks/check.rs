//! What a check is, what it is given, and how a list of them is run.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use async_trait::async_trait;
use tokio::sync::Mutex;

use super::CheckResults;
use super::assertions::Assertion;
use super::failure_history::Progress;
use super::requests::Requests;
use super::tracked_writes::Tracked;
use super::transition::Transition;
use crate::engine::{CheckSession, Engine, Schema};
use crate::migrations::Plan;
use crate::model::{Flavour, Pattern};
use crate::rehearsal::StatementId;
use crate::rehearsal::{Checkpoint, CommitPoint, Observations, Rehearsal};
use crate::sandbox;
use crate::snapshot::Snapshot;
use crate::sql::{Dialect, Statement};
use crate::workload::{App, Load};

/// Each step does nothing unless the check has a use for it. An `Err` leaves the run without a verdict, and a query of
/// the check's own that the server rejects is one.
#[async_trait]
pub trait Check: Send {
    /// The place to open any session that `between` needs: one that opens later counts as the migration's.
    async fn before(&mut self, _: &Context) -> Result<()> {
        Ok(())
    }

    /// Adds queries to the load that runs beside the migration.
    async fn join_load(&mut self, _: &Context, _: &mut Load) -> Result<()> {
        Ok(())
    }

    /// The migration stands still and holds no lock. This time counts for no wait and no run time.
    async fn between(&mut self, _: &Context, _: &CommitPoint<'_>) -> Result<()> {
        Ok(())
    }

    /// Every migration is applied, and the load goes on for a moment.
    async fn before_load_ends(&mut self, _: &Context) -> Result<()> {
        Ok(())
    }

    /// Every migration is applied, and the load has ended.
    async fn after(&mut self, _: &Context, _: &Migrated<'_>) -> Result<()> {
        Ok(())
    }

    /// The server rejected a statement. `Migrated` has only those that were committed, or all of a command's.
    async fn after_failure(&mut self, _: &Context, _: &Migrated<'_>) -> Result<()> {
        Ok(())
    }

    /// Every down migration is applied, which gave this schema.
    async fn after_rollback(&mut self, _: &Context, _: &Schema) -> Result<()> {
        Ok(())
    }

    /// Hands over what it found, and what it could not check. It is called however the run ended.
    fn conclude(self: Box<Self>, context: &Context, results: &mut CheckResults);
}

/// What the gate file says of the checks.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub retired: Vec<Pattern>,
    pub tracked: Vec<Tracked>,
    pub checks: Vec<Assertion>,
    /// The roles that the running version has. None for every role that the snapshot gives an object to.
    pub roles: Option<Vec<String>>,
}

/// What it takes to open another clone in the state before the migration.
#[derive(Clone)]
pub struct SnapshotSource {
    pub snapshot: Snapshot,
    pub flavour: Flavour,
    pub options: sandbox::Options,
}

/// What all checks of one run share.
pub struct Context {
    pub rehearsal: Rehearsal,
    pub settings: Settings,
    /// The workloads of the running version and of the next.
    pub apps: Vec<Arc<App>>,
    /// The schema before the migration.
    pub before: Arc<Schema>,
    /// The role that sends the migrations with its own rights.
    pub role: Option<String>,
    /// The role in whose name a superuser sends the migrations, so that new objects are its own.
    pub owner: Option<String>,
    /// None for an external clone.
    pub source: Option<SnapshotSource>,
    /// The folder of the cache's entry that the clone is a copy of.
    pub cache_entry: Option<PathBuf>,
    pub show_values: bool,
}

/// The database as the migration left it.
pub struct Migrated<'a> {
    pub schema: Schema,
    pub statements: Vec<&'a Statement>,
    /// What those statements ask for.
    pub requests: Requests,
    pub seen: &'a Observations,
}

impl<'a> Migrated<'a> {
    /// Each statement with its place: those of the files in their order, or else a command's.
    pub(super) fn places<'s>(
        &'s self,
        plan: &Plan,
    ) -> impl Iterator<Item = (StatementId, &'a Statement)> + use<'s, 'a> {
        let files = plan.migrations.iter().enumerate();
        let in_files: Vec<_> = files
            .flat_map(|(file, it)| (0..it.statements.len()).map(move |statement| StatementId { file, statement }))
            .collect();
        let places = in_files.into_iter().chain((0..).map(|statement| StatementId { file: 0, statement }));
        places.zip(self.statements.iter().copied())
    }

    fn new(context: &Context, schema: Schema, statements: Vec<&'a Statement>, seen: &'a Observations) -> Self {
        Self { schema, requests: Requests::of_migrations(context, &statements, &context.before), statements, seen }
    }

    pub(super) fn transition<'b>(&'b self, context: &'b Context) -> Transition<'b> {
        Transition {
            before: &context.before,
            after: &self.schema,
            requests: &self.requests,
            dialect: Dialect(context.rehearsal.flavour),
        }
    }

    pub(super) fn end(&self) -> Progress {
        let after = StatementId { file: self.seen.files.len().saturating_sub(1), statement: usize::MAX };
        Progress { after, run_time: self.seen.files.iter().map(|run| run.took).sum() }
    }
}

impl Context {
    pub fn engine(&self) -> &dyn Engine {
        self.rehearsal.engine.as_ref()
    }

    pub fn plan(&self) -> &Plan {
        &self.rehearsal.plan
    }

    /// A session whose queries may take as long as a scan of a large table does.
    pub async fn session_without_time_limit(&self) -> Result<Box<dyn CheckSession>> {
        let mut session = self.engine().check_session().await?;
        session.lift_time_limit().await.map(|()| session)
    }

    /// The schema as it is now, without the migration tool's own table.
    pub async fn schema(&self, session: &mut dyn CheckSession) -> Result<Schema> {
        let mut schema = session.schema().await?;
        schema.relations.retain(|name, _| !self.plan().is_history(&name.table));
        Ok(schema)
    }

    async fn schema_on_new_session(&self) -> Result<Schema> {
        self.schema(self.engine().check_session().await?.as_mut()).await
    }
}

/// Takes a list of checks through one run.
pub struct Checks {
    pub context: Context,
    state: Mutex<(Vec<Box<dyn Check>>, CheckResults)>,
}

impl Checks {
    /// Reads the schema into `context.before`.
    pub async fn new(checks: Vec<Box<dyn Check>>, mut context: Context) -> Result<Arc<Self>> {
        context.before = Arc::new(context.schema_on_new_session().await?);
        let results = CheckResults { have_begun: true, before: context.before.clone(), ..CheckResults::default() };
        Ok(Arc::new(Self { context, state: Mutex::new((checks, results)) }))
    }

    pub async fn before(&self) -> Result<()> {
        for check in &mut self.state.lock().await.0 {
            check.before(&self.context).await?;
        }
        Ok(())
    }

    pub async fn join_load(&self, load: &mut Load) -> Result<()> {
        for check in &mut self.state.lock().await.0 {
            check.join_load(&self.context, load).await?;
        }
        Ok(())
    }

    pub async fn before_load_ends(&self) -> Result<()> {
        for check in &mut self.state.lock().await.0 {
            check.before_load_ends(&self.context).await?;
        }
        Ok(())
    }

    pub async fn after(&self, seen: &Observations) -> Result<()> {
        let in_files = self.context.plan().migrations.iter().flat_map(|migration| &migration.statements);
        let statements = in_files.chain(&seen.command_statements).collect();
        let mut session = self.context.engine().check_session().await?;
        let has_all_writes = self.context.before.await_statistics(session.as_mut()).await?;
        let mut schema = self.context.schema(session.as_mut()).await?;
        drop(session);
        if !has_all_writes {
            schema.distrust_statistics();
        }
        let migrated = Migrated::new(&self.context, schema, statements, seen);
        let (checks, results) = &mut *self.state.lock().await;
        for check in checks.iter_mut().rev() {
            check.after(&self.context, &migrated).await?;
        }
        results.is_complete = true;
        Ok(())
    }

    pub async fn after_failure(&self, seen: &Observations) -> Result<()> {
        let files = self.context.plan().migrations.iter().zip(&seen.files);
        let committed = files.flat_map(|(migration, run)| migration.statements.iter().take(run.committed));
        let statements = committed.chain(&seen.command_statements).collect();
        let migrated = Migrated::new(&self.context, self.context.schema_on_new_session().await?, statements, seen);
        for check in self.state.lock().await.0.iter_mut().rev() {
            check.after_failure(&self.context, &migrated).await?;
        }
        Ok(())
    }

    pub async fn after_rollback(&self) -> Result<()> {
        let schema = self.context.schema_on_new_session().await?;
        let (checks, results) = &mut *self.state.lock().await;
        for check in checks.iter_mut().rev() {
            check.after_rollback(&self.context, &schema).await?;
        }
        results.is_rollback_complete = true;
        Ok(())
    }

    pub async fn take_results(&self) -> CheckResults {
        let (checks, mut results) = std::mem::take(&mut *self.state.lock().await);
        checks.into_iter().for_each(|check| check.conclude(&self.context, &mut results));
        results
    }
}

#[async_trait]
impl Checkpoint for Checks {
    async fn check(&self, point: &CommitPoint<'_>) -> Result<()> {
        for check in &mut self.state.lock().await.0 {
            check.between(&self.context, point).await?;
        }
        Ok(())
    }
}
