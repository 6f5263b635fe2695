//! What the runner tells the watchdog and the cost meter.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use tokio::sync::{Notify, mpsc, oneshot};

use crate::rehearsal::StatementId;
use crate::rehearsal::command::Connections;
use crate::rehearsal::cost::CostMeter;
use crate::sql::Statement;

pub enum RunnerMessage {
    Started {
        place: StatementId,
        /// A command's statement, which is in no file.
        sent: Option<Arc<Statement>>,
        at: Instant,
    },
    Finished {
        place: StatementId,
        sent: Option<Arc<Statement>>,
        rows: u64,
        at: Instant,
    },
    /// The migration's locks are gone.
    Unlocked(Instant),
    /// Asks for a sample now, between two statements.
    Inspect(oneshot::Sender<()>),
    /// Asks what the server has seen of a command's connections.
    Connections(oneshot::Sender<Connections>),
    /// This file is run again in another way, so its waits so far do not count.
    Again(usize),
    /// Whether the runner stands still for the gate's own checks, from this moment on.
    Paused(bool, Instant),
    Done,
}

pub struct Signals {
    messages: mpsc::UnboundedSender<RunnerMessage>,
    wake: Arc<Notify>,
    is_calm: Arc<AtomicBool>,
    meter: CostMeter,
}

pub struct Inbox {
    pub messages: mpsc::UnboundedReceiver<RunnerMessage>,
    pub wake: Arc<Notify>,
    /// The next sample is far off, so every message is to wake the watchdog.
    pub is_calm: Arc<AtomicBool>,
    pub meter: CostMeter,
}

impl Signals {
    pub fn channel(meter: CostMeter) -> (Self, Inbox) {
        let ((sender, messages), wake) = (mpsc::unbounded_channel(), Arc::new(Notify::new()));
        let inbox = Inbox { messages, wake: wake.clone(), is_calm: Arc::default(), meter: meter.clone() };
        (Self { messages: sender, wake, is_calm: inbox.is_calm.clone(), meter }, inbox)
    }

    pub fn send(&self, message: RunnerMessage) {
        self.send_quietly(message);
        self.wake.notify_one();
    }

    /// Leaves the message for the next sample, since waking a thread for each of a command's statements would slow it.
    /// The watchdog outlives the runner, so this cannot fail.
    pub fn send_quietly(&self, message: RunnerMessage) {
        self.meter.follow(&message);
        let _ = self.messages.send(message);
        if self.is_calm.load(Ordering::Relaxed) {
            self.wake.notify_one();
        }
    }

    /// Returns when the watchdog has taken a sample.
    pub async fn inspect(&self) {
        let (done, wait) = oneshot::channel();
        self.send(RunnerMessage::Inspect(done));
        let _ = wait.await;
    }
}
