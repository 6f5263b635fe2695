//! Findings about the files, and about how their tool would send them.

mod flyway_lock_hang;
mod skipped_file;

use super::Rule;

pub const RULES: &[Rule] = &[skipped_file::find, flyway_lock_hang::find];
