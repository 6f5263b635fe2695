//! SARIF 2.1.0, for code scanning.

use anyhow::Result;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::repository::Anchor;
use super::wording;
use crate::model::{FileChange, Finding, MigrationResult, Report, Verdict};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub fn render(report: &Report) -> Result<String> {
    let mut ids: Vec<_> = report.findings.iter().map(|finding| finding.id.as_str()).collect();
    ids.sort_unstable();
    ids.dedup();
    let rule = |id: &&str| json!({ "id": id, "shortDescription": { "text": id.replace('-', " ") } });
    let mut run = json!({
        "tool": { "driver": {
            "name": "migration-gate",
            "version": report.gate_version,
            "rules": ids.iter().map(rule).collect::<Vec<_>>(),
        } },
        "invocations": [{ "executionSuccessful": report.verdict != Verdict::Error }],
        "columnKind": "unicodeCodePoints",
        "results": wording::by_importance(report).into_iter().map(|it| result(report, it)).collect::<Vec<_>>(),
    });
    let cost = |it: &MigrationResult| Some(json!({ "migration": it.name, "cost": it.cost.as_ref()? }));
    run["properties"] = json!({ "costs": report.migrations.iter().filter_map(cost).collect::<Vec<_>>() });
    if let Some(twin) = &report.twin {
        run["invocations"][0]["toolExecutionNotifications"] =
            json!([{ "level": "note", "message": message(&twin.sentence()) }]);
    }
    // Or the upload for one database would close the alerts of another.
    if !report.labels.is_empty() {
        let labels: String = report.labels.iter().map(|(name, value)| format!("{name}={value}/")).collect();
        run["automationDetails"] = json!({ "id": format!("migration-gate/{labels}") });
    }
    let log = json!({ "$schema": "https://json.schemastore.org/sarif-2.1.0.json", "version": "2.1.0", "runs": [run] });
    Ok(serde_json::to_string_pretty(&log)? + "\n")
}

fn result(report: &Report, finding: &Finding) -> Value {
    // GitHub refuses a result that has no place.
    let anchor = report.anchor(finding).or_else(|| {
        let first = || report.in_repository(&report.migrations.first()?.path);
        Some(Anchor { path: report.repository.gate_file.as_deref().or_else(first)?, line: 1, column: 1 })
    });
    let related = finding.locations.iter().enumerate().skip(1).filter_map(|(id, it)| {
        let anchor = Anchor { path: report.in_repository(&it.path)?, line: it.line.max(1), column: it.column.max(1) };
        Some(json!({ "id": id, "physicalLocation": place(&anchor), "message": message(&it.label) }))
    });
    let mut result = json!({
        "ruleId": finding.id,
        "level": wording::severity(finding),
        "message": message(&format!("{}\n{}", wording::lines(&finding.message), wording::details(finding))),
        "locations": anchor.iter().map(|it| json!({ "physicalLocation": place(it) })).collect::<Vec<_>>(),
        "relatedLocations": related.collect::<Vec<_>>(),
    });
    if let Some(reason) = &finding.accepted {
        result["suppressions"] = json!([{ "kind": "external", "justification": reason }]);
    }
    if let Some(fix) = report.fix.as_ref().filter(|_| finding.fix_proven) {
        let description = message(&format!("A proven rewrite, which {}", fix.proof.join("; ")));
        let changes: Vec<_> = fix.files.iter().map(artifact_change).collect();
        result["fixes"] = json!([{ "description": description, "artifactChanges": changes }]);
    }
    result
}

/// Replaces the whole file. SARIF cannot create or remove one, so such a file is an empty one.
fn artifact_change(file: &FileChange) -> Value {
    let old = file.old.as_deref().unwrap_or_default();
    let (lines, last) = (old.split('\n').count(), old.rsplit('\n').next().unwrap_or_default());
    let end = last.chars().count() + 1;
    json!({
        "artifactLocation": location(&file.path),
        "replacements": [{
            "deletedRegion": { "startLine": 1, "startColumn": 1, "endLine": lines, "endColumn": end },
            "insertedContent": { "text": file.new.as_deref().unwrap_or_default() },
        }],
    })
}

fn location(path: &str) -> Value {
    let scheme = if path.starts_with('/') { "file://" } else { "" };
    json!({ "uri": format!("{scheme}{}", utf8_percent_encode(path, RESERVED)) })
}

fn place(anchor: &Anchor) -> Value {
    json!({
        "artifactLocation": location(anchor.path),
        "region": { "startLine": anchor.line, "startColumn": anchor.column },
    })
}

/// Even in plain text, SARIF reads `[a](b)` as a link.
fn message(text: &str) -> Value {
    let unlinked = || text.replace('\\', "\\\\").replace('[', "\\[").replace(']', "\\]");
    json!({ "text": if text.contains("](") { unlinked() } else { text.to_owned() } })
}
