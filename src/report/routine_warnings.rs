//! The warnings that most harmless migrations earn. Where people read, each takes one line; the JSON has them in full.

use super::wording::place;
use crate::model::{Finding, FindingId, Report, Severity};

const ROUTINE: &[FindingId] = &[
    FindingId::NoLockTimeout,
    FindingId::SelectStar,
    FindingId::ChangedType,
    FindingId::StalePreparedStatement,
    FindingId::EmptyTable,
];
/// On PostgreSQL the second follows from the first.
const TOGETHER: (FindingId, FindingId) = (FindingId::ChangedType, FindingId::StalePreparedStatement);

pub fn is_routine(finding: &Finding) -> bool {
    finding.severity == Severity::Warning && finding.is_any(ROUTINE)
}

/// Each as its ids and its line.
pub fn lines(report: &Report) -> Vec<(String, String)> {
    let routine = || report.findings.iter().filter(|finding| is_routine(finding));
    let with_id = |id| routine().find(|finding| finding.is(id));
    let merged = with_id(TOGETHER.0).and(with_id(TOGETHER.1));
    let line = |finding: &Finding| {
        let at =
            finding.locations.first().map(|it| format!(" ({})", place(&it.file, it.migration.as_deref(), it.line)));
        let at = at.unwrap_or_default();
        let (mut ids, mut line) = (finding.id.clone(), format!("{}{at}", finding.message));
        if let Some(stale) = merged.filter(|_| finding.is(TOGETHER.0)) {
            ids += &format!(", {}", stale.id);
            line += "; statements that are already prepared fail: cached plan must not change result type";
        }
        line.extend(finding.notes.iter().map(|note| format!("; {note}")));
        line.extend(finding.accepted.iter().map(|reason| format!("; accepted: {reason}")));
        (ids, line)
    };
    routine().filter(|finding| merged.is_none() || !finding.is(TOGETHER.1)).map(line).collect()
}
