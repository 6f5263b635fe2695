//! The statements that the gate's report on the original holds something against.

use crate::migrations::Migration;
use crate::model::{Finding, FindingId, Location, Report, Severity, Verdict};
use crate::sql::Statement;

/// A lock that is over the budget, or that grows with the table.
const WAITS: &[FindingId] =
    &[FindingId::BlockedOverBudget, FindingId::BlockedInTotal, FindingId::TableRewrite, FindingId::LongLock];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Charge {
    /// Queries waited while it ran.
    Slow,
    /// It took a lock that was kept while a later statement ran.
    KeptLock,
    /// It waited for a lock, or gave up on one.
    Queued,
    /// The running version fails after it.
    Breaks,
    /// The author has accepted its wait.
    Accepted,
}

pub struct Suspects(Vec<Suspect>);

struct Suspect {
    location: Location,
    charge: Charge,
    is_error: bool,
}

impl Suspects {
    pub fn in_report(report: &Report) -> Self {
        let mut suspects = Vec::new();
        for finding in &report.findings {
            let is_error = finding.severity == Severity::Error;
            let charged = charges(report, finding).into_iter();
            suspects.extend(charged.map(|(location, charge)| Suspect { location, charge, is_error }));
        }
        Self(suspects)
    }

    fn of<'a>(&'a self, migration: &'a Migration, statement: &'a Statement) -> impl Iterator<Item = &'a Suspect> {
        self.0.iter().filter(move |Suspect { location, .. }| {
            (&location.file, location.line) == (&migration.name, statement.line)
                && [0, statement.indent + 1].contains(&location.column)
        })
    }

    pub fn charges(&self, migration: &Migration, statement: &Statement) -> Vec<Charge> {
        self.of(migration, statement).map(|suspect| suspect.charge).collect()
    }

    /// Whether the gate cannot pass while the statement stays as it is.
    pub fn fails_the_gate(&self, migration: &Migration, statement: &Statement) -> bool {
        self.of(migration, statement).any(|suspect| suspect.is_error)
    }
}

/// A column of 0 stands for any statement on the line.
fn charges(report: &Report, finding: &Finding) -> Vec<(Location, Charge)> {
    let Some(first) = finding.locations.first().cloned() else { return Vec::new() };
    let longest = report.blocks.iter().find(|block| block.file == first.file && block.line == first.line);
    match FindingId::named(&finding.id) {
        Some(id) if WAITS.contains(&id) => match (longest, finding.locations.get(1)) {
            _ if finding.accepted.is_some() => {
                finding.locations.iter().map(|it| (it.clone(), Charge::Accepted)).collect()
            }
            (Some(block), _) if block.queued => vec![(first, Charge::Queued)],
            (_, Some(running)) if id == FindingId::BlockedOverBudget => {
                vec![(first, Charge::KeptLock), (running.clone(), Charge::Slow)]
            }
            (Some(block), _) if block.running_line != block.line && id != FindingId::TableRewrite => {
                let running = Location { line: block.running_line, column: 0, ..first.clone() };
                vec![(first, Charge::KeptLock), (running, Charge::Slow)]
            }
            (Some(_), _) | (_, None) => vec![(first, Charge::Slow)],
            // Nobody was seen to wait, so the tables' sizes decide.
            (None, Some(_)) => Vec::new(),
        },
        _ if finding.severity != Severity::Error => Vec::new(),
        // If it also fails with no traffic, there is no fix. If it does not, it met a lock.
        Some(FindingId::MigrationFailed) => vec![(first, Charge::Queued)],
        Some(FindingId::Breaking) => vec![(first, Charge::Breaks)],
        _ => Vec::new(),
    }
}

/// False where the gate passes, and saw no lock that stops queries. A quick statement's row locks may fall between two
/// samples, so changed rows count too.
pub fn may_need_a_fix(report: &Report) -> bool {
    report.verdict != Verdict::Pass
        || !report.blocks.is_empty()
        || !report.timeline.locks.is_empty()
        || report.changes.iter().any(|change| change.updated + change.deleted > 0)
        || report.findings.iter().any(|finding| finding.is_any(WAITS) || finding.is(FindingId::UnmatchedWhere))
}

/// As `error[id]: message`, with the gate's advice.
pub fn first_error(report: &Report) -> Option<String> {
    let finding = report.findings.iter().find(|finding| finding.severity == Severity::Error)?;
    let place = finding.locations.first().map(|it| format!(" at {}:{}", it.file, it.line)).unwrap_or_default();
    let advice = if finding.is_any(WAITS) { String::new() } else { format!(" ({})", finding.fix) };
    Some(format!("error[{}]{place}: {}{advice}", finding.id, finding.message))
}

/// Whether a proven rewrite does away with the finding.
pub fn is_cured(finding: &Finding) -> bool {
    finding.accepted.is_none() && (finding.severity == Severity::Error || finding.is_any(WAITS))
}
