//! The signals that end a run. The first cleans up; a second leaves at once, and the clone then removes itself.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot};

/// A program that has not taken a signal after this long is stuck in a read or a write, as of a pipe.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StopSignal {
    Interrupt,
    Terminate,
}

pub struct Signals {
    /// Each with a sender whose dropping says that it was taken.
    receiver: mpsc::UnboundedReceiver<(StopSignal, oneshot::Sender<()>)>,
    deferrals: Arc<()>,
}

impl Signals {
    /// `leave_at_once` ends the process when nothing takes a signal.
    pub fn listen(leave_at_once: fn(StopSignal) -> !) -> Result<Self> {
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        let ((tell, receiver), deferrals) = (mpsc::unbounded_channel(), Arc::new(()));
        let deferred = Arc::downgrade(&deferrals);
        tokio::spawn(async move {
            loop {
                let received = tokio::select! {
                    _ = interrupt.recv() => StopSignal::Interrupt,
                    _ = terminate.recv() => StopSignal::Terminate,
                };
                let (receipt, taken) = oneshot::channel();
                let _ = tell.send((received, receipt));
                if tokio::time::timeout(PATIENCE, taken).await.is_err() && deferred.strong_count() == 1 {
                    leave_at_once(received);
                }
            }
        });
        Ok(Self { receiver, deferrals })
    }

    /// While the result lives there is something to clean up, so a signal waits for `next` however long that takes.
    #[must_use]
    pub fn defer(&self) -> Arc<()> {
        self.deferrals.clone()
    }

    pub async fn next(&mut self) -> StopSignal {
        match self.receiver.recv().await {
            Some((received, _)) => received,
            None => std::future::pending().await,
        }
    }
}
