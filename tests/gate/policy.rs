//! How loud a finding is: routine warnings, `findings:`, `--strict`, and acceptance in a comment.

use crate::support::*;

const RETYPE: &str = "ALTER TABLE orders ADD note text;\nALTER TABLE customers ALTER note TYPE varchar(99);";

#[test]
fn routine_warnings_take_one_line_each_and_keep_their_ids_in_the_json() {
    let project = Project::on(POSTGRES).migration("1.sql", RETYPE);
    let run = project.run(&["--markdown", "report.md", "--budget", "60s"]);
    assert_eq!(
        run.exits(0).each("findings", "id"),
        ["select-star", "stale-prepared-statement", "changed-type", "no-lock-timeout"]
    );
    assert_eq!(run.output.lines().filter(|line| line.starts_with("warning[")).count(), 3, "{}", run.output);
    run.says("warning[changed-type, stale-prepared-statement]: ")
        .never_says("-->")
        .says("\nchecked: ")
        .says("\nnot checked: ");
    let markdown = project.shell("cat report.md");
    assert!(markdown.contains("- **no-lock-timeout**: ") && !markdown.contains("###"), "{markdown}");
}

#[test]
fn the_gate_file_sets_a_findings_level_and_strict_fails_on_the_other_warnings() {
    let run = |gate: &str, flags: &[&str]| {
        let project =
            Project::on(POSTGRES).migration("1.sql", "ALTER TABLE orders ADD note text").file("gate.yaml", gate);
        project.run(&[&["gate.yaml", "--budget", "60s"], flags].concat())
    };
    let levelled = run("findings: { select-star: off, No-Lock-Timeout: error }", &[]);
    assert_eq!(levelled.exits(1).each("findings", "id"), ["no-lock-timeout"]);
    assert_eq!(
        run("findings: { select-star: warning }", &["--strict"]).exits(1).each("findings", "severity"),
        ["warning", "error"]
    );
    run("findings: { selct-star: off }", &[]).exits(2).says("gate.yaml:1:").says("did you mean `select-star`?");
    run("findings: { no-verdict: off }", &[]).exits(2);
}

#[test]
fn a_comment_accepts_a_finding_for_its_own_file_only() {
    let accepting = "-- migration-gate: accept breaking: no release reads it\nALTER TABLE customers DROP note;";
    let project = Project::on(POSTGRES).migration("1.sql", accepting);
    project.run(&[]).exits(0).says("accepted: no release reads it");
    let both = project.migration("2.sql", "DROP VIEW large_orders").run(&[]);
    assert_eq!(both.exits(1).each("findings", "accepted").iter().filter(|reason| *reason != "null").count(), 1);
}

#[test]
fn a_wait_that_a_comment_accepts_is_not_killed() {
    let sql = "-- migration-gate: accept blocked-over-budget orders: at night\nLOCK orders; SELECT pg_sleep(2.5);";
    Project::on(POSTGRES)
        .migration("1.sql", sql)
        .run(&[])
        .exits(0)
        .has_statuses(&["applied"])
        .says("accepted: at night");
}
