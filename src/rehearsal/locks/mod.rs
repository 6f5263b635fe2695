//! What is known of the migration's locks, of the tables that they are on, and of the waits that they cause.

pub mod catalog_cache;
pub mod held_locks;
pub mod inferred_waits;
pub mod reachable_tables;
pub mod uncommitted_keys;
pub mod waits;
