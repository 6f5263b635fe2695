//! A derived query of the running version worked before a migration and fails after it, for good or for a while.

use std::ops::RangeInclusive;

use crate::checks::FailureWindow;
use crate::checks::old_version::{Break, BreakKind, Broken};
use crate::model::{Finding, FindingId, Severity, TableName};
use crate::rehearsal::StatementId;
use crate::sql::Identifiers;
use crate::support::duration::{configured, measured, millis};
use crate::support::text::{as_yaml, clipped};
use crate::verdict::{Evidence, finding, listed};

const MOST_LOCATIONS: usize = 4;

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let windows = evidence.results.old_version.broken.iter();
    windows.map(|window| of_window(evidence, window)).collect()
}

fn is_downtime(evidence: &Evidence, window: &FailureWindow<Broken>) -> bool {
    window.fixed_by.is_some() && window.length >= evidence.rules.budget_for(&window.what.name)
}

pub fn has_downtime(evidence: &Evidence) -> bool {
    evidence.results.old_version.broken.iter().any(|window| is_downtime(evidence, window))
}

pub(super) fn with_sqlstate(error: &str, sqlstate: Option<&String>) -> String {
    sqlstate.map_or_else(|| error.to_owned(), |sqlstate| format!("{error} (SQLSTATE {sqlstate})"))
}

pub(super) fn shortened(query: &str) -> String {
    clipped(&query.split_whitespace().collect::<Vec<_>>().join(" "), 400)
}

/// Not as a part of a longer one.
fn has_name(text: &str, name: &str) -> bool {
    let is_in_a_name = |c: char| c.is_alphanumeric() || c == '_';
    text.match_indices(name)
        .any(|(at, _)| !text[..at].ends_with(is_in_a_name) && !text[at + name.len()..].starts_with(is_in_a_name))
}

fn of_window(evidence: &Evidence, window: &FailureWindow<Broken>) -> Finding {
    let FailureWindow { what: Broken { name, breaks }, statements, fixed_by, length, .. } = window;
    let first = &breaks[0];
    let blamed = blamed(evidence, statements, name, first);
    // The server's error names one of several columns, and is true only from the statement on that column.
    let in_error = |label: &str| first.names.iter().any(|name| has_name(&first.error, name) && has_name(label, name));
    let cause = blamed.iter().find(|(_, label)| in_error(label)).or(blamed.first());
    let place = cause.map_or(*statements.end(), |(place, _)| *place);
    let fails = match first.kind {
        BreakKind::Empty => format!("the running version's {} find the table empty", first.action),
        _ => {
            let error = with_sqlstate(&first.error, first.sqlstate.as_ref());
            format!("the running version's {} fail: {error}", first.action)
        }
    };
    let name_of = |place| evidence.migration_or_file_name(place);
    let mut found = match fixed_by {
        None => {
            finding(FindingId::Breaking, Severity::Error, format!("after {}, {fails}", name_of(place)), fix(breaks))
        }
        Some(later) => {
            let (from, to) = (name_of(place), name_of(*later));
            let within = if from == to { format!("within {from}") } else { format!("between {from} and {to}") };
            let (length, budget) = (measured(millis(*length)), configured(millis(evidence.rules.budget_for(name))));
            if is_downtime(evidence, window) {
                let fix = "build the replacement first, and switch to it in one transaction or statement";
                finding(
                    FindingId::Downtime,
                    Severity::Error,
                    format!("for {length} {within} (budget {budget}), {fails}"),
                    fix,
                )
            } else {
                let fix = "production passes through this state, and stays in it if the deploy stops; \
                    make both changes in one transaction or statement";
                finding(FindingId::TransientBreak, Severity::Warning, format!("for {length} {within}, {fails}"), fix)
            }
        }
    };
    found.locations.extend(blamed.into_iter().filter_map(|(place, label)| evidence.location(place, label)));
    found.locations.extend(
        fixed_by.and_then(|place| evidence.location(last_up_to(evidence, place), "they work again after this")),
    );
    found.notes.extend(
        Some(&first.query)
            .filter(|it| !it.is_empty())
            .map(|it| format!("the query, which worked before: {}", shortened(it))),
    );
    found.notes.extend(breaks.iter().skip(1).take(3).map(|it| format!("{} fail too: {}", it.action, it.error)));
    for object in breaks.iter().flat_map(|it| &it.objects) {
        found.objects.extend((!found.objects.contains(object)).then(|| object.clone()));
    }
    Finding { sqlstate: first.sqlstate.clone(), ..found }
}

/// The end of the migrations is a place beyond their last statement.
fn last_up_to(evidence: &Evidence, end: StatementId) -> StatementId {
    let places = (0..=end.statement).map(|statement| StatementId { statement, ..end });
    places.take_while(|place| evidence.statement(*place).is_some()).last().unwrap_or(end)
}

