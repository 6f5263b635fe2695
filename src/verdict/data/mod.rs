//! Findings about rows and values, and about what a table lost on the side.

mod check_failed;
mod data_loss;
mod data_not_compared;
mod drastic_change;
mod frozen_default;
mod hidden_rows;
mod lost_objects;
pub mod lost_writes;
mod orphaned_rows;

use super::{Evidence, Rule};
use crate::model::{TableChange, Unchecked};

pub const RULES: &[Rule] = &[
    data_not_compared::find,
    drastic_change::find,
    lost_objects::find,
    frozen_default::find,
    check_failed::find,
    orphaned_rows::find,
    hidden_rows::find,
    data_loss::find,
    lost_writes::find,
];

pub fn changes(evidence: &Evidence) -> Vec<TableChange> {
    evidence.results.data.changes.clone()
}

/// How many changed tables had their rows compared with those from before.
pub fn compared_tables(evidence: &Evidence) -> usize {
    evidence.results.data.compared_tables
}

/// What the comparison of rows and the tracked writes left open.
pub fn unchecked(evidence: &Evidence) -> Vec<Unchecked> {
    let results = evidence.results;
    let not_compared = results.data.not_compared.iter().map(|(table, why)| Unchecked {
        object: table.to_string(),
        reason: format!("its rows were not compared: {why}"),
    });
    not_compared.chain(results.data.unchecked.iter().cloned()).collect()
}

/// Gathers items with the same key, in the order in which each key first comes.
fn grouped<K: PartialEq, T>(items: impl IntoIterator<Item = (K, T)>) -> Vec<(K, Vec<T>)> {
    let mut groups: Vec<(K, Vec<T>)> = Vec::new();
    for (key, item) in items {
        match groups.iter_mut().find(|(own, _)| *own == key) {
            Some((_, group)) => group.push(item),
            None => groups.push((key, vec![item])),
        }
    }
    groups
}

/// The first few sentences, and how many more there are.
fn joined(sentences: &[String]) -> String {
    match sentences.split_at_checked(4) {
        Some((shown, rest)) if !rest.is_empty() => format!("{}; and {} more", shown.join("; "), rest.len()),
        _ => sentences.join("; "),
    }
}

/// `3 of 120 rows`, `all 120 rows`.
fn share(count: u64, rows: u64) -> String {
    match rows {
        1 => "the only row".into(),
        _ if count == rows => format!("all {rows} rows"),
        _ => format!("{count} of {rows} rows"),
    }
}
