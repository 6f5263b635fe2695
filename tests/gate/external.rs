//! Clones that something else makes, and a Docker daemon that is elsewhere.

use std::net::{Shutdown, TcpListener};
use std::os::unix::net::UnixStream;
use std::process::Command;

use crate::support::*;

fn clone_of(server: Server, sql: &str) -> Kept {
    Project::on(server).migration("1.sql", sql).keep(&[]).1
}

fn run_at(url: &str, sql: &str) -> Run {
    let project = Project::on(POSTGRES).migration("1.sql", sql);
    project.run_bare(&["--budget", "2s", "--provider", "external", "--url", url, "--disposable"])
}

fn as_owner(clone: &Kept) -> String {
    clone.url().replace(&format!("migration_gate:{}", clone.password()), "owner:hunter%402")
}

#[test]
fn a_url_is_refused_without_the_users_word() {
    let production = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("postgres://app:hunter2@{}/shop", production.local_addr().unwrap());
    let project = Project::on(POSTGRES).migration("1.sql", "SELECT 1");
    project.run_bare(&["--url", &url]).exits(2).says("--disposable").never_says("hunter2");
    production.set_nonblocking(true).unwrap();
    assert!(production.accept().is_err());
}

#[test]
fn on_postgres_an_owner_needs_no_other_privilege() {
    let sql = "CREATE ROLE owner LOGIN PASSWORD 'hunter@2'; ALTER TABLE clicks OWNER TO owner;
        CREATE TABLE unread (id int PRIMARY KEY); INSERT INTO unread VALUES (1); GRANT DELETE ON unread TO owner;
        COPY (SELECT 'host all owner all scram-sha-256') TO PROGRAM 'cat >>pg_hba.conf'; SELECT pg_reload_conf();";
    let clone = clone_of(POSTGRES, sql);
    let run = run_at(
        &as_owner(&clone),
        "DO $$ BEGIN EXECUTE 'UPD' || 'ATE clicks SET count = 1 WHERE id = 777'; END $$; SELECT pg_sleep(60)",
    );
    run.exits(1).finds(&["blocked-over-budget"]).never_says("hunter").block("clicks", "write");
    assert_eq!(clone.query("SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'SELECT pg_sleep%'"), "0");
    run_at(&as_owner(&clone), "DELETE FROM unread")
        .exits(0)
        .names("data-not-compared", &["unread"])
        .says("may not read it");
}

#[test]
fn on_mysql_a_missing_privilege_is_named() {
    let clone = clone_of(MARIADB, "CREATE USER owner IDENTIFIED BY 'hunter@2'; GRANT ALL ON rehearsal.* TO owner;");
    let run = || run_at(&as_owner(&clone), "BEGIN; UPDATE clicks SET count = 1 WHERE id = 777; DO SLEEP(60)");
    for privilege in ["SELECT ON performance_schema.*", "PROCESS ON *.*"] {
        run().exits(3).says(privilege);
        clone.query(&format!("GRANT {privilege} TO owner"));
    }
    run().exits(1).block("clicks", "write");
}

/// Makes `ca.pem`, `other.pem`, and `server.pem` with `server.key` for the name localhost, which all can read.
fn certificates() -> Project {
    let folder = Project::on(POSTGRES).file("names", "subjectAltName=DNS:localhost");
    folder.shell(
        "for ca in ca other; do openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=$ca -keyout $ca.key -out \
            $ca.pem; done
        openssl req -newkey rsa:2048 -nodes -subj /CN=server -keyout server.key | openssl x509 -req -CA ca.pem \
            -CAkey ca.key -set_serial 1 -extfile names -out server.pem
        chmod 644 server.key",
    );
    folder
}

