//! One file for each way to show a run's result. All are made from the model alone.

pub mod console;
mod cost;
mod file;
mod format;
pub mod github;
mod html;
#[cfg(test)]
mod json_schema_test;
mod junit;
pub mod logs;
mod markdown;
pub mod metrics;
mod progress;
mod read;
mod repository;
mod routine_warnings;
mod sarif;
mod series;
mod terminal;
pub mod wording;

pub use file::ReportFile;
pub use format::Format;
pub use progress::ProgressView;
pub use read::read;

pub use terminal::render as for_terminal;
