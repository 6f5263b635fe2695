//! Something now fails that the snapshot does not show the running version doing, though it may.

use super::breaking::{blamed, with_sqlstate};
use crate::checks::old_version::{Break, BreakKind, OldVersionResults};
use crate::model::{Finding, FindingId, Severity, TableName};
use crate::rehearsal::StatementId;
use crate::verdict::{Evidence, distinct, finding, listed};

/// One finding for each object and kind, and none that the object's own failure makes needless.
pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let OldVersionResults { risks, broken, .. } = &evidence.results.old_version;
    let mut findings = Vec::new();
    for (at, (name, risk)) in risks.iter().enumerate() {
        let of_kind = |kind| risks.iter().filter(move |(own, it)| own == name && it.kind == kind).map(|(_, it)| it);
        let is_broken = broken.iter().any(|window| window.fixed_by.is_none() && window.what.name == *name);
        let is_told = risks[..at].iter().any(|(own, it)| own == name && it.kind == risk.kind)
            || (risk.kind == BreakKind::OldRowsOnly && of_kind(BreakKind::RemovedValue).next().is_some());
        if !is_told && !is_broken {
            findings.extend(of_risks(evidence, name, &of_kind(risk.kind).collect::<Vec<_>>()));
        }
    }
    findings
}

fn of_risks(evidence: &Evidence, name: &TableName, risks: &[&Break]) -> Option<Finding> {
    let first = *risks.first()?;
    let (object, errors) = (first.objects.first()?, listed(risks.iter().map(|it| &it.error)));
    let mut found = match first.kind {
        BreakKind::OldRowsOnly => finding(
            FindingId::OldRowsBreakRule,
            Severity::Warning,
            format!(
                "{} fail with the values of old rows, and of no recent one: {}",
                first.action,
                with_sqlstate(&first.error, first.sqlstate.as_ref())
            ),
            "check that the running version no longer writes such values, and fix any old row that it may still update",
        ),
        BreakKind::RemovedValue => finding(
            FindingId::RemovedValue,
            Severity::Warning,
            format!("{} no longer allows {errors}", listed(distinct(risks.iter().flat_map(|it| &it.objects)))),
            "no recent row has it, but the running version may write it for a moment; remove it once no version does",
        ),
        BreakKind::OnlyTriggerInserts => finding(
            FindingId::DirectInsertFails,
            Severity::Warning,
            format!("{} fail without {}, which its parent's trigger gives", first.action, listed(&first.names)),
            "check that the running version never inserts or upserts there itself",
        ),
        BreakKind::RenamedParameter => finding(
            FindingId::RenamedParameter,
            Severity::Warning,
            format!("{object} no longer has a parameter named {errors}, so a call that names it fails"),
            "keep the name, unless every caller passes arguments by position; PostgREST and the like name them",
        ),
        BreakKind::IgnoredUpdate => finding(
            FindingId::IgnoredUpdate,
            Severity::Warning,
            format!("in {}, {errors}", first.action),
            "check that the running version never changes it; a trigger that raises an error would tell",
        ),
        BreakKind::EmptiedView => finding(
            FindingId::ViewEmptied,
            Severity::Warning,
            format!("{object} gives no row, and its old query still does"),
            "check the view's new joins and conditions; the running version finds nothing in it",
        ),
        _ => finding(
            FindingId::SequenceRange,
            Severity::Warning,
            format!("in {name}, {errors}"),
            "give the counter the column's whole range, and set it past the greatest key",
        ),
    };
    let all = StatementId::default()..=StatementId { file: *evidence.all_files().end(), statement: usize::MAX };
    found.locations.extend(
        blamed(evidence, &all, name, first).into_iter().filter_map(|(place, label)| evidence.location(place, label)),
    );
    Some(Finding {
        objects: distinct(risks.iter().flat_map(|it| &it.objects)),
        sqlstate: first.sqlstate.clone(),
        ..found
    })
}
