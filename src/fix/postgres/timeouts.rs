//! The session's own timeouts around slow work. An index that is built `CONCURRENTLY` waits for every older transaction,
//! and no query waits behind it. A `lock_timeout` only cancels it there, and leaves an invalid index. To a
//! `statement_timeout`, all batches are one statement.

use super::facts::Facts;
use super::quoting::literal;
use crate::fix::request::Request;
use crate::fix::rewrite::{Placement, Rewrite, Step, parts};
use crate::fix::suspects::Charge;
use crate::sql::operation::{Operation, Scope};
use crate::support::text::listed;

pub fn lift(request: &Request, facts: &Facts, rewrite: &mut Rewrite) {
    // A `SET LOCAL` has ended with its transaction by then, and production may have a timeout that it was to lift.
    let own_value = |name: &'static str| {
        let is_local =
            |it: &Operation| matches!(it, Operation::Set(set) if set.name == name && set.scope == Scope::Local);
        match request.earlier_operations().any(is_local) {
            true => Some((name, "DEFAULT".to_owned())),
            false => facts.timeouts.iter().find(|(own, _)| own == name).map(|(_, value)| (name, literal(value))),
        }
    };
    let timeouts: Vec<_> = ["lock_timeout", "statement_timeout"].into_iter().filter_map(own_value).collect();
    if timeouts.is_empty() {
        return;
    }
    let set = |words: &str, value: fn(&str) -> &str| {
        let statements = timeouts.iter().map(|(name, own)| format!("SET {name} = {}", value(own)));
        Step::of(parts(words, statements))
    };
    let names = listed(timeouts.iter().map(|(name, _)| name));
    let words = format!("No query waits behind the slow work that follows, so {names} would only cancel it.");
    for steps in [&mut rewrite.prepare, &mut rewrite.finish] {
        let is_slow = |step: &Step| !step.is_transaction;
        if let Some((first, last)) = steps.iter().position(is_slow).zip(steps.iter().rposition(is_slow)) {
            steps.insert(last + 1, set("The session goes on as it was.", |own| own));
            steps.insert(first, set(&words, |_| "0"));
        }
    }
}

/// The author's own `CONCURRENTLY`, where a timeout has cancelled it.
pub fn of_own_build(request: &Request, facts: &Facts) -> Option<Rewrite> {
    (request.is(Charge::Queued) && !facts.timeouts.is_empty()).then(|| Rewrite {
        summary: "runs with no timeout, since no query waits behind it".into(),
        prepare: vec![Step::alone("", request.statement.text())],
        runs_once: true,
        placement: Placement::InPlace,
        ..Rewrite::default()
    })
}
