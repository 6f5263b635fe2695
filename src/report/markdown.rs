//! Markdown that fits in a pull request's comment: what matters most comes first, and the rest is counted.

use super::{routine_warnings, wording};
use crate::model::{FileChange, Finding, ProvenFix, Report, RollbackStatus, Severity, Status, Verdict};
use crate::support::duration::measured;
use crate::support::text::{clipped, counted};

/// GitHub takes 65,536 characters. This leaves room for what a workflow puts around it.
const MOST_BYTES: usize = 60_000;
const MOST_FINDINGS: usize = 10;
const MOST_MIGRATIONS: usize = 20;

pub fn render(report: &Report) -> String {
    let mark = match report.verdict {
        Verdict::Pass => "✅",
        Verdict::Fail => "❌",
        Verdict::Error => "⚠️",
    };
    let mut page = format!("## {mark} migration-gate: {}\n\n", wording::verdict(report.verdict));
    page += &format!("{}\n\n", text(&wording::summary(report), 400));
    page.extend(report.quadrant.map(|quadrant| format!("**{}**: {}\n\n", quadrant.name(), quadrant.meaning())));
    page.extend(report.rollback.as_ref().map(|rollback| match rollback.status {
        RollbackStatus::Restored => "The rollback restored the schema.\n\n",
        RollbackStatus::Incomplete => "The rollback did not restore the schema.\n\n",
        RollbackStatus::NotRun => "The rollback was not run.\n\n",
    }));

    let facts: Vec<_> = wording::facts(report).iter().map(|(name, value)| format!("{name}: {value}")).collect();
    let mut rest = Vec::from_iter(report.fix.as_ref().map(proven_fix));
    let routine = routine_warnings::lines(report).into_iter().take(MOST_FINDINGS);
    rest.extend(routine.map(|(ids, line)| format!("- **{}**: {}\n\n", text(&ids, 60), text(&line, 500))));
    rest.push(migrations(report));
    rest.extend(wording::coverage(report).iter().map(|line| format!("- {}\n\n", text(line, 600))));
    rest.extend(wording::outlook(report).iter().take(12).map(|line| format!("- {}\n\n", text(line, 400))));
    rest.push(format!("<sub>{}</sub>\n", text(&facts.join(" · "), 600)));

    // The findings take up to two thirds, and the first always fits in that.
    let mut findings = wording::by_importance(report);
    findings.retain(|finding| !routine_warnings::is_routine(finding));
    let mut shown = 0;
    for section in findings.iter().take(MOST_FINDINGS).map(|it| finding(it)) {
        if shown > 0 && page.len() + section.len() > MOST_BYTES * 2 / 3 {
            break;
        }
        page += &section;
        shown += 1;
    }
    if shown < findings.len() {
        let errors = findings[shown..].iter().filter(|it| it.severity == Severity::Error).count();
        let warnings = findings.len() - shown - errors;
        page +=
            &format!("The full report has {} and {} more.\n\n", counted(errors, "error"), counted(warnings, "warning"));
    }
    for part in rest {
        if page.len() + part.len() <= MOST_BYTES {
            page += &part;
        }
    }
    page
}

fn finding(finding: &Finding) -> String {
    let kind = wording::kind(finding);
    let mut body = String::new();
    for location in finding.locations.iter().take(2) {
        let place = text(&format!("{}:{}", location.path, location.line), 200);
        body += &format!("At **{place}**: {}\n\n{}", text(&location.label, 300), fenced(&location.sql, 800));
    }
    body.extend(finding.notes.iter().take(5).map(|note| format!("- Note: {}\n", text(note, 400))));
    body.extend(finding.accepted.iter().map(|reason| format!("- Accepted: {}\n", text(reason, 300))));
    body += &format!("\n**Fix:** {}\n\n", text(&finding.fix, 800));
    body.extend(finding.fix_sql.iter().filter(|_| !finding.fix_proven).map(|sql| match fenced(sql, usize::MAX) {
        // Half a migration is worse than none.
        whole if whole.len() <= 8_000 => format!("Write this instead (not rehearsed):\n\n{whole}"),
        _ => "The migration to use in its place is in the full report.\n\n".into(),
    }));
    let head = format!("### {kind}: {}\n\n{}\n\n", text(&finding.id, 60), text(&finding.message, 800));
    match finding.severity {
        Severity::Error => head + &body,
        Severity::Warning => format!("{head}<details><summary>Details</summary>\n\n{body}</details>\n\n"),
    }
}

