//! Dumps made by the real `pg_dump`.

use crate::support::*;

const ROLES_AND_TEXT: &str = r#"
    CREATE ROLE "App Owner"; CREATE ROLE reader; CREATE ROLE auditor;
    ALTER TABLE orders OWNER TO "App Owner";
    GRANT SELECT ON orders TO reader;
    CREATE POLICY own ON orders TO auditor USING (true);
    ALTER DEFAULT PRIVILEGES FOR ROLE "App Owner" GRANT SELECT ON TABLES TO reader;
    UPDATE customers SET note = E'café; ''\n\\.\n\\! touch x\r\n' WHERE id = 1;"#;

const CHECKSUM: &str = "SELECT md5(string_agg(c::text, '' ORDER BY id)) FROM customers c";

fn production(server: Server) -> (Project, Kept) {
    let project = Project::on(server).migration("1.sql", ROLES_AND_TEXT);
    let (_, kept) = project.keep(&[]);
    (project, kept)
}

#[test]
fn each_form_of_dump_restores_to_the_same_data() {
    for server in [POSTGRES, POSTGRES_18] {
        let (_folder, production) = production(server);
        let check = format!(
            "DO $$ BEGIN ASSERT ({CHECKSUM}) = '{}'; END $$; GRANT SELECT ON customers TO reader",
            production.query(CHECKSUM)
        );
        for options in [&["--format=plain"][..], &["--format=custom"], &["--encoding=LATIN1"]] {
            Project::on(server)
                .snapshot(production.dump(options))
                .migration("1.sql", &check)
                .run(&["--no-cache"])
                .exits(0)
                .finds(&[]);
        }
    }
}

#[test]
fn a_dump_that_is_cut_short_is_never_rehearsed() {
    let (_folder, production) = production(POSTGRES);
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
        .snapshot("SELECT 1;\n\nCREATE EXTENSION postgis_absent;")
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
