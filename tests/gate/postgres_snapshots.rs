//! Dumps made by the real `pg_dump`.

use std::net::TcpListener;

use crate::support::*;

const ROLES_AND_TEXT: &str = r#"
    CREATE ROLE "App Owner"; CREATE ROLE reader; CREATE ROLE auditor;
    ALTER TABLE orders OWNER TO "App Owner";
    GRANT SELECT ON orders TO reader;
    CREATE POLICY own ON orders TO auditor USING (true);
    ALTER DEFAULT PRIVILEGES FOR ROLE "App Owner" GRANT SELECT ON TABLES TO reader;
    UPDATE customers SET note = E'café; ''\n\\.\n\\! touch x\r\n' WHERE id = 1;"#;

const CHECKSUM: &str = "SELECT md5(string_agg(c::text, '' ORDER BY id)) FROM customers c";

fn production(server: Server) -> Kept {
    let small_shop = include_str!("../snapshots/postgres.sql").replace("300000", "3000");
    Project::on(server).shared_snapshot(small_shop).migration("1.sql", ROLES_AND_TEXT).keep(&[]).1
}

/// A project whose migration fails unless the snapshot has production's data.
fn checking(production: &Kept, server: Server) -> Project {
    let check = format!(
        "DO $$ BEGIN ASSERT ({CHECKSUM}) = '{}'; END $$; GRANT SELECT ON customers TO reader",
        production.query(CHECKSUM)
    );
    Project::on(server).migration("1.sql", check)
}

fn restores(project: &Project, snapshot: &str) {
    project.run(&["--no-cache", "--snapshot", snapshot]).exits(0).finds(&[]);
}

#[test]
fn each_form_of_dump_restores_to_the_same_data() {
    let production = production(POSTGRES);
    let mut project = checking(&production, POSTGRES);
    let forms = ["-Fp --encoding=LATIN1", "-Fc", "-Ft", "--clean --create --if-exists", "--clean --inserts"];
    for form in and_in_matrix(forms, "--create") {
        project = project.snapshot(production.dump(&form.split(' ').collect::<Vec<_>>()));
        restores(&project, "snapshot");
    }
    production.dump(&["-Fd", "--file", project.path("folder").to_str().unwrap()]);
    restores(&project, "folder");
    restores(&project.snapshot(production.client("pg_dumpall", &["--clean"])), "snapshot");
}

#[test]
fn archives_reach_a_container() {
    let production = production(POSTGRES_17);
    for form in and_in_matrix(["-Fc", "-Ft"], "-Fp") {
        restores(&checking(&production, POSTGRES_17).snapshot(production.dump(&[form])), "snapshot");
    }
}

#[test]
fn an_archive_keeps_the_databases_own_settings() {
    let production = production(POSTGRES);
    production.query("ALTER DATABASE rehearsal SET work_mem = '17MB'");
    let project = Project::on(POSTGRES).snapshot(production.dump(&["-Fc"]));
    restores(
        &project.migration("1.sql", "DO $$ BEGIN ASSERT current_setting('work_mem') = '17MB'; END $$"),
        "snapshot",
    );
}

#[test]
fn an_archive_keeps_the_databases_encoding_and_locale() {
    let production = production(POSTGRES);
    production.query("CREATE DATABASE old TEMPLATE template0 ENCODING 'LATIN1' LOCALE 'C'");
    production.client("psql", &["-d", "old", "-c", "CREATE TABLE t AS SELECT chr(233) AS a"]);
    let check = "DO $$ BEGIN ASSERT (SELECT (getdatabaseencoding(), datcollate::text, a) = ('LATIN1', 'C', 'é')
        FROM t, pg_database WHERE datname = current_database()); END $$";
    let project = Project::on(POSTGRES).snapshot(production.client("pg_dump", &["-Fc", "old"]));
    restores(&project.migration("1.sql", check), "snapshot");
}

