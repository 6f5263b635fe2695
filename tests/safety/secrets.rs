//! No password reaches a log, a report or the process list.

use std::fs;

use crate::support::*;
use crate::watch::*;

pub const REPORTS: &[&str] =
    &["-vv", "--html=out/a", "--junit=out/b", "--markdown=out/c", "--sarif=out/d", "--metrics-file=out/e"];

#[track_caller]
pub fn keeps(secret: &str, project: &Project, run: &Run) {
    run.never_says(secret);
    for report in project.path("out").read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        assert!(!fs::read_to_string(&report).unwrap().contains(secret), "{} tells it", report.display());
    }
}

#[test]
fn the_clones_password_is_in_no_command_line_log_or_report() {
    for server in servers(&[POSTGRES, MARIADB_11]) {
        let project = Project::on(server);
        let command = r#"echo "$DATABASE_URL" >url.new; mv url.new url; cat url; until [ -e go ]; do sleep 0.1; done"#;
        let mut gate = project.binary();
        gate.args(["run", "--snapshot=snapshot", "--json=report.json", "--command", command]);
        let log = fs::File::create(project.path("log")).unwrap();
        let gate = gate.args(server.flags()).args(REPORTS).stderr(log).spawn().unwrap();
        let mut listed = String::new();
        eventually("the command runs", || {
            listed += &command_lines();
            project.path("url").exists()
        });
        let url = fs::read_to_string(project.path("url")).unwrap();
        let password = url.split([':', '@']).nth(2).unwrap();
        assert!(password.len() >= 32 && !(listed + &command_lines()).contains(password));
        project.shell("touch go");
        keeps(password, &project, project.finish(gate).exits(3));
        let log = fs::read_to_string(project.path("log")).unwrap();
        assert!(log.contains("://migration_gate:…@") && !log.contains(password), "{log}");
    }
}

#[test]
fn a_password_in_a_url_leaves_the_process_list_and_still_logs_in() {
    for server in servers(&[POSTGRES]) {
        let (_, clone) = Project::on(server).migration("1.sql", "SELECT 1").keep(&[]);
        let project = Project::on(server).migration("1.sql", server.sleep(3.0));
        let run = |url: &str| {
            let mut gate = project.binary();
            let log = fs::File::create(project.path("log")).unwrap();
            gate.args(["run", "--migrations=migrations", "--json=report.json", "--disposable", "--url", url]);
            gate.args(REPORTS).stderr(log).spawn().unwrap()
        };
        let log = || fs::read_to_string(project.path("log")).unwrap();
        let gate = run(&clone.url());
        eventually("it rehearses", || log().contains("rehearsing"));
        let listed = project.shell(&format!("ps -ww -o args= -p {}", gate.id()));
        assert!(listed.contains("--url") && !listed.contains(clone.password()), "{listed}");
        keeps(clone.password(), &project, project.finish(gate).exits(0));
        assert!(!log().contains(clone.password()));

        keeps("hunter2", &project, project.finish(run(&clone.url().replace(clone.password(), "hunter2"))).exits(3));
        assert!(!log().contains("hunter2"));
    }
}

#[test]
fn a_gate_files_commands_are_not_in_the_process_list() {
    let gate = "sandbox: { create: ': in-create; ps -A -ww -o args >listed; exit 1', destroy: ': in-destroy; \
        touch destroyed' }";
    let project = Project::on(POSTGRES).migration("1.sql", "SELECT 1").file("gate.yaml", gate);
    project.gate(&["run", "gate.yaml", "--migrations=migrations"]).exits(3);
    let listed = fs::read_to_string(project.path("listed")).unwrap();
    assert!(listed.contains("gate.yaml") && !listed.contains("in-create") && !listed.contains("in-destroy"));
    assert!(project.path("destroyed").exists());
}

#[test]
fn a_failed_restore_tells_no_value_and_no_password() {
    let unreadable = [
        (POSTGRES, "CREATE TABLE t (a text); INSERT INTO t VALUES ('a' 'hunter2' 1);"),
        (MARIADB, "CREATE USER app NONSENSE IDENTIFIED BY 'hunter2';"),
    ];
    for (server, snapshot) in unreadable {
        let project = Project::on(server).snapshot(snapshot).migration("1.sql", "SELECT 1");
        keeps("hunter2", &project, project.run(REPORTS).exits(3).says("syntax"));
    }
    let source = "CREATE TABLE t AS SELECT '1' AS a; CREATE MATERIALIZED VIEW v AS SELECT a::int FROM t; UPDATE \
        t SET a = 'hunter2'";
    let dump = Project::on(POSTGRES).migration("1.sql", source).keep(&[]).1.dump(&["--format=custom"]);
    let project = Project::on(POSTGRES).snapshot(dump).migration("1.sql", "SELECT 1");
    keeps("hunter2", &project, project.run(REPORTS).exits(3).says("invalid input syntax"));
}

#[test]
fn passwords_in_a_migration_are_not_quoted() {
    for server in servers(&[POSTGRES]) {
        let sql = match server.engine {
            "postgres" => {
                "CREATE ROLE app PASSWORD 'hunter2'; SELECT 1 / 0, 'host=db password=hunter2', \
                    'postgres://app:hunter2@db/x';"
            }
            _ => "CREATE USER app IDENTIFIED BY 'hunter2'; CREATE USER other NONSENSE IDENTIFIED BY 'hunter2';",
        };
        let project = Project::on(server).migration("1.sql", sql);
        keeps("hunter2", &project, project.run(REPORTS).exits(1).says("migration-failed"));
    }
}
