//! A clone's life: opened for some work, and removed or kept however that work ends.

use std::panic::AssertUnwindSafe;

use anyhow::{Result, anyhow};
use futures_util::FutureExt;

use super::Input;
use crate::model::Events;
use crate::report::ProgressView;
use crate::report::metrics::LiveMetrics;
use crate::sandbox::{DatabaseClone, Sandbox};
use crate::support::signals::{Signals, StopSignal};

/// How the work on a clone ended.
pub struct WorkOnClone {
    pub work: Result<()>,
    /// How to use the clone, if it is kept.
    pub kept: Option<String>,
}

/// Does `work` on a fresh clone. Each call starts from the snapshot again.
pub async fn on_fresh_clone(
    input: &mut Input<'_>,
    live_metrics: Option<LiveMetrics>,
    signals: &mut Signals,
    work: impl AsyncFnOnce(&Input, &DatabaseClone, &Events) -> Result<()>,
) -> Result<WorkOnClone, StopSignal> {
    let _deferred = signals.defer();
    let (progress, sandbox) =
        (ProgressView::start(live_metrics), Sandbox::new(input.gate.keep).with_replica(input.wants_replica));
    let all = async {
        input.open_clone(&sandbox, &progress.events).await?;
        work(input, input.clone.as_ref().ok_or_else(|| anyhow!("there is no clone"))?, &progress.events).await
    };
    let panicked = |_| Err(anyhow!("migration-gate has a bug, and panicked"));
    let worked = tokio::select! {
        outcome = AssertUnwindSafe(all).catch_unwind() => Ok(outcome.unwrap_or_else(panicked)),
        signal = signals.next() => Err(signal),
    };
    let leave = async {
        match input.clone.as_ref().filter(|_| input.gate.keep && worked.is_ok()) {
            Some(clone) => sandbox.keep(clone).await.map(Some),
            None => {
                progress.events.phase("cleaning up");
                sandbox.remove().await.map(|()| None)
            }
        }
    };
    let (second_signal, left) = tokio::select! {
        left = leave => (None, left),
        signal = signals.next() => (Some(signal), Ok(None)),
    };
    progress.finish();
    // A copy of production that is left behind must not go unnoticed in a green build.
    let (kept, removed) = match left {
        Ok(kept) => (kept, Ok(())),
        Err(error) => {
            crate::report::console::complain(&error);
            (None, Err(anyhow!("the clone could not be removed")))
        }
    };
    Ok(WorkOnClone { work: second_signal.map_or(worked, Err)?.and(removed), kept })
}
