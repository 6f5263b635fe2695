//! Every way out removes the clone.

use std::process::Command;
use std::time::{Duration, Instant};

use crate::support::*;
use crate::watch::*;

const OWN_CACHE: &str = "--cache-dir=cache";

#[test]
fn a_pass_a_failure_and_an_error_leave_nothing() {
    for server in [POSTGRES, POSTGRES_17] {
        let on = || Project::on(server);
        let runs = [
            (on().migration("1.sql", "SELECT 1"), 0),
            (on().migration("1.sql", "LOCK orders; SELECT pg_sleep(60)"), 1),
            (on().migration("1.sql", "SELECT 1").snapshot("SELECT 1 / 0;"), 3),
        ];
        for (project, code) in runs {
            assert!(is_clean(&project, project.run(&[]).exits(code).pid));
        }
    }
}

/// Sends the signal when the gate says that the phase begins.
fn interrupt(project: &Project, cache: &str, name: &str, phase: &str) {
    let gate = project.start_until(&[cache], phase);
    let volumes = if phase.starts_with("re") { volumes_of(gate.id()) } else { Vec::new() };
    signal(name, gate.id());
    let signalled = Instant::now();
    let run = finish_in_time(project, gate);
    let code = [("-INT", 130), ("-TERM", 143)].into_iter().find(|(it, _)| *it == name).map(|(_, code)| code);
    assert_eq!(run.code, code, "{}", run.output);
    let is_saving = phase.starts_with("saving");
    assert!(
        code.is_none() || is_saving || is_clean(project, run.pid),
        "{:?} after {name} while {phase}",
        project.server
    );
    eventually("the clone is gone", || is_clean(project, run.pid));
    for volume in volumes {
        eventually("its volume is gone", || !docker(&["volume", "ls", "--quiet"]).contains(&volume));
    }
    assert!(signalled.elapsed() < Duration::from_secs(30), "{:?} after {name} while {phase}", signalled.elapsed());
    assert!(!project.path("report.json").exists());
}

#[test]
#[ignore = "slow; run by `make faults` and `make matrix`"]
fn a_signal_during_a_long_restore_leaves_nothing() {
    for server in servers(&[POSTGRES, POSTGRES_17, MARIADB]) {
        let snapshot = format!("CREATE TABLE t (a int); {}", server.sleep(600.0));
        let project = Project::on(server).snapshot(snapshot).migration("1.sql", "SELECT 1");
        // Without a cache, a container's data is always in a volume.
        for (cache, name) in [("--no-cache", "-TERM"), ("--no-cache", "-KILL"), (OWN_CACHE, "-KILL")] {
            interrupt(&project, cache, name, "restoring");
        }
    }
}

#[test]
fn a_signal_in_any_phase_leaves_nothing_but_a_cache_that_works() {
    for server in servers(&[POSTGRES]) {
        let migration = format!("CREATE TABLE once (a int); COMMIT; {}", server.sleep(600.0));
        let project = Project::on(server).snapshot("CREATE TABLE t AS SELECT 1 AS a;").migration("1.sql", migration);
        for phase in ["preparing", "initialising", "gathering", "saving"] {
            for name in ["-INT", "-KILL"] {
                project.shell("rm -rf cache; echo '{\"verdict\": \"pass\"}' >report.json");
                interrupt(&project, OWN_CACHE, name, phase);
            }
        }
        for phase in ["rehearsing", "copying", "starting"] {
            ["-TERM", "-KILL"].into_iter().for_each(|name| interrupt(&project, OWN_CACHE, name, phase));
        }
        let project = project.migration("1.sql", "CREATE TABLE once (a int)");
        let gate = project.start_until(&[OWN_CACHE], "cleaning up");
        signal("-KILL", gate.id());
        let killed = project.finish(gate);
        eventually("the clone is gone", || is_clean(&project, killed.pid));
        assert_eq!(project.run(&[OWN_CACHE]).exits(0).report["server"]["from_cache"], true);
    }
}

#[test]
fn a_paused_server_goes_with_its_killed_gate_and_another_runs_stays() {
    for server in servers(&[POSTGRES_17]) {
        let (_, other) = Project::on(server).migration("1.sql", "SELECT 1").keep(&[]);
        let (project, gate) = start_long_migration(server);
        strike_server(&project, &gate, true);
        signal("-KILL", gate.id());
        let run = project.finish(gate);
        eventually("the clone is gone", || is_clean(&project, run.pid));
        assert_eq!(other.query("SELECT 42"), "42");
    }
}

#[test]
fn a_kept_clone_is_private_and_its_printed_commands_work() {
    for (server, ask) in [(POSTGRES, "-Atc"), (POSTGRES_17, "-Atc"), (MARIADB, "-Ne")] {
        let project = Project::on(server).migration("1.sql", "CREATE TABLE kept AS SELECT 42 AS answer");
        let (run, clone) = project.keep(&[]);
        assert_eq!(clone.paste_connect_command(&format!("{ask} 'SELECT * FROM kept'")), "42");
        assert!(!run.exits(0).report.to_string().contains(clone.password()));
        let listening = match (clone.container(), server.engine) {
            (Some(container), _) => docker(&["port", container]),
            (None, "postgres") => clone.query("SHOW listen_addresses"),
            (None, _) => clone.query("SELECT @@bind_address"),
        };
        assert!(listening.contains("127.0.0.1") && listening.lines().count() == 1, "{listening}");
        let mut stranger = Command::new(if server.engine == "postgres" { "psql" } else { "mariadb" });
        match server.engine {
            "postgres" => {
                stranger.args(["-w", "-h", "127.0.0.1", "-p", clone.port(), "-U", "postgres", "-c", "SELECT 1"])
            }
            _ => {
                stranger.args(["--no-defaults", "-h", "127.0.0.1", "-P", clone.port(), "-u", "root", "-e", "SELECT 1"])
            }
        };
        assert!(!stranger.output().unwrap().status.success());
        drop(clone);
        eventually("the clone is gone", || is_clean(&project, run.pid));
    }
}

#[test]
fn a_commands_children_go_with_a_killed_gate_even_from_another_session() {
    let project = Project::on(POSTGRES);
    let command = r#"setsid sh -c 'touch started; sleep 600; :' "$TMPDIR" >/dev/null 2>&1 & sleep 600"#;
    let mut gate = project.binary();
    let gate = gate.args(["run", "--snapshot=snapshot", "--command", command]).args(POSTGRES.flags()).spawn().unwrap();
    eventually("the command runs", || project.path("started").exists());
    signal("-KILL", gate.id());
    let run = project.finish(gate);
    eventually("its children are gone", || is_clean(&project, run.pid));
}
