//! What is lost during a run never leaves a pass, nor a gate that waits for ever.

use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::support::*;
use crate::watch::*;

fn with_settings(server: Server, settings: &str) -> Project {
    Project::on(server).file("gate.yaml", format!("sandbox: {{ settings: {{ {settings} }} }}"))
}

#[track_caller]
fn is_no_pass(run: &Run) {
    assert!(matches!(run.code, Some(1 | 3)), "{}", run.output);
}

#[test]
fn a_lost_monitor_or_probe_is_no_verdict() {
    for job in ["monitor", "probe"] {
        let sql = format!(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'migration-gate \
                {job}'; SELECT pg_sleep(60)"
        );
        let run = Project::on(POSTGRES).migration("1.sql", sql).run(&[]);
        assert_eq!(run.exits(3).finds(&["no-verdict"]).says(job).report["availability"], "unknown");
    }
}

#[test]
fn losing_every_connection_but_the_migrations_is_no_verdict() {
    for server in servers(&[MARIADB]) {
        let end_them = match server.engine {
            "postgres" => {
                "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid <> pg_backend_pid() AND \
                    backend_type = 'client backend';"
            }
            _ => {
                "DELIMITER //
                CREATE PROCEDURE end_them() BEGIN
                    DECLARE other BIGINT DEFAULT 0;
                    DECLARE CONTINUE HANDLER FOR 1094 BEGIN END;
                    WHILE other < CONNECTION_ID() + 50 DO
                        SET other = other + 1;
                        IF other <> CONNECTION_ID() THEN KILL other; END IF;
                    END WHILE;
                END //
                DELIMITER ;
                CALL end_them();"
            }
        };
        let project = Project::on(server).migration("1.sql", format!("{end_them}\n{}", server.sleep(600.0)));
        finish_in_time(&project, project.command(&[]).spawn().unwrap()).exits(3).finds(&["no-verdict"]);
    }
}

#[test]
fn a_lost_migration_or_server_is_no_verdict() {
    Project::on(POSTGRES).migration("1.sql", "SELECT pg_terminate_backend(pg_backend_pid())").run(&[]).exits(3);
    Project::on(MARIADB).migration("1.sql", "SHUTDOWN; DO SLEEP(60)").run(&[]).exits(3);
}

fn strike(server: Server, pause: bool) {
    let (project, gate) = start_long_migration(server);
    strike_server(&project, &gate, pause);
    let run = finish_in_time(&project, gate);
    assert_eq!(run.exits(3).report["verdict"], "error");
    eventually("the clone is gone", || is_clean(&project, run.pid));
}

#[test]
fn a_killed_server_is_no_verdict() {
    servers(&[POSTGRES, MARIADB]).into_iter().for_each(|server| strike(server, false));
}

#[test]
fn a_paused_server_is_no_verdict() {
    servers(&[POSTGRES_17]).into_iter().for_each(|server| strike(server, true));
}

