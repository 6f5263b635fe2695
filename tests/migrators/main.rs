//! Real migrators as the gate's command, with the gate file that `init` writes for each. `make compare` runs these.

mod advice;
mod blame;
mod projects;
#[path = "../support/mod.rs"]
mod support;