#[test]
fn tls_is_checked_as_the_mode_says() {
    let folder = certificates();
    let file = |name: &str| folder.path(name).display().to_string();
    let postgres = clone_of(POSTGRES, "SELECT 1");
    run_at(&format!("{}?sslmode=require", postgres.url()), "SELECT 1").exits(3).says("TLS");
    postgres.query(&format!(
        "COPY (SELECT) TO PROGRAM 'cp {} server.crt; cp {} .; chmod 600 server.key; echo ssl=on >>postgresql.conf'",
        file("server.pem"),
        file("server.key")
    ));
    postgres.query("SELECT pg_reload_conf()");
    eventually("TLS is on", || postgres.query("SHOW ssl") == "on");
    let gate =
        format!("sandbox: {{ settings: {{ ssl_cert: {}, ssl_key: {} }} }}", file("server.pem"), file("server.key"));
    let (_, mariadb) =
        Project::on(MARIADB).migration("1.sql", "DO 1").file("gate.yaml", gate).keep(&["gate.yaml", "--no-cache"]);

    let is_secure = [
        "DO $$ BEGIN ASSERT (SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()); END $$",
        "SELECT (SELECT 1 UNION SELECT 2 FROM information_schema.session_status WHERE variable_name = \
            'Ssl_cipher' AND variable_value = '')",
    ];
    for (clone, sql) in [&postgres, &mariadb].into_iter().zip(is_secure) {
        let run = |host: &str, mode: &str, ca: &str| {
            run_at(&format!("{}?sslmode={mode}&sslrootcert={}", clone.url().replace("127.0.0.1", host), file(ca)), sql)
        };
        run_at(&clone.url(), sql).exits(0);
        run("localhost", "verify-full", "ca.pem").exits(0);
        run("127.0.0.1", "verify-ca", "ca.pem").exits(0);
        run("127.0.0.1", "verify-full", "ca.pem").exits(3).says("certificate");
        run("localhost", "verify-ca", "other.pem").exits(3).says("certificate");
        run("localhost", "disable", "ca.pem").exits(1);
    }
}

#[test]
fn destroy_runs_on_every_way_out() {
    let clone = clone_of(POSTGRES, "SELECT 1");
    let project = |create: &str, sql: &str| {
        let gate = format!(
            "migrations: migrations\nsandbox:\n  provider: external\n  create: echo $MIGRATION_GATE_CLONE_ID \
                >made; {create}\n  destroy: echo $MIGRATION_GATE_CLONE_ID >destroyed"
        );
        Project::on(POSTGRES).migration("1.sql", sql).file("gate.yaml", gate)
    };
    let is_destroyed =
        |project: &Project| project.shell("cmp -s made destroyed && grep -c migration-gate- made || true") == "1";
    let works = format!("echo working; echo {}", clone.url());
    for (create, sql, code) in [(works.as_str(), "SELECT 1", 0), (&works, "SELECT 1 / 0", 1), ("false", "SELECT 1", 3)]
    {
        let project = project(create, sql);
        project.gate(&["run", "gate.yaml"]).exits(code).never_says(clone.password());
        assert!(is_destroyed(&project));
    }
    for signal in ["-TERM", "-KILL"] {
        let project = project("sleep 600", "SELECT 1");
        let gate = project.binary().args(["run", "gate.yaml"]).spawn().unwrap();
        eventually("create has begun", || project.path("made").exists());
        succeed(Command::new("kill").args([signal, &gate.id().to_string()]));
        project.finish(gate);
        eventually("destroy has run", || is_destroyed(&project));
    }
}

#[test]
fn a_daemon_that_is_reached_over_tcp_works() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let host = format!("tcp://{}", listener.local_addr().unwrap());
    let socket = docker(&["context", "inspect", "--format", "{{.Endpoints.docker.Host}}"]).replace("unix://", "");
    std::thread::spawn(move || {
        for client in listener.incoming().map(Result::unwrap) {
            client.set_nodelay(true).unwrap();
            let daemon = UnixStream::connect(&socket).unwrap();
            let (from_client, to_daemon) = (client.try_clone().unwrap(), daemon.try_clone().unwrap());
            std::thread::spawn(move || {
                (std::io::copy(&mut &from_client, &mut &to_daemon), to_daemon.shutdown(Shutdown::Write))
            });
            std::thread::spawn(move || (std::io::copy(&mut &daemon, &mut &client), client.shutdown(Shutdown::Write)));
        }
    });
    let project = Project::on(POSTGRES_17).migration("1.sql", "LOCK orders; SELECT pg_sleep(60)");
    let run = project.finish(project.command(&["--no-cache", "--keep"]).env("DOCKER_HOST", host).spawn().unwrap());
    project.shell(run.output.rsplit_once("remove:").unwrap().1);
    run.exits(1).says("connect: docker exec").block("orders", "read");
}