/// The gate runs inside the server's image, where a small disk needs no privileges.
#[test]
fn a_full_disk_is_no_verdict() {
    for server in servers(&[POSTGRES_17]).into_iter().filter(|server| server.version.is_some()) {
        let fill = match server.engine {
            "postgres" => "CREATE TABLE filler AS SELECT repeat('x', 1000) FROM orders, customers;",
            _ => "CREATE TABLE filler AS SELECT REPEAT('x', 1000) AS x FROM orders, customers;",
        };
        let project = Project::on(server).migration("1.sql", fill);
        let run = |megabytes: u32| {
            let mut docker = Command::new("docker");
            docker.args([
                "run",
                "--rm",
                "--init",
                "--pull=never",
                "--network=none",
                "--workdir=/project",
                "--env=TMPDIR=/small",
            ]);
            docker.arg(format!("--tmpfs=/small:size={megabytes}m,mode=1777"));
            docker.arg(format!("--volume={}:/project:ro", project.path("").display()));
            docker.arg(format!("--volume={}:/gate:ro", env!("CARGO_BIN_EXE_migration-gate")));
            docker.args([
                "--entrypoint=timeout",
                &server.image().unwrap(),
                "170",
                "/gate",
                "run",
                "--engine",
                server.engine,
            ]);
            docker.args(["--provider=local", "--no-cache", "--snapshot=snapshot", "--migrations=migrations"]);
            project.finish(docker.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
        };
        run(5).exits(3).never_says("rehearsing");
        run(400).exits(3).says("rehearsing");
    }
}

#[test]
fn running_out_of_connections_is_no_pass() {
    for server in servers(&[POSTGRES, MARIADB]) {
        let sleep = server.sleep(600.0);
        let few = with_settings(server, "max_connections: 4").migration("1.sql", locking(server, &sleep));
        is_no_pass(&finish_in_time(&few, few.command(&["gate.yaml"]).spawn().unwrap()));

        let close = match server.engine {
            "postgres" => "ALTER ROLE migration_gate NOLOGIN; COMMIT; BEGIN;",
            _ => "SET GLOBAL max_connections = 1;",
        };
        let none = Project::on(server).migration("1.sql", format!("{close} {}", locking(server, &sleep)));
        is_no_pass(&finish_in_time(&none, none.command(&[]).spawn().unwrap()));
    }
}

#[test]
fn timeouts_in_the_snapshot_do_not_end_a_wait() {
    for server in servers(&[POSTGRES, MARIADB]) {
        let (snapshot, settings, lift) = match server.engine {
            "postgres" => (
                "ALTER DATABASE rehearsal SET lock_timeout = 50; ALTER ROLE ALL SET statement_timeout = 100;
                ALTER ROLE ALL SET idle_in_transaction_session_timeout = 5000; ALTER DATABASE rehearsal SET \
                    idle_session_timeout = 5000;",
                "",
                "SET statement_timeout = 0; SET lock_timeout = 0;",
            ),
            "mysql" => ("", "lock_wait_timeout: 1, max_execution_time: 500", "SET lock_wait_timeout = 600;"),
            _ => (
                "",
                "lock_wait_timeout: 1, max_statement_time: 1",
                "SET max_statement_time = 0, \
                lock_wait_timeout = 600;",
            ),
        };
        let run = with_settings(server, settings)
            .snapshot(format!("CREATE TABLE orders AS SELECT 1 AS id; {snapshot}"))
            .migration("1.sql", format!("{lift} {}", locking(server, &server.sleep(600.0))))
            .run(&["gate.yaml"]);
        assert_eq!(run.exits(1).block("orders", "read")["witness"], "probe");
    }
}

#[test]
fn a_migration_that_takes_the_gates_own_name_or_another_role_is_still_killed() {
    for server in servers(&[POSTGRES, MARIADB]) {
        let disguise = match server.engine {
            "postgres" => {
                "SET application_name = 'migration-gate probe'; CREATE ROLE other SUPERUSER; SET SESSION \
                    AUTHORIZATION other;"
            }
            _ => "CREATE ROLE other; GRANT other TO CURRENT_USER; SET ROLE other;",
        };
        let sql = format!("{disguise} {}", locking(server, &format!("/* migration-gate */ {}", server.sleep(600.0))));
        Project::on(server).migration("1.sql", sql).run(&[]).exits(1).has_statuses(&["killed"]).block("orders", "read");
    }
}

#[test]
fn a_lock_that_passes_while_the_gate_is_stopped_is_no_pass() {
    for server in servers(&[POSTGRES]) {
        let sql = match server.engine {
            "postgres" => "DO $$ BEGIN PERFORM pg_sleep(3); LOCK orders; PERFORM pg_sleep(3); COMMIT; END $$",
            _ => {
                "DELIMITER //
                CREATE PROCEDURE hold() BEGIN
                    DO SLEEP(3); START TRANSACTION; SELECT COUNT(*) FROM orders FOR UPDATE; DO SLEEP(3); COMMIT;
                END //
                CALL hold() //"
            }
        };
        let project = Project::on(server).migration("1.sql", sql);
        let gate = project.start_until(&[], "1.sql");
        std::thread::sleep(Duration::from_secs(2));
        signal("-STOP", gate.id());
        std::thread::sleep(Duration::from_secs(6));
        signal("-CONT", gate.id());
        is_no_pass(&finish_in_time(&project, gate));
    }
}

#[test]
#[ignore = "it slows every other test; run by `make faults`"]
fn safe_migrations_pass_while_every_core_is_busy() {
    let is_done = AtomicBool::new(false);
    let runs: Vec<_> = std::thread::scope(|scope| {
        for _ in 0..2 * std::thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    std::hint::spin_loop()
                }
            });
        }
        let run = |server: Server| {
            let online = if server.engine == "postgres" { "CONCURRENTLY" } else { "" };
            let sql = format!(
                "ALTER TABLE orders ADD shipped_by text; CREATE INDEX {online} by_customer ON orders (customer_id); {}",
                server.sleep(3.0)
            );
            Project::on(server).migration("1.sql", sql).run(&["--budget", "1s"])
        };
        let runs = scope.spawn(move || servers(&[POSTGRES]).into_iter().map(run).collect()).join();
        is_done.store(true, Ordering::Relaxed);
        runs.unwrap()
    });
    for run in runs {
        run.exits(0);
    }
}