#[test]
#[ignore = "it needs PostgreSQL 18; run by `make matrix`"]
fn a_newer_pg_dumps_statistics_are_left_out() {
    let dump = production(POSTGRES_18).dump(&["--statistics", "--table=ledger", "--no-owner"]);
    let dump = String::from_utf8(dump).unwrap().replace("CREATE TRIGGER", "-- ");
    assert!(dump.contains("pg_restore_attribute_stats"));
    Project::on(POSTGRES).snapshot(dump).migration("1.sql", "SELECT 1").run(&["--no-cache"]).exits(0);
}

#[test]
fn compression_is_told_by_content() {
    let production = production(POSTGRES);
    for (program, form) in [("gzip", "-Fp"), ("zstd", "-Fc"), ("xz", "-Ft"), ("bzip2", "-Fp")] {
        let project = checking(&production, POSTGRES).file("bare", production.dump(&[form]));
        project.shell(&format!("{program} <bare >snapshot; head -c 9000 snapshot >cut"));
        restores(&project, "snapshot");
        let cut = project.run(&["--snapshot", "cut"]);
        assert!(matches!(cut.says("cut short").code, Some(2 | 3)));
    }
}

#[test]
fn a_base_backup_restores_and_never_calls_its_primary() {
    let production = production(POSTGRES_17);
    production.query(
        "COPY (SELECT 'host replication all all scram-sha-256') TO PROGRAM 'cat >>pg_hba.conf'; \
        SELECT pg_reload_conf()",
    );
    production.query("COPY (SELECT) TO PROGRAM 'mkdir /migration-gate/space'");
    production.query("CREATE TABLESPACE space LOCATION '/migration-gate/space'");
    production.query("ALTER TABLE customers SET TABLESPACE space");
    production.client(
        "pg_basebackup",
        &["--checkpoint=fast", "--no-sync", "-R", "-D", "/tmp/plain", "-T", "/migration-gate/space=/tmp/space"],
    );
    production.client("pg_basebackup", &["--checkpoint=fast", "--no-sync", "-Ft", "-Z1", "-D", "/tmp/packed"]);
    let project = checking(&production, POSTGRES_17);
    let primary = TcpListener::bind("127.0.0.1:0").unwrap();
    project.shell(&format!(
        "docker exec {} tar -chf - -C /tmp plain packed | tar -xf -; echo \"primary_conninfo = 'host=127.0.0.1 \
            port={}'\" >>plain/postgresql.auto.conf",
        production.container().unwrap(),
        primary.local_addr().unwrap().port()
    ));
    let listing = || project.shell("find plain packed -type f -exec cksum {} + | sort");
    let before = listing();
    for snapshot in and_in_matrix(["plain", "packed"], "packed/base.tar.gz") {
        restores(&project, snapshot);
    }
    assert_eq!(listing(), before);
    primary.set_nonblocking(true).unwrap();
    assert!(primary.accept().is_err());
    let plain = project.path("plain").display().to_string();
    Project::on(POSTGRES)
        .migration("1.sql", "SELECT 1")
        .run(&["--snapshot", &plain])
        .exits(3)
        .says("--image postgres:17");
}

#[test]
fn an_archive_cannot_write_outside_its_folder() {
    let project = Project::on(POSTGRES)
        .migration("1.sql", "SELECT 1")
        .file("data/PG_VERSION", "17")
        .file("data/backup_label", "")
        .file("escape", "x");
    project.shell("cd data && tar -cPf ../snapshot backup_label PG_VERSION ../escape");
    project
        .run(&["--provider", "docker", "--image", &POSTGRES_17.image().unwrap()])
        .exits(3)
        .says("leads outside its own folder");
}

#[test]
fn a_dump_with_no_rows_is_a_loud_warning() {
    let dump = production(POSTGRES).dump(&["--schema-only"]);
    Project::on(POSTGRES)
        .snapshot(dump)
        .migration("1.sql", "SELECT 1")
        .run(&["--no-cache"])
        .exits(0)
        .finds(&["empty-snapshot"])
        .says("proves little");
}

