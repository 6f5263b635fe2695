//! The signals that end a run. The first cleans up; a second leaves at once, and the clone then removes itself.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot};

use super::exit::Exit;
use super::refused;

/// A program that has not taken a signal after this long is stuck in a read or a write, as of a pipe.
const PATIENCE: Duration = Duration::from_secs(3);

pub struct Signals {
    /// Each with a sender whose dropping says that it was taken.
    heard: mpsc::UnboundedReceiver<(Exit, oneshot::Sender<()>)>,
    deferrals: Arc<()>,
}

impl Signals {
    pub fn listen() -> Result<Self> {
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        let ((tell, heard), deferrals) = (mpsc::unbounded_channel(), Arc::new(()));
        let deferred = Arc::downgrade(&deferrals);
        tokio::spawn(async move {
            loop {
                let exit = tokio::select! {
                    _ = interrupt.recv() => Exit::Interrupted,
                    _ = terminate.recv() => Exit::Terminated,
                };
                let (receipt, taken) = oneshot::channel();
                let _ = tell.send((exit, receipt));
                if tokio::time::timeout(PATIENCE, taken).await.is_err() && deferred.strong_count() == 1 {
                    refused::withdraw_reports(None);
                    std::process::exit(exit as i32);
                }
            }
        });
        Ok(Self { heard, deferrals })
    }

    /// While the result lives there is something to clean up, so a signal waits for `next` however long that takes.
    #[must_use]
    pub fn defer(&self) -> Arc<()> {
        self.deferrals.clone()
    }

    pub async fn next(&mut self) -> Exit {
        match self.heard.recv().await {
            Some((exit, _)) => exit,
            None => std::future::pending().await,
        }
    }
}
