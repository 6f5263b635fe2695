//! The comment lines in a migration that speak to the gate: `-- migration-gate: ...`.

use std::path::Path;

use anyhow::Result;

use crate::model::FindingId;
use crate::support::error::bad_input;

/// A line `-- migration-gate: accept ID [OBJECT]: REASON`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileAcceptance {
    pub line: usize,
    /// In lower case.
    pub id: String,
    pub object: Option<String>,
    pub reason: String,
}

/// What follows `-- migration-gate:` on each line that begins so, with the line's number.
fn directives(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.lines()).filter_map(|(number, line)| {
        let (name, rest) = line.trim().strip_prefix("--")?.split_once(':')?;
        name.trim().eq_ignore_ascii_case("migration-gate").then_some((number, rest.trim()))
    })
}

/// Whether there is a line such as `-- migration-gate: no-transaction`. A near miss is an error.
pub fn has_directive(path: &Path, text: &str, directive: &str) -> Result<bool> {
    let mut found = false;
    for (line, written) in directives(text) {
        let written = written.to_lowercase();
        if written == directive {
            found = true;
        } else if strsim::jaro_winkler(&written, directive) > 0.85 {
            let place = path.display();
            return Err(bad_input!("{place}:{line}: unknown directive `{written}`; did you mean `{directive}`?"));
        }
    }
    Ok(found)
}

pub fn acceptances(path: &Path, text: &str) -> Result<Vec<FileAcceptance>> {
    let mut found = Vec::new();
    for (line, written) in directives(text) {
        let mistake = |problem: &str| {
            bad_input!("{}:{line}: {problem}; write `-- migration-gate: accept ID [OBJECT]: REASON`", path.display())
        };
        let (head, reason) = written.split_once(':').unwrap_or((written, ""));
        let (verb, rest) = first_word(head);
        let (id, object) = first_word(rest);
        if !verb.eq_ignore_ascii_case("accept") {
            if strsim::jaro_winkler(&verb.to_lowercase(), "accept") > 0.85 {
                return Err(mistake(&format!("unknown directive `{verb}`")));
            }
        } else if id.is_empty() {
            return Err(mistake("this acceptance names no finding"));
        } else if id.eq_ignore_ascii_case(FindingId::NoVerdict.as_str()) {
            let problem = "`no-verdict` cannot be accepted, since it means that nothing was proven; remove the line";
            return Err(bad_input!("{}:{line}: {problem}", path.display()));
        } else if reason.trim().is_empty() {
            return Err(mistake("this acceptance has no reason"));
        } else {
            let object = Some(object.to_owned()).filter(|object| !object.is_empty());
            found.push(FileAcceptance { line, id: id.to_lowercase(), object, reason: reason.trim().to_owned() });
        }
    }
    Ok(found)
}

fn first_word(text: &str) -> (&str, &str) {
    text.trim().split_once(char::is_whitespace).map_or((text.trim(), ""), |(word, rest)| (word, rest.trim()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_acceptance_has_an_id_a_reason_and_perhaps_an_object() {
        let text = "--Migration-Gate: ACCEPT Breaking  Users.name : Unused: see #1\r\nSELECT 1;\n\
            -- migration-gate: no-transaction\n  -- migration-gate: accept long-lock: at night";
        let accepted = |line, id: &str, object: Option<&str>, reason: &str| FileAcceptance {
            line,
            id: id.into(),
            object: object.map(Into::into),
            reason: reason.into(),
        };
        assert_eq!(
            acceptances(Path::new("1.sql"), text).unwrap(),
            [accepted(1, "breaking", Some("Users.name"), "Unused: see #1"), accepted(4, "long-lock", None, "at night")]
        );
    }

    #[test]
    fn a_mistake_has_its_file_and_line() {
        for wrong in ["accept breaking", "accept breaking a: ", "accept: why", "accept NO-VERDICT: why", "acept a: b"] {
            let error = acceptances(Path::new("1.sql"), &format!("\n-- migration-gate: {wrong}")).unwrap_err();
            assert!(error.to_string().starts_with("1.sql:2: "), "{error}");
        }
    }
}
