//! The `migration-gate` command. The command line and its files are the interface; this library has no other.

mod checks;
mod cli;
mod containment;
mod engine;
mod fix;
mod gate;
#[cfg(any(test, fuzzing))]
pub mod invariants;
mod migrations;
mod model;
mod rehearsal;
mod report;
mod run;
mod sandbox;
mod snapshot;
mod sql;
mod support;
mod twin;
mod verdict;
mod workload;

#[doc(hidden)]
pub use cli::main;
