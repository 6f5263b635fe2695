//! Dumps by the real `pg_dump` of a database that is laid out as Supabase and Heroku lay theirs out.

use crate::support::*;

const HOSTED: &str = r#"
    CREATE SCHEMA auth; CREATE SCHEMA extensions; CREATE SCHEMA billing;
    CREATE EXTENSION "uuid-ossp" WITH SCHEMA extensions; CREATE EXTENSION pg_trgm WITH SCHEMA extensions;
    CREATE TABLE auth.users (id uuid PRIMARY KEY, email text, recovery_token text);
    CREATE TABLE auth.sessions (id int);
    CREATE FUNCTION auth.uid() RETURNS uuid LANGUAGE sql AS 'SELECT NULL::uuid';
    CREATE TABLE billing.plans (code text, year int, PRIMARY KEY (code, year));
    CREATE TABLE profiles (
        id uuid PRIMARY KEY REFERENCES auth.users, token uuid DEFAULT extensions.uuid_generate_v4(),
        name text, plan text, year int, FOREIGN KEY (plan, year) REFERENCES billing.plans);
    CREATE INDEX ON profiles USING gin (name extensions.gin_trgm_ops);
    CREATE POLICY own ON profiles USING (id = auth.uid());
    CREATE VIEW emails AS SELECT u.email FROM auth.users u JOIN profiles USING (id);
    INSERT INTO auth.users SELECT md5(n::text)::uuid, n || '@example.test' FROM generate_series(1, 5) n;
    INSERT INTO auth.sessions VALUES (1); INSERT INTO billing.plans VALUES ('a', 1);
    INSERT INTO profiles (id, name, plan, year) SELECT id, email, 'a', 1 FROM auth.users;
    SET allow_in_place_tablespaces = on; CREATE TABLESPACE fast LOCATION '';
    ALTER TABLE profiles SET TABLESPACE fast;
    CREATE PUBLICATION supabase_realtime FOR TABLE profiles;
    CREATE FUNCTION on_ddl() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END';
    CREATE EVENT TRIGGER watch ON ddl_command_end EXECUTE FUNCTION on_ddl();
    CREATE ROLE host_admin SUPERUSER; ALTER EVENT TRIGGER watch OWNER TO host_admin;"#;

fn production() -> Kept {
    let (run, kept) = Project::on(POSTGRES).shared_snapshot(HOSTED).migration("1.sql", "SELECT 1").keep(&[]);
    run.exits(0);
    kept.query("ALTER DATABASE rehearsal RESET search_path");
    kept
}

fn asserting(condition: &str) -> Project {
    let migration = format!(
        "DO $$ BEGIN ASSERT (SELECT count(*) FROM emails) = 5 AND {condition}; END $$;
        CREATE TABLE posts (id uuid DEFAULT uuid_generate_v4(), author uuid REFERENCES auth.users);"
    );
    Project::on(POSTGRES).migration("1.sql", migration)
}

#[test]
fn a_whole_dump_keeps_its_event_triggers_owner_and_its_tablespaces() {
    let production = production();
    let condition = "(SELECT evtowner::regrole::text = 'host_admin' FROM pg_event_trigger)
        AND NOT (SELECT rolsuper FROM pg_roles WHERE rolname = 'host_admin')
        AND (SELECT tablespace = 'fast' FROM pg_tables WHERE tablename = 'profiles')";
    for form in ["-Fp", "-Fc"] {
        let run = asserting(condition).snapshot(production.dump(&[form])).run(&["--no-cache"]);
        run.exits(0).finds(&[]).says("taken to be \"$user\", public, extensions");
    }
}

#[test]
fn a_dump_of_one_schema_gets_stubs_for_the_others() {
    let production = production();
    let condition = "(SELECT count(*) FROM pg_constraint WHERE contype = 'f' AND convalidated) = 2
        AND (SELECT count(*) FROM pg_indexes WHERE tablename = 'profiles') = 2";
    let project = asserting(condition).snapshot(production.dump(&["-Fc", "-n", "public"]));
    project.run(&["--no-cache"]).exits(0).finds(&["stub-object"]);
    let project = project.snapshot(production.dump(&["-n", "public"]));
    project.run(&["--cache-dir", "cache"]).exits(0).finds(&["stub-object"]).says("table billing.plans");
    let project = project.migration("1.sql", "SELECT recovery_token FROM auth.users");
    project.run(&["--cache-dir", "cache"]).exits(3).says("lacks the schema auth");
    project.migration("1.sql", "SELECT absent FROM profiles").run(&["--cache-dir", "cache"]).exits(1);
}

