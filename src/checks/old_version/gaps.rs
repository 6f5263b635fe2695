//! What could not be tried on an object. Whether that matters is known only once the migration has run.

use serde::{Deserialize, Serialize};

use crate::engine::{ErrorKind, QueryFault, Rejection};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Gap {
    pub matters: Matters,
    pub cause: GapCause,
    pub reason: String,
}

/// When a gap could hide a break.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Matters {
    /// The running version cannot do it either, or another finding says it.
    Never,
    /// The migration does more than add to the object, or to one that it uses.
    IfNarrowed,
    IfRightsChange,
    Always,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum GapCause {
    /// The object, or the gate's rights on it, do not allow it.
    DoesNotApply,
    TimedOut,
    /// One of the check's own queries failed, which leaves no verdict where the gap matters.
    Failed,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Gaps(pub Vec<Gap>);

impl Gaps {
    pub fn add(&mut self, matters: Matters, reason: impl Into<String>) {
        self.push(Gap { matters, cause: GapCause::DoesNotApply, reason: reason.into() });
    }

    pub fn push(&mut self, gap: Gap) {
        if !self.0.contains(&gap) {
            self.0.push(gap);
        }
    }

    /// For something that an application might do, and that the server may therefore refuse.
    pub fn refused(&mut self, matters: Matters, what: &str, rejection: &Rejection) {
        let cause = if rejection.fault == QueryFault::Transient { GapCause::TimedOut } else { GapCause::DoesNotApply };
        self.push(Gap { matters, cause, reason: format!("{what}: {rejection}") });
    }

    /// The answer to one of the check's own reads.
    pub fn answer<T>(&mut self, matters: Matters, what: &str, outcome: Result<T, Rejection>) -> Option<T> {
        match outcome {
            Ok(answer) => return Some(answer),
            Err(rejection) if rejection.fault == QueryFault::Shape && rejection.cause != ErrorKind::Denied => {
                self.push(Gap { matters, cause: GapCause::Failed, reason: format!("{what}: {rejection}") })
            }
            Err(rejection) => self.refused(matters, what, &rejection),
        }
        None
    }

    /// The outcome of a write that is sent for a further question. If its values are rejected, there is no such write
    /// to ask about.
    pub fn written<T>(&mut self, matters: Matters, what: &str, outcome: Result<T, Rejection>) -> Option<T> {
        outcome.inspect_err(|it| self.unless_for_values(matters, what, it)).ok()
    }

    pub fn unless_for_values(&mut self, matters: Matters, what: &str, rejection: &Rejection) {
        if matches!(rejection.fault, QueryFault::Shape | QueryFault::Transient) {
            self.refused(matters, what, rejection);
        }
    }

    /// Another run would have the same ones.
    pub fn are_repeatable(&self) -> bool {
        self.0.iter().all(|gap| gap.cause == GapCause::DoesNotApply)
    }
}
