//! The gate is broken on purpose: it must never pass falsely, leave data behind, call production or tell a secret.

mod cache;
mod cleanup;
mod containment;
mod faults;
mod mounts;
mod network;
mod ports;
mod secrets;
#[path = "../support/mod.rs"]
mod support;
mod values;
mod watch;
