//! Runs beside each other never meet on a port. Those from one cache entry begin with the same password, so one that
//! took another's server for its own would get in.

use std::process::{Command, Stdio};

use crate::support::*;

fn project(server: Server, sql: &str) -> Project {
    Project::on(server).snapshot("CREATE TABLE t AS SELECT 1 AS id;").migration("1.sql", sql)
}

/// Stands in for `postgres`. When the file `take` is there, a copy of the clone has the port before the clone starts.
const TAKE_THE_PORT: &str = r#"#!/bin/sh
here=$(dirname "$0")
case "$*" in *port=*)
    if rm "$here/take"; then
        cp -a data "$here/other"
        port=$(echo "$*" | sed 's/.*port=//')
        PROGRAMS/pg_ctl start --wait -D "$here/other" -l "$here/log" -o "-h 127.0.0.1 -p $port -k ''" >/dev/null
        sleep 1
    fi
esac
exec PROGRAMS/postgres "$@"
"#;

#[test]
fn another_runs_server_on_the_port_is_left_alone_and_the_clone_takes_another_port() {
    let is_own_server = "DO $$ BEGIN ASSERT current_setting('data_directory') NOT LIKE '%/other'; END $$";
    let project = project(POSTGRES, is_own_server);
    let programs = project.shell("dirname /usr/lib/postgresql/*/bin/initdb | tail -n 1");
    let project = project.file("bin/postgres", TAKE_THE_PORT.replace("PROGRAMS", &programs));
    project.shell(&format!("ln -s {programs}/initdb bin; chmod 777 bin bin/postgres"));
    let run = || {
        let mut gate = project.command(&[]);
        gate.env("PATH", format!("{}:/usr/bin:/bin", project.path("bin").display()));
        project.finish(gate.spawn().unwrap())
    };
    run().exits(0).says(&format!("installed in {}", project.path("bin").display()));

    project.shell("touch bin/take");
    let run = run();
    project.shell("kill -s QUIT $(head -n 1 bin/other/postmaster.pid)");
    assert_eq!(run.exits(0).report["server"]["from_cache"], true, "{}", run.output);
}

/// The container's network has so few ports to give out that a choice by chance would often be the same.
#[test]
fn runs_that_start_at_once_each_get_a_server_of_their_own() {
    let project = project(POSTGRES_17, "CREATE TABLE once (a int)");
    let script = r#"exec 2>&1; /gate "$@" >/dev/null && seq 8 | xargs -P 8 -I '{}' /gate "$@""#;
    let mut docker = Command::new("docker");
    docker.args(["run", "--rm", "--init", "--pull=never", "--network=none", "--workdir=/project", "--entrypoint=sh"]);
    docker.args(["--sysctl=net.ipv4.ip_local_port_range=40000 40063", "--sysctl=net.ipv4.tcp_max_tw_buckets=0"]);
    docker.arg(format!("--volume={}:/project:ro", project.path("").display()));
    docker.arg(format!("--volume={}:/gate:ro", env!("CARGO_BIN_EXE_migration-gate")));
    docker.args([&POSTGRES_17.image().unwrap(), "-c", script, "sh", "run", "--provider=local", "--cache-dir=/cache"]);
    docker.args(["--snapshot=snapshot", "--migrations=migrations"]);
    let run = project.finish(docker.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    assert_eq!(run.exits(0).output.matches("PASS: ").count(), 8, "{}", run.output);
}
