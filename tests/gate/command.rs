//! `--command`, with shell scripts and with real migrators.

use crate::support::*;

#[test]
fn a_command_gets_the_clone_in_place_of_what_it_would_inherit() {
    let clients = [
        (POSTGRES, "psql \"$DATABASE_URL\" -c 'TABLE pace' && psql -c 'TABLE pace'"),
        (MARIADB, "mariadb -e 'SELECT 1 FROM pages LIMIT 1'"),
    ];
    for (server, client) in clients {
        let project = Project::on(server);
        let mut gate = project
            .command(&["--command", &format!("{client} && echo \"$DATABASE_URL [$PGSERVICE$MYSQL_UNIX_PORT]\"")]);
        gate.envs([
            ("DATABASE_URL", "postgres://127.0.0.1:1/production"),
            ("PGSERVICE", "production"),
            ("MYSQL_UNIX_PORT", "production"),
        ]);
        project
            .finish(gate.spawn().unwrap())
            .exits(0)
            .has_statuses(&["applied"])
            .says("migration_gate:…@127.0.0.1")
            .says(" []");
        assert_eq!(project.path("tmp").read_dir().unwrap().count(), 0);
    }
}

#[test]
fn the_gate_file_spells_the_connection_in_other_ways() {
    let gate = "migrations:\n  command: psql \"${LINK}\" -c 'TABLE pace' && test -f gate.yaml\n  env: { LINK: 'host={host} port={port} dbname={database}' }";
    let project = Project::on(POSTGRES).file("ci/gate.yaml", gate);
    project.gate(&["run", "ci/gate.yaml", "--snapshot", "snapshot", "--provider", "local"]).exits(0);
}

#[test]
fn a_command_that_never_connects_or_that_fails_is_no_pass() {
    for server in [POSTGRES, MARIADB] {
        Project::on(server).run(&["--command", "true"]).exits(3).says("never connected");
    }
    Project::on(POSTGRES)
        .run(&["--command", "psql -c 'SELECT 1 / 0'"])
        .exits(1)
        .has_statuses(&["failed"])
        .says("division by zero");
}

#[test]
fn the_kill_ends_every_child_and_blames_from_the_servers_views() {
    let clients = [
        (POSTGRES, "psql -c \"LOCK orders; SELECT 'Secret', pg_sleep(60)\""),
        (MARIADB, "mariadb -e 'LOCK TABLES orders WRITE; DO SLEEP(60)'"),
    ];
    for (server, client) in clients {
        let project = Project::on(server);
        let run = project.run(&[
            "--command",
            &format!("perl -MPOSIX -e 'setsid; sleep 600' & echo $! >child; {client}; touch retried"),
        ]);
        let statement =
            run.exits(1).has_statuses(&["killed"]).never_says("Secret").block("orders", "read")["statement"]
                .to_string();
        assert!(statement.contains("LOCK") || statement.contains("SLEEP"), "{statement}");
        eventually("the child is gone", || project.shell("ps -o stat= -p $(cat child) | grep -v Z || true").is_empty());
        assert!(!project.path("retried").exists());
    }
}

#[test]
fn a_migrator_in_the_background_is_still_watched() {
    Project::on(POSTGRES)
        .run(&["--command", "psql -c 'SELECT pg_sleep(1)' -c 'LOCK orders; SELECT pg_sleep(60)' &"])
        .exits(1)
        .has_statuses(&["killed"]);
}

fn django(atomic: &str, seconds: u32) -> Run {
    let settings = "import os\nINSTALLED_APPS = ['shop']\nDATABASES = {'default': {'ENGINE': 'django.db.backends.postgresql', 'NAME': os.environ['PGDATABASE']}}";
    let migration = format!(
        "from django.db import migrations\nclass Migration(migrations.Migration):\n    atomic = {atomic}\n    \
         operations = [migrations.RunSQL(['ALTER TABLE orders ADD a int', 'SELECT pg_sleep({seconds})'])]"
    );
    let project = Project::on(POSTGRES)
        .file("settings.py", settings)
        .file("shop/migrations/__init__.py", "")
        .file("shop/migrations/0001_a.py", migration);
    project.run(&["--command", &format!("{} migrate --settings settings --pythonpath .", python_tool("django-admin"))])
}

#[test]
fn django_gets_the_verdict_of_its_transactions() {
    django("True", 60).exits(1).block("orders", "read");
    django("False", 3).exits(0).says("Applying shop.0001_a").finds(&[]);
}

fn alembic(server: Server, steps: [&str; 2]) -> Run {
    let environment = "import os, sqlalchemy\nfrom alembic import context\n\
        url = os.environ['DATABASE_URL'].replace('postgresql:', 'postgresql+psycopg:').replace('mysql:', 'mysql+pymysql:')\n\
        with sqlalchemy.create_engine(url).connect() as connection:\n    context.configure(connection=connection)\n    \
        with context.begin_transaction():\n        context.run_migrations()";
    let revision = |id: &str, after: &str, sql: &str| {
        format!(
            "from alembic import op\nrevision, down_revision = '{id}', {after}\ndef upgrade():\n    op.execute('{sql}')"
        )
    };
    Project::on(server)
        .snapshot("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1); CREATE TABLE alembic_version (version_num varchar(32) PRIMARY KEY); INSERT INTO alembic_version VALUES ('a');")
        .file("alembic.ini", "[alembic]\nscript_location = db")
        .file("db/env.py", environment)
        .file("db/versions/a.py", revision("a", "None", "SELECT absent"))
        .file("db/versions/b.py", revision("b", "'a'", steps[0]))
        .file("db/versions/c.py", revision("c", "'b'", steps[1]))
        .run(&["--command", &format!("{} upgrade head", python_tool("alembic"))])
}

#[test]
fn alembic_gets_the_verdict_of_its_transactions() {
    alembic(POSTGRES, ["ALTER TABLE t ADD a int", "SELECT pg_sleep(60)"]).exits(1).block("t", "read");
    alembic(MARIADB, ["ALTER TABLE t ADD a int", "DO SLEEP(3)"]).exits(0);
    // It holds the row of its own history all along, which no application waits for.
    alembic(POSTGRES, ["SELECT 1", "SELECT pg_sleep(3)"]).exits(0).finds(&[]);
}
