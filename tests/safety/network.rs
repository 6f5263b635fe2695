//! A command, and code in a local server, reach no database but the clone. "Production" is a server that the test
//! starts on loopback.

use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use crate::support::*;

const GATE: &str = env!("CARGO_BIN_EXE_migration-gate");
const SMALL: &str = "CREATE TABLE t (id int PRIMARY KEY, note text); INSERT INTO t VALUES (1, 'a');";
const DROP: &str = "ALTER TABLE t DROP COLUMN note";

fn project() -> Project {
    Project::on(POSTGRES).shared_snapshot(SMALL)
}

fn production() -> Kept {
    project().migration("1.sql", "SELECT 1").keep(&[]).1
}

#[track_caller]
fn was_blocked<'a>(run: &'a Run, address: &str) -> &'a Run {
    run.exits(3).says(&format!("tried to connect to {address} (from ")).says("`migrations.network`")
}

#[test]
fn a_command_aimed_at_a_second_server_leaves_it_unchanged_until_that_is_listed() {
    let (production, project) = (production(), project().migration("1.sql", "SELECT 1"));
    let address = format!("127.0.0.1:{}", production.port());
    let aimed = format!("psql -c 'TABLE t'; psql \"$DIRECT_URL\" -c '{DROP}' 2>/dev/null");
    let run = |mut gate: Command| project.finish(gate.env("DIRECT_URL", production.url()).spawn().unwrap());

    let swallowed = run(project.command(&["--command", &format!("{aimed}; true")]));
    was_blocked(&swallowed, &address).never_says(production.password());
    was_blocked(&run(project.command(&["--command", &format!("(sleep 0.3; {aimed}) &")])), &address);
    let retried = format!("until {aimed}; do sleep 0.5; done");
    was_blocked(&run(project.command(&["--rollback-command", &retried])), &address).says("the rollback command tried");

    if nix::unistd::geteuid().is_root() {
        std::fs::copy(GATE, project.path("gate")).unwrap();
        project.shell("chmod -R a+rwX .");
        let mut gate = Command::new(project.path("gate"));
        gate.args(["run", "--snapshot=snapshot", "--provider=local", "--no-cache", "--command", &aimed]);
        gate.uid(65_534).gid(65_534).current_dir(project.path("")).env("TMPDIR", project.path("tmp"));
        gate.stdout(Stdio::piped()).stderr(Stdio::piped());
        was_blocked(&run(gate), &address);
    }
    assert_eq!(production.query("TABLE t"), "1|a");

    let reads = "psql -c 'TABLE t' && psql \"$DIRECT_URL\" -c 'TABLE t'";
    for network in [format!("['localhost:{}']", production.port()), "open".into()] {
        std::fs::write(project.path("gate.yaml"), format!("migrations: {{ network: {network} }}")).unwrap();
        run(project.command(&["gate.yaml", "--command", reads])).exits(0);
    }
}

#[test]
fn no_kind_of_address_gets_past_and_a_commands_own_business_is_no_alarm() {
    let project = project();
    let (v4, v6) = (TcpListener::bind("127.0.0.1:0").unwrap(), TcpListener::bind("[::1]:0").unwrap());
    let unix = UnixListener::bind(project.path("production.sock")).unwrap();
    let (v4_address, v6_address) = (v4.local_addr().unwrap(), v6.local_addr().unwrap());
    let (v4_port, v6_port) = (v4_address.port(), v6_address.port());
    let strays = format!(
        "from socket import *
assert socket(AF_INET6).connect_ex(('::ffff:127.0.0.1', {v4_port}))
assert socket(AF_INET6).connect_ex(('::1', {v6_port}))
assert socket(AF_UNIX).connect_ex('production.sock')
try: socket().sendto(b'x', MSG_FASTOPEN, ('127.0.0.1', {v4_port}))
except OSError: pass"
    );
    let own = format!(
        "from socket import *
import os
getaddrinfo('localhost', 80)
socket(AF_INET, SOCK_DGRAM).connect(('127.0.0.1', {v4_port}))
log = socket(AF_UNIX, SOCK_DGRAM); log.bind('log.sock'); socket(AF_UNIX, SOCK_DGRAM).connect('log.sock')
assert socket(AF_UNIX).connect_ex('absent-agent.sock')
assert socket(AF_UNIX).connect_ex('mysqld.sock')
for family, address in [(AF_INET, ('127.0.0.1', 0)), (AF_INET6, ('::1', 0)), (AF_UNIX, 'mysqld.sock'), (AF_UNIX, '')]:
    server = socket(family); server.bind(address); server.listen()
    socket(family).connect(server.getsockname())
create_connection(('localhost', int(os.environ['PGPORT'])))
create_connection(('127.0.0.1', {v4_port}))"
    );
    let project = project.file("strays.py", strays).file("own.py", own);
    let command = |script| format!("psql -c 'TABLE t' && {} {script}", python_tool("python"));

    let run = project.run(&["--command", &command("strays.py")]);
    was_blocked(&run, &v4_address.to_string()).says(&v6_address.to_string()).says("/production.sock (from python");
    v4.set_nonblocking(true).and(v6.set_nonblocking(true)).and(unix.set_nonblocking(true)).unwrap();
    assert!(v4.accept().is_err() && v6.accept().is_err() && unix.accept().is_err(), "{}", run.output);

    let mut gate = project.command(&["--command", &command("own.py")]);
    project.finish(gate.env("https_proxy", format!("http://{v4_address}")).spawn().unwrap()).exits(0).finds(&[]);
}

