//! Looks at a running gate, and at what it started, from outside.

use std::os::unix::fs::MetadataExt;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use crate::support::*;

/// `make test` tries the `usual` servers, and `make faults` those that it names in `SAFETY_SERVERS`.
pub fn servers(usual: &[Server]) -> Vec<Server> {
    let known = [POSTGRES, POSTGRES_15, POSTGRES_17, POSTGRES_18, MYSQL_9, MARIADB, MARIADB_10, MARIADB_11];
    let named = |name| known.into_iter().find(|it| it.name() == name).unwrap_or_else(|| panic!("no server {name}"));
    let names = std::env::var("SAFETY_SERVERS").unwrap_or_default();
    if names.is_empty() { usual.to_vec() } else { names.split_whitespace().map(named).collect() }
}

pub fn signal(name: &str, pid: impl ToString) {
    succeed(Command::new("kill").args([name, &pid.to_string()]));
}

/// As every user of the machine can list them.
pub fn command_lines() -> String {
    succeed(Command::new("ps").args(["-A", "-ww", "-o", "args"]))
}

pub fn containers_of(pid: u32) -> String {
    docker(&["ps", "--all", "--quiet", "--filter", &format!("label=migration-gate={pid}")])
}

pub fn volumes_of(pid: u32) -> Vec<String> {
    let mounts = |container| docker(&["inspect", "--format", "{{range .Mounts}}{{.Name}} {{end}}", container]);
    containers_of(pid).lines().map(mounts).collect::<Vec<_>>().join(" ").split_whitespace().map(Into::into).collect()
}

/// No container, scratch file, process or draft of a cache entry is left.
pub fn is_clean(project: &Project, pid: u32) -> bool {
    let mut cached = project.path("cache").read_dir().into_iter().flatten().flatten();
    containers_of(pid).is_empty()
        && project.path("tmp").read_dir().unwrap().count() == 0
        && !command_lines().contains(project.path("tmp").to_str().unwrap())
        && !cached.any(|entry| entry.file_name().to_string_lossy().contains("draft"))
}

pub fn daemons_folder() -> String {
    docker(&["info", "--format", "{{.DockerRootDir}}"])
}

/// Whether the server's data can be moved into the project's own cache.
pub fn may_keep_spare(project: &Project) -> bool {
    let disk = |path: std::path::PathBuf| path.metadata().map(|it| it.dev()).ok();
    project.server.version.is_none() || disk(daemons_folder().into()) == disk(project.path("tmp"))
}

pub fn has_spare(project: &Project) -> bool {
    !project.shell("find cache -maxdepth 2 -name spare").is_empty()
}

/// Returns in the second migration, when every program that the gate runs beside the server has started. Docker 20.10
/// hangs on the removal of a container that was paused while a program was starting in it.
pub fn start_long_migration(server: Server) -> (Project, Child) {
    let project = Project::on(server).migration("1.sql", "SELECT 1").migration("2.sql", server.sleep(600.0));
    let gate = project.start_until(&[], "2.sql");
    (project, gate)
}

/// Kills or pauses the server of a gate that is rehearsing.
pub fn strike_server(project: &Project, gate: &Child, pause: bool) {
    if project.server.version.is_some() {
        docker(&[if pause { "pause" } else { "kill" }, &containers_of(gate.id())]);
        return;
    }
    let server = project.shell("cat tmp/*/data/*.pid | head -n 1");
    if project.server.engine == "postgres" {
        // A server that is killed would leave its shared memory behind. What is unlinked goes with its last process.
        project.shell(&format!(
            "for one in {server} $(ps -o pid= --ppid {server}); do cat /proc/$one/maps || true; done |
                 grep -o '/dev/shm/PostgreSQL\\.[0-9]*' | xargs -r rm -f
             awk 'NR == 7 {{ print $2 }}' tmp/*/data/postmaster.pid | xargs ipcrm -m"
        ));
    }
    signal(if pause { "-STOP" } else { "-KILL" }, &server);
    if pause {
        project.shell(&format!("for child in $(ps -o pid= --ppid {server}); do kill -STOP $child || true; done"));
    }
}

/// Fails, rather than waits for ever, where the gate hangs.
pub fn finish_in_time(project: &Project, mut gate: Child) -> Run {
    let began = Instant::now();
    while gate.try_wait().unwrap().is_none() {
        if began.elapsed() > Duration::from_secs(180) {
            gate.kill().unwrap();
            panic!("the gate hangs on {:?}:\n{}", project.server, project.finish(gate).output);
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    project.finish(gate)
}

/// Stops reads and writes of `orders` while `then` runs.
pub fn locking(server: Server, then: &str) -> String {
    format!("{} {then}", if server.engine == "postgres" { "LOCK orders;" } else { "LOCK TABLES orders WRITE;" })
}
