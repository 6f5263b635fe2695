//! A container's data is in a scratch folder where the daemon shares the cache's disk, and else in a volume.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use crate::support::*;
use crate::watch::*;

const RUN: &[&str] = &["run", "--snapshot=snapshot", "--migrations=migrations"];
const SOCKET: &str = "/var/run/docker.sock";

fn project(server: Server) -> Project {
    Project::on(server)
        .snapshot("CREATE TABLE t AS SELECT 1 AS id;")
        .migration("1.sql", "ALTER TABLE t ADD COLUMN once int")
}

fn is_from_cache(run: &Run) -> bool {
    run.exits(0).report["server"]["from_cache"] == true
}

#[test]
#[ignore = "slow; run by `make faults` and `make matrix`"]
fn one_entry_serves_a_volume_and_a_scratch_folder_whichever_wrote_it() {
    for server in servers(&[POSTGRES_17, MARIADB_11]).into_iter().filter(|server| server.version.is_some()) {
        for volume_first in [true, false] {
            let project = project(server);
            for turn in 0..3 {
                // A kept clone's data goes with its container, so it is always in a volume.
                let run = match (turn % 2 == 0) == volume_first {
                    true => project.keep(&["--cache-dir", "cache"]).0,
                    false => project.run(&["--cache-dir", "cache"]),
                };
                assert_eq!(is_from_cache(&run), turn > 0, "{}", run.output);
                assert!(is_clean(&project, run.pid));
            }
        }
    }
}

#[test]
fn a_user_whom_the_image_does_not_know_keeps_a_spare_and_can_remove_it_all() {
    let project = project(POSTGRES_17);
    std::fs::copy(env!("CARGO_BIN_EXE_migration-gate"), project.path("gate")).unwrap();
    project.shell("chmod -R a+rwX .");
    let gate = |arguments: &[&str]| {
        let mut command = Command::new(project.path("gate"));
        command
            .args(arguments)
            .arg("--cache-dir=cache")
            .current_dir(project.path(""))
            .env("TMPDIR", project.path("tmp"));
        if nix::unistd::geteuid().is_root() {
            command.uid(54_321).gid(std::fs::metadata(SOCKET).unwrap().gid());
        }
        project.finish(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
    };
    let flags = POSTGRES_17.flags();
    let arguments: Vec<_> =
        RUN.iter().copied().chain(["--json=report.json"]).chain(flags.iter().map(String::as_str)).collect();
    for turn in 0..2 {
        let run = gate(&arguments);
        assert_eq!(is_from_cache(&run), turn > 0);
        assert!(is_clean(&project, run.pid));
        assert_eq!(has_spare(&project), may_keep_spare(&project));
    }
    gate(&["cache", "prune", "--all"]).exits(0);
    assert_eq!(project.shell("ls -A cache"), "");
}

/// In a container of its own, the gate finds a folder where the daemon says that its data is, but they share no disk.
#[test]
#[ignore = "slow; run by `make matrix`"]
fn a_daemon_that_does_not_see_the_scratch_folder_gets_a_volume() {
    let project = project(POSTGRES_17);
    let script = r#"exec 2>&1; mkdir -p "$0" && /gate "$@" && /gate "$@" && ls -A /var/tmp /cache/*/ && echo done"#;
    let mut docker_run = Command::new("docker");
    docker_run.args(["run", "--rm", "--pull=never", "--network=none", "--workdir=/project", "--entrypoint=sh"]);
    docker_run.arg(format!("--volume={SOCKET}:{SOCKET}"));
    docker_run.arg(format!("--volume={}:/project:ro", project.path("").display()));
    docker_run.arg(format!("--volume={}:/gate:ro", env!("CARGO_BIN_EXE_migration-gate")));
    docker_run.args([&POSTGRES_17.image().unwrap(), "-c", script, &daemons_folder()]);
    let output = succeed(docker_run.args(RUN).args(POSTGRES_17.flags()).arg("--cache-dir=/cache"));
    assert_eq!(output.matches("from the cache").count(), 1, "{output}");
    assert!(output.ends_with("data\nmanifest.json\nqueries-files.json\n\n/var/tmp:\ndone"), "{output}");
}
