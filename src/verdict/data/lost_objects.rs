//! A table no longer has something that it had, and no statement says so; or lookups have lost their index.

use super::{grouped, joined};
use crate::checks::lost_objects::{Gone, Lost, LostKind};
use crate::engine::AttachmentKind;
use crate::model::{Finding, FindingId, Severity};
use crate::verdict::compatibility::breaking;
use crate::verdict::{Evidence, distinct, finding, listed};

#[derive(PartialEq, Eq)]
struct Kind {
    id: FindingId,
    severity: Severity,
    advice: &'static str,
}

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let all = &evidence.results.lost_objects;
    if all.is_empty() {
        return Vec::new();
    }
    // A query that fails for want of it has said more already.
    let broken: Vec<_> = breaking::find(evidence).into_iter().filter(|it| it.severity == Severity::Error).collect();
    let is_told = |lost: &Lost| {
        let may_break = matches!(lost.kind, LostKind::Index { .. } | LostKind::Default);
        may_break && broken.iter().any(|found| found.objects.contains(&lost.object()))
    };
    let told = all.iter().filter(|lost| !is_told(lost)).map(|lost| {
        let (kind, sentence) = describe(lost);
        (kind, (lost, sentence))
    });
    let found = grouped(told).into_iter().map(|(kind, group)| {
        let (all, sentences): (Vec<_>, Vec<_>) = group.into_iter().unzip();
        let mut found = finding(kind.id, kind.severity, joined(&sentences), kind.advice);
        let places = grouped(all.iter().filter_map(|lost| Some((lost.place?, lost.object()))));
        let locations = places.into_iter().take(3).map(|(place, objects)| (place, listed(objects)));
        found.locations.extend(locations.filter_map(|(place, it)| evidence.location(place, format!("affects {it}"))));
        Finding { objects: distinct(all.iter().map(|lost| lost.object())), ..found }
    });
    found.collect()
}

fn describe(lost: &Lost) -> (Kind, String) {
    let (Lost { table, name, .. }, column) = (lost, lost.object());
    let warning = |id, advice| Kind { id, severity: Severity::Warning, advice };
    let index = warning(
        FindingId::LostIndex,
        "keep an index that begins with the same key, unless no query looks rows up by it",
    );
    let repeat =
        "repeat the column's whole definition: MODIFY, a new column and a new table keep only what they spell out";
    let view_option = warning(
        FindingId::LostPolicy,
        "repeat the view's options: a new definition keeps only those that it spells out",
    );
    match &lost.kind {
        LostKind::Attachment(kind, how) => {
            let (id, what) = match kind {
                AttachmentKind::Trigger => (FindingId::LostTrigger, format!("the trigger {name}")),
                AttachmentKind::Rule => (FindingId::LostTrigger, format!("the rule {name}")),
                AttachmentKind::Constraint => (FindingId::LostConstraint, format!("the constraint {name}")),
                AttachmentKind::Policy => (FindingId::LostPolicy, format!("the policy {name}")),
                AttachmentKind::RowSecurity => (FindingId::LostPolicy, "its row security".into()),
                AttachmentKind::Publication => {
                    (FindingId::LostPublication, format!("its place in the publication {name}"))
                }
                AttachmentKind::ReplicaIdentity => (FindingId::LostPublication, "its replica identity".into()),
                AttachmentKind::InvokerRights => {
                    let sentence = format!("{table} lost {name}, so it now reads with its owner's rights");
                    return (Kind { severity: Severity::Error, ..view_option }, sentence);
                }
                AttachmentKind::ViewOption => return (view_option, format!("{table} lost its {name}")),
            };
            // A new table may well be meant to have other checks.
            let severity = if *kind == AttachmentKind::Constraint { Severity::Warning } else { severity(*how) };
            (Kind { id, severity, advice: advice(*how) }, sentence(lost, &what, *how))
        }
        LostKind::ForeignKey { columns, parent, how } => (
            Kind { id: FindingId::LostForeignKey, severity: severity(*how), advice: advice(*how) },
            format!("{table} lost the foreign key {name}, from {} to {parent}", columns.join(", ")),
        ),
        LostKind::Index { key } => (index, format!("without the index {name}, lookups on {key} scan {table}")),
        LostKind::SpecialIndex { key, .. } if key.is_empty() => {
            (index, format!("{table} lost the index {name}, which is on an expression"))
        }
        LostKind::SpecialIndex { method, key } => {
            (index, format!("{table} lost the {method} index {name}, and has no other like it on {key}"))
        }
        LostKind::RefreshKey => (
            warning(FindingId::LostIndex, "create the unique index again, together with the view"),
            format!("{table} lost the unique index {name}, without which it cannot be refreshed CONCURRENTLY"),
        ),
        LostKind::Default => (warning(FindingId::LostDefault, repeat), format!("{column} lost its default")),
        LostKind::OnUpdate => {
            (warning(FindingId::LostDefault, repeat), format!("{column} lost ON UPDATE CURRENT_TIMESTAMP"))
        }
        LostKind::NotNull => (warning(FindingId::LostConstraint, repeat), format!("{column} lost NOT NULL")),
        LostKind::Collation { from, to } => (
            warning(FindingId::ChangedCollation, "name the collation in the column's new definition"),
            format!("the collation of {column} went from {from} to {to}"),
        ),
        LostKind::CollationMix { from, to, other } => (
            warning(FindingId::ChangedCollation, "convert the columns that are joined with each other together"),
            format!("the collation of {column} went from {from} to {to}, and the server rejects a join with {other}"),
        ),
        LostKind::Counter { from, to } => (
            warning(
                FindingId::CounterWentBack,
                "set the counter to where it stood, so that no id is given out a second time",
            ),
            format!("the next id of {column} went back from {from} to {to}"),
        ),
        LostKind::CrashSafety { storage } => (
            warning(
                FindingId::NotCrashSafe,
                "end with SET LOGGED or ENGINE=InnoDB, unless the table's rows may be lost",
            ),
            format!("{table} is now {storage}, so a crash or a failover may lose its rows"),
        ),
    }
}

/// A `CASCADE` from something that stays dropped may well be how the author meant to remove it.
fn severity(how: Gone) -> Severity {
    match how {
        Gone::WithTable | Gone::WithRecreatedFunction => Severity::Error,
        Gone::WithOther | Gone::Disabled => Severity::Warning,
    }
}

fn advice(how: Gone) -> &'static str {
    match how {
        Gone::WithTable => "create it again as part of the swap; if it is to go, drop it by its name first",
        Gone::WithRecreatedFunction => {
            "use CREATE OR REPLACE FUNCTION; if the trigger is to go, drop it by its name first"
        }
        Gone::WithOther => "create it again; if it is to go, drop it by its name first",
        Gone::Disabled => "enable it again before the migration ends",
    }
}

fn sentence(Lost { table, .. }: &Lost, what: &str, how: Gone) -> String {
    match how {
        Gone::WithTable => format!("{table} was replaced, and lost {what}"),
        Gone::WithRecreatedFunction => format!("{table} lost {what} when its function was dropped and created again"),
        Gone::WithOther => format!("{table} lost {what}"),
        Gone::Disabled => format!("{table} is left with {what} disabled"),
    }
}
