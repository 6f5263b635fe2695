//! `migration-gate fix`. One fix takes six clones, so each test has several statements, on tables that are just large
//! enough to be rewritten for their size.

mod hazards;
mod layouts;
mod mysql;
mod mysql_hazards;
mod postgres;
mod proof;
#[path = "../support/mod.rs"]
mod support;
mod writing;

use std::collections::BTreeMap;
use std::path::Path;

use support::*;

/// No wait decides these tests, so the budget is far above any noise.
fn fix(project: &Project, flags: &[&str]) -> Run {
    let mut command = project.binary();
    command.args(["fix", "--snapshot", "snapshot", "--migrations", "migrations", "--json", "report.json"]);
    project.finish(command.args(["--budget", "20s"]).args(project.server.flags()).args(flags).spawn().unwrap())
}

/// Each file's text, by its path below the folder.
fn files_in(folder: &Path) -> BTreeMap<String, String> {
    let mut files = BTreeMap::new();
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_name().unwrap().to_str().unwrap();
        if path.is_dir() {
            files.extend(files_in(&path).into_iter().map(|(inner, text)| (format!("{name}/{inner}"), text)));
        } else {
            files.insert(name.to_owned(), std::fs::read_to_string(&path).unwrap());
        }
    }
    files
}

/// Exit 1 with the reason, and no file changed.
#[track_caller]
fn refuses(project: &Project, flags: &[&str], reason: &str) -> Run {
    let before = files_in(&project.path("migrations"));
    let run = fix(project, flags);
    run.exits(1).says("NO PROVEN FIX").says(reason).never_says("+++");
    assert!(run.report["fix"].is_null());
    assert_eq!(files_in(&project.path("migrations")), before);
    run
}

/// A small table for the tests that are not about a rewrite.
fn with_items() -> Project {
    Project::on(POSTGRES).shared_snapshot(
        "CREATE TABLE items (id serial PRIMARY KEY, price int NOT NULL, label text);
         INSERT INTO items (price, label) SELECT n, 'item ' || n FROM generate_series(1, 10000) n;
         CREATE VIEW prices AS SELECT id, price FROM items;",
    )
}
