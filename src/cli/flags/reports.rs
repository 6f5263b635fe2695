//! The flags that say where a report goes, which `run` and `report` share.

use std::path::PathBuf;

use anyhow::Result;

use crate::gate::reports::Settings;
use crate::report::Format;
use crate::report::metrics::{Label, Pushgateway};
use crate::support::error::bad_input;

#[derive(clap::Args)]
#[command(next_help_heading = "Reports")]
pub struct ReportFlags {
    /// Write the report as JSON, from which `report` makes all the others
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Write it as one HTML page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write it as JUnit XML, with a test case for each migration
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Write it as Markdown that fits in a pull request's comment
    #[arg(long, value_name = "FILE")]
    markdown: Option<PathBuf>,
    /// Write it as SARIF 2.1.0
    #[arg(long, value_name = "FILE")]
    sarif: Option<PathBuf>,
    /// Write its metrics for Prometheus's textfile collector
    #[arg(long, value_name = "FILE")]
    metrics_file: Option<PathBuf>,
    // Text, since clap would quote a bad value with its password.
    /// Push its metrics to this Prometheus Pushgateway
    #[arg(long, value_name = "URL")]
    pushgateway: Option<String>,
    /// Tell this run from those of other databases, in the report and on every metric; may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    label: Vec<Label>,
    /// Flag what has grown since an earlier JSON report, or a folder of them
    #[arg(long, value_name = "PATH")]
    baseline: Option<PathBuf>,
}

impl ReportFlags {
    /// The paths are set even where there is an error, so that old reports can still be removed.
    pub fn override_in(self, settings: &mut Settings) -> Result<()> {
        let files = [
            (Format::Json, self.json),
            (Format::Junit, self.junit),
            (Format::Markdown, self.markdown),
            (Format::Sarif, self.sarif),
            (Format::Html, self.html),
            (Format::Metrics, self.metrics_file),
        ];
        settings.files.extend(files.into_iter().filter_map(|(format, path)| Some((format, path?))));
        settings.labels.extend(self.label.into_iter().map(|label| (label.name, label.value)));
        settings.baseline = self.baseline.or(settings.baseline.take());
        if let Some(url) = self.pushgateway {
            settings.pushgateway = Pushgateway::at(&url).map_err(|problem| bad_input!("{problem}"))?;
        }
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct ReportCommand {
    /// What `run --json` wrote
    #[arg(value_name = "RUN.json")]
    pub file: PathBuf,
    #[command(flatten)]
    pub reports: ReportFlags,
    /// Print GitHub's annotations, and add to its step summary
    #[arg(long)]
    pub github: bool,
}