#[test]
fn a_dump_that_is_cut_short_is_never_rehearsed() {
    let production = production(POSTGRES);
    let (plain, custom) = (production.dump(&[]), production.dump(&["--format=custom"]));
    let between_statements = String::from_utf8_lossy(&plain).find("\nCREATE INDEX").unwrap();
    for cut in [&plain[..plain.len() / 2], &plain[..between_statements], &custom[..custom.len() / 2]] {
        Project::on(POSTGRES)
            .snapshot(cut)
            .migration("1.sql", "SELECT 1")
            .run(&[])
            .exits(3)
            .says("cut short")
            .has_statuses(&["not-run"]);
    }
}

#[test]
fn an_error_in_the_restore_has_its_line_and_no_value() {
    let project = Project::on(POSTGRES)
        .snapshot("CREATE TABLE t (a int);\nCOPY t FROM stdin;\n1\nhunter2\n\\.\n")
        .migration("1.sql", "SELECT 1");
    project.run(&[]).exits(3).says("snapshot:4: invalid input syntax for type integer").never_says("hunter2");
    project
        .snapshot("CREATE EXTENSION postgis_absent;\n\nCREATE TABLE t (a geometry);")
        .run(&[])
        .exits(3)
        .says("snapshot:3:")
        .says("postgis/postgis");
}

#[test]
fn a_shell_command_in_a_dump_is_not_run() {
    let project = Project::on(POSTGRES).migration("1.sql", "SELECT 1");
    let mark = project.path("mark");
    project
        .snapshot(format!("SELECT 1;\n\\! touch {}\n", mark.display()))
        .run(&[])
        .exits(3)
        .says("snapshot:2:")
        .says("does not run");
}

#[test]
fn another_version_than_the_dumps_is_a_warning() {
    let project =
        Project::on(POSTGRES_17).snapshot("-- Dumped from database version 13.9\nCREATE TABLE t AS SELECT 1;");
    project.migration("1.sql", "SELECT 1").run(&[]).exits(0).finds(&["server-mismatch"]).says("--image postgres:13");
}

#[test]
fn a_foreign_partition_leaves_the_other_tables_their_statistics() {
    let dump = "CREATE EXTENSION postgres_fdw;
        CREATE SERVER old FOREIGN DATA WRAPPER postgres_fdw OPTIONS (hostaddr '127.0.0.1', port '1');
        CREATE USER MAPPING FOR PUBLIC SERVER old;
        CREATE TABLE t (a int) PARTITION BY RANGE (a);
        CREATE FOREIGN TABLE far PARTITION OF t FOR VALUES FROM (0) TO (10) SERVER old;
        CREATE TABLE near PARTITION OF t FOR VALUES FROM (10) TO (99);
        INSERT INTO near VALUES (10), (11);";
    let check = "DO $$ BEGIN ASSERT EXISTS (SELECT FROM pg_stats WHERE tablename = 'near'); END $$";
    Project::on(POSTGRES).snapshot(dump).migration("1.sql", check).run(&["--no-cache"]).exits(0);
}

#[test]
fn a_database_with_options_that_this_server_lacks_gets_its_defaults() {
    let dump = "CREATE DATABASE shop BUILTIN_LOCALE = 'C' NOVELTY = on;\n\\connect shop\nCREATE TABLE t AS SELECT 1;";
    let project = Project::on(POSTGRES).snapshot(dump).migration("1.sql", "SELECT FROM t");
    project.run(&["--no-cache", "--database", "shop"]).exits(0).says("this server's defaults");
}

#[test]
fn a_role_of_the_snapshot_cannot_log_in() {
    let dump = "CREATE ROLE app LOGIN PASSWORD 'known'; CREATE TABLE t AS SELECT 1;";
    for server in and_in_matrix([POSTGRES], POSTGRES_17) {
        let (_, clone) = Project::on(server).snapshot(dump).migration("1.sql", "SELECT 1").keep(&[]);
        let logs_in = |password: &str| {
            let url = format!("postgres://app:{password}@127.0.0.1:{}/{}", clone.port(), clone.database());
            std::process::Command::new("psql").args(["-Xc", "SELECT", &url]).output().unwrap().status.success()
        };
        assert!(!logs_in("known"));
        clone.query("ALTER ROLE app PASSWORD 'new'");
        assert!(!logs_in("new"));
    }
}
