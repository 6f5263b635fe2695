//! Extensions that the clone has, lacks or must preload. The installed server has Debian's; the images have none.

use crate::support::*;

const FROM_15: &str = "-- Dumped from database version 15.8\n";
const USERS: &str = "CREATE TABLE public.users (id int PRIMARY KEY); INSERT INTO public.users VALUES (1);\n";

#[test]
fn a_hosts_own_extensions_are_left_out_and_named_once_on_every_run() {
    let dump = format!(
        "{FROM_15}CREATE SCHEMA vault;
        CREATE EXTENSION IF NOT EXISTS aws_s3 WITH SCHEMA public;
        COMMENT ON EXTENSION aws_s3 IS 'S3';
        CREATE EXTENSION IF NOT EXISTS supabase_vault WITH SCHEMA vault;
        CREATE VIEW vault.decrypted_secrets AS SELECT * FROM vault.secrets;
        COPY vault.secrets (id, name) FROM stdin;\n1\thunter2\n\\.
        {USERS}
        SELECT pg_catalog.setval('vault.secrets_id_seq', 1, true);
        GRANT ALL ON FUNCTION vault.create_secret(text) TO app;
        GRANT SELECT ON public.users TO app;"
    );
    let check = "DO $$ BEGIN ASSERT has_table_privilege('app', 'users', 'SELECT'); END $$";
    let project = Project::on(POSTGRES).snapshot(dump).migration("1.sql", check);
    for _ in ["restored", "from the cache"] {
        let run = project.run(&[]);
        run.exits(0).finds(&["missing-extension"]).says("vault.secrets").never_says("hunter2");
        assert_eq!(run.output.matches("aws_s3, supabase_vault").count(), 1, "{}", run.output);
    }
    let project = project.migration("1.sql", "SELECT vault.create_secret('a')");
    project.run(&[]).exits(3).says("lacks the extension supabase_vault").never_says("production too");
    project.migration("1.sql", "SELECT misspelt()").run(&[]).exits(1).finds(&["missing-extension", "migration-failed"]);
}

#[test]
fn all_that_the_tables_need_is_named_at_once_with_an_image() {
    let dump = |extensions: &str| {
        format!(
            "{FROM_15}CREATE EXTENSION aws_s3; {extensions}\nCREATE TABLE t (a public.vector(3), b public.geometry);"
        )
    };
    let project = Project::on(POSTGRES_17).migration("1.sql", "SELECT 1").snapshot(dump("CREATE EXTENSION vector;"));
    project.run(&[]).exits(3).says("snapshot:3:").says("--provider docker --image pgvector/pgvector:pg15");
    let both = project.snapshot(dump("CREATE EXTENSION vector; CREATE EXTENSION postgis;"));
    both.run(&[]).exits(3).says("aws_s3, postgis, vector").says("FROM pgvector/pgvector:pg15").says("15-postgis-3");
}

#[test]
fn a_migration_that_creates_a_missing_extension_has_no_verdict() {
    let project = Project::on(POSTGRES).migration("1.sql", "CREATE EXTENSION postgis_absent");
    project
        .run(&[])
        .exits(3)
        .finds(&["no-verdict"])
        .says("--image postgis/postgis:15-3.5")
        .never_says("production too");
    let command = ["--command", "psql -Xc 'CREATE EXTENSION postgis_absent'", "--provider", "local"];
    let run = project.gate(&[&["run", "--snapshot", "snapshot"], &command[..]].concat());
    run.exits(3).says("--image postgis/postgis:15-3.5");
}

#[test]
fn the_server_at_hand_that_has_the_extensions_is_taken() {
    let dump = format!(
        "{FROM_15}CREATE EXTENSION postgis; CREATE SCHEMA partman; CREATE EXTENSION pg_partman WITH SCHEMA partman;
        CREATE TABLE places AS SELECT ST_Point(1, 2) AS at;
        COPY partman.part_config (parent_table, column_of_a_later_version) FROM stdin;\npublic.a\t1\n\\.\n"
    );
    let project = Project::on(POSTGRES).snapshot(dump).migration("1.sql", "CREATE INDEX ON places USING gist (at)");
    let run = project.run_bare(&["--snapshot", "snapshot", "--pull", "never"]);
    run.exits(0).says("installed in").says("partman.part_config").never_says("missing-extension");
}

#[test]
fn pg_cron_is_preloaded_and_runs_no_job() {
    let dump = format!(
        "CREATE DATABASE shop;\n\\connect shop\nCREATE EXTENSION pg_cron; {USERS}
        SELECT cron.schedule('@reboot', 'DELETE FROM users');"
    );
    let check = "SELECT cron.schedule('0 3 * * *', 'VACUUM'), pg_sleep(2); DO $$ BEGIN
        ASSERT EXISTS (SELECT FROM pg_stat_activity WHERE backend_type = 'pg_cron launcher');
        ASSERT EXISTS (SELECT FROM users) AND NOT EXISTS (SELECT FROM cron.job_run_details); END $$";
    let (run, production) = Project::on(POSTGRES).snapshot(dump).migration("1.sql", check).keep(&[]);
    run.exits(0).finds(&["empty-table"]);

    let archive = production.dump(&["-Fc"]);
    let count = "DO $$ BEGIN ASSERT (SELECT count(*) FROM users) = 1; END $$";
    let lacking = Project::on(POSTGRES_17).snapshot(archive).migration("1.sql", count);
    lacking.run(&["--no-cache"]).exits(0).finds(&["server-mismatch", "missing-extension"]).says("cron.job");
}

#[test]
fn hypertables_are_refused_by_name() {
    let dump = format!(
        "{FROM_15}CREATE EXTENSION timescaledb; {USERS}COPY _timescaledb_catalog.hypertable (id) FROM stdin;\n1\n\\.\n"
    );
    let project = Project::on(POSTGRES).snapshot(dump).migration("1.sql", "SELECT 1");
    project.run(&[]).exits(3).says("TimescaleDB's hypertables").says("--disposable");
}