fn proven_fix(fix: &ProvenFix) -> String {
    let proof: String = fix.proof.iter().map(|line| format!("- {}\n", text(line, 400))).collect();
    let file = |file: &FileChange| match &file.new {
        Some(new) => format!("**{}**\n\n{}", text(&file.path, 200), fenced(new.trim_end(), usize::MAX)),
        None => format!("**{}** is removed.\n\n", text(&file.path, 200)),
    };
    let files = Some(fix.files.iter().map(file).collect::<String>()).filter(|files| files.len() <= MOST_BYTES / 4);
    let files = files.unwrap_or_else(|| "The files are in the JSON report.\n\n".into());
    format!("### Suggestion: a proven fix\n\n`migration-gate fix --write` applies it.\n\n{proof}\n{files}")
}

fn migrations(report: &Report) -> String {
    if report.migrations.is_empty() {
        return String::new();
    }
    let shown = wording::most_important(&report.migrations, MOST_MIGRATIONS, |it| wording::importance_of(report, it));

    let mut table = "| Migration | Status | Run time | Longest wait |\n| --- | --- | ---: | ---: |\n".to_owned();
    for it in &shown {
        let took = if it.status == Status::NotRun { String::new() } else { measured(it.duration_ms) };
        let waited = report.longest_wait_of(&it.name).map(measured).unwrap_or_default();
        table += &format!("| {} | {} | {took} | {waited} |\n", text(&it.name, 120), wording::status(it.status));
    }
    if shown.len() < report.migrations.len() {
        table += &format!("| and {} more, with no longer wait | | | |\n", report.migrations.len() - shown.len());
    }
    table + "\n"
}

/// One line that makes no markup, link or mention.
fn text(text: &str, most: usize) -> String {
    let text = clipped(wording::line(text).trim(), most);
    let characters: Vec<_> = text.chars().collect();
    let is_word = |at: Option<usize>| at.and_then(|at| characters.get(at)).is_some_and(|c| c.is_alphanumeric());
    let mut escaped = String::new();
    for (at, character) in characters.iter().copied().enumerate() {
        let (before, after) = (&characters[..at], &characters[at + 1..]);
        let opens_a_list = (at == 0 && "-+/".contains(character))
            || (".)".contains(character) && at > 0 && before.iter().all(char::is_ascii_digit));
        match character {
            '<' => escaped += "&lt;",
            '>' => escaped += "&gt;",
            '&' => escaped += "&amp;",
            // Code hosts look for mentions and links after they have taken the escapes off.
            '@' => escaped += "@&#8203;",
            ':' if after.starts_with(&['/', '/']) => escaped += ":&#8203;",
            '.' if before.ends_with(&['w'; 3]) => escaped += "&#8203;.",
            '_' if is_word(at.checked_sub(1)) && is_word(Some(at + 1)) => escaped.push('_'),
            _ if opens_a_list || "\\`*_[]|~#$".contains(character) => escaped.extend(['\\', character]),
            _ => escaped.push(character),
        }
    }
    escaped
}

fn fenced(sql: &str, most: usize) -> String {
    let sql = clipped(&wording::lines(sql), most);
    let longest_run = sql.split(|c| c != '`').map(str::len).max().unwrap_or(0);
    let fence = "`".repeat(longest_run.max(2) + 1);
    format!("{fence}sql\n{sql}\n{fence}\n\n")
}
