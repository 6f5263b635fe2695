//! The clone calls nobody, and nobody but the gate gets in. A listener on loopback stands for production.

use std::net::TcpListener;
use std::process::Command;

use crate::support::*;
use crate::watch::*;

struct Production(TcpListener);

impl Production {
    fn listen() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    fn named_in(&self, text: &str) -> String {
        text.replace("PORT", &self.0.local_addr().unwrap().port().to_string())
    }

    #[track_caller]
    fn was_never_called(&self) {
        assert!(self.0.accept().is_err(), "the clone called production");
    }
}

const FOREIGN: &str = "
    CREATE EXTENSION postgres_fdw; CREATE EXTENSION dblink;
    CREATE SERVER prod FOREIGN DATA WRAPPER postgres_fdw OPTIONS (hostaddr '127.0.0.1', port 'PORT', \
        connect_timeout '2');
    CREATE USER MAPPING FOR PUBLIC SERVER prod OPTIONS (user 'app', password 'hunter2');
    CREATE FOREIGN TABLE remote (id int) SERVER prod;
    CREATE VIEW linked AS SELECT * FROM dblink('host=127.0.0.1 port=PORT password=hunter2 connect_timeout=2', \
        'SELECT 1') AS t (id int);
    CREATE TABLE notes AS SELECT 1 AS id;
    CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM FROM public.linked; RETURN NEW; END $$;
    CREATE TRIGGER tell AFTER UPDATE ON notes FOR EACH ROW EXECUTE FUNCTION tell();
    CREATE MATERIALIZED VIEW copied AS SELECT * FROM remote WITH NO DATA;
    CREATE MATERIALIZED VIEW copied_twice AS SELECT * FROM copied WITH NO DATA;
    CREATE MATERIALIZED VIEW own AS SELECT * FROM notes;";

const REPLICATION: &str = "
    CREATE SUBSCRIPTION feed CONNECTION 'host=127.0.0.1 port=PORT connect_timeout=2' PUBLICATION everything;
    ALTER SYSTEM SET archive_command = 'bash -c \": >/dev/tcp/127.0.0.1/PORT\"';
    REFRESH MATERIALIZED VIEW copied;";

#[test]
fn foreign_servers_dblink_subscriptions_and_archiving_stay_silent() {
    for server in [POSTGRES, POSTGRES_17] {
        let production = Production::listen();
        let settings =
            r#"sandbox: { settings: { archive_mode: "on", archive_command: 'bash -c ": >/dev/tcp/127.0.0.1/PORT"' } }"#;
        let project = Project::on(server)
            .snapshot(production.named_in(&format!("{FOREIGN}{REPLICATION}")))
            .file("gate.yaml", production.named_in(settings))
            .file("safe/1.sql", "ALTER TABLE notes ADD body text; COMMIT; SELECT pg_switch_wal(); SELECT pg_sleep(1)");
        let run = |migrations: &str| project.run(&["gate.yaml", "--cache-dir", "cache", "--migrations", migrations]);
        run("safe").exits(0).says("the materialized view copied is left empty").never_says("hunter2");
        for sql in ["DELETE FROM remote", "SELECT * FROM linked"] {
            std::fs::write(project.path("calls.sql"), sql).unwrap();
            run("calls.sql").exits(3).says("cut off from other servers").never_says("hunter2");
        }
        production.was_never_called();
    }
}

#[test]
fn an_archive_fills_its_views_but_for_those_that_would_call_out() {
    let production = Production::listen();
    let filled = "UPDATE pg_class SET relispopulated = true WHERE relkind = 'm'";
    let source = Project::on(POSTGRES).snapshot(production.named_in(FOREIGN)).migration("1.sql", filled);
    let dump = source.keep(&["--no-cache"]).1.dump(&["--format=custom"]);
    let project = Project::on(POSTGRES).snapshot(dump).migration("1.sql", "SELECT 1 / count(*) FROM own");
    project.run(&["--no-cache"]).exits(0).says("public.copied is left empty").says("public.copied_twice is left empty");
    production.was_never_called();
}

