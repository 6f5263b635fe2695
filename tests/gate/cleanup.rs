//! Every way out removes the clone.

use std::process::Command;

use crate::support::*;

fn containers_of(pid: u32) -> String {
    docker(&["ps", "--all", "--quiet", "--filter", &format!("label=migration-gate={pid}")])
}

fn is_clean(project: &Project, pid: u32) -> bool {
    let processes = succeed(Command::new("ps").args(["-A", "-ww", "-o", "args"]));
    containers_of(pid).is_empty()
        && project.path("tmp").read_dir().unwrap().count() == 0
        && !processes.contains(project.path("tmp").to_str().unwrap())
}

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

#[test]
fn a_signal_in_any_phase_leaves_nothing() {
    let ways = [
        ("-INT", Some(130), "initialising"),
        ("-TERM", Some(143), "restoring"),
        ("-KILL", None, "restoring"),
        ("-INT", Some(130), "rehearsing"),
    ];
    for (server, (signal, code, phase)) in
        [POSTGRES, POSTGRES_17, MARIADB].into_iter().flat_map(|server| ways.map(|way| (server, way)))
    {
        let restore =
            format!("CREATE TABLE t (a int); {}", server.sleep(if phase == "rehearsing" { 0.0 } else { 600.0 }));
        let project = Project::on(server).snapshot(restore).migration("1.sql", server.sleep(600.0));
        let gate = project.start_until(&["--no-cache"], phase);
        assert!(!is_clean(&project, gate.id()));
        let volumes = server
            .version
            .map(|_| docker(&["inspect", "--format", "{{range .Mounts}}{{.Name}} {{end}}", &containers_of(gate.id())]));
        succeed(Command::new("kill").args([signal, &gate.id().to_string()]));
        let run = project.finish(gate);
        assert_eq!(run.code, code, "{}", run.output);
        assert!(code.is_none() || is_clean(&project, run.pid), "{server:?} after {signal} while {phase}");
        eventually("the clone is gone", || is_clean(&project, run.pid));
        for volume in volumes.iter().flat_map(|names| names.split_whitespace()) {
            eventually("its volume is gone", || !docker(&["volume", "ls", "--quiet"]).contains(volume));
        }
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
