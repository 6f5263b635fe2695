//! Flags, gate files and files as people save them.

use crate::support::*;

fn project() -> Project {
    Project::on(POSTGRES).migration("1.sql", "SELECT 1;")
}

#[test]
fn bad_input_is_exit_2_and_names_the_cause() {
    let project = project()
        .file("page.dump", "<?xml version=\"1.0\"?><Error/>")
        .file("nothing.sql", "")
        .file("none/notes.md", "");
    project.run(&["--snapshot", "absent.dump"]).exits(2).says("absent.dump");
    project.run(&["--snapshot", "*.gz"]).exits(2).says("no snapshot matches *.gz");
    project.run(&["--snapshot", "page.dump"]).exits(2).says("page.dump is XML");
    project.run(&["--snapshot", "nothing.sql"]).exits(2).says("nothing.sql is empty");
    project.run(&["--migrations", "absent"]).exits(2).says("absent");
    project.run(&["--migrations", "none"]).exits(2).says("none has no .sql file");
    project.run(&["--budget", "soon"]).exits(2).says("`soon` is not a length of time");
    project.run(&["--json", "snapshot"]).exits(2).says("would overwrite");
    project.run(&["--json", "snapshot/report.json"]).exits(2).says("cannot write the report").never_says("restoring");
    project.gate(&["run", "--migrations", "migrations"]).exits(2).says("--snapshot");
    project.gate(&["run", "--snapshot", "snapshot"]).exits(2).says("--migrations");
}

#[test]
fn a_missing_image_is_no_verdict() {
    let run = project().run(&["--provider", "docker", "--image", "migration-gate/absent:1"]);
    run.exits(3).says("migration-gate/absent:1 is not present").has_statuses(&["not-run"]);
    assert_eq!(run.report["verdict"], "error");
}

#[test]
fn an_old_report_does_not_survive_a_run_that_fails_early() {
    let project =
        project().file("report.json", r#"{"verdict": "pass"}"#).file("gate.yaml", "version: 1\nbudget:\n  blok: 1s\n");
    let run = project.run(&["gate.yaml"]);
    run.exits(2).says("gate.yaml:3:3").says("did you mean `block`?");
    assert!(run.report.is_null());
}

#[test]
fn a_gate_file_has_relative_paths_and_variables_and_flags_override_it() {
    let gate = "version: 1\nsnapshot: { path: ../snap* }\nsandbox:\n  provider: local\n  settings: { work_mem: \
        '${MEMORY}' }\n\
        migrations: { path: ../migrations }\nbudget: { block: 7s }\nreports: { json: ../report.json }\n";
    let check = "DO $$ BEGIN ASSERT current_setting('work_mem') = '17MB'; END $$";
    let project = project().migration("1.sql", check).file("ci/gate.yaml", gate);
    let run = |flags: &[&str]| {
        project
            .finish(project.binary().env("MEMORY", "17MB").args(["run", "ci/gate.yaml"]).args(flags).spawn().unwrap())
    };
    assert_eq!(run(&[]).exits(0).report["budget_ms"], 7000);
    assert_eq!(run(&["--budget", "1.5m"]).exits(0).report["budget_ms"], 90_000);
    project.gate(&["run", "ci/gate.yaml"]).exits(2).says("gate.yaml:5:").says("MEMORY is not set");
}

#[test]
fn files_saved_on_windows_give_the_same_verdict() {
    let windows = |text: &str| {
        format!("\u{feff}{}", text.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()
    };
    let project = Project::on(POSTGRES)
        .snapshot(windows("CREATE TABLE \"größe\" (a text);\nCOPY \"größe\" FROM stdin;\né\n\\.\n"))
        .migration("1 für.SQL", windows("-- eins\nDELETE FROM \"größe\" WHERE a = 'é';\nSELECT pg_sleep(60)"))
        .migration("0.sql", "-- nothing but a comment")
        .file("gate.yaml", windows("version: 1\nworkload:\n  long_transaction: 1s\n"));
    let run = project.run(&["gate.yaml"]);
    assert_eq!(run.exits(1).has_statuses(&["applied", "killed"]).block("größe", "write")["line"], 2);
}

#[test]
fn auto_says_what_it_chose() {
    let project = project().snapshot("-- Dumped from database version 17.2\nCREATE TABLE t AS SELECT 1;");
    let run = project.run_bare(&["--snapshot", "snapshot", "--pull", "never"]);
    run.exits(0).says("server: PostgreSQL 17").says("in Docker").finds(&[]);
    assert_eq!(run.report["budget_ms"], 90_000);
}
