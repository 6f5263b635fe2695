//! GitHub Actions: annotations, the step summary, and output that the runner does not take for its commands.

use std::io::Write;

use anyhow::{Context, Result};

use super::{markdown, wording};
use crate::model::{Finding, Report};

pub fn is_here() -> bool {
    std::env::var("GITHUB_ACTIONS").is_ok_and(|value| value == "true")
}

/// A line for each finding. GitHub shows ten of each kind, so the weightiest come first.
pub fn annotations(report: &Report) -> String {
    let twin = report
        .twin
        .iter()
        .map(|twin| format!("::notice title=twin::{}\n", wording::line(&twin.sentence()).replace('%', "%25")));
    wording::by_importance(report).into_iter().map(|finding| annotation(report, finding)).chain(twin).collect()
}

fn annotation(report: &Report, finding: &Finding) -> String {
    let data = |text: &str| text.replace('%', "%25").replace('\r', "%0D").replace('\n', "%0A");
    let property = |text: &str| data(text).replace(':', "%3A").replace(',', "%2C");
    let kind = if finding.accepted.is_some() { "notice" } else { wording::severity(finding) };
    let place = report
        .anchor(finding)
        .map(|at| format!("file={},line={},col={},", property(&wording::line(at.path)), at.line, at.column));
    format!(
        "::{kind} {}title={}::{}\n",
        place.unwrap_or_default(),
        property(&wording::line(&finding.id)),
        data(&format!("{}\n{}", wording::lines(&finding.message), wording::details(finding)))
    )
}

pub fn add_to_summary(report: &Report) -> Result<()> {
    let Some(path) = std::env::var_os("GITHUB_STEP_SUMMARY").filter(|path| !path.is_empty()) else { return Ok(()) };
    let file = std::fs::OpenOptions::new().append(true).create(true).open(&path);
    file.and_then(|mut file| file.write_all(format!("\n{}", markdown::render(report)).as_bytes()))
        .with_context(|| format!("cannot write the step summary {}", path.display()))
}

/// The runner obeys a line that begins with `::name`, or has `##[name]` anywhere, and a table can be called that.
pub fn inert(text: &str) -> String {
    if !is_here() {
        return text.to_owned();
    }
    let line = |line: &str| {
        let plain = anstream::adapter::strip_str(line).to_string();
        let is_command = plain.trim_start().strip_prefix("::").is_some_and(|name| !name.starts_with(": "));
        format!("{}{}", if is_command { "| " } else { "" }, line.replace("##[", "## ["))
    };
    text.split('\n').map(line).collect::<Vec<_>>().join("\n")
}