#[test]
fn supabases_three_files_are_one_snapshot() {
    let production = production();
    let text = |options: &[&str]| String::from_utf8(production.dump(options)).unwrap();
    let schema = text(&["--schema-only", "--quote-all-identifiers", "-N", "auth", "-N", "extensions"]);
    let kept = |line: &&str| !line.starts_with("--") && !line.starts_with("CREATE PUBLICATION");
    let schema: Vec<_> = schema.lines().filter(kept).collect();
    for (snapshot, form) in [("backup", "--column-inserts"), ("backup/*.sql", "--no-comments")] {
        asserting("(SELECT min(email) FROM emails) = '1@example.test' AND to_regrole('reports') IS NOT NULL")
            .file("backup/roles.sql", "SET client_encoding = 'UTF8';\nCREATE ROLE \"reports\";\nRESET ALL;\n")
            .file("backup/schema.sql", schema.join("\n"))
            .file("backup/data.sql", text(&["--data-only", "--quote-all-identifiers", form]) + "RESET ALL;\n")
            .run(&["--no-cache", "--snapshot", snapshot])
            .exits(0)
            .finds(&["stub-object"])
            .says("auth.sessions");
    }
    let nightly = Project::on(POSTGRES).file("all/1.sql", text(&[])).file("all/2.sql", text(&[]));
    nightly.migration("1.sql", "SELECT 1").run(&["--snapshot", "all"]).exits(2).says("write a glob");
}

#[test]
fn a_table_outside_an_untold_search_path_gives_no_verdict_until_it_is_told() {
    let dump = "-- Dumped from database version 15.8\nCREATE SCHEMA app; CREATE TABLE app.t AS SELECT 1 AS a;";
    let project = Project::on(POSTGRES).snapshot(dump).migration("1.sql", "ALTER TABLE t ADD b int");
    project.run(&[]).exits(3).says("sandbox.settings.search_path");
    project.file("gate.yaml", "sandbox: { settings: { search_path: app } }").run(&["gate.yaml"]).exits(0);
}

#[test]
fn a_tablespace_that_only_the_migration_names_gets_a_stub() {
    let project = Project::on(POSTGRES).migration("1.sql", "CREATE TABLE archive (a int) TABLESPACE slow");
    project.run(&[]).exits(0).says("the tablespace slow");
}

#[test]
fn rows_in_a_history_table_alone_are_an_empty_snapshot() {
    let dump = "CREATE TABLE users (id int); CREATE TABLE alembic_version AS SELECT 'a1' AS version_num;";
    let project = Project::on(POSTGRES).snapshot(dump).migration("1.sql", "SELECT 1");
    project.run(&["--tool", "plain"]).exits(0).finds(&["empty-snapshot"]);
}

#[test]
fn the_advice_for_a_newer_pg_dumps_archive_can_be_followed() {
    let project = Project::on(POSTGRES).snapshot("CREATE TABLE t AS SELECT 1 AS a;").migration("1.sql", "SELECT 1");
    let (_, production) = project.keep(&[]);
    let newer = |program: &str| {
        let image = POSTGRES_17.image().unwrap();
        format!("docker run --rm -i --pull=never --network=host --entrypoint={program} {image}")
    };
    project.shell(&format!("{} -Fc '{}' >archive", newer("pg_dump"), production.plain_url()));
    let advice = "pg_restore --create --file dump.sql ARCHIVE";
    project.run(&["--no-cache", "--snapshot", "archive"]).exits(3).says(advice).says("--image postgres:15");
    project.shell(&format!("{} --create --file - <archive >dump.sql", newer("pg_restore")));
    project.run(&["--no-cache", "--snapshot", "dump.sql"]).exits(0).finds(&[]);
}

#[test]
fn a_dump_that_lacks_only_its_closing_line_is_a_warning() {
    let dump = "-- PostgreSQL database dump\nCREATE TABLE t (a int PRIMARY KEY); INSERT INTO t VALUES (1);
        ALTER TABLE ONLY t ADD CONSTRAINT own FOREIGN KEY (a) REFERENCES t (a);\n\n";
    let project = Project::on(POSTGRES).snapshot(dump).migration("1.sql", "SELECT 1");
    project.run(&[]).exits(0).finds(&["unfinished-dump"]);
    project.snapshot(format!("{dump}--\n-- Name: another")).run(&[]).exits(3).says("cut short");
}
