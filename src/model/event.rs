//! The one stream of events that tells a viewer how a run is going.

use std::sync::mpsc;
use std::time::Duration;

#[derive(Debug)]
pub enum Event {
    /// A new stretch of work, such as restoring the snapshot.
    Phase(String),
    /// How far the phase has come.
    Progress {
        done: u64,
        total: u64,
    },
    /// A choice or a fact that the user should see.
    Note(String),
    Statement {
        at: String,
        summary: String,
    },
    FileEnded {
        file: String,
        status: &'static str,
        took: Duration,
    },
    /// The longest wait that is going on, or none.
    Waiting(Option<Waiting>),
    /// No more events follow.
    End,
}

#[derive(Debug)]
pub struct Waiting {
    /// `writes to public.events`.
    pub who: String,
    pub waited: Duration,
    pub budget: Duration,
}

/// Sending never blocks, so a slow terminal cannot disturb a measurement.
#[derive(Clone)]
pub struct Events(mpsc::Sender<Event>);

impl Events {
    pub fn channel() -> (Self, mpsc::Receiver<Event>) {
        let (sender, receiver) = mpsc::channel();
        (Self(sender), receiver)
    }

    pub fn send(&self, event: Event) {
        // The run goes on without a viewer.
        let _ = self.0.send(event);
    }

    pub fn phase(&self, name: impl Into<String>) {
        self.send(Event::Phase(name.into()));
    }

    pub fn note(&self, text: impl Into<String>) {
        self.send(Event::Note(text.into()));
    }

    pub fn progress(&self, done: u64, total: u64) {
        self.send(Event::Progress { done, total });
    }
}
