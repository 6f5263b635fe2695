//! What a release gave its users still works. `0.1.0/` is that release, commit 231082f, and is never edited:
//!
//! - `project/` has gate files and workloads that it ran, and `reports/` the JSON and the metrics that it wrote.
//!   `growing` is the third of three runs with `--history`, in which a lock grew.
//! - `report-schema.json` is the schema that it published.
//! - The `.txt` files list its names, one to a line. In `flags.txt` a line is a command line, and `a|b` is either word.

mod files;
mod names;
#[path = "../support/mod.rs"]
mod support;

use std::path::PathBuf;

fn released(path: &str) -> PathBuf {
    support::repository("tests/released/0.1.0").join(path)
}

fn read(path: PathBuf) -> String {
    std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("cannot read {}: {error}", path.display()))
}

/// Fails with the lines of a released list for which `still_works` is false.
#[track_caller]
fn assert_each_line(list: &str, still_works: impl Fn(&str) -> bool) {
    let lines = read(released(list));
    let lost: Vec<_> = lines.lines().filter(|line| !still_works(line)).collect();
    assert!(!lines.is_empty() && lost.is_empty(), "these of {list} no longer work: {lost:#?}");
}
