//! Findings about how the clone differs from production.

pub mod clone_gap;
mod empty_snapshot;
mod missing_extension;
mod server_mismatch;
mod stub_object;
mod stub_role;
mod unfinished_dump;

use super::Rule;

pub const RULES: &[Rule] = &[
    server_mismatch::find,
    empty_snapshot::find,
    stub_role::find,
    missing_extension::find,
    stub_object::find,
    unfinished_dump::find,
];
