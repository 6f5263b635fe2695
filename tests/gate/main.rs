//! The binary as users meet it. Verdicts on single migrations are in `tests/cases`.

mod cache;
mod cleanup;
mod examples;
mod faults;
mod input;
mod migrations;
mod mysql_snapshots;
mod postgres_snapshots;
#[path = "../support/mod.rs"]
mod support;
