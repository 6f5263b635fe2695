//! The binary as users meet it. Verdicts on single migrations are in `tests/cases`.

mod advice;
mod affected;
mod budgets;
mod command;
mod compatibility;
mod concurrent_writes;
mod copies;
mod cost;
mod data;
mod discarded_writes;
mod docs;
mod examples;
mod external;
mod failing_queries;
mod finding_ids;
mod init;
mod input;
mod limits;
mod lost_objects;
mod migrations;
mod mysql_snapshots;
mod not_checked;
mod policy;
mod postgres_snapshots;
mod roles;
mod rollback;
mod saved;
mod silent_breaks;
#[path = "../support/mod.rs"]
mod support;
mod tools;
mod workloads;
mod writes;
