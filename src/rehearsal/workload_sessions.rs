//! Sessions that send an application's own queries. They tell the watchdog what they wait for, and it tells them where
//! the migration is.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Instant;

use anyhow::{Context, Result};

use super::{Phase, StatementId};
use crate::engine::{Engine, ObjectId, SessionId};
use crate::model::Access;

#[derive(Default)]
pub struct WorkloadSessions {
    sessions: Mutex<Vec<Arc<WorkloadSession>>>,
    moment: Mutex<(Phase, StatementId)>,
    pub(super) empty_before: OnceLock<HashSet<ObjectId>>,
}

pub struct WorkloadSession {
    pub(super) session: SessionId,
    /// The query under way, and when the one before it came back.
    state: Mutex<(Option<RunningQuery>, Instant)>,
}

#[derive(Clone)]
pub(super) struct RunningQuery {
    pub request: Arc<Request>,
    pub began: Instant,
}

/// A query or a transaction.
pub struct Request {
    /// `workload: query`.
    pub name: String,
    /// Without their schemas.
    pub tables: Vec<String>,
    pub access: Access,
}

impl WorkloadSessions {
    /// For before a load that commits, whose rows would hide that a table has none in the snapshot.
    pub async fn note_empty_tables(&self, engine: &dyn Engine) -> Result<()> {
        let mut reader = engine.catalog_reader().await?;
        let tables = reader.tables().await.context("cannot read the catalog")?;
        let empty = reader.empty(&tables).await?;
        self.empty_before.get_or_init(|| empty.into_iter().collect());
        Ok(())
    }

    pub fn register(&self, session: SessionId) -> Arc<WorkloadSession> {
        let workload_session = Arc::new(WorkloadSession { session, state: Mutex::new((None, Instant::now())) });
        self.sessions.lock().unwrap_or_else(PoisonError::into_inner).push(workload_session.clone());
        workload_session
    }

    pub(super) fn sessions(&self) -> Vec<Arc<WorkloadSession>> {
        self.sessions.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn moment(&self) -> (Phase, StatementId) {
        *self.moment.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn tell(&self, phase: Phase, place: StatementId) {
        *self.moment.lock().unwrap_or_else(PoisonError::into_inner) = (phase, place);
    }
}

impl WorkloadSession {
    pub async fn during<T>(&self, request: &Arc<Request>, work: impl Future<Output = T>) -> T {
        let running = RunningQuery { request: request.clone(), began: Instant::now() };
        self.state.lock().unwrap_or_else(PoisonError::into_inner).0 = Some(running);
        let outcome = work.await;
        *self.state.lock().unwrap_or_else(PoisonError::into_inner) = (None, Instant::now());
        outcome
    }

    pub(super) fn state(&self) -> (Option<RunningQuery>, Instant) {
        self.state.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}
