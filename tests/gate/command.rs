//! `--command`, with shell scripts and with real migrators.

use crate::support::*;

const SMALL: &str = "CREATE TABLE t (id int PRIMARY KEY, note text); INSERT INTO t VALUES (1, 'a');";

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
    let gate = "migrations:\n  command: psql \"${LINK}\" -c 'TABLE pace' && test -f gate.yaml\n  \
        env: { LINK: 'host={host} port={port} dbname={database}' }";
    let project = Project::on(POSTGRES).file("ci/gate.yaml", gate);
    project.gate(&["run", "ci/gate.yaml", "--snapshot", "snapshot", "--provider", "local"]).exits(0);
}

#[test]
fn a_command_that_never_connects_or_that_fails_is_no_pass() {
    for server in [POSTGRES, MARIADB] {
        Project::on(server).run(&["--command", "true"]).exits(3).says("never connected").has_statuses(&["not-run"]);
    }
    Project::on(POSTGRES)
        .run(&["--command", "psql -c 'SELECT 1 / 0'"])
        .exits(1)
        .has_statuses(&["failed"])
        .says("division by zero")
        .says("the server rejected this (SQLSTATE 22012)");
}

#[test]
fn the_kill_ends_every_child_and_blames_the_statement_that_took_the_lock() {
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
        assert!(statement.contains("LOCK"), "{statement}");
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

/// The migration, the path and the SQL of a finding's first location.
fn blamed<'a>(run: &'a Run, id: &str) -> [&'a str; 3] {
    ["migration", "path", "sql"].map(|field| run.finding(id)["locations"][0][field].as_str().unwrap_or_default())
}

fn steps(run: &Run) -> Vec<String> {
    let steps = run.report["migrations"][0]["steps"].as_array().unwrap().iter();
    steps.map(|step| format!("{} {}", step["name"].as_str().unwrap(), step["status"].as_str().unwrap())).collect()
}

#[test]
fn a_reload_after_a_long_purge_is_timed_from_the_last_delete_to_its_own_commit() {
    for (server, client, slow) in and_in_matrix(
        [(POSTGRES, "psql -q -f steps.sql", "SELECT 1 FROM pg_sleep(2.5)")],
        (MARIADB, "mariadb <steps.sql", "SELECT 1 + SLEEP(2.5)"),
    ) {
        let rows: Vec<_> = (1..=60).map(|id| format!("({id})")).collect();
        let snapshot = format!("CREATE TABLE rates (id int PRIMARY KEY); INSERT INTO rates VALUES {};", rows.join(","));
        let purge: String = (1..=60).map(|id| format!("DELETE FROM rates WHERE id = {id};\n")).collect();
        let run = |then: String| {
            let project = Project::on(server).snapshot(&snapshot).file("steps.sql", format!("{purge}{then}"));
            project.run(&["--command", client])
        };
        run(format!("INSERT INTO rates {slow};")).exits(1).finds(&["downtime"]).says("find the table empty");
        run(format!("INSERT INTO rates VALUES (1);\n{slow};")).exits(0).finds(&["transient-break"]);
    }
}

#[test]
fn a_state_between_two_commits_is_checked_and_no_value_is_shown() {
    for (server, client) in [(POSTGRES, "psql -q -f steps.sql"), (MYSQL_9, "mariadb <steps.sql")] {
        let sql = format!(
            "UPDATE t SET note = 'Secret' WHERE id = 1;\nALTER TABLE t RENAME COLUMN note TO old;\n{}\n\
             ALTER TABLE t RENAME COLUMN old TO note;",
            server.sleep(2.5)
        );
        let project = Project::on(server).snapshot(SMALL).file("steps.sql", sql);
        let run = project.run(&["--command", client]);
        run.exits(1).never_says("Secret").never_says("sampled");
        assert_eq!(blamed(&run, "downtime")[2], "ALTER TABLE t RENAME COLUMN note TO old");
    }
}

#[test]
fn the_long_transaction_contests_each_statement() {
    let command = "psql -c \"SET lock_timeout = '100ms'\" -c 'ALTER TABLE t ADD a int' -c 'SELECT pg_sleep(3)' \
                   -c 'RESET lock_timeout' -c 'ALTER TABLE t ADD b int'";
    let run = Project::on(POSTGRES).shared_snapshot(SMALL).run(&["--command", command, "--long-transaction", "2500ms"]);
    assert_eq!(blamed(run.exits(1), "blocked-over-budget")[2], "ALTER TABLE t ADD b int");
}

#[test]
fn a_command_that_goes_past_the_proxy_is_sampled_and_says_so() {
    let project = Project::on(POSTGRES).shared_snapshot(SMALL);
    let mut gate = project.command(&["--command", "psql -c 'LOCK t; SELECT pg_sleep(60)'"]);
    let run = project.finish(gate.env("MIGRATION_GATE_PROXY", "off").spawn().unwrap());
    run.exits(1).finds(&["sampled-blame", "blocked-over-budget"]);
}

