//! `migration-gate report`.

use anyhow::Result;

use super::exit::Exit;
use super::flags::ReportCommand;
use super::outputs::{self, Outputs};
use super::request::read_baseline;
use crate::gate::reports::Settings;
use crate::report::metrics::Label;
use crate::support::error::bad_input;
use crate::support::signals::Signals;
use crate::verdict::nightly::grown_beyond_baseline;

/// The exit code says whether the reports were made, not what the run's verdict was.
pub async fn command(flags: ReportCommand, signals: &mut Signals) -> Result<Exit> {
    let mut settings = Settings { github: Some(flags.github), ..Settings::default() };
    let inputs = flags.reports.override_in(&mut settings).and_then(|()| {
        let mut report = crate::report::read(&flags.file)?;
        let named = report.labels.keys().try_for_each(|name| Label::check_name(name));
        named.map_err(|problem| bad_input!("{}: {problem}", flags.file.display()))?;
        report.labels.append(&mut settings.labels);
        settings.labels = report.labels.clone();
        Ok((report, read_baseline(&settings)?))
    });
    let outputs = Outputs::claim(&settings, &[&flags.file]);
    let ((mut report, baseline), outputs) = (inputs?, outputs?);
    if let Some(baseline) = &baseline {
        grown_beyond_baseline::compare(&mut report, baseline);
    }
    if settings.files.is_empty() && settings.pushgateway.is_none() && !flags.github {
        outputs::show(&report);
    }
    outputs.write(&report)?;
    tokio::select! {
        pushed = outputs.push(&report) => pushed.map(|()| Exit::Passed),
        signal = signals.next() => Ok(signal.into()),
    }
}
