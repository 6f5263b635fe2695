//! Findings that are accepted, and names in the gate file that match nothing.

use super::{Evidence, finding};
use crate::model::{Finding, FindingId, Pattern, Severity};
use crate::support::text::nearest;

#[derive(Clone, Debug)]
pub struct Acceptance {
    pub id: String,
    /// Without one, every finding of the id is accepted.
    pub object: Option<Pattern>,
    pub reason: String,
    /// The migration whose comment it is, and to which it is limited. None for the gate file's.
    pub file: Option<String>,
}

impl Acceptance {
    /// A finding that points at no statement is of every file.
    fn covers(&self, finding: &Finding, object: Option<&String>) -> bool {
        let is_of_its_file =
            self.file.as_ref().zip(finding.locations.first()).is_none_or(|(file, at)| *file == at.file);
        self.id == finding.id
            && is_of_its_file
            && self.object.as_ref().is_none_or(|pattern| object.is_some_and(|object| pattern.matches(object)))
    }
}

/// A finding is accepted once each of its objects is. `is_complete` says that no finding is missing for an early end.
pub fn apply(accepted: &[Acceptance], findings: &mut Vec<Finding>, is_complete: bool) {
    let mut is_used = vec![false; accepted.len()];
    for found in findings.iter_mut() {
        let objects: Vec<_> =
            if found.objects.is_empty() { vec![None] } else { found.objects.iter().map(Some).collect() };
        let by: Vec<_> =
            objects.iter().map(|object| accepted.iter().position(|it| it.covers(found, *object))).collect();
        let mut reasons: Vec<&str> = Vec::new();
        for at in by.iter().flatten() {
            is_used[*at] = true;
            reasons.extend(Some(accepted[*at].reason.as_str()).filter(|reason| !reasons.contains(reason)));
        }
        if by.iter().all(Option::is_some) {
            (found.accepted, found.severity) = (Some(reasons.join("; ")), Severity::Warning);
        } else if !reasons.is_empty() {
            let rest = objects.iter().zip(&by).filter(|(_, by)| by.is_none()).filter_map(|(object, _)| *object);
            found.notes.push(format!("part of this is accepted, but not {}", super::listed(rest)));
        }
    }
    let unused = accepted.iter().zip(is_used).filter(|(_, is_used)| is_complete && !is_used).map(|(it, _)| {
        let on = it.object.as_ref().map(|object| format!(" on {object}")).unwrap_or_default();
        let guess = nearest(&it.id, findings.iter().map(|found| found.id.as_str())).filter(|id| *id != it.id);
        let fix =
            guess.map_or("take it out, before it hides a later finding".into(), |id| format!("did you mean `{id}`?"));
        let source = it.file.as_deref().unwrap_or("the gate file");
        let message = format!("{source} accepts `{}`{on}, and there is no such finding", it.id);
        Finding {
            objects: vec![it.id.clone()],
            ..finding(FindingId::UnusedAcceptance, Severity::Warning, message, fix)
        }
    });
    let unused: Vec<_> = unused.collect();
    findings.splice(..0, unused);
}

/// A misspelt table would quietly have the general budget. A retired name may be gone already, so it is not held to
/// this.
pub fn unmatched_names(evidence: &Evidence) -> Vec<Finding> {
    let before = &evidence.results.before;
    let fits = |pattern: &Pattern| {
        before.relations.keys().chain(before.storage.keys()).any(|name| pattern.matches(&name.to_string()))
    };
    let patterns = evidence.rules.limits.tables.iter().map(|(pattern, _)| pattern);
    let found = patterns.filter(|pattern| evidence.results.have_begun && !fits(pattern)).map(|Pattern(name)| {
        let guess = nearest(name, evidence.results.before.storage.keys().map(|table| table.table.as_str()));
        let fix = guess.map_or("correct the name, or take it out".into(), |table| format!("did you mean `{table}`?"));
        Finding {
            objects: vec![name.clone()],
            ..finding(
                FindingId::UnmatchedName,
                Severity::Warning,
                format!("`budget.tables` names {name}, and the snapshot has no such table"),
                fix,
            )
        }
    });
    found.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn accept(id: &str, object: Option<&str>) -> Acceptance {
        Acceptance {
            id: id.into(),
            object: object.map(|object| Pattern(object.into())),
            reason: "known".into(),
            file: None,
        }
    }

    fn after(accepted: &[Acceptance]) -> Vec<(String, Severity)> {
        let objects = vec!["public.users.a".into(), "public.users.b".into()];
        let mut findings =
            vec![Finding { objects, ..finding(FindingId::Breaking, Severity::Error, String::new(), "") }];
        apply(accepted, &mut findings, true);
        findings.into_iter().map(|found| (found.id, found.severity)).collect()
    }

    #[test]
    fn a_finding_is_accepted_only_once_all_its_objects_are() {
        let (error, warning) = (("breaking".to_owned(), Severity::Error), ("breaking".to_owned(), Severity::Warning));
        assert_eq!(after(&[accept("breaking", Some("users.a"))]), std::slice::from_ref(&error));
        for accepted in [
            &[accept("breaking", Some("users.a")), accept("breaking", Some("USERS.b"))][..],
            &[accept("breaking", Some("users"))],
            &[accept("breaking", None)],
        ] {
            assert_eq!(after(accepted), std::slice::from_ref(&warning));
        }
        assert_eq!(
            after(&[accept("breaking", Some("orders"))]),
            [("unused-acceptance".to_owned(), Severity::Warning), error]
        );
    }
}
