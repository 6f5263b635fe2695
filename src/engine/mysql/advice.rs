//! What to write instead.

use super::script::tokens;
use crate::engine::{Effect, Harm, Statement};

pub fn advice(statement: &Statement, harm: Harm) -> &'static str {
    let tokens = tokens(&statement.sql);
    match harm {
        Harm::Queue => {
            "SET lock_wait_timeout to a fraction of the budget before this statement, and retry it when it times out"
        }
        Harm::HeldRows if tokens.contains(&["select"]) && statement.effect != Effect::HoldsRows => {
            "copy in small ranges of the primary key and commit each, since the rows that are read stay locked until the commit"
        }
        Harm::HeldRows => "change the rows in small ranges of the primary key, and commit each before any slow work",
        _ if tokens.starts_with(&["lock"]) || tokens.starts_with(&["flush"]) => {
            "UNLOCK TABLES before the slow work, or do without the lock"
        }
        Harm::KeptLock => "a lock lasts until its transaction ends: commit before the slow statement",
        Harm::SlowStatement if statement.effect.may_change_schema() => {
            "add ALGORITHM=INSTANT or LOCK=NONE, so that the server refuses rather than blocks; where it refuses, change a shadow table, \
             keep it in step with triggers, copy in batches and swap with one RENAME TABLE, as gh-ost and pt-online-schema-change do"
        }
        Harm::SlowStatement => {
            "change the rows in small batches, or move the table to InnoDB, which locks rows and not the table"
        }
    }
}
