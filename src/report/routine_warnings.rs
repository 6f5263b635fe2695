//! The warnings that most harmless migrations earn. Where people read, each takes one line; the JSON has them in full.

use super::wording::place;
use crate::model::{Finding, Report, Severity};

const ROUTINE: &[&str] = &["no-lock-timeout", "select-star", "changed-type", "stale-prepared-statement", "empty-table"];
/// On PostgreSQL the second follows from the first.
const TOGETHER: (&str, &str) = ("changed-type", "stale-prepared-statement");

pub fn is_routine(finding: &Finding) -> bool {
    finding.severity == Severity::Warning && ROUTINE.contains(&finding.id.as_str())
}

/// Each as its ids and its line.
pub fn lines(report: &Report) -> Vec<(String, String)> {
    let routine = || report.findings.iter().filter(|finding| is_routine(finding));
    let with_id = |id: &str| routine().find(|finding| finding.id == id);
    let merged = with_id(TOGETHER.0).and(with_id(TOGETHER.1));
    let line = |finding: &Finding| {
        let at =
            finding.locations.first().map(|it| format!(" ({})", place(&it.file, it.migration.as_deref(), it.line)));
        let at = at.unwrap_or_default();
        let (mut ids, mut line) = (finding.id.clone(), format!("{}{at}", finding.message));
        if let Some(stale) = merged.filter(|_| finding.id == TOGETHER.0) {
            ids += &format!(", {}", stale.id);
            line += "; statements that are already prepared fail: cached plan must not change result type";
        }
        line.extend(finding.notes.iter().map(|note| format!("; {note}")));
        line.extend(finding.accepted.iter().map(|reason| format!("; accepted: {reason}")));
        (ids, line)
    };
    routine().filter(|finding| merged.is_none() || finding.id != TOGETHER.1).map(line).collect()
}