#[test]
fn a_mysql_client_may_insist_on_tls() {
    let script = "import os, pymysql, sys\n\
        e = os.environ\n\
        def connect(**tls):\n    \
            return pymysql.connect(host=e['MYSQL_HOST'], port=int(e['MYSQL_PORT']), user=e['MYSQL_USER'], \
                password=e['MYSQL_PWD'], database=e['MYSQL_DATABASE'], **tls)\n\
        if 'after-another' in sys.argv: connect().close()\n\
        db = connect(ssl={'check_hostname': False, **({'ca': 'ca.pem'} if 'checking' in sys.argv else {})})\n\
        assert db._sock.cipher()\n\
        db.query('ALTER TABLE t DROP COLUMN note')";
    let project = Project::on(MARIADB).snapshot(SMALL).file("script.py", script);
    project.shell(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=clone -keyout key.pem \
            -out ca.pem; chmod 644 key.pem",
    );
    let [certificate, key] = ["ca.pem", "key.pem"].map(|name| project.path(name).display().to_string());
    let gate = format!("sandbox: {{ settings: {{ ssl_cert: {certificate}, ssl_key: {key} }} }}");
    let project = project.file("gate.yaml", gate).migration("1.sql", "DO 1");
    let (_, clone) = project.keep(&["gate.yaml", "--no-cache"]);
    let run = |how: &str| {
        clone.query("ALTER TABLE t ADD IF NOT EXISTS note text");
        let command = format!("{} script.py {how}", python_tool("python"));
        project.run_bare(&["--url", &clone.url(), "--disposable", "--command", &command])
    };
    assert_eq!(blamed(run("").exits(1).finds(&["breaking"]), "breaking")[2], "ALTER TABLE t DROP COLUMN note");
    run("checking").exits(1).says("runs again without the proxy").finds(&["sampled-blame", "breaking"]);
    run("checking after-another").exits(3).says("MIGRATION_GATE_PROXY=off");
}

