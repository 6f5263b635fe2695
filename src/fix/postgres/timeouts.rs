//! The session's own timeouts around slow work. An index that is built `CONCURRENTLY` waits for every older transaction,
//! and no query waits behind it. A `lock_timeout` only cancels it there, and leaves an invalid index. To a
//! `statement_timeout`, all batches are one statement.

use super::catalog::Facts;
use super::literal;
use crate::fix::rewrite::{Part, Placement, Rewrite, Step};
use crate::fix::rewriter::Request;
use crate::fix::suspects::Charge;
use crate::support::text::listed;

pub fn lift(request: &Request, facts: &Facts, rewrite: &mut Rewrite) {
    // A `SET LOCAL` has ended with its transaction by then.
    if facts.timeouts.is_empty() || request.earlier.have("set local") {
        return;
    }
    let set = |words: &str, value: fn(&str) -> String| {
        let part = |(at, (name, own)): (usize, &(String, String))| {
            Part::new(if at == 0 { words } else { "" }, format!("SET {name} = {}", value(own)))
        };
        Step {
            parts: facts.timeouts.iter().enumerate().map(part).collect(),
            is_transaction: false,
            is_repeatable: true,
            pause: None,
        }
    };
    let names = listed(facts.timeouts.iter().map(|(name, _)| name));
    let words = format!("No query waits behind the slow work that follows, so {names} would only cancel it.");
    for steps in [&mut rewrite.prepare, &mut rewrite.finish] {
        let is_slow = |step: &Step| !step.is_transaction;
        if let Some((first, last)) = steps.iter().position(is_slow).zip(steps.iter().rposition(is_slow)) {
            steps.insert(last + 1, set("The session goes on as it was.", literal));
            steps.insert(first, set(&words, |_| "0".into()));
        }
    }
}

/// The author's own `CONCURRENTLY`, where a timeout has cancelled it.
pub fn of_own_build(request: &Request, facts: &Facts) -> Option<Rewrite> {
    (request.is(Charge::Queued) && !facts.timeouts.is_empty()).then(|| Rewrite {
        summary: "runs with no timeout, since no query waits behind it".into(),
        prepare: vec![Step::alone("", request.statement.whole())],
        runs_once: true,
        placement: Placement::InPlace,
        ..Rewrite::default()
    })
}
