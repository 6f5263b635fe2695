//! Snapshots as hosted databases give them, and Docker as people have it.

mod daemons;
mod extensions;
mod mysql_dumps;
mod partial_dumps;
mod pulls;
mod settings;
#[path = "../support/mod.rs"]
mod support;