#[test]
fn prepared_statements_copy_and_a_cancel_pass_through() {
    let script = "import psycopg, threading\n\
        db = psycopg.connect(autocommit=True)\n\
        with db.cursor().copy('COPY t FROM STDIN') as rows: rows.write_row((2, 'Secret'))\n\
        db.cursor().executemany('INSERT INTO t VALUES (%s, %s)', [(n, 'Secret') for n in range(3, 30)])\n\
        threading.Timer(0.3, db.cancel).start()\n\
        try: db.execute('SELECT pg_sleep(600)')\n\
        except psycopg.errors.QueryCanceled: print('was', 'cancelled')\n\
        db.execute('CREATE TABLE knex_migrations (name text)')\n\
        db.execute('INSERT INTO knex_migrations (name) VALUES (%s)', ['1_rows.js'], prepare=True)";
    let project = Project::on(POSTGRES).shared_snapshot(SMALL).file("script.py", script);
    let run = project.run(&["--command", &format!("{} script.py", python_tool("python")), "--junit", "junit.xml"]);
    assert_eq!(steps(run.exits(0).says("was cancelled").never_says("Secret").finds(&[])), ["1_rows.js applied"]);
    assert!(project.shell("cat junit.xml").contains(r#"<testcase name="1_rows.js""#));
    project.run(&["--command", "psql -c 'TABLE t'"]).exits(0).says("nothing to apply");
}

/// `operation` is in the second migration of an application with one model, whose table the snapshot has.
fn django_model(atomic: &str, operation: &str) -> Run {
    let settings = "import os\nINSTALLED_APPS = ['shop']\n\
        DATABASES = {'default': {'ENGINE': 'django.db.backends.postgresql', 'NAME': os.environ['PGDATABASE']}}";
    let migration = |body: String| {
        format!(
            "from django.db.migrations import *\nfrom django.db import migrations, models\n\
             from django.contrib.postgres.operations import AddIndexConcurrently\n\
             class Migration(migrations.Migration):\n    {body}"
        )
    };
    let fields = "[('id', models.IntegerField(primary_key=True)), ('note', models.TextField(null=True))]";
    let snapshot = "CREATE TABLE shop_item (id int PRIMARY KEY, note text);
        INSERT INTO shop_item SELECT n, n FROM generate_series(1, 12000) n;
        CREATE TABLE django_migrations (id serial PRIMARY KEY, app text, name text, applied timestamptz);
        INSERT INTO django_migrations (app, name, applied) VALUES ('shop', '0001_initial', now());";
    let second = format!("atomic = {atomic}; dependencies = [('shop', '0001_initial')]; operations = [{operation}]");
    Project::on(POSTGRES)
        .snapshot(snapshot)
        .file("settings.py", settings)
        .file("shop/migrations/__init__.py", "")
        .file("shop/migrations/0001_initial.py", migration(format!("operations = [CreateModel('Item', {fields})]")))
        .file("shop/migrations/0002_change.py", migration(second))
        .run(&["--command", &format!("{} migrate --settings settings --pythonpath .", python_tool("django-admin"))])
}

#[test]
#[ignore = "slow; run by `make matrix`"]
fn djangos_advice_works_when_it_is_applied() {
    let index = "('item', models.Index(fields=['note'], name='by_note'))";
    let run = django_model("True", &format!("AddIndex{index}"));
    assert!(blamed(run.exits(0), "long-lock")[2].starts_with("CREATE INDEX"));
    assert!(run.finding("long-lock")["fix"].to_string().contains("AddIndexConcurrently"));
    django_model("False", &format!("AddIndexConcurrently{index}")).exits(0).never_says("long-lock");

    let run = django_model("True", "RemoveField('item', 'note')");
    let [migration, _, sql] = blamed(run.exits(1).says("SeparateDatabaseAndState"), "breaking");
    assert!(migration == "shop.0002_change" && sql.contains("DROP COLUMN"), "{}", run.output);
    django_model("True", "SeparateDatabaseAndState(state_operations=[RemoveField('item', 'note')])").exits(0);

    django_model("True", "AddField('item', 'n', models.IntegerField(default=0))").exits(1).says("db_default");
    let run = django_model("True", "AddField('item', 'n', models.IntegerField(db_default=0))");
    assert_eq!(blamed(run.exits(0), "select-star")[0], "shop.0002_change");
}

fn django(atomic: &str, seconds: u32) -> Run {
    let settings = "import os\nINSTALLED_APPS = ['shop']\n\
        DATABASES = {'default': {'ENGINE': 'django.db.backends.postgresql', 'NAME': os.environ['PGDATABASE']}}";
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
    let killed = django("True", 60);
    assert_eq!(killed.exits(1).says("Applying shop.0001_a...").block("orders", "read")["migration"], "shop.0001_a");
    assert_eq!(
        blamed(&killed, "blocked-over-budget"),
        ["shop.0001_a", "shop/migrations/0001_a.py", "ALTER TABLE orders ADD a int"]
    );
    django("False", 3).exits(0).says("Applying shop.0001_a").says("(shop.0001_a)").finds(&[]);
}

fn alembic(server: Server, steps: [&str; 2]) -> Run {
    let environment = "import os, sqlalchemy\nfrom alembic import context\n\
        url = os.environ['DATABASE_URL'].replace('postgresql:', 'postgresql+psycopg:')\
        .replace('mysql:', 'mysql+pymysql:')\n\
        with sqlalchemy.create_engine(url).connect() as connection:\n    context.configure(connection=connection)\n    \
        with context.begin_transaction():\n        context.run_migrations()";
    let revision = |id: &str, after: &str, sql: &str| {
        format!(
            "from alembic import op\nrevision, down_revision = '{id}', {after}\ndef upgrade():\n    op.execute('{sql}')"
        )
    };
    Project::on(server)
        .snapshot(
            "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1);
            CREATE TABLE alembic_version (version_num varchar(32) PRIMARY KEY);
            INSERT INTO alembic_version VALUES ('a');",
        )
        .file("alembic.ini", "[alembic]\nscript_location = db")
        .file("db/env.py", environment)
        .file("db/versions/a.py", revision("a", "None", "SELECT absent"))
        .file("db/versions/b.py", revision("b", "'a'", steps[0]))
        .file("db/versions/c.py", revision("c", "'b'", steps[1]))
        .run(&["--command", &format!("{} upgrade head", python_tool("alembic"))])
}

#[test]
fn alembic_gets_the_verdict_of_its_transactions() {
    let killed = alembic(POSTGRES, ["ALTER TABLE t ADD a int", "SELECT pg_sleep(60)"]);
    killed.exits(1).says("transaction_per_migration").block("t", "read");
    assert_eq!(blamed(&killed, "blocked-over-budget"), ["b", "db/versions/b.py", "ALTER TABLE t ADD a int"]);
    assert_eq!(steps(&killed), ["b applied", "c killed"]);
    alembic(MARIADB, ["ALTER TABLE t ADD a int", "DO SLEEP(3)"]).exits(0).never_says("sampled");
    // It holds the row of its own history all along, which no application waits for.
    alembic(POSTGRES, ["SELECT 1", "SELECT pg_sleep(3)"]).exits(0).finds(&[]);
}

#[test]
fn a_command_that_retries_outlasts_the_long_transaction_and_its_next_statement_meets_another() {
    let attempt = r#"psql -c "SET lock_timeout = '300ms'" -c "ALTER TABLE customers ADD one int" -v ON_ERROR_STOP=1"#;
    let retries =
        format!("for _ in 1 2 3; do {attempt} && break; sleep 5; done; psql -c 'SELECT one FROM customers LIMIT 0'");
    let run = |command: &str| Project::on(POSTGRES).run(&["--command", command, "--long-transaction", "4s"]);
    run(&retries).exits(0);
    run(&format!("{retries}; psql -c 'ALTER TABLE customers ADD two int'")).exits(1).finds(&["blocked-over-budget"]);
}