#[test]
fn federated_tables_replication_and_events_stay_silent() {
    let snapshot = "/*!40101 SET SQL_MODE='NO_AUTO_VALUE_ON_ZERO' */;
        CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_PORT = PORT; START SLAVE;
        CREATE TABLE remote (id INT PRIMARY KEY) ENGINE = FEDERATED CONNECTION = \
            'mysql://app:hunter2@127.0.0.1:PORT/shop/t';
        CREATE TABLE runs (n INT); SET GLOBAL event_scheduler = ON;
        CREATE EVENT tick ON SCHEDULE EVERY 1 SECOND DO INSERT INTO runs VALUES (1);";
    let migration = "INSERT INTO remote VALUES (1); DO SLEEP(1.5);
        CREATE TABLE proof (n INT CHECK (n = 0)); INSERT INTO proof SELECT COUNT(*) FROM runs;";
    for server in [MYSQL_9, MARIADB_11] {
        let production = Production::listen();
        // Production's settings have the engine on, and MariaDB's image has it as a plugin.
        let plugin = if server.engine == "mariadb" { "plugin_load_add: ha_federatedx," } else { "" };
        let project = Project::on(server).snapshot(production.named_in(snapshot)).migration("1.sql", migration).file(
            "gate.yaml",
            format!(r#"sandbox: {{ settings: {{ {plugin} federated: "ON", event_scheduler: "ON" }} }}"#),
        );
        // In the container's own network, the call would be refused, and the restore or the migration would fail.
        project.run(&["gate.yaml", "--no-cache"]).exits(0).never_says("hunter2");
        production.was_never_called();
    }
}

#[test]
fn a_container_resolves_no_name_and_its_packets_are_not_passed_on() {
    let (_, clone) = Project::on(POSTGRES_17).migration("1.sql", "SELECT 1").keep(&[]);
    let read = |file| docker(&["exec", clone.container().unwrap(), "cat", file]);
    assert_eq!(read("/proc/sys/net/ipv4/ip_default_ttl"), "1");
    let resolver = read("/etc/resolv.conf");
    assert_eq!(
        resolver.lines().filter(|line| line.starts_with("nameserver")).collect::<Vec<_>>(),
        ["nameserver 127.0.0.1"]
    );
}

#[test]
fn the_mysql_clients_shell_commands_are_not_run() {
    for line in ["system touch", "\\! touch"] {
        let project = Project::on(MARIADB).migration("1.sql", "SELECT 1");
        let dump = format!("CREATE TABLE t (a INT);\n{line} {}\nSELECT 1;\n", project.path("open/ran").display());
        let project = project.snapshot(dump);
        project.shell("mkdir -m 777 open");
        project.run(&["--no-cache"]).exits(3).says("snapshot:2");
        assert!(!project.path("open/ran").exists());
    }
}

#[test]
fn productions_accounts_cannot_log_in_and_no_other_user_can_read_the_files() {
    for server in servers(&[POSTGRES, MARIADB]) {
        let account = match server.engine {
            "postgres" => "CREATE ROLE app LOGIN SUPERUSER PASSWORD 'hunter2';",
            _ => "CREATE USER app@'%' IDENTIFIED BY 'hunter2'; GRANT ALL ON *.* TO app@'%';",
        };
        let project = Project::on(server)
            .snapshot(format!("{account} CREATE TABLE t AS SELECT 1 AS id;"))
            .migration("1.sql", "SELECT 1");
        let (_, clone) = project.keep(&["--cache-dir", "cache"]);
        let mut stranger = Command::new(if server.engine == "postgres" { "psql" } else { "mariadb" });
        match server.engine {
            "postgres" => {
                stranger.args(["-wX", "-h127.0.0.1", "-p", clone.port(), "-Uapp", "-cSELECT 1", clone.database()])
            }
            _ => stranger.args(["--no-defaults", "-h127.0.0.1", "-P", clone.port(), "-uapp", "-eSELECT 1"]),
        };
        let refusal = stranger.envs([("PGPASSWORD", "hunter2"), ("MYSQL_PWD", "hunter2")]).output().unwrap().stderr;
        let refusal = String::from_utf8_lossy(&refusal);
        assert!(
            refusal.contains("no pg_hba.conf entry") || refusal.contains("ccount is locked"),
            "{server:?}: {refusal}"
        );
        assert_eq!(project.shell("find cache tmp -mindepth 1 -maxdepth 1 -perm /077"), "");
    }
}
