//! Follows something that is tried again and again, to tell which statements broke it, and when it worked again.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::rehearsal::{CommitPoint, StatementId};

/// How far the migrations had come when something was tried.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub after: StatementId,
    pub run_time: Duration,
}

impl From<&CommitPoint<'_>> for Progress {
    fn from(point: &CommitPoint) -> Self {
        Self { after: point.after, run_time: point.run_time }
    }
}

/// A time in which something failed.
#[derive(Debug)]
pub struct FailureWindow<T> {
    pub what: T,
    /// From the first after which it may have failed to the one after which it did.
    pub statements: RangeInclusive<StatementId>,
    began: Duration,
    /// The statement after which it worked again.
    pub fixed_by: Option<StatementId>,
    /// How long the migrations ran until then.
    pub length: Duration,
}

impl<T> FailureWindow<T> {
    /// A failure that lasts, and that any statement up to `end` may have caused.
    pub fn lasting(what: T, end: Progress) -> Self {
        Self {
            what,
            statements: StatementId::default()..=end.after,
            began: end.run_time,
            fixed_by: None,
            length: Duration::ZERO,
        }
    }
}

pub struct FailureHistory<T> {
    /// The first statement after which it has not been tried.
    untried: StatementId,
    open: Option<FailureWindow<T>>,
    longest_closed: Option<FailureWindow<T>>,
}

impl<T> Default for FailureHistory<T> {
    fn default() -> Self {
        Self { untried: StatementId::default(), open: None, longest_closed: None }
    }
}

impl<T> FailureHistory<T> {
    pub fn is_failing(&self) -> bool {
        self.open.is_some()
    }

    /// The newest account of a failure replaces the earlier one. Unless it `goes_on`, later statements are to blame.
    pub fn record(&mut self, at: Progress, failure: Option<T>, goes_on: impl Fn(&T, &T) -> bool) {
        let statements = self.untried.min(at.after)..=at.after;
        self.open = match (self.open.take(), failure) {
            (Some(window), Some(what)) if goes_on(&window.what, &what) => Some(FailureWindow { what, ..window }),
            (Some(window), Some(what)) => Some(FailureWindow { what, statements, ..window }),
            (None, Some(what)) => Some(FailureWindow { statements, ..FailureWindow::lasting(what, at) }),
            (Some(window), None) => {
                let length = at.run_time.saturating_sub(window.began);
                if self.longest_closed.as_ref().is_none_or(|longest| length > longest.length) {
                    self.longest_closed = Some(FailureWindow { fixed_by: Some(at.after), length, ..window });
                }
                None
            }
            (None, None) => None,
        };
        self.untried = StatementId { statement: at.after.statement.saturating_add(1), ..at.after };
    }

    /// The failure that lasts, or else the longest that was fixed.
    pub fn take(&mut self) -> Option<FailureWindow<T>> {
        let Self { open, longest_closed, .. } = std::mem::take(self);
        open.or(longest_closed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One character for each statement, which takes a second: `.` works, `_` is not tried, and a letter is a failure.
    fn told(tries: &str) -> String {
        let mut history = FailureHistory::default();
        for (statement, outcome) in tries.chars().enumerate().filter(|(_, outcome)| *outcome != '_') {
            let after = StatementId { file: 0, statement };
            let at = Progress { after, run_time: Duration::from_secs(statement as u64) };
            history.record(at, Some(outcome).filter(|it| *it != '.'), char::eq);
        }
        let Some(FailureWindow { what, statements, fixed_by, length, .. }) = history.take() else { return "".into() };
        let end = fixed_by.map(|by| format!(", fixed by {} after {length:?}", by.statement)).unwrap_or_default();
        format!("{what} from {:?}{end}", statements.start().statement..=statements.end().statement)
    }

    #[test]
    fn the_failure_that_lasts_is_told_or_else_the_longest() {
        for (tries, expected) in [
            ("...", ""),
            (".aaa", "a from 1..=1"),
            (".__a", "a from 1..=3"),
            (".aab", "b from 3..=3"),
            ("a.bb.c.", "b from 2..=2, fixed by 4 after 2s"),
            ("aaa.b", "b from 4..=4"),
        ] {
            assert_eq!(told(tries), expected, "{tries}");
        }
    }
}
