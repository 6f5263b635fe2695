//! Each finding must be expected by a test of `make test` that runs the binary.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use crate::support::repository;

/// What `make test` runs only in part or not at all, what reads stored reports, and this file's own samples.
const NOT_COUNTED: &[&str] =
    &["compare.rs", "gate/examples.rs", "gate/finding_ids.rs", "migrators", "released", "shipping"];

fn quoted(text: &str) -> impl Iterator<Item = &str> {
    text.split('"').skip(1).step_by(2)
}

/// The ids that `Run`'s assertions demand. One that is built at run time, or passed through a variable, is not seen.
fn expected_in_rust(source: &str) -> BTreeSet<String> {
    let (mut code, mut is_ignored) = (String::new(), false);
    for line in source.lines() {
        is_ignored = (is_ignored && line != "}") || line.trim_start().starts_with("#[ignore");
        if !is_ignored && !line.trim_start().starts_with("//") {
            // rustfmt may break a call anywhere.
            code.extend(line.split_whitespace());
        }
    }
    let after = |call: &'static str| code.split(call).skip(1);
    let listed = after(".finds(&[").flat_map(|rest| quoted(rest.split(']').next().unwrap()));
    let single = after(".finding(\"").filter_map(|rest| rest.split('"').next());
    let named = after(".names(\"").filter_map(|rest| rest.split_once("\",&["));
    let named = named.filter(|(_, objects)| !objects.starts_with(']')).map(|(id, _)| id);
    let is_id = |id: &&str| id.chars().all(|c| c.is_ascii_lowercase() || c == '-');
    listed.chain(single).chain(named).filter(is_id).map(str::to_owned).collect()
}

/// The ids in the labels that `tests/cases.rs` and `data/changes.rs` read.
fn expected_in_sql(source: &str) -> BTreeSet<String> {
    let labels = |name: &'static str| source.lines().filter_map(move |line| line.strip_prefix(name));
    let found = labels("-- finds: ").filter_map(|label| label.split(' ').next());
    let warned = labels("-- warnings: ").take(1).flat_map(str::split_whitespace).filter(|id| !id.ends_with('?'));
    found.chain(warned).map(str::to_owned).collect()
}

fn expected_under(path: &Path) -> BTreeSet<String> {
    let source = || fs::read_to_string(path).unwrap();
    match path.extension().and_then(|extension| extension.to_str()) {
        _ if NOT_COUNTED.iter().any(|name| path == repository("tests").join(name)) => BTreeSet::new(),
        _ if path.is_dir() => path.read_dir().unwrap().flat_map(|it| expected_under(&it.unwrap().path())).collect(),
        Some("rs") => expected_in_rust(&source()),
        Some("sql") => expected_in_sql(&source()),
        _ => BTreeSet::new(),
    }
}

#[test]
fn every_finding_is_expected_by_a_test() {
    let (list, expected) = (include_str!("../../src/model/finding_id.rs"), expected_under(&repository("tests")));
    assert!(quoted(list).any(|id| id == "breaking"), "the list of ids is no longer in src/model/finding_id.rs");
    let untested: Vec<_> = quoted(list).filter(|id| !expected.contains(*id)).collect();
    assert!(
        untested.is_empty(),
        "no test expects {}. Write each id out in `.finds`, `.finding` or `.names`, or in a `-- finds:` or \
         `-- warnings:` label",
        untested.join(", ")
    );
}

#[test]
fn only_what_fails_without_the_finding_counts_as_expecting_it() {
    let rust = r#"
#[test]
#[ignore = "slow"]
fn slow() {
    if true {
    }
    run.finds(&["ignored"]);
}

fn quick() {
    run.finds(&[
        "first", "second",
    ]).says("said").never_says("denied").finds(&[]).finding("single")["field"];
    run.names("none", &[]).names("named", &["t"]).finding(&format!("{key}-built"));
    // run.finding("commented");
    let ids = ["mentioned"];
}"#;
    assert_eq!(Vec::from_iter(expected_in_rust(rust)), ["first", "named", "second", "single"]);
    let sql = "-- warnings: certain timed?\n-- why: mentioned\n-- finds: found t\nSELECT 'quoted';";
    assert_eq!(Vec::from_iter(expected_in_sql(sql)), ["certain", "found"]);
}
