//! One model of a run's result, and one file for each way to show it.

mod figures;
mod file;
mod format;
pub mod github;
mod html;
mod junit;
pub mod logs;
mod markdown;
pub mod metrics;
mod model;
mod outlook;
mod progress;
mod read;
mod repository;
mod sarif;
#[cfg(test)]
mod schema;
mod terminal;
pub mod words;

pub use figures::{moment, timestamp};
pub use file::ReportFile;
pub use format::Format;
pub use model::*;
pub use outlook::*;
pub use progress::Viewer;
pub use read::{Baseline, read};
pub use repository::Repository;
pub use terminal::render as for_terminal;