/// The statements to show, each with its label. Each of several columns goes with the statement that names it.
pub(super) fn blamed(
    evidence: &Evidence,
    statements: &RangeInclusive<StatementId>,
    table: &TableName,
    broken: &Break,
) -> Vec<(StatementId, String)> {
    let verbs: &[_] = match broken.kind {
        BreakKind::Required | BreakKind::OnlyTriggerInserts => &["drop default", "not null", "drop trigger"],
        BreakKind::Denied => &["revoke", "drop", "policy", "security", "owner", "nextval"],
        BreakKind::Discarded | BreakKind::IgnoredUpdate => &["trigger", "rule"],
        BreakKind::RefusedBySetting => &["on", "true", "1", "0"],
        BreakKind::Empty => &["truncate", "delete", "rename", "create"],
        BreakKind::ForeignKey => &["references", "rename"],
        BreakKind::Counter | BreakKind::CounterRange => &["identity", "restart", "setval", "type", "modify", "insert"],
        BreakKind::Rejected | BreakKind::NulledByTrigger | BreakKind::OldRowsOnly | BreakKind::RemovedValue => {
            &["check", "trigger", "constraint", "unique", "type", "modify", "not null", "partition"]
        }
        BreakKind::Gone => &["drop", "rename", "change", "set schema", "replace view"],
        _ => &["drop", "rename", "change", "set schema", "replace"],
    };
    let names: Vec<_> = broken.names.iter().map(String::as_str).collect();
    let among = |names: &[&str]| evidence.statement_among(statements, &[&table.table], names, verbs);
    if !matches!(broken.kind, BreakKind::Gone | BreakKind::Required) || names.len() < 2 {
        return Vec::from_iter(among(&names).map(|place| (place, label(broken.kind, &names_in(broken)))));
    }
    // A failure keeps the statements with which it began, and later ones may have added columns to it.
    let later = *statements.end()..=StatementId { file: *evidence.all_files().end(), statement: usize::MAX };
    let place_of = |name: &str| {
        let names_it =
            |place: &StatementId| evidence.statement(*place).is_some_and(|it| Identifiers::of([it]).contains(name));
        let afterwards = || evidence.statement_among(&later, &[&table.table], &[name], verbs).filter(names_it);
        let first = among(&[name]);
        first.filter(names_it).or_else(afterwards).or(first)
    };
    let mut each: Vec<_> = names.iter().filter_map(|name| Some((place_of(name)?, *name))).collect();
    each.sort_by_key(|(place, _)| *place);
    let groups = each.chunk_by(|a, b| a.0 == b.0).take(MOST_LOCATIONS);
    groups.map(|group| (group[0].0, label(broken.kind, &listed(group.iter().map(|(_, name)| name))))).collect()
}

fn names_in(broken: &Break) -> String {
    listed(if broken.names.is_empty() { &broken.objects } else { &broken.names })
}

/// Where the text alone points at a statement, the label claims no more than that.
fn label(kind: BreakKind, names: &str) -> String {
    match kind {
        BreakKind::Gone | BreakKind::SignatureGone => format!("takes {names} away"),
        BreakKind::KeyGone => format!("takes the unique key {names} away"),
        BreakKind::FullTextIndexGone => format!("takes the full-text index {names} away"),
        BreakKind::Required => format!("makes {names} required"),
        BreakKind::Rejected | BreakKind::NulledByTrigger => "rejects what the running version sends".into(),
        _ => "the likeliest cause".into(),
    }
}

fn fix(breaks: &[Break]) -> String {
    use BreakKind::*;
    let is_gone = |it: &Break| matches!(it.kind, Gone | KeyGone | SignatureGone | FullTextIndexGone | RoutineFails);
    let (broken, names) = (&breaks[0], names_in(&breaks[0]));
    let objects =
        breaks.iter().filter(|it| is_gone(it) == is_gone(broken)).flat_map(|it| &it.objects).map(|it| as_yaml(it));
    let objects: Vec<_> = objects.collect();
    let retire = format!(
        "if no running version uses it, add this to the gate file: compatibility: {{ retired: [{}] }}",
        objects.join(", ")
    );
    let entries: Vec<_> =
        objects.iter().map(|object| format!("{{ id: breaking, object: {object}, reason: WHY }}")).collect();
    let accept = |unless: &str| {
        format!("if no running version {unless}, add this to the gate file: accept: [{}]", entries.join(", "))
    };
    let (fix, otherwise) = match broken.kind {
        Gone => (
            format!(
                "expand, then contract: keep {names} beside what replaces it, in step through a trigger or a view, \
                and drop it in a later release"
            ),
            retire,
        ),
        KeyGone => (format!("keep {names} until no running version upserts on it"), retire),
        FullTextIndexGone => (format!("keep {names} until no running version uses MATCH on its columns"), retire),
        SignatureGone => {
            (format!("keep {names}: give a new parameter a default, or let the old routine call a new one"), retire)
        }
        RoutineFails => (format!("change {names} together with what it uses"), retire),
        OffSearchPath => ("keep the table's schema on the search path".into(), accept("leaves the schema's name out")),
        Required => (
            format!(
                "let {names} be NULL or have a default, or fill it with a trigger, and require it in a later release"
            ),
            accept("writes such rows"),
        ),
        ForeignKey if broken.names.is_empty() => {
            ("give the foreign key ON DELETE CASCADE or SET NULL".into(), accept("deletes such rows"))
        }
        ForeignKey => {
            (format!("point {names} at the table that now has the parent's name"), accept("writes such rows"))
        }
        Discarded => (
            "let the BEFORE trigger keep what a write sets; on PostgreSQL it must return NEW, and OLD for a delete, \
            and a rule must do the write that it replaces"
                .into(),
            accept("counts on such writes"),
        ),
        SwappedNames => (format!("leave {names} under the names that the running version knows"), accept("uses them")),
        RefusedBySetting => {
            ("leave the setting as it was; no application can work around it".into(), accept("needs them"))
        }
        Denied => (
            "grant the role what it had, in the same transaction, and give it a policy before row security applies"
                .into(),
            "if no running version has this role, name those that it has under `workload.roles`".into(),
        ),
        Counter => {
            return "set the counter past the greatest key in the same transaction, and give it the column's range"
                .into();
        }
        _ => (
            "first release a version that keeps to the new rule, and add the rule in a later release".into(),
            accept("writes such rows"),
        ),
    };
    format!("{fix}; {otherwise}")
}