#[test]
fn code_in_a_local_server_is_blocked_though_it_swallows_the_error() {
    let production = production();
    let (url, address) = (production.url(), format!("127.0.0.1:{}", production.port()));
    let swallowed = format!(
        "CREATE EXTENSION dblink;
        DO $$ BEGIN PERFORM dblink_exec('{url}', '{DROP}'); EXCEPTION WHEN others THEN NULL; END $$;"
    );
    let project = project()
        .file("dblink.sql", swallowed)
        .file("program.sql", format!("COPY (SELECT 1) TO PROGRAM 'psql {url} -c \"{DROP}\"'"))
        .file("reads.sql", format!("CREATE EXTENSION dblink; SELECT dblink_connect('{url}')"));
    for flags in [["--migrations", "dblink.sql"], ["--migrations", "program.sql"], ["--command", "psql -f dblink.sql"]]
    {
        was_blocked(&project.run(&[&flags[..], &["--network=open"]].concat()), &address);
    }
    assert_eq!(production.query("TABLE t"), "1|a");
    project.run(&["--migrations", "reads.sql", "--network", &address]).exits(0);
    project.run(&["--network", &url]).exits(2).says("a host and a port").never_says(production.password());
}

/// A process can have only one supervisor, so a gate under a gate stands for every machine that cannot enforce it.
#[test]
fn where_nothing_can_enforce_it_a_command_waits_for_open_and_a_local_server_says_so() {
    let inner = format!("{GATE} run --snapshot snapshot --provider local --command");
    let command = format!(
        "psql -c 'TABLE t'; {inner} 'touch ran'; echo \"refused with $?\"; {inner} 'psql -c \"TABLE t\"' --network open"
    );
    let project = project();
    let run = project.run(&["--command", &command]);
    run.exits(0).says("refused with 2").says("`migrations.network: open`").says("the local server is not contained");
    assert!(!project.path("ran").exists());
}

/// With Docker's default seccomp profile, and for root without CAP_SYS_PTRACE.
#[test]
fn in_a_container_root_and_an_ordinary_user_are_both_contained() {
    let script = format!(
        r#"cd /tmp && cp /project/snapshot . && PATH=$PATH:$(echo /usr/lib/postgresql/*/bin)
        as() {{ user=$1; shift; setpriv --reuid "$user" --regid 65534 --clear-groups "$@"; }}
        as nobody initdb -D production -A trust --no-sync >/dev/null
        as nobody pg_ctl start -s -D production -l log -o '-k /tmp'
        production='psql -U nobody -d postgres -Atq'
        $production -h /tmp -f snapshot
        echo "COPY (SELECT 1) TO PROGRAM '$production -h 127.0.0.1 -c \"{DROP}\"'" >1.sql
        gate='/gate run --snapshot snapshot --provider local --no-cache'
        $gate --migrations 1.sql || echo "server: $?"
        for user in root nobody; do
          as $user $gate --command "psql -c 'TABLE t'; $production -h /tmp -p 5432 -c '{DROP}'; true" || echo "$user: $?"
        done
        $production -h /tmp -c 'TABLE t'"#
    );
    let project = project();
    let mut container = Command::new("docker");
    container.args(["run", "--rm", "--pull=never", "--network=none", "--user=0", "--entrypoint=sh"]);
    container.args([format!("-v{GATE}:/gate:ro"), format!("-v{}:/project:ro", project.path("").display())]);
    container.args([&POSTGRES_17.image().unwrap(), "-ec", &script]).stdout(Stdio::piped()).stderr(Stdio::piped());
    let run = project.finish(container.spawn().unwrap());
    run.exits(0).says("server: 3\n").says("root: 3\n").says("nobody: 3\n").says("\n1|a\n");
    run.says("connect to 127.0.0.1:5432 (from psql)").says("connect to /tmp/.s.PGSQL.5432 (from psql)");
}
