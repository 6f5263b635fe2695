//! The verdict, as a compiler would print it. The text has colour codes, which the output stream strips where needed.

use annotate_snippets::renderer::{AnsiColor, Style};
use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};

use super::{routine_warnings, wording};
use crate::model::{Availability, Finding, Location, Report, Rollback, RollbackStatus, Severity, Verdict};
use crate::support::duration::{configured, measured};
use crate::support::text::{abridged, printable, printable_lines};

pub fn render(report: &Report) -> String {
    let warning = Style::new().bold().fg_color(Some(AnsiColor::Yellow.into()));
    let line = |(ids, line): &(String, String)| {
        format!("{warning}warning[{}]{warning:#}: {}\n", printable(ids), printable(line))
    };
    let routine: String = routine_warnings::lines(report).iter().map(line).collect();
    let mut text = if routine.is_empty() { routine } else { format!("\n{routine}") };
    let in_full = report.findings.iter().filter(|finding| !routine_warnings::is_routine(finding));
    text.extend(in_full.map(|finding| format!("\n{}\n", diagnostic(finding))));
    let colour = match report.verdict {
        Verdict::Pass => AnsiColor::Green,
        Verdict::Fail => AnsiColor::Red,
        Verdict::Error => AnsiColor::Yellow,
    };
    let style = Style::new().bold().fg_color(Some(colour.into()));
    text += &format!("\n{style}{}{style:#}: {}\n", wording::verdict(report.verdict), summary(report));
    text.extend(report.quadrant.map(|quadrant| format!("{}: {}\n", quadrant.name(), quadrant.meaning())));
    text.extend(report.rollback.as_ref().map(rollback));
    text.extend(wording::coverage(report).iter().map(|line| format!("{}\n", printable(line))));
    text
}

fn rollback(rollback: &Rollback) -> String {
    let outcome = match rollback.status {
        RollbackStatus::Restored => "the schema is what it was, and the old version works",
        RollbackStatus::Incomplete => "incomplete",
        RollbackStatus::NotRun => "not run, since the migrations did not get to their end",
    };
    let left = if rollback.standalone.is_empty() {
        String::new()
    } else {
        format!("; left in place: {}", abridged(&rollback.standalone))
    };
    format!("rollback: {outcome}{}\n", printable(&left))
}

fn summary(report: &Report) -> String {
    let migrations = wording::tally(report);
    let wait = match report.longest_block() {
        Some(block) => {
            format!("longest wait {} ({})", measured(block.duration_ms), printable(&wording::waiters(block)))
        }
        None => "no query waited".into(),
    };
    let own = if report.budgets.tables_ms.is_empty() { "" } else { " where a table has none of its own" };
    let budget = format!("{}{own}", configured(report.budget_ms));
    match report.availability {
        _ if report.migrations.is_empty() => migrations,
        Availability::Online => format!("online; {wait}, budget {budget}; {migrations}"),
        Availability::Offline => format!("offline; {wait}, budget {budget}; {migrations}"),
        Availability::Unknown => migrations,
    }
}

fn diagnostic(finding: &Finding) -> String {
    let level = if finding.severity == Severity::Error { Level::ERROR } else { Level::WARNING };
    let mut group = Group::with_title(level.primary_title(printable_lines(&finding.message)).id(&finding.id));
    for (index, location) in finding.locations.iter().enumerate() {
        group = group
            .element(snippet(location, if index == 0 { AnnotationKind::Primary } else { AnnotationKind::Context }));
    }
    let notes = finding.notes.iter().map(|note| Level::NOTE.message(printable(note)));
    let accepted =
        finding.accepted.iter().map(|reason| Level::NOTE.message(format!("accepted: {}", printable(reason))));
    let help = Level::HELP.message(printable(&finding.fix));
    let text = Renderer::styled().term_width(220).render(&[group.elements(notes).elements(accepted).element(help)]);
    // A warning's script is in the other reports.
    match finding.fix_sql.as_ref().filter(|_| finding.severity == Severity::Error) {
        Some(script) => format!(
            "{text}\n\n    -- write this instead (not rehearsed):\n{}",
            script.lines().map(|line| format!("    {}", printable(line))).collect::<Vec<_>>().join("\n")
        ),
        None => text,
    }
}

fn snippet(location: &Location, kind: AnnotationKind) -> Snippet<'_, annotate_snippets::Annotation<'_>> {
    let indent = location.column.saturating_sub(1).min(200);
    let source = format!("{:indent$}{}", "", location.sql);
    let label = kind.span(indent..source.len()).label(printable(&location.label));
    Snippet::source(source).line_start(location.line).path(printable(&location.path)).annotation(label)
}
