//! What to write instead.

use super::script::tokens_with_code;
use crate::engine::{Harm, Statement};

/// The first whose words the statement has.
const REWRITES: &[(&[&str], &str)] = &[
    (&["create", "index"], "use CREATE INDEX CONCURRENTLY, outside a transaction"),
    (&["create", "unique", "index"], "use CREATE UNIQUE INDEX CONCURRENTLY, outside a transaction"),
    (&["reindex"], "use REINDEX ... CONCURRENTLY, outside a transaction"),
    (
        &["refresh", "materialized"],
        "use REFRESH MATERIALIZED VIEW CONCURRENTLY, which needs a unique index on the view",
    ),
    (&["vacuum"], "use plain VACUUM, or pg_repack to give the space back without the lock"),
    (&["cluster"], "use pg_repack, which reorders the table without the lock"),
    (
        &["attach", "partition"],
        "first give the partition, and any default partition, a valid CHECK constraint that matches the bounds, so that no scan is needed",
    ),
    (
        &["set", "not", "null"],
        "add CHECK (column IS NOT NULL) NOT VALID, validate it in a later transaction, and then SET NOT NULL, which needs no scan",
    ),
    (
        &["type"],
        "add a column of the new type, keep it in step with a trigger, backfill it in batches, and then swap the two",
    ),
    (
        &["add", "column"],
        "add the column with no default or a constant one, then set the default, and backfill in batches",
    ),
    (&["foreign", "key"], "add the constraint NOT VALID, and VALIDATE CONSTRAINT in a later transaction"),
    (&["check", "("], "add the constraint NOT VALID, and VALIDATE CONSTRAINT in a later transaction"),
    (
        &["primary", "key"],
        "build the index with CREATE UNIQUE INDEX CONCURRENTLY, and then add the constraint USING INDEX",
    ),
    (&["unique"], "build the index with CREATE UNIQUE INDEX CONCURRENTLY, and then add the constraint USING INDEX"),
];

pub fn advice(statement: &Statement, harm: Harm) -> &'static str {
    match harm {
        Harm::Queue => {
            "SET lock_timeout to a fraction of the budget before this statement, and retry it when it times out"
        }
        Harm::HeldRows => "change the rows in small batches, and commit each before any slow work",
        Harm::KeptLock => {
            "a lock lasts until its transaction ends: commit before the slow statement, or move that to a migration of its own"
        }
        Harm::SlowStatement => {
            let tokens = tokens_with_code(&statement.sql);
            let rewrite = REWRITES.iter().find(|(words, _)| tokens.contains(words));
            rewrite.map_or(
                "do the slow work before taking the lock, or on a copy that is then swapped in",
                |(_, advice)| advice,
            )
        }
    }
}
