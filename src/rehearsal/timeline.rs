//! When each statement ran, each strong lock was held and each query waited.

use std::time::{Duration, Instant};

use super::{Blame, StatementId};
use crate::model::{Access, TableName};

/// So that memory and the report do not grow with the run.
const MOST_SPANS: usize = 400;

#[derive(Debug, Default)]
pub struct Timeline {
    /// When the first migration began.
    pub began: Option<Instant>,
    pub statements: Spans<StatementId>,
    pub locks: Spans<Blame>,
    pub waits: Spans<(TableName, Access)>,
}

#[derive(Debug)]
pub struct Span<T> {
    pub what: T,
    pub start: Instant,
    pub length: Duration,
}

/// Keeps the longest.
#[derive(Debug)]
pub struct Spans<T>(Vec<Span<T>>);

impl<T> Default for Spans<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Spans<T> {
    pub(super) fn add(&mut self, what: T, start: Instant, end: Instant) {
        self.0.push(Span { what, start, length: end.saturating_duration_since(start) });
        if self.0.len() > MOST_SPANS {
            self.0.sort_by_key(|span| std::cmp::Reverse(span.length));
            self.0.truncate(MOST_SPANS * 3 / 4);
        }
    }

    pub fn in_order(&self) -> Vec<&Span<T>> {
        let mut spans: Vec<_> = self.0.iter().collect();
        spans.sort_by_key(|span| span.start);
        spans
    }
}
