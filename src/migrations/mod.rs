//! Which migrations are pending, and in which transactions they are sent.
//!
//! The modules use each other in one direction: `source`, then `detect`, `planner` and what they call, then `tools`,
//! then `rules`, `context` and `history`, and last the plain data in `plan`, `options`, `layout` and `listing`.

mod context;
mod described;
mod detect;
mod directives;
mod history;
mod history_tables;
pub mod layout;
mod listing;
mod misread;
mod options;
mod plan;
mod planner;
mod rollback;
mod rules;
mod selection;
mod settings;
mod source;
mod tools;

pub use detect::{Candidates, candidates_in};
pub use history_tables::{is_history_table, may_be_history};
pub use listing::expanded;
pub use options::{Command, Options, Tool};
pub use plan::{Migration, Plan, Rollback, Wrapping};
pub use source::Source;
