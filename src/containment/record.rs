//! What the programs of one containment tried.

use super::{Address, Attempt};

/// Of the attempts of one command, or of one of a server's backends.
const MOST_KEPT: usize = 5;

#[derive(Default)]
pub struct Record {
    pub blocked: Vec<Attempt>,
    /// Refused as if nothing listened there. A later connection may show that the command was waiting for a server of
    /// its own, or trying each address of `localhost`.
    pub unsettled: Vec<Attempt>,
    pub has_reached_clone: bool,
}

impl Record {
    pub fn block(&mut self, attempt: Attempt) {
        keep(&mut self.blocked, attempt);
    }

    pub fn hold_against(&mut self, attempt: Attempt) {
        keep(&mut self.unsettled, attempt);
    }

    /// For an address on this machine that turned out to be allowed.
    pub fn settle(&mut self, allowed: &Address) {
        self.unsettled.retain(|attempt| match (&attempt.address, allowed) {
            (Address::Tcp(tried), Address::Tcp(allowed)) => tried.port() != allowed.port(),
            (tried, allowed) => tried != allowed,
        });
    }
}

fn keep(attempts: &mut Vec<Attempt>, attempt: Attempt) {
    let earlier: Vec<_> = attempts.iter().filter(|it| it.backend == attempt.backend).collect();
    if earlier.len() < MOST_KEPT && earlier.iter().all(|it| it.address != attempt.address) {
        attempts.push(attempt);
    }
}
