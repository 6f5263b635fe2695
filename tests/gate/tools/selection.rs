//! Several paths, `--since` and `--from`.

use super::{SMALL, STEPS, project};
use crate::support::*;

/// The names that `plan` lists.
#[track_caller]
fn pending(project: &Project, flags: &str) -> Vec<String> {
    let run = plan(project, flags);
    let lines = run.exits(0).output.lines().filter_map(|line| line.strip_prefix("  "));
    lines.map(|line| line.split("  ").next().unwrap().to_owned()).collect()
}

fn plan(project: &Project, flags: &str) -> Run {
    project.gate(&std::iter::once("plan").chain(flags.split(' ')).collect::<Vec<_>>())
}

fn with(files: &[&str]) -> Project {
    files.iter().fold(Project::on(POSTGRES), |project, file| project.file(file, format!("SELECT '{file}';")))
}

#[test]
fn every_path_is_rehearsed_and_any_other_repeated_flag_is_noted() {
    let project = Project::on(POSTGRES).shared_snapshot(SMALL).file("a.sql", "ALTER TABLE t RENAME id TO key");
    let run = project.file("b.sql", "SELECT 1").run(&["--migrations", "a.sql", "--migrations", "b.sql", "--budget=9s"]);
    run.exits(1).has_statuses(&["applied"; 2]).finds(&["breaking"]);
    run.says("--budget is given 2 times").never_says("--migrations is given");
}

#[test]
fn plain_paths_run_in_the_order_given_and_each_file_once() {
    let project = with(&["a/9.sql", "a/10.sql", "a/10.down.sql", "b/9.sql", "9.sql", "none/notes.md"]);
    assert_eq!(pending(&project, "--migrations b --migrations a"), ["b/9.sql", "a/9.sql", "10.sql"]);
    assert_eq!(pending(&project, "--migrations a/*.sql"), ["9.sql", "10.sql"]);
    assert_eq!(pending(&project, "--migrations a/10.sql --migrations a"), ["10.sql", "9.sql"]);
    plan(&project, "--migrations a --migrations none").exits(2).says("none has no .sql file");
    plan(&project, "--migrations a --migrations c/*").exits(2).says("no migration matches c/*");
    let project = project.file("9.sql", "SELECT 1; SELECT 2;").file("gate.yaml", "migrations: { path: [b, 9.sql] }");
    plan(&project, "gate.yaml").exits(0).says("b/9.sql  1 statement").says("  9.sql    2 statements");
}

#[test]
fn a_tool_takes_several_folders_as_one() {
    let project = with(&["a/V1__a.sql", "a/V3__c.sql", "b/V2__b.sql", "c/V1__a.sql", "other.sql"]);
    assert_eq!(pending(&project, "--migrations a --migrations b"), ["V1__a.sql", "V2__b.sql", "V3__c.sql"]);
    plan(&project, "--migrations a --migrations c").exits(2).says("have the same name");
    plan(&project, "--migrations a --migrations other.sql").exits(2).says("other.sql is no migration for flyway");
}

#[test]
fn since_takes_what_was_added_committed_or_not() {
    let project = with(&["migrations/1.sql", "migrations/2.sql"]);
    plan(&project, "--migrations migrations --since main").exits(2).says("git cannot read");
    let commit = "git add migrations && git -c user.name=a -c user.email=a@example.com commit -qm a";
    project.shell(&format!("git init -qb main && {commit} && git checkout -qb work"));
    plan(&project, "--migrations migrations --since main").exits(0).says("nothing is pending");
    let project = project.migration("3 für.sql", "SELECT 3");
    project.shell(commit);
    let project = project.migration("4.sql", "SELECT 4").migration("2.sql", "SELECT 'edited'");
    assert_eq!(pending(&project, "--migrations migrations --since main"), ["3 für.sql", "4.sql"]);
    assert_eq!(pending(&project, "--migrations migrations/*.sql --since HEAD"), ["4.sql"]);
    plan(&project, "--migrations migrations --since main").says("not run: 2.sql (edited since main");
    plan(&project, "--migrations migrations --since=--all").exits(2).says("no such revision");
}

#[test]
fn from_begins_at_a_version() {
    let flyway = project(POSTGRES, "flyway", &STEPS);
    assert_eq!(pending(&flyway, "--migrations migrations --from 1.2"), ["V1_2__a_step.sql", "V1_3__a_step.sql"]);
    plan(&flyway, "--migrations migrations --from 1.3 --to 1.2").exits(2).says("swap");
    plan(&flyway, "--migrations migrations --from 7").exits(2).says("has the version 7");
    let by_dashes = project(POSTGRES, "sql-migrate", &STEPS);
    assert_eq!(pending(&by_dashes, "--migrations migrations --from 2 --to 2"), ["2-a-step.sql"]);
}
