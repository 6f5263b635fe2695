//! `init` writes a gate file that runs.

use crate::support::*;

#[test]
fn init_finds_the_tool_and_the_backup() {
    let project = Project::on(POSTGRES)
        .file("db backups/shop: 1.sql", "-- Dumped from database version 15.1\nCREATE TABLE t AS SELECT 1;")
        .file("node_modules/other/migrations/1.sql", "SELECT 1 / 0")
        .file("api/src/main/resources/db/migration/V1__first.sql", "ALTER TABLE t ADD a int");
    project.gate(&["init"]).exits(0);
    project.gate(&["run", "--provider", "local"]).exits(0).says("V1__first.sql: applied");
    project.gate(&["init"]).exits(2).says("--force");
    project.gate(&["init", "tmp/gate.yaml"]).exits(0);
    project.gate(&["plan", "tmp/gate.yaml", "--provider", "local"]).exits(0).says("flyway: 1 migration pending");
}

#[test]
fn init_knows_a_migrator_by_its_files_and_says_when_it_finds_nothing() {
    let project = Project::on(POSTGRES);
    project.gate(&["init"]).exits(2).says("--migrations");
    let project = project.file("site/manage.py", "").file("site/shop/migrations/0001_initial.py", "");
    project.gate(&["init"]).exits(0).says("SNAPSHOT=");
    assert!(project.shell("cat migration-gate.yaml").contains("cd 'site' && python manage.py migrate"));
    project.gate(&["plan"]).exits(2).says("no snapshot matches backups/*");
}

#[test]
fn a_gate_file_above_the_current_folder_leads_to_the_migrations() {
    let project = Project::on(POSTGRES).file("api/db/migrations/1.sql", "SELECT 1");
    let mut init = project.binary();
    init.current_dir(project.path("api")).args(["init", "../gate.yaml", "--snapshot", "../snapshot"]);
    project.finish(init.spawn().unwrap()).exits(0);
    project.gate(&["plan", "gate.yaml"]).exits(0).says("1 migration pending");
}
