//! A query of the running version worked before a migration and fails after it.

use std::time::Duration;

use super::{Evidence, finding, listed};
use crate::duration::{measured, millis};
use crate::examination::{Break, Broken, Cause, Spell};
use crate::report::{Finding, Release, Severity};
use crate::text::{as_yaml, clipped, counted};
use crate::workload::{Failure, Streak};

pub const ID: &str = "breaking";
pub const NEXT_ID: &str = "next-version-fails";
/// Failures that last this long, with no success between them, are an outage and not a hiccup.
const LASTING: (Duration, u64) = (Duration::from_secs(1), 3);
const KEEP_WORKING: &str = "keep what this query uses until no running version sends it: add the new beside the old, move the application over, and remove the old in a later release";

pub fn find(evidence: &Evidence) -> Vec<Finding> {
    let results = evidence.results;
    let derived = results.broken.iter().map(|spell| derived(evidence, spell));
    let given = results.failures.iter().map(|spell| given(evidence, spell));
    let is_told = |failure: &Failure| results.failures.iter().any(|spell| spell.what.object == failure.object);
    let streaks = results.streaks.iter().filter(|(failure, _)| !is_told(failure));
    let (lasting, brief): (Vec<_>, Vec<_>) =
        streaks.partition(|(_, streak)| streak.length >= LASTING.0 && streak.failures >= LASTING.1);
    let lasting = lasting.into_iter().map(|(failure, streak)| lasting_streak(evidence, failure, streak));
    brief_streaks(evidence, &brief).into_iter().chain(derived).chain(given).chain(lasting).collect()
}

fn with_sqlstate(error: &str, sqlstate: Option<&String>) -> String {
    sqlstate.map_or_else(|| error.to_owned(), |sqlstate| format!("{error} (SQLSTATE {sqlstate})"))
}

fn derived(evidence: &Evidence, Spell { what: Broken { name, breaks }, files, mended_by }: &Spell<Broken>) -> Finding {
    let first = &breaks[0];
    let (names, verbs): (Vec<_>, &[_]) = (
        first.names.iter().map(String::as_str).collect(),
        match first.cause {
            Cause::Gone | Cause::KeyGone | Cause::SignatureGone => &["drop", "rename", "change", "set schema"],
            Cause::Required => &["drop default", "not null"],
            Cause::Rejected => &["check", "trigger", "constraint", "unique", "type", "modify"],
        },
    );
    let place = evidence.culprit(files.clone(), &[&name.table], &names, verbs);
    let file = evidence.file_name(place.map_or(*files.end(), |place| place.file));
    let error = with_sqlstate(&first.error, first.sqlstate.as_ref());
    let mut objects: Vec<_> = Vec::new();
    breaks
        .iter()
        .flat_map(|it| &it.objects)
        .for_each(|object| objects.extend((!objects.contains(object)).then(|| object.clone())));
    let mut found = match mended_by {
        None => finding(
            ID,
            Severity::Error,
            format!("after {file}, the running version's {} fail: {error}", first.action),
            fix(breaks),
        ),
        Some(later) => finding(
            "transient-break",
            Severity::Warning,
            format!(
                "between {file} and {}, the running version's {} fail: {error}",
                evidence.file_name(*later),
                first.action
            ),
            "production passes through this state, and stays in it if the deploy stops; make both changes in one transaction or statement",
        ),
    };
    found.locations.extend(place.and_then(|place| evidence.location(place, label(first))));
    let script = |place| evidence.advice(place, place, crate::engine::Harm::TakesAway, evidence.rules.budget)?.script;
    found.fix_sql = place.filter(|_| first.cause == Cause::Gone && mended_by.is_none()).and_then(script);
    found.notes.push(format!("the query, which worked before: {}", shortened(&first.query)));
    found.notes.extend(breaks.iter().skip(1).take(3).map(|it| format!("{} fail too: {}", it.action, it.error)));
    Finding { objects, sqlstate: first.sqlstate.clone(), ..found }
}

fn names_in(broken: &Break) -> String {
    listed(if broken.names.is_empty() { &broken.objects } else { &broken.names })
}

fn label(broken: &Break) -> String {
    let objects = names_in(broken);
    match broken.cause {
        Cause::Gone | Cause::SignatureGone => format!("takes {objects} away"),
        Cause::KeyGone => format!("takes the unique key {objects} away"),
        Cause::Required => format!("makes {objects} required"),
        Cause::Rejected => "rejects what the running version sends".into(),
    }
}

