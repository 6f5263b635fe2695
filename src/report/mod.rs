//! One model of a run's result, and one file for each way to show it.

mod file;
mod model;
mod progress;
mod terminal;

pub use file::ReportFile;
pub use model::*;
pub use progress::Viewer;
pub use terminal::render as for_terminal;

pub fn json(report: &Report) -> anyhow::Result<String> {
    Ok(serde_json::to_string_pretty(report)? + "\n")
}
