//! All the places that a report goes to: checked before the run, and written after it.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::gate::reports::Settings;
use crate::model::Report;
use crate::report::console::{say, warn};
use crate::report::metrics::Pushgateway;
use crate::report::{self, Format, ReportFile, github, wording};
use crate::support::cleanup_process::random_word;
use crate::support::error::bad_input;

#[derive(Default)]
pub struct Outputs {
    files: Vec<(Format, ReportFile)>,
    pushgateway: Option<Pushgateway>,
    github: bool,
}

impl Outputs {
    /// Removes the earlier reports: all that it can, even where one path is bad. `inputs` are what must stay.
    pub fn claim(settings: &Settings, inputs: &[&Path]) -> Result<Self> {
        let mut taken = Vec::new();
        let mut claim = |format: Format, path: &Path| {
            // The JSON report may take the place of its own baseline, which has been read by now.
            let baseline = settings.baseline.as_deref().filter(|_| format != Format::Json);
            if inputs.iter().copied().chain(baseline).any(|input| would_overwrite(path, input)) {
                let path = path.display();
                return Err(bad_input!("the report would overwrite {path}, which the run reads; choose another path"));
            }
            let file = ReportFile::claim(path)?;
            let place = place_of(path);
            if taken.contains(&place) && !path.starts_with("/dev") {
                return Err(bad_input!("two reports would be written to {}; give each its own path", path.display()));
            }
            taken.push(place);
            Ok((format, file))
        };
        let kept = settings.history.as_deref().map(name_in_history).transpose()?;
        let wanted = settings.files.iter().chain(kept.iter().map(|path| (&Format::Json, path)));
        let claimed: Vec<_> = wanted.map(|(format, path)| claim(*format, path)).collect();
        Ok(Self {
            files: claimed.into_iter().collect::<Result<_>>()?,
            pushgateway: settings.pushgateway.clone(),
            github: settings.github.unwrap_or_else(github::is_here),
        })
    }

    /// Writes every file that it can, and gives the first error.
    pub fn write(&self, report: &Report) -> Result<()> {
        if self.github {
            let _ = write!(std::io::stdout(), "{}", github::annotations(report));
            github::add_to_summary(report).unwrap_or_else(|error| warn(&error));
        }
        let written: Vec<_> = self.files.iter().map(|(format, file)| file.write(&format.render(report)?)).collect();
        written.into_iter().collect()
    }

    pub async fn push(&self, report: &Report) -> Result<()> {
        match &self.pushgateway {
            Some(pushgateway) => pushgateway.push(report).await,
            None => Ok(()),
        }
    }
}

pub fn show(report: &Report) {
    let outlook: String = wording::outlook(report).iter().map(|line| format!("\n{}", wording::line(line))).collect();
    say(&format!("{outlook}{}{}", if outlook.is_empty() { "" } else { "\n" }, report::for_terminal(report)));
}

/// The names sort by time, and runs that share the folder never have the same one.
fn name_in_history(folder: &Path) -> Result<PathBuf> {
    let now = humantime::format_rfc3339_seconds(std::time::SystemTime::now()).to_string().replace(':', "");
    Ok(folder.join(format!("{now}-{}.json", random_word(3)?)))
}

fn would_overwrite(path: &Path, input: &Path) -> bool {
    let (Ok(path), Ok(input)) = (path.canonicalize(), input.canonicalize()) else { return false };
    path == input || (path.starts_with(&input) && path.extension().is_some_and(|it| it.eq_ignore_ascii_case("sql")))
}

fn place_of(path: &Path) -> PathBuf {
    let whole = std::path::absolute(path).unwrap_or_default();
    let in_real_folder = || Some(whole.parent()?.canonicalize().ok()?.join(whole.file_name()?));
    whole.canonicalize().ok().or_else(in_real_folder).unwrap_or(whole)
}