fn fix(breaks: &[Break]) -> String {
    let is_gone = |it: &Break| matches!(it.cause, Cause::Gone | Cause::KeyGone | Cause::SignatureGone);
    let broken = &breaks[0];
    let objects: &Vec<_> =
        &breaks.iter().filter(|it| is_gone(it) == is_gone(broken)).flat_map(|it| it.objects.clone()).collect();
    let names = names_in(broken);
    let retire = format!(
        "if no running version uses it, add this to the gate file: compatibility: {{ retired: [{}] }}",
        objects.iter().map(|object| as_yaml(object)).collect::<Vec<_>>().join(", ")
    );
    let accept = format!(
        "if no running version writes such rows, add this to the gate file: accept: [{}]",
        objects
            .iter()
            .map(|object| format!("{{ id: breaking, object: {}, reason: WHY }}", as_yaml(object)))
            .collect::<Vec<_>>()
            .join(", ")
    );
    match broken.cause {
        Cause::Gone => format!(
            "expand, then contract: keep {names} beside what replaces it, in step through a trigger or a view, and drop it in a later release; {retire}"
        ),
        Cause::KeyGone => format!("keep {names} until no running version upserts on it; {retire}"),
        Cause::SignatureGone => {
            format!("keep {names}: give a new parameter a default, or let the old routine call a new one; {retire}")
        }
        Cause::Required => format!(
            "let {names} be NULL or have a default, or fill it with a trigger, and require it in a later release; {accept}"
        ),
        Cause::Rejected => {
            format!("first release a version that keeps to the new rule, and add the rule in a later release; {accept}")
        }
    }
}

fn shortened(query: &str) -> String {
    clipped(&query.split_whitespace().collect::<Vec<_>>().join(" "), 400)
}

fn given(evidence: &Evidence, Spell { what: failure, files, mended_by }: &Spell<Failure>) -> Finding {
    let error = with_sqlstate(&failure.error, failure.sqlstate.as_ref());
    if failure.release == Release::Next {
        let message = format!("the next version's query `{}` fails on the new schema: {error}", failure.name);
        return of_query(
            finding(NEXT_ID, Severity::Error, message, "add the migration that it needs, or mend the query"),
            failure,
        );
    }
    let tables: Vec<_> = failure.tables.iter().map(String::as_str).collect();
    let quoted: Vec<_> =
        failure.error.split(['"', '\'']).skip(1).step_by(2).filter_map(|name| name.rsplit('.').next()).collect();
    let place = evidence.culprit(files.clone(), &tables, &quoted, &["drop", "rename", "change"]);
    let file = evidence.file_name(place.map_or(*files.end(), |place| place.file));
    let when = mended_by
        .map_or_else(|| format!("after {file}"), |later| format!("between {file} and {}", evidence.file_name(later)));
    let mut found = finding(
        ID,
        Severity::Error,
        format!("{when}, the running version's query `{}` fails: {error}", failure.name),
        KEEP_WORKING,
    );
    found.locations.extend(place.and_then(|place| evidence.location(place, "the query fails after this")));
    of_query(found, failure)
}

fn of_query(mut finding: Finding, failure: &Failure) -> Finding {
    finding.notes.push(format!("the query: {}", shortened(&failure.sql)));
    Finding { objects: vec![failure.object.clone()], sqlstate: failure.sqlstate.clone(), ..finding }
}

fn lasting_streak(evidence: &Evidence, failure: &Failure, streak: &Streak) -> Finding {
    let (length, error) = (measured(millis(streak.length)), with_sqlstate(&failure.error, failure.sqlstate.as_ref()));
    let message = format!(
        "during {}, the running version's query `{}` failed for {length}: {error}",
        evidence.file_name(streak.place.file),
        failure.name
    );
    let mut found = finding(ID, Severity::Error, message, KEEP_WORKING);
    found.locations.extend(evidence.location(streak.place, "the failures began while this ran"));
    of_query(found, failure)
}

fn brief_streaks(evidence: &Evidence, streaks: &[&(Failure, Streak)]) -> Option<Finding> {
    let (first, streak) = streaks.first()?;
    let names = listed(streaks.iter().map(|(failure, _)| format!("`{}`", failure.name)));
    let message =
        format!("while the migrations ran, {} failed for a moment: {names}", counted(streaks.len(), "workload query"));
    let mut found = finding(
        "workload-errors",
        Severity::Warning,
        message,
        "make sure that the application retries, or make the change in one transaction or statement",
    );
    found.locations.extend(evidence.location(streak.place, "was running at the time"));
    found.notes.push(with_sqlstate(&first.error, first.sqlstate.as_ref()));
    Some(Finding { objects: streaks.iter().map(|(failure, _)| failure.object.clone()).collect(), ..found })
}
