//! What is lost during a run never leaves a pass.

use std::process::Command;
use std::time::Duration;

use crate::support::*;

#[test]
fn a_lost_monitor_or_probe_is_no_verdict() {
    for job in ["monitor", "probe"] {
        let sql = format!(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'migration-gate {job}'; SELECT pg_sleep(60)"
        );
        let run = Project::on(POSTGRES).migration("1.sql", sql).run(&[]);
        assert_eq!(run.exits(3).finds(&["no-verdict"]).says(job).report["availability"], "unknown");
    }
}

#[test]
fn a_lost_migration_or_server_is_no_verdict() {
    Project::on(POSTGRES).migration("1.sql", "SELECT pg_terminate_backend(pg_backend_pid())").run(&[]).exits(3);
    Project::on(MARIADB).migration("1.sql", "SHUTDOWN; DO SLEEP(60)").run(&[]).exits(3);
}

#[test]
fn timeouts_in_the_snapshot_do_not_end_a_wait() {
    let snapshot = "CREATE TABLE t AS SELECT 1 AS id; ALTER DATABASE rehearsal SET lock_timeout = 50; ALTER ROLE ALL SET statement_timeout = 100;";
    let run = Project::on(POSTGRES)
        .snapshot(snapshot)
        .migration("1.sql", "SET statement_timeout = 0; LOCK t; SELECT pg_sleep(60)")
        .run(&[]);
    assert_eq!(run.exits(1).block("t", "read")["witness"], "probe");
}

#[test]
fn a_lock_that_passes_while_the_gate_is_stopped_is_no_pass() {
    let sql = "DO $$ BEGIN PERFORM pg_sleep(3); LOCK orders; PERFORM pg_sleep(3); COMMIT; END $$";
    let project = Project::on(POSTGRES).migration("1.sql", sql);
    let gate = project.start_until(&[], "rehearsing");
    let signal = |name: &str| succeed(Command::new("kill").args([name, &gate.id().to_string()]));
    std::thread::sleep(Duration::from_secs(2));
    signal("-STOP");
    std::thread::sleep(Duration::from_secs(6));
    signal("-CONT");
    let run = project.finish(gate);
    assert!(matches!(run.code, Some(1 | 3)), "{}", run.output);
}
