//! What a check cannot try is a finding where the migration could have broken it, and no cap or workload hides a change.

use crate::support::*;

#[test]
fn a_table_whose_writes_cannot_be_tried_is_a_finding_once_it_gets_a_rule() {
    let run = |sql: &str, flags: &[&str]| Project::on(MARIADB).migration("1.sql", sql).run(flags);
    let rule = "SET lock_wait_timeout = 1; ALTER TABLE visits ADD CHECK (page > 0)";
    run(rule, &["--strict"]).exits(1).names("not-checked", &["pages", "visits"]).says("cannot be rolled back");
    run("ALTER TABLE visits ADD note TEXT", &[]).exits(0).finds(&[]);
}

#[test]
fn no_role_is_left_out_of_a_change_to_its_rights() {
    let roles: String = (10..80).map(|n| format!("CREATE ROLE r{n}; GRANT SELECT ON notes TO r{n};")).collect();
    let snapshot = format!("CREATE TABLE notes (id int PRIMARY KEY); INSERT INTO notes VALUES (1); {roles}");
    let run = |sql: &str| Project::on(POSTGRES).shared_snapshot(&snapshot).migration("1.sql", sql).run(&[]);
    run("REVOKE ALL ON notes FROM r79").exits(1).says("reads of public.notes as role r79 fail");
    run("DO $$ BEGIN EXECUTE 'REVOKE ALL ON notes FROM r' || 79; END $$").exits(1).says("as role r79 fail");
    let policy = "ALTER TABLE notes ENABLE ROW LEVEL SECURITY; CREATE POLICY most ON notes USING (current_user::text < 'r' || 78)";
    run(policy).exits(0).finds(&["not-checked"]).says("tried as 64 of its 70 roles");
}

#[test]
fn a_workload_that_commits_hides_no_empty_table() {
    let snapshot = "CREATE TABLE sessions (id serial PRIMARY KEY); CREATE TABLE rates (id serial PRIMARY KEY);
        INSERT INTO rates VALUES (DEFAULT), (DEFAULT);";
    let workload = "{ rate: 500/s, queries: [{ name: add, commit: true, transaction:
        ['INSERT INTO sessions DEFAULT VALUES', 'INSERT INTO rates DEFAULT VALUES'] }] }";
    let sql = "-- migration-gate: no-transaction
        SELECT pg_sleep(0.3); ALTER TABLE sessions ADD note text; TRUNCATE rates; INSERT INTO rates VALUES (1), (2);";
    let project = Project::on(POSTGRES).snapshot(snapshot).file("app.yaml", workload).migration("1.sql", sql);
    let run = project.run(&["--workload", "app.yaml", "--budget", "30s"]);
    run.names("empty-table", &["sessions"]).names("transient-break", &["rates"]);
}
